"""Integration at points that are centred on the mode and scaled by its curvature.

Quadrature and importance sampling differ only in their standard points, which never change.
The points follow the mode as the parameters move, and the gradient counts that movement. So the
objective is smooth and equally accurate along a whole profile, even for large clusters, where
points fixed on the scale of the effects would lose all their weight within one standard error.

Given a block's outer effects its inner groups are independent, so the integral has two levels:
K outer points, and at each of them J nodes for every inner group. Arrays are (J, K, rows).
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from smfi.engines.mixed import PIECE_ROWS, Mixed
from smfi.engines.mode import Mode, ModeFinder
from smfi.joint.blocks import Layout, Piece, Slopes
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Pattern
from smfi.numerics.points import log_sum_exp, product_grid
from smfi.numerics.threads import in_threads

_CELLS = 2**17  # rows times points in one array, so that the few in use stay in the cache
NODE_LADDER = (1, 3, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 240, 301)
LARGEST_ARRAY = 5e7  # rows of one block times inner nodes


def work_budget(rows: int) -> float:
    """The most rows times points that one evaluation takes unasked."""
    return max(1.5e8, 200.0 * rows)


@dataclass(frozen=True)
class Points:
    """Standard points for the outer level of one piece."""

    outer: Array  # (blocks or 1, K, d)
    log_weights: Array  # (K, blocks or 1)
    inner: Array | None = None  # (K, q, groups), where the inner effects are drawn too

    def batches(self, size: int) -> Iterator["Points"]:
        for first in range(0, len(self.log_weights), size):
            some = slice(first, first + size)
            inner = None if self.inner is None else self.inner[some]
            yield Points(self.outer[:, some], self.log_weights[some], inner)


@dataclass
class _Moments:
    """Expectations under the fractional weights, with the block's axis last in each."""

    log_total: Array  # (blocks,)
    squares: Array  # (blocks,): the sum of squared weights of the outer points
    eta: Array  # (rows,)
    loadings: Array  # (width, rows)
    phi: Array  # (rows,)
    inner: Array  # (q, groups): the slope of h in the inner effects
    inner_root: Array  # (q, q, groups): the same, times the standard point
    outer: Array  # (d, blocks)
    outer_root: Array  # (d, d, blocks)
    slopes: Array  # (q, pairs)

    def absorb(self, other: "_Moments", pattern: Pattern, phi_owners: Array) -> None:
        """Add the moments of further points."""
        self.log_total, (own, theirs) = log_sum_exp(np.stack([self.log_total, other.log_total]))
        self.squares = self.squares * own**2 + other.squares * theirs**2
        blocks, groups = np.arange(pattern.n_blocks), pattern.block_of_group
        pairs = groups[pattern.pair_group] if pattern.d else blocks[:0]
        owners = (pattern.block, pattern.block, phi_owners, groups, groups, blocks, blocks, pairs)
        for field, owner in zip(fields(self)[2:], owners, strict=True):
            mine = getattr(self, field.name)
            mine += (getattr(other, field.name) - mine) * theirs[owner]


def _moments(layout: Layout, mode: Mode, points: Points, nodes: int, even: bool) -> _Moments:
    """With `even`, the outer points weigh the same: the expectations are under the proposal."""
    pattern, factor, loadings = mode.piece.pattern, mode.factor, mode.loadings
    q, d, group, count = pattern.q, pattern.d, pattern.group, len(points.log_weights)
    grid, grid_weights = product_grid(layout.node_counts(nodes))  # (J, q), (J,)
    root = np.ascontiguousarray(factor.inner_root.transpose(1, 2, 0))  # (q, q, groups)

    # The outer points, and the centre of every inner group at each.
    moves = np.zeros((count, len(mode.effects)))
    inner_moves, outer_moves = moves[:, : pattern.n_inner], moves[:, pattern.n_inner :]
    if d:
        scaled = points.outer @ factor.outer_root.transpose(0, 2, 1)
        outer_moves += scaled.transpose(1, 0, 2).reshape(count, -1)
        inner_moves -= (factor.slope_matrix @ outer_moves.T).T
    if points.inner is not None:
        inner_moves += np.einsum("abg,kbg->kag", root, points.inner).reshape(count, -1)
    effects = mode.effects + moves  # (K, effects)
    centres = effects[:, : pattern.n_inner].reshape(count, q, -1)
    outer = effects[:, pattern.n_inner :].reshape(count, pattern.n_blocks, d)

    offsets = np.einsum("abg,jb->jag", root, grid)  # (J, q, groups)
    root_by_row = root.take(group, axis=-1)
    spread = grid @ np.einsum("abn,an->bn", root_by_row, loadings[:q])  # (J, rows)
    random = spread[:, None] + np.ascontiguousarray((mode.matrix @ effects.T).T)
    local = layout.local(mode.piece, mode.x, random, nodes)

    logs = pattern.group_sums(local.values)  # (J, K, groups)
    logs += grid_weights[:, None, None]
    for a in range(q):
        logs -= 0.5 * (centres[:, a] + offsets[:, a, None]) ** 2
    by_group, weights = log_sum_exp(logs)
    by_point = pattern.groups_to_blocks(by_group) - 0.5 * (outer**2).sum(axis=2)
    by_point = np.zeros_like(by_point) if even else by_point + points.log_weights
    log_total, outer_weights = log_sum_exp(by_point)  # (K, blocks)
    group_weights = outer_weights.take(pattern.block_of_group, axis=-1)
    weights *= group_weights
    row_weights = weights.take(group, axis=-1)

    slope = local.slopes * row_weights
    slope_at_point, slope_by_node = slope.sum(axis=0), grid.T @ slope.sum(axis=1)
    in_loadings = np.stack(
        [np.einsum("kn,kn->n", slope_at_point, effects.take(i, axis=-1)) for i in pattern.index]
    )
    in_loadings[:q] += np.einsum("abn,bn->an", root_by_row, slope_by_node)

    # The weighted slope of h in every effect, at each outer point.
    in_effects = (mode.matrix.T @ slope_at_point.T).T
    node_means = np.tensordot(grid.T, weights, 1)  # (q, K, groups)
    in_inner = in_effects[:, : pattern.n_inner].reshape(count, q, -1)
    in_inner = in_inner - group_weights[:, None] * centres
    in_inner -= np.einsum("abg,bkg->kag", root, node_means)
    in_root = pattern.group_sums(loadings[:q, None] * slope_by_node)
    in_root -= np.einsum("kag,bkg->abg", centres, node_means)
    in_root -= np.einsum("jag,jb,jg->abg", offsets, grid, weights.sum(axis=1))
    if points.inner is not None:
        in_root += np.einsum("kag,kbg->abg", in_inner, points.inner)
    in_outer = in_effects[:, pattern.n_inner :].reshape(outer.shape)
    in_outer = in_outer - outer_weights[:, :, None] * outer
    in_outer_root, in_slopes = np.empty((pattern.n_blocks, 0, 0)), np.empty((q, 0))
    if d:
        dragged = (factor.slope_matrix.T @ in_inner.reshape(count, -1).T).T.reshape(outer.shape)
        in_outer_root = (in_outer - dragged).transpose(1, 2, 0) @ points.outer
        in_slopes = -np.einsum(
            "kap,kp->ap",
            in_inner.take(pattern.pair_group, axis=-1),
            outer_moves.take(pattern.pair_outer, axis=-1),
        )
    return _Moments(
        log_total,
        (outer_weights**2).sum(axis=0),
        layout.held(slope_at_point.sum(axis=0)),
        in_loadings,
        local.expected(row_weights),
        in_inner.sum(axis=0),
        in_root,
        in_outer.sum(axis=0).T,
        in_outer_root.transpose(1, 2, 0),
        in_slopes,
    )


class Adaptive(Mixed):
    """`nodes` is the number of Gauss-Hermite nodes for each inner effect."""

    def __init__(self, modes: ModeFinder, nodes: int) -> None:
        super().__init__(modes.layout)
        self.modes, self.nodes = modes, nodes

    @abstractmethod
    def _points(self, piece: Piece) -> Iterable[Points]: ...

    def _pieces(self) -> list[Piece]:
        rows = int(_CELLS / self.layout.cost / math.prod(self.layout.node_counts(self.nodes)))
        return self.layout.pieces(min(PIECE_ROWS, max(int(64 / self.layout.cost), rows)))

    def _expect(self, mode: Mode, points: Iterable[Points], even: bool = False) -> _Moments:
        pattern, layout = mode.piece.pattern, self.layout
        cells = len(mode.eta) * math.prod(layout.node_counts(self.nodes)) * layout.cost
        size = max(1, int(_CELLS / cells), pattern.d // 128)
        batches = (batch for each in points for batch in each.batches(size))
        total = _moments(layout, mode, next(batches), self.nodes, even)
        for batch in batches:
            total.absorb(
                _moments(layout, mode, batch, self.nodes, even), pattern, layout.owners(mode.piece)
            )
        return total

    def _mismatch(self, mode: Mode, points: Points) -> tuple[Array, Array, Array]:
        """How the integrand differs from the standard normal, on average over drawn points.

        That is its slope in the outer (blocks, d) and inner (q, groups) standard coordinates,
        which would be zero, and its curvature (blocks,), which would be one.
        """
        pattern, factor = mode.piece.pattern, mode.factor
        total = self._expect(mode, [points], even=True)
        outer, fall = total.outer.T, np.zeros(pattern.n_blocks)
        squares = (points.outer**2).sum(axis=2).mean(axis=1)
        if pattern.d:
            outer = outer - (factor.slope_matrix.T @ total.inner.ravel()).reshape(outer.shape)
            outer = np.einsum("bij,bi->bj", factor.outer_root, outer)
            fall -= np.einsum("bij,ijb->b", factor.outer_root, total.outer_root)
        if points.inner is not None:
            by_group = np.einsum("gab,abg->g", factor.inner_root, total.inner_root)
            fall -= pattern.groups_to_blocks(by_group)
            squares = squares + pattern.groups_to_blocks((points.inner**2).sum(axis=1).mean(axis=0))
        return (outer, np.einsum("gab,ag->bg", factor.inner_root, total.inner), fall / squares)

    def _integrate(self, mode: Mode, points: Iterable[Points]) -> tuple[Slopes, Array]:
        """The integral over a piece, and the effective number of outer points in each block."""
        total = self._expect(mode, points)
        sensitivity = mode.factor.sensitivity(
            total.inner_root.transpose(2, 0, 1), total.outer_root.transpose(2, 0, 1), total.slopes
        )
        values = total.log_total + mode.factor.log_volume
        held = Slopes(values, total.eta, total.loadings, total.phi)
        in_effects = np.r_[total.inner.ravel(), total.outer.T.ravel()]
        return mode.carried(held, in_effects, sensitivity), 1 / total.squares

    def _slopes(self, x: Array) -> Iterator[tuple[Piece, Slopes]]:
        def work(piece: Piece) -> tuple[Piece, Slopes]:
            return piece, self._integrate(self.modes.find(piece, x), self._points(piece))[0]

        return in_threads(work, self._pieces())
