"""The integrand of some copies at a run of their outer points, summed up from the rows.

The missing values' points stay where they were placed, and the effects' move with x (see
`Placement.motion`). So the sum is a smooth function of x, with an exact gradient and Hessian.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smfi.integration.missing.batch import SHARED, batch_size
from smfi.integration.missing.stratum import Shape
from smfi.integration.nested.copies import Copies
from smfi.integration.nested.expansion import RowProposals
from smfi.integration.nested.placement import Placement
from smfi.integration.nested.rule import NestedRule
from smfi.integration.nested.skew import Skew, bend
from smfi.integration.nested.slab import Densities, Slab, whole_units
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array, run_shares, spread_out, summing


def is_curved(copies: Copies, shape: Shape) -> bool:
    """Whether rows of this shape need more points, and heavier tails, than normal ones."""
    return shape.curved or shape.jumps or len(copies.units.features.incomplete_slopes) > 0


@dataclass(frozen=True)
class Weighed:
    """A sheet at x. The P = K * J points come last."""

    v: Array  # (size, P)
    shift: Array  # (size,)
    densities: list[Densities]
    row_shares: list[Array | float]  # (cases, P), within each unit
    inner_shares: Array  # (groups, K, J)
    group_logs: Array  # (groups, K): each one's integral, given the outer point
    logs: Array  # (copies, K): the weighted log-integrand


class Sheet:
    def __init__(
        self,
        placement: Placement,
        rule: NestedRule,
        skew: Skew,
        outer: tuple[Array, Array],
        span: slice,
    ) -> None:
        """At these of the `outer` standard points, which come with their log-weights."""
        self.placement, self.copies, self.span = placement, placement.copies, span
        copies, factor = self.copies, placement.factor
        self.inner = rule.inner_count(copies.q)  # J
        keys = copies.keys[copies.n_outer :].reshape(len(copies.group_copy), copies.q)
        z, log_weights = bend(skew.inner, *rule.inner(keys, span))
        outer = bend(skew.outer, outer[0][:, :, span], outer[1][:, span])
        self.v = placement.mode[:, None] + factor.deviations(outer[0], z)
        volumes = factor.log_volumes
        self._outer_logs = (
            outer[1] + volumes[0][:, None] + placement.log_windows(self.by_owner(self.v)[0])
        )
        self._inner_logs = log_weights + volumes[1][:, None]
        self.by_copy = summing(copies.group_copy, len(copies.block))  # of groups
        local = copies.local(self.v)
        self.slabs = [s for each in placement.proposals for s in self._slabs(each, rule, local)]

    def _slabs(self, proposals: RowProposals, rule: NestedRule, local: Array) -> Iterator[Slab]:
        copies, shape, points = self.copies, proposals.shape, self.v.shape[1]
        curved = is_curved(copies, shape)
        count = rule.row_count(shape, curved)
        for span in whole_units(proposals.cases, 2 * batch_size(copies.units) // (count * points)):
            cases = proposals.cases.take(span)
            own, place = (
                local[:, cases.unit],
                spread_out(np.unique(cases.unit, return_counts=True)[1])[1],
            )
            keys = rules.mixed(copies.units.keys[cases.unit], place, cases.slots).T
            z, logs = rule.rows(keys, shape, curved, self.span, self.inner)
            moves = cases.cholesky.transpose(2, 0, 1) @ z.reshape(
                *z.shape[:2], np.prod(z.shape[2:])
            )
            moves = moves.reshape(len(place), *z.shape[1:]).transpose(1, 0, 3, 2)
            t = proposals.centres(own, span)[:, :, None] + moves  # (d, cases, I, P)
            logs = np.broadcast_to(logs.swapaxes(1, 2), (len(place), count, logs.shape[1]))
            thinned = cases.replicate != SHARED
            if thinned.any() and not rule.nodes:  # each replicate has its own sample of cases
                outer = np.arange(self.span.start, self.span.stop).repeat(self.inner)
                is_own = cases.replicate[:, None] == outer // rule.replicate_size
                extra = np.where(is_own, np.log(rule.replicates), -np.inf)
                logs = logs + np.where(thinned[:, None], extra, 0)[:, None]
            item = np.arange(len(place)).repeat(count)
            own = own if copies.n_local == len(copies.effect_index) else own[:, item]
            t, logs = t.reshape(shape.d, len(item), points), logs.reshape(len(item), -1)
            yield Slab(copies, cases.take(item), t, logs, own)

    def by_owner(self, values: Array) -> tuple[Array, Array]:
        """The variables' (size, ...) as (copies, d, ...) and (groups, q, ...)."""
        copies, (outer, inner) = self.copies, np.split(values, [self.copies.n_outer])
        return (
            outer.reshape(len(copies.block), copies.d, *values.shape[1:]),
            inner.reshape(len(copies.group_copy), copies.q, *values.shape[1:]),
        )

    def weigh(self, x: Array, order: int) -> Weighed:
        copies = self.copies
        shift, scale = self.placement.motion @ (x - self.placement.x)
        v = self.v * np.exp(scale)[:, None] + shift[:, None]
        outer, inner = (e.sum(axis=1) for e in self.by_owner(copies.log_prior(v) + scale[:, None]))
        inner += self._inner_logs
        found, row_shares = [], list[Array | float]()
        for slab in self.slabs:
            index = copies.effect_index[:, slab.unit]
            found.append(Densities(slab, x, v[index], order, shift=shift[index]))
            values, shares = slab.unit_logs(found[-1].logs)
            row_shares.append(shares)
            inner += slab.by_group @ values
        values, inner_shares = rules.log_sum_exp(inner.reshape(len(inner), -1, self.inner).T)
        logs = self.by_copy @ values.T + outer[:, :: self.inner] + self._outer_logs
        return Weighed(
            v, shift, found, row_shares, inner_shares.T, values.T, np.fmax(logs, -np.inf)
        )

    def point_weights(self, found: Weighed, outer: Array) -> tuple[Array, list[Array]]:
        """From the outer points' (copies, K): the groups' (groups, P), and the slabs' cases'."""
        copies = self.copies
        groups = (outer[copies.group_copy, :, None] * found.inner_shares).reshape(
            -1, self.v.shape[1]
        )
        pairs = zip(self.slabs, found.row_shares, strict=True)
        return groups, [groups[copies.group[slab.unit]] * shares for slab, shares in pairs]

    def prior_terms(self, found: Weighed, outer: Array, groups: Array) -> tuple[Array, Array]:
        """Each variable's weights (size, P), and its prior's scores in its shift and its scale."""
        copies, v = self.copies, found.v
        outer = (outer / self.inner).repeat(self.inner, axis=1)
        weights = np.vstack([outer.repeat(copies.d, axis=0), groups.repeat(copies.q, axis=0)])
        return weights, np.array([-v, 1 - v * (v - found.shift[:, None])])

    def through_motion(self, scores: Array) -> tuple[Array, Array]:
        """Scores (2, size, m) in shifts and scales as ones in x: (copies, m, p), (groups, m, p)."""
        motions = self.by_owner(self.placement.motion.swapaxes(0, 1))
        outer, inner = (
            own.reshape(len(own), -1, own.shape[3]).swapaxes(1, 2)
            @ motion.reshape(len(own), -1, motion.shape[3])
            for own, motion in zip(self.by_owner(scores.swapaxes(0, 1)), motions, strict=True)
        )
        return outer, inner

    def evaluate(self, x: Array, segments: int) -> tuple[Array, Array]:
        """The outer points' `logs`, and the mean score in even runs of them (copies, runs, p)."""
        copies, found = self.copies, self.weigh(x, 1)
        count, p = len(copies.block), len(x)
        outer = run_shares(found.logs, np.arange(segments) * (found.logs.shape[1] // segments))[1]
        groups, by_slab = self.point_weights(found, outer)
        weights, prior = self.prior_terms(found, outer, groups)
        moving = (weights * prior).reshape(2 * copies.size, segments, -1).sum(axis=2)
        scores = np.zeros((count, segments, p))
        for slab, densities, own in zip(self.slabs, found.densities, by_slab, strict=True):
            own = own * copies.units.counts[slab.unit, None]
            local = np.zeros((densities.size - p, len(own), segments))
            for columns, sums in densities.score_sums(own, segments):
                if (span := columns.span).start >= p:
                    local[span.start - p : span.stop - p] += sums.transpose(2, 0, 1)
                    continue
                sums = np.add.reduceat(sums, slab.copy_starts)
                sums = sums if columns.transform is None else sums @ columns.transform
                scores[copies.copy[slab.unit[slab.copy_starts]], :, span] += sums
            moving += slab.by_variable @ local.reshape(-1, segments)
        outer, inner = self.through_motion(moving.reshape(2, copies.size, segments))
        scores += outer + (self.by_copy @ inner.reshape(len(inner), -1)).reshape(scores.shape)
        return found.logs, scores
