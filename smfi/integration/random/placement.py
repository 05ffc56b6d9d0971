"""Standard points, and where a mode and its Hessian put them.

Given a block's outer effects its inner groups are independent, so the integral has two levels:
K outer points, and at each of them J nodes for every inner group. The points come last in arrays.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smfi.integration.random.integrand import GroupDensities, long_last
from smfi.integration.random.mode import Mode
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Pattern
from smfi.numerics.points import log_sum_exp, product_grid


@dataclass(frozen=True)
class PointWeights:
    """The integral over the outer points, and the fractional weights that it gives them."""

    log_total: Array  # (blocks,)
    logs: Array  # (blocks, points): their weighted log-integrands
    by_group: Array  # (groups, K), for the inner groups
    by_effect: Array  # (blocks, d or 1, K), for the outer effects


@dataclass(frozen=True, eq=False)
class StandardPoints:
    """Standard points for the outer level of one piece."""

    outer: Array  # (blocks or 1, d, K)
    log_weights: Array  # (blocks or 1, K)
    inner: Array | None = None  # (q, groups, K), where the inner effects are drawn too

    def batches(self, size: int) -> Iterator["StandardPoints"]:
        """In even parts of at most this size."""
        count = self.log_weights.shape[-1]
        if count <= size:
            yield self
            return
        size = math.ceil(count / math.ceil(count / size))
        for first in range(0, count, size):
            parts = self.outer, self.log_weights, self.inner
            yield StandardPoints(*(p if p is None else p[..., first : first + size] for p in parts))  # type: ignore[arg-type]

    def weigh(self, pattern: Pattern, by_group: Array, outer: Array, even: bool) -> PointWeights:
        """From the inner groups' log-integrals (groups, K) and the outer effects (blocks, d, K).

        With `even` the points weigh the same, so that expectations are under the proposal.
        """
        logs = pattern.groups_to_blocks(by_group.T).T - 0.5 * (outer**2).sum(axis=1)
        logs += self.log_weights
        log_total, weights = log_sum_exp(np.zeros_like(logs.T) if even else logs.T)
        weights = np.ascontiguousarray(weights.T)
        by_group = weights.take(pattern.block_of_group, axis=0)
        return PointWeights(log_total, logs, by_group, weights[:, None])


class Placement:
    """Standard points, moved to a mode and scaled by its Hessian."""

    def __init__(self, mode: Mode, points: StandardPoints, nodes: int) -> None:
        pattern, factor, count = mode.piece.pattern, mode.factor, points.outer.shape[-1]
        self.pattern, self.points, q = pattern, points, pattern.q
        self.grid, self._grid_weights = product_grid((nodes,) * q)  # (J, q), (J,)
        inverse = np.ascontiguousarray(factor.inner_inverse_cholesky.transpose(1, 2, 0))
        self.inverse_cholesky = inverse  # (q, q, groups)

        # The outer points, and the centre of every inner group at each.
        self.effects = effects = mode.effects[:, None].repeat(count, axis=1)
        self.centres = effects[: pattern.n_inner].reshape(q, -1, count)
        self.outer = effects[pattern.n_inner :].reshape(pattern.n_blocks, pattern.d, count)
        if pattern.d:
            self.outer += (moves := factor.outer_inverse_cholesky @ points.outer)
            self.moves = moves.reshape(-1, count)
            effects[: pattern.n_inner] -= factor.multiplier_matrix @ self.moves
        if points.inner is not None:
            self.centres += np.einsum("abg,bgk->agk", inverse, points.inner)
        self.offsets = np.einsum("abg,jb->jag", inverse, self.grid)  # (J, q, groups)
        self.inverse_by_row = inverse.take(pattern.group, axis=-1)
        self.node_loadings = np.einsum("abn,an->bn", self.inverse_by_row, mode.loadings[:q])

    def weigh(self, densities: GroupDensities, even: bool = False) -> tuple[PointWeights, Array]:
        """The outer points' weights, and the nodes' weights (J, groups, K) at each of those."""
        centres, offsets = self.centres, self.offsets
        own = self._grid_weights[:, None] - (offsets**2).sum(axis=1) / 2
        logs = densities.logs + own[..., None]
        for a, centre in enumerate(centres):
            logs = logs - offsets[:, a, :, None] * long_last(centre)
        by_group, weights = log_sum_exp(logs, densities.divisors)
        by_group += densities.shared - 0.5 * np.einsum("agk,agk->gk", centres, centres)
        return self.points.weigh(self.pattern, by_group, self.outer, even), weights
