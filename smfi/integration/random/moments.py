"""The derivatives of the log-integrand at placed points, and their weighted means."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from smfi.integration.random.blocks import Layout
from smfi.integration.random.integrand import Integrand, integrand, over_nodes
from smfi.integration.random.mode import Mode
from smfi.integration.random.placement import Placement, StandardPoints
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Pattern
from smfi.numerics.points import log_sum_exp


@dataclass(frozen=True)
class Moments:
    """Expectations under the fractional weights, with the block's axis last in each."""

    log_total: Array  # (blocks,)
    logs: list[Array]  # (blocks, some points): their weighted log-integrands
    eta: Array  # (rows,)
    loadings: Array  # (width, rows)
    phi: Array  # (ancillary, rows)
    inner: Array  # (q, groups): the gradient of h in the inner effects
    inner_inverse_cholesky: Array  # (q, q, groups): the same, times the standard point
    outer: Array  # (d, blocks)
    outer_inverse_cholesky: Array  # (d, d, blocks)
    multipliers: Array  # (q, pairs)

    @property
    def _means(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)[2:]]

    def normalised(self, pattern: Pattern) -> "Moments":
        """From sums over some points that hold only a share of the weight, to means over those."""
        own = log_sum_exp(np.hstack(self.logs).T)[0]
        shares = _by_mean(pattern, np.maximum(np.exp(own - self.log_total), 1e-300))
        return Moments(own, self.logs, *map(np.divide, self._means, shares))

    def joined(self, other: "Moments", pattern: Pattern) -> "Moments":
        """Over the points of both."""
        log_total, (_, theirs) = log_sum_exp(np.stack([self.log_total, other.log_total]))
        parts = zip(self._means, other._means, _by_mean(pattern, theirs), strict=True)
        means = (mine + (new - mine) * share for mine, new, share in parts)
        return Moments(log_total, self.logs + other.logs, *means)


def _by_mean(pattern: Pattern, by_block: Array) -> list[Array]:
    """A value for each block, laid along the last axis of each of `Moments`' fields in turn."""
    by_row, by_group = by_block[pattern.block], by_block[pattern.block_of_group]
    by_pair = by_group[pattern.pair_group] if pattern.d else by_block[:0]
    return [by_row, by_row, by_row, by_group, by_group, by_block, by_block, by_pair]


def _integrand_at(layout: Layout, mode: Mode, at: Placement) -> Integrand:
    by_point = mode.matrix @ at.effects
    return integrand(layout, mode.piece, mode.x, by_point, at.node_loadings, at.grid)


def log_total(layout: Layout, mode: Mode, points: StandardPoints, nodes: int) -> Array:
    """That of these points' `Moments`, for half the work."""
    at = Placement(mode, points, nodes)
    return at.weigh(_integrand_at(layout, mode, at).densities)[0].log_total


class WeighedBatch:
    """Some outer points, with the weighted gradient of h at each. Its inner nodes are summed."""

    def __init__(
        self, layout: Layout, mode: Mode, points: StandardPoints, nodes: int, even: bool
    ) -> None:
        self.mode, self.count = mode, points.outer.shape[-1]
        self.at = at = Placement(mode, points, nodes)
        pattern, grid = at.pattern, at.grid
        local = _integrand_at(layout, mode, at)
        self.weights, by_node = at.weigh(local.densities, even)
        by_node *= self.weights.by_group
        self.rows = local.gradients(by_node)

        squares = (grid[:, :, None] * grid[:, None]).reshape(len(grid), -1)
        self.node_means = over_nodes(grid, by_node)  # (q, groups, K)
        self.node_squares = over_nodes(squares, by_node)  # (q * q, groups, K)
        in_effects = mode.matrix.T @ self.rows.by_point
        self.inner = in_effects[: pattern.n_inner].reshape(at.centres.shape)
        self.inner -= self.weights.by_group * at.centres
        self.inner -= np.einsum("abg,bgk->agk", at.inverse_cholesky, self.node_means)
        self.outer = in_effects[pattern.n_inner :].reshape(at.outer.shape)
        self.outer -= self.weights.by_effect * at.outer
        self._whole = self._sums(slice(None))

    def moments(self, first: int, last: int) -> Moments:
        """Over those of its points that lie in this range."""
        if first <= 0 and last >= self.count:
            return self._whole
        return self._sums(slice(max(first, 0), last)).normalised(self.at.pattern)

    def _sums(self, some: slice) -> Moments:
        at, pattern, q = self.at, self.at.pattern, self.at.pattern.q
        by_point = self.rows.by_point[:, some]
        inner, outer = self.inner[..., some], self.outer[..., some]
        by_node, in_phi = self.rows.sums(some)
        effects = at.effects[:, some]
        in_loadings = np.stack(
            [np.einsum("nk,nk->n", by_point, effects.take(i, axis=0)) for i in pattern.index]
        )
        in_loadings[:q] += np.einsum("abn,bn->an", at.inverse_by_row, by_node)

        squares = np.einsum("sgk->sg", self.node_squares[..., some]).reshape(q, q, -1)
        in_inner_factor = pattern.group_sums(self.mode.loadings[:q, None] * by_node)
        in_inner_factor -= np.einsum(
            "agk,bgk->abg", at.centres[..., some], self.node_means[..., some]
        )
        in_inner_factor -= np.einsum("acg,cbg->abg", at.inverse_cholesky, squares)
        if at.points.inner is not None:
            in_inner_factor += np.einsum("agk,bgk->abg", inner, at.points.inner[..., some])
        in_outer_factor, in_multipliers = np.empty((pattern.n_blocks, 0, 0)), np.empty((q, 0))
        if pattern.d:
            multipliers = self.mode.factor.multiplier_matrix
            through_inner = multipliers.T @ inner.reshape(pattern.n_inner, -1)
            standard = at.points.outer[..., some].swapaxes(1, 2)
            in_outer_factor = (outer - through_inner.reshape(outer.shape)) @ standard
            in_multipliers = -np.einsum(
                "apk,pk->ap",
                inner.take(pattern.pair_group, axis=1),
                at.moves[:, some].take(pattern.pair_outer, axis=0),
            )
        return Moments(
            self.weights.log_total,
            [self.weights.logs[:, some]],
            np.einsum("nk->n", by_point),
            in_loadings,
            in_phi,
            np.einsum("agk->ag", inner),
            in_inner_factor,
            np.einsum("bik->ib", outer),
            in_outer_factor.transpose(1, 2, 0),
            in_multipliers,
        )


def summed(batches: Iterable[WeighedBatch], size: int = 2**62) -> list[Moments]:
    """The moments of each run of so many points, or of all."""
    runs: list[Moments] = []
    first = 0
    for batch in batches:
        for k in range(first // size, math.ceil((first + batch.count) / size)):
            part = batch.moments(k * size - first, (k + 1) * size - first)
            if k < len(runs):
                runs[k] = runs[k].joined(part, batch.at.pattern)
            else:
                runs.append(part)
        first += batch.count
    return runs
