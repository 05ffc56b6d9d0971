"""The copies' log-integrand to second order in their upper variables, with rows integrated out.

A row's gradient is the mean of its complete-data score, and its negative Hessian is the mean
information less the score's variance (Louis, 1982). A few points in each row give those moments.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from smfi.integration.missing.proposal import Cases
from smfi.integration.missing.stratum import Shape
from smfi.integration.nested.copies import STEP, Copies
from smfi.integration.nested.slab import Densities, Slab, whole_units
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array, block_diagonal, run_shares, summing

_CELLS = 2**21  # in the largest array of one slab


@dataclass(frozen=True)
class RowProposals:
    """Units of one shape. Their missing values' centres follow the local variables linearly."""

    shape: Shape
    cases: Cases
    anchor: Array  # (n_local, cases): the local variables at which `cases` were fitted
    regression: Array  # (d, n_local, cases)

    def centres(self, local: Array, some: Array | slice = slice(None)) -> Array:
        """(d, cases, points), given these cases' local variables (n_local, cases, points)."""
        moves = (local - self.anchor[:, some, None]).swapaxes(0, 1)
        shifts = self.regression[:, :, some].transpose(2, 0, 1) @ moves
        return self.cases.mean[:, some, None] + shifts.swapaxes(0, 1)

    def where(self, chosen: Array, other: "RowProposals") -> "RowProposals":
        """These in the chosen cases, and the other's in the rest."""
        mean = np.where(chosen, self.cases.mean, other.cases.mean)
        cholesky = np.where(chosen, self.cases.cholesky, other.cases.cholesky)
        return RowProposals(
            self.shape,
            replace(self.cases, mean=mean, cholesky=cholesky),
            np.where(chosen, self.anchor, other.anchor),
            np.where(chosen, self.regression, other.regression),
        )


@cache
def moment_points(d: int, fine: bool) -> tuple[Array, Array]:
    """Standard points (count, d) and log-weights, exact for cubics unless they are to be finer."""
    if d < 2 or (fine and d <= 3):
        return rules.hermite_grid((1, 16, 9, 5)[d] if fine else 3, d)
    if fine:
        half = ndtri(rules.to_uniform(rules.sobol_net(64, d, 0)))
        half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    else:
        half = np.sqrt(d) * np.eye(d)
    z = np.r_[half, -half]
    return z, (z**2).sum(axis=1) / 2 - np.log(len(z))


class _Moments:
    """Of some units' scores in x, if `in_x`, and then in their local variables."""

    def __init__(
        self, copies: Copies, cases: Cases, local: Array, x: Array, fine: bool, in_x: bool
    ) -> None:
        z, log_weights = moment_points(len(cases.slots), fine)
        deviations = np.einsum("abc,kb->ack", cases.cholesky, z)
        t, effects = cases.mean[:, :, None] + deviations, len(copies.effect_index)

        def at(move: Array | float, order: int) -> Densities:
            slab = Slab(copies, cases, t, log_weights, local + np.reshape(move, (-1, 1, 1)))
            return Densities(slab, x, local[:effects], order, in_x)

        centre = at(0.0, 2)
        slab, first, count = centre.slab, centre.first, len(local)
        self.members, size = slab.members, first + count
        self.values, weights = run_shares(centre.logs.ravel(), slab.starts * len(z))
        weights, scores = weights.reshape(slab.shape), centre.scores()
        rows, columns, entries = centre.information(weights)
        own = rows >= first
        places = summing((rows[own] - first) * size + columns[own], count * size)
        complete = (entries[:, own] @ places.T).reshape(-1, count, size)

        # A term may be any function of a missing value, so its derivatives are differences.
        moves, above = STEP * np.eye(count), {}
        for r in range(effects, count):
            ahead, behind = at(moves[r], 1), at(-moves[r], 1)
            above[r], below = (
                np.nan_to_num(e.logs - centre.logs, neginf=0) for e in (ahead, behind)
            )
            scores = np.concatenate([scores, (above[r] - below)[None] / (2 * STEP)])
            mixed = np.einsum("ecp,cp->ce", behind.scores() - ahead.scores(), weights) / (2 * STEP)
            complete[:, r, : first + effects], complete[:, :effects, first + r] = (
                mixed,
                mixed[:, first:],
            )
            complete[:, r, first + r] = -((above[r] + below) * weights).sum(axis=1) / STEP**2
        for r, s in itertools.combinations(above, 2):
            both = np.nan_to_num(at(moves[r] + moves[s], 0).logs - centre.logs, neginf=0)
            mixed = ((above[r] + above[s] - both) * weights).sum(axis=1) / STEP**2
            complete[:, r, first + s] = complete[:, s, first + r] = mixed

        def by_unit(values: Array) -> Array:
            return (slab.by_unit @ values.reshape(len(values), -1)).reshape(-1, count, size)

        within = rules.log_sum_exp(centre.logs.T)[1].T
        deviations = (deviations - (deviations * within).sum(axis=2, keepdims=True)) * within
        self.regression = np.einsum("acp,rcp->arc", deviations, scores[first:])
        self.means = slab.by_unit @ np.einsum("ecp,cp->ce", scores, weights)  # (units, size)
        scores = (scores - self.means.T.repeat(slab.sizes, axis=1)[:, :, None]).swapaxes(0, 1)
        self.complete = by_unit(complete)  # (units, n_local, size)
        self.missing = by_unit((scores[:, first:] * weights[:, None]) @ scores.swapaxes(1, 2))


class Expansion:
    """At v (size,). `in_x` adds the scores in x, and the mixed derivatives."""

    def __init__(
        self,
        copies: Copies,
        proposals: list[tuple[Shape, Cases]],
        v: Array,
        x: Array,
        fine: bool,
        in_x: bool,
    ) -> None:
        local, jacobian = copies.local(v[:, None]), copies.local_jacobian(v)
        n, count, first = len(copies.units), copies.n_local, len(x) * in_x
        values, means = np.empty(n), np.empty((n, first + count))
        hessians = np.empty((2, n, count, count))  # negative: the complete data's, and the observed
        self.mixed = np.zeros((2, copies.size, first))  # the same, in v and x
        self.proposals = []
        for shape, cases in proposals:
            is_fine, parts = fine or shape.curved or shape.jumps, []
            cells = (first + count) * max(count, len(moment_points(shape.d, is_fine)[0]))
            for span in whole_units(cases, _CELLS // cells):
                some = cases.take(span)
                found = _Moments(copies, some, local[:, some.unit], x, is_fine, in_x)
                members, counts = found.members, copies.units.counts[found.members]
                values[members] = counts * found.values
                means[members] = counts[:, None] * np.nan_to_num(found.means)
                both = np.array([found.complete, found.complete - found.missing])
                both = np.nan_to_num(both * counts[:, None, None], copy=False, posinf=0, neginf=0)
                hessians[:, members] = both[..., first:]
                if in_x:
                    own = jacobian[(count * members[:, None] + np.arange(count)).ravel()].T
                    self.mixed += [own @ each[..., :first].reshape(-1, first) for each in both]
                # Where the weight passes from one mode to another, no mode moves with it.
                parts.append(np.nan_to_num(found.regression) * (not shape.curved))
            regression = np.concatenate(parts, axis=2)
            self.proposals.append(RowProposals(shape, cases, local[:, cases.unit, 0], regression))

        below, centre, above = copies.log_prior(v[:, None] + STEP * np.array([-1, 0, 1])).T
        prior = np.where(copies.is_value, (2 * centre - above - below) / STEP**2, 1)
        by_copy = summing(copies.copy, len(copies.block))
        self.values = by_copy @ values + np.bincount(copies.owner, centre, len(copies.block))
        self.scores = by_copy @ means[:, :first]  # (copies, first)
        self.gradient = jacobian.T @ means[:, first:].ravel() + (above - below) / (2 * STEP)
        self.complete, self.precision = (
            (jacobian.T @ block_diagonal(each) @ jacobian + sparse.diags_array(prior)).tocsr()
            for each in hessians
        )
