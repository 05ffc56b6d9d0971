"""Integration at points that are centred on the mode and scaled by its Hessian.

Quadrature and importance sampling differ only in their standard points, which never change.
The points follow the mode as the parameters move, and the gradient counts that movement. So the
objective is smooth and equally accurate along a whole profile, even for large clusters, where
points fixed on the scale of the effects would lose all their weight within one standard error.

Given a block's outer effects its inner groups are independent, so the integral has two levels:
K outer points, and at each of them J nodes for every inner group. The points come last in arrays.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Self, cast

import numpy as np

from smfi.integration.level import Level
from smfi.integration.options import Options
from smfi.integration.random.blocks import Layout, Piece, PieceScores
from smfi.integration.random.integrand import integrand, is_factored
from smfi.integration.random.mixed import PIECE_ROWS, PieceSum
from smfi.integration.random.mode import Mode, ModeFinder
from smfi.integration.targets import work_budget
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Pattern
from smfi.numerics.points import log_sum_exp, product_grid
from smfi.numerics.threads import in_threads

_CELLS = 2**17  # rows times points in one array, so that the few in use stay in the cache
NODE_SEQUENCE = (1, 3, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 240, 301)
LARGEST_ARRAY = 5e7  # rows of one block times inner nodes


@dataclass(frozen=True)
class PointWeights:
    """The integral over the outer points, and the fractional weights that it gives them."""

    log_total: Array  # (blocks,)
    logs: Array  # (blocks, points): the terms of that total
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
        """From the inner groups' log-integrals (groups, K) and the outer effects (blocks, d, K)."""
        logs = pattern.groups_to_blocks(by_group.T).T - 0.5 * (outer**2).sum(axis=1)
        logs = np.zeros_like(logs) if even else logs + self.log_weights
        log_total, weights = log_sum_exp(logs.T)
        weights = np.ascontiguousarray(weights.T)
        by_group = weights.take(pattern.block_of_group, axis=0)
        return PointWeights(log_total, logs, by_group, weights[:, None])


@dataclass
class _Moments:
    """Expectations under the fractional weights, with the block's axis last in each."""

    log_total: Array  # (blocks,)
    logs: list[Array]  # (blocks, some points): their weighted log-integrands
    eta: Array  # (rows,)
    loadings: Array  # (width, rows)
    phi: Array  # (rows,)
    inner: Array  # (q, groups): the gradient of h in the inner effects
    inner_inverse_cholesky: Array  # (q, q, groups): the same, times the standard point
    outer: Array  # (d, blocks)
    outer_inverse_cholesky: Array  # (d, d, blocks)
    multipliers: Array  # (q, pairs)

    def absorb(self, other: "_Moments", pattern: Pattern) -> None:
        """Add the moments of further points."""
        self.log_total, (_, theirs) = log_sum_exp(np.stack([self.log_total, other.log_total]))
        self.logs += other.logs
        blocks, groups = np.arange(pattern.n_blocks), pattern.block_of_group
        pairs = groups[pattern.pair_group] if pattern.d else blocks[:0]
        owners = (*[pattern.block] * 3, groups, groups, blocks, blocks, pairs)
        for field, owner in zip(fields(self)[2:], owners, strict=True):
            mine = getattr(self, field.name)
            mine += (getattr(other, field.name) - mine) * theirs[owner]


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

    def weigh(self, logs: Array, even: bool = False) -> tuple[PointWeights, Array]:
        """From the rows' log-densities by group (J, groups, K), which it uses up.

        The second result is shaped like them, and holds the nodes' weights at each outer point.
        """
        centres, offsets = self.centres, self.offsets[..., None]
        for a, centre in enumerate(centres):
            logs -= offsets[:, a] * (centre + offsets[:, a] / 2)
        logs += self._grid_weights[:, None, None]
        by_group, weights = log_sum_exp(logs)
        by_group -= 0.5 * np.einsum("agk,agk->gk", centres, centres)
        return self.points.weigh(self.pattern, by_group, self.outer, even), weights


def _moments(
    layout: Layout, mode: Mode, points: StandardPoints, nodes: int, even: bool
) -> _Moments:
    """With `even`, the outer points weigh the same: the expectations are under the proposal."""
    pattern, factor, loadings = mode.piece.pattern, mode.factor, mode.loadings
    q, d, count = pattern.q, pattern.d, points.outer.shape[-1]
    at = Placement(mode, points, nodes)
    grid, effects, centres, outer = at.grid, at.effects, at.centres, at.outer
    local = integrand(layout, mode.piece, mode.x, mode.matrix @ effects, at.node_loadings, grid)
    weighed, weights = at.weigh(local.values, even)
    group_weights = weighed.by_group
    weights *= group_weights

    gradient_at_point, gradient_by_node, in_phi = local.gradients(weights)
    gradient_at_point = np.ascontiguousarray(gradient_at_point)
    in_loadings = np.stack(
        [np.einsum("nk,nk->n", gradient_at_point, effects.take(i, axis=0)) for i in pattern.index]
    )
    in_loadings[:q] += np.einsum("abn,bn->an", at.inverse_by_row, gradient_by_node)

    # The weighted gradient of h in every effect, at each outer point.
    in_effects = mode.matrix.T @ gradient_at_point
    node_means = np.einsum("jb,jgk->bgk", grid, weights)
    in_inner = in_effects[: pattern.n_inner].reshape(centres.shape) - group_weights * centres
    in_inner -= np.einsum("abg,bgk->agk", at.inverse_cholesky, node_means)
    in_inner_factor = pattern.group_sums(loadings[:q, None] * gradient_by_node)
    in_inner_factor -= np.einsum("agk,bgk->abg", centres, node_means)
    in_inner_factor -= np.einsum("jag,jb->abg", at.offsets * weights.sum(axis=2)[:, None], grid)
    if points.inner is not None:
        in_inner_factor += np.einsum("agk,bgk->abg", in_inner, points.inner)
    in_outer = in_effects[pattern.n_inner :].reshape(outer.shape) - weighed.by_effect * outer
    in_outer_factor, in_multipliers = np.empty((pattern.n_blocks, 0, 0)), np.empty((q, 0))
    if d:
        through_inner = (factor.multiplier_matrix.T @ in_inner.reshape(-1, count)).reshape(
            outer.shape
        )
        in_outer_factor = (in_outer - through_inner) @ points.outer.transpose(0, 2, 1)
        in_multipliers = -np.einsum(
            "apk,pk->ap",
            in_inner.take(pattern.pair_group, axis=1),
            at.moves.take(pattern.pair_outer, axis=0),
        )
    return _Moments(
        weighed.log_total,
        [weighed.logs],
        np.einsum("nk->n", gradient_at_point),
        in_loadings,
        in_phi,
        in_inner.sum(axis=2),
        in_inner_factor,
        in_outer.sum(axis=2).T,
        in_outer_factor.transpose(1, 2, 0),
        in_multipliers,
    )


class Adaptive(PieceSum, Level):
    """One level for all blocks. `nodes` is the number of Gauss-Hermite nodes for each inner effect.

    A point of it is one row at one value of its effects, and costs one number.
    """

    def __init__(self, modes: ModeFinder, nodes: int, outer_points: Array | float) -> None:
        """`outer_points` is their number, in each block or in all."""
        PieceSum.__init__(self, modes.layout)
        Level.__init__(self)
        self.modes, self.nodes, layout = modes, nodes, modes.layout
        self.members = np.arange(layout.n_blocks)
        self.work = float((layout.block_rows * outer_points).sum()) * float(nodes) ** layout.q
        self.n_points = int(min(self.work, 2**62))
        self._cost = 1 / 4 if is_factored(layout) and nodes > 1 else 1

    @property
    def is_possible(self) -> bool:
        """Whether it fits in memory."""
        return int(self.layout.block_rows.max()) * self.nodes**self.layout.q <= LARGEST_ARRAY

    @property
    def is_affordable(self) -> bool:
        return self.is_possible and self.work <= work_budget(len(self.layout.rows), 1)

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def matched(self, other: "Adaptive", options: Options) -> Self:
        """On the other's nodes or draws, if those are finer and the options leave them free."""

    @abstractmethod
    def _points(self, piece: Piece) -> Iterable[StandardPoints]: ...

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.by_block(x)

    def _pieces(self) -> list[Piece]:
        rows = int(_CELLS / self._cost / self.nodes**self.layout.q)
        return self.layout.pieces(min(PIECE_ROWS, max(64, rows)))

    def _expect(self, mode: Mode, points: Iterable[StandardPoints], even: bool = False) -> _Moments:
        """Kept with the mode, since a rule's error is measured where the search next uses it."""
        if even or not isinstance(points, list) or len(points) != 1:
            return self._sum_moments(mode, points, even)
        if points[0] not in mode.moments:
            mode.moments[points[0]] = self._sum_moments(mode, points, even)
        return cast(_Moments, mode.moments[points[0]])

    def _batches(
        self, mode: Mode, points: Iterable[StandardPoints], cost: float
    ) -> Iterator[StandardPoints]:
        """That stay in the cache, if a row at a point takes so many cells."""
        cells, d = len(mode.eta) * self.nodes**self.layout.q * cost, mode.piece.pattern.d
        size = max(1, int(_CELLS / cells), d // 128, min(32, int(4 * _CELLS / cells)))
        return (batch for each in points for batch in each.batches(1 << size.bit_length() - 1))

    def _sum_moments(self, mode: Mode, points: Iterable[StandardPoints], even: bool) -> _Moments:
        pattern, layout = mode.piece.pattern, self.layout
        batches = self._batches(mode, points, self._cost)
        found = in_threads(lambda batch: _moments(layout, mode, batch, self.nodes, even), batches)
        total = next(found)
        for each in found:
            total.absorb(each, pattern)
        return total

    def _mismatch(self, mode: Mode, points: StandardPoints) -> tuple[Array, Array, Array]:
        """How the integrand differs from the standard normal, on average over drawn points.

        That is its gradient in the outer (blocks, d) and inner (q, groups) standard coordinates,
        which would be zero, and its mean negative second derivative (blocks,), which would be one.
        """
        pattern, factor = mode.piece.pattern, mode.factor
        total = self._expect(mode, [points], even=True)
        outer, hessian_sum = total.outer.T, np.zeros(pattern.n_blocks)
        squares = (points.outer**2).sum(axis=1).mean(axis=1)
        if pattern.d:
            outer = outer - (factor.multiplier_matrix.T @ total.inner.ravel()).reshape(outer.shape)
            outer = np.einsum("bij,bi->bj", factor.outer_inverse_cholesky, outer)
            hessian_sum -= np.einsum(
                "bij,ijb->b", factor.outer_inverse_cholesky, total.outer_inverse_cholesky
            )
        if points.inner is not None:
            by_group = np.einsum(
                "gab,abg->g", factor.inner_inverse_cholesky, total.inner_inverse_cholesky
            )
            hessian_sum -= pattern.groups_to_blocks(by_group)
            squares = squares + pattern.groups_to_blocks((points.inner**2).sum(axis=0).mean(axis=1))
        return (
            outer,
            np.einsum("gab,ag->bg", factor.inner_inverse_cholesky, total.inner),
            hessian_sum / squares,
        )

    def placements(self, x: Array) -> Iterator[tuple[Mode, Iterator[Placement]]]:
        """Each piece's mode, and its points in batches."""
        for piece in self._pieces():
            mode = self.modes.find(piece, x)
            batches = self._batches(mode, self._points(piece), 1)
            yield mode, map(partial(Placement, mode, nodes=self.nodes), batches)

    def _total_derivatives(self, mode: Mode, total: _Moments) -> PieceScores:
        """The integral over a piece, with derivatives that count the movement of the points."""
        sensitivity = mode.factor.sensitivity(
            total.inner_inverse_cholesky.transpose(2, 0, 1),
            total.outer_inverse_cholesky.transpose(2, 0, 1),
            total.multipliers,
        )
        values = total.log_total + mode.factor.neg_half_log_det
        partials = PieceScores(values, total.eta, total.loadings, total.phi)
        in_effects = np.concatenate([total.inner.ravel(), total.outer.T.ravel()])
        return mode.total_derivatives(partials, in_effects, sensitivity)

    def _integrate_pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        def work(piece: Piece) -> tuple[Piece, PieceScores]:
            mode = self.modes.find(piece, x)
            return piece, self._total_derivatives(mode, self._expect(mode, self._points(piece)))

        return in_threads(work, self._pieces())
