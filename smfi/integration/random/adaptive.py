"""Integration at points that are centred on the mode and scaled by its curvature.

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

import numpy as np

from smfi.integration.random.blocks import Layout, Piece, PieceScores
from smfi.integration.random.integrand import integrand, is_factored
from smfi.integration.random.mixed import PIECE_ROWS, Mixed
from smfi.integration.random.mode import Mode, ModeFinder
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

    outer: Array  # (blocks or 1, d, K)
    log_weights: Array  # (blocks or 1, K)
    inner: Array | None = None  # (q, groups, K), where the inner effects are drawn too

    def batches(self, size: int) -> Iterator["Points"]:
        """In even parts of at most this size."""
        count = self.log_weights.shape[-1]
        size = math.ceil(count / math.ceil(count / size))
        for first in range(0, count, size):
            parts = self.outer, self.log_weights, self.inner
            yield Points(*(p if p is None else p[..., first : first + size] for p in parts))  # type: ignore[arg-type]


@dataclass
class _Moments:
    """Expectations under the fractional weights, with the block's axis last in each."""

    log_total: Array  # (blocks,)
    logs: list[Array]  # (blocks, some points): their weighted log-integrands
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
        self.log_total, (_, theirs) = log_sum_exp(np.stack([self.log_total, other.log_total]))
        self.logs += other.logs
        blocks, groups = np.arange(pattern.n_blocks), pattern.block_of_group
        pairs = groups[pattern.pair_group] if pattern.d else blocks[:0]
        owners = (pattern.block, pattern.block, phi_owners, groups, groups, blocks, blocks, pairs)
        for field, owner in zip(fields(self)[2:], owners, strict=True):
            mine = getattr(self, field.name)
            mine += (getattr(other, field.name) - mine) * theirs[owner]


def _moments(layout: Layout, mode: Mode, points: Points, nodes: int, even: bool) -> _Moments:
    """With `even`, the outer points weigh the same: the expectations are under the proposal."""
    pattern, factor, loadings = mode.piece.pattern, mode.factor, mode.loadings
    q, d, count = pattern.q, pattern.d, points.log_weights.shape[-1]
    grid, grid_weights = product_grid(layout.node_counts(nodes))  # (J, q), (J,)
    root = np.ascontiguousarray(factor.inner_root.transpose(1, 2, 0))  # (q, q, groups)

    # The outer points, and the centre of every inner group at each.
    effects = mode.effects[:, None].repeat(count, axis=1)
    centres = effects[: pattern.n_inner].reshape(q, -1, count)
    outer = effects[pattern.n_inner :].reshape(pattern.n_blocks, d, count)
    if d:
        outer += (moves := factor.outer_root @ points.outer)
        moves = moves.reshape(-1, count)
        effects[: pattern.n_inner] -= factor.slope_matrix @ moves
    if points.inner is not None:
        centres += np.einsum("abg,bgk->agk", root, points.inner)
    offsets = np.einsum("abg,jb->jag", root, grid)  # (J, q, groups)
    root_by_row = root.take(pattern.group, axis=-1)
    reach = np.einsum("abn,an->bn", root_by_row, loadings[:q])

    local = integrand(layout, mode.piece, mode.x, mode.matrix @ effects, reach, nodes)
    logs = local.values  # (J, groups, K)
    for a in range(q):
        logs -= offsets[:, a, :, None] * (centres[a] + offsets[:, a, :, None] / 2)
    logs += grid_weights[:, None, None]
    by_group, weights = log_sum_exp(logs)
    by_group -= 0.5 * np.einsum("agk,agk->gk", centres, centres)
    by_point = pattern.groups_to_blocks(by_group.T).T - 0.5 * (outer**2).sum(axis=1)
    by_point = np.zeros_like(by_point) if even else by_point + points.log_weights
    log_total, outer_weights = log_sum_exp(by_point.T)
    outer_weights = np.ascontiguousarray(outer_weights.T)  # (blocks, K)
    group_weights = outer_weights.take(pattern.block_of_group, axis=0)
    weights *= group_weights

    slope_at_point, slope_by_node, in_phi = local.slopes(weights)
    slope_at_point = np.ascontiguousarray(slope_at_point)
    in_loadings = np.stack(
        [np.einsum("nk,nk->n", slope_at_point, effects.take(i, axis=0)) for i in pattern.index]
    )
    in_loadings[:q] += np.einsum("abn,bn->an", root_by_row, slope_by_node)

    # The weighted slope of h in every effect, at each outer point.
    in_effects = mode.matrix.T @ slope_at_point
    node_means = np.einsum("jb,jgk->bgk", grid, weights)
    in_inner = in_effects[: pattern.n_inner].reshape(centres.shape) - group_weights * centres
    in_inner -= np.einsum("abg,bgk->agk", root, node_means)
    in_root = pattern.group_sums(loadings[:q, None] * slope_by_node)
    in_root -= np.einsum("agk,bgk->abg", centres, node_means)
    in_root -= np.einsum("jag,jb->abg", offsets * weights.sum(axis=2)[:, None], grid)
    if points.inner is not None:
        in_root += np.einsum("agk,bgk->abg", in_inner, points.inner)
    in_outer = in_effects[pattern.n_inner :].reshape(outer.shape) - outer_weights[:, None] * outer
    in_outer_root, in_slopes = np.empty((pattern.n_blocks, 0, 0)), np.empty((q, 0))
    if d:
        dragged = (factor.slope_matrix.T @ in_inner.reshape(-1, count)).reshape(outer.shape)
        in_outer_root = (in_outer - dragged) @ points.outer.transpose(0, 2, 1)
        in_slopes = -np.einsum(
            "apk,pk->ap",
            in_inner.take(pattern.pair_group, axis=1),
            moves.take(pattern.pair_outer, axis=0),
        )
    return _Moments(
        log_total,
        [by_point],
        layout.held(np.einsum("nk->n", slope_at_point)),
        in_loadings,
        in_phi,
        in_inner.sum(axis=2),
        in_root,
        in_outer.sum(axis=2).T,
        in_outer_root.transpose(1, 2, 0),
        in_slopes,
    )


class Adaptive(Mixed):
    """`nodes` is the number of Gauss-Hermite nodes for each inner effect."""

    def __init__(self, modes: ModeFinder, nodes: int) -> None:
        super().__init__(modes.layout)
        self.modes, self.nodes = modes, nodes
        self._cost = self.layout.cost / (4 if is_factored(self.layout) and nodes > 1 else 1)

    @abstractmethod
    def _points(self, piece: Piece) -> Iterable[Points]: ...

    def _pieces(self) -> list[Piece]:
        rows = int(_CELLS / self._cost / math.prod(self.layout.node_counts(self.nodes)))
        return self.layout.pieces(min(PIECE_ROWS, max(int(64 / self.layout.cost), rows)))

    def _expect(self, mode: Mode, points: Iterable[Points], even: bool = False) -> _Moments:
        pattern, layout = mode.piece.pattern, self.layout
        cells = len(mode.eta) * math.prod(layout.node_counts(self.nodes)) * self._cost
        size = max(1, int(_CELLS / cells), pattern.d // 128, min(32, int(4 * _CELLS / cells)))
        size = 1 << size.bit_length() - 1
        batches = (batch for each in points for batch in each.batches(size))
        found = in_threads(lambda batch: _moments(layout, mode, batch, self.nodes, even), batches)
        total = next(found)
        for each in found:
            total.absorb(each, pattern, layout.owners(mode.piece))
        return total

    def _mismatch(self, mode: Mode, points: Points) -> tuple[Array, Array, Array]:
        """How the integrand differs from the standard normal, on average over drawn points.

        That is its slope in the outer (blocks, d) and inner (q, groups) standard coordinates,
        which would be zero, and its curvature (blocks,), which would be one.
        """
        pattern, factor = mode.piece.pattern, mode.factor
        total = self._expect(mode, [points], even=True)
        outer, fall = total.outer.T, np.zeros(pattern.n_blocks)
        squares = (points.outer**2).sum(axis=1).mean(axis=1)
        if pattern.d:
            outer = outer - (factor.slope_matrix.T @ total.inner.ravel()).reshape(outer.shape)
            outer = np.einsum("bij,bi->bj", factor.outer_root, outer)
            fall -= np.einsum("bij,ijb->b", factor.outer_root, total.outer_root)
        if points.inner is not None:
            by_group = np.einsum("gab,abg->g", factor.inner_root, total.inner_root)
            fall -= pattern.groups_to_blocks(by_group)
            squares = squares + pattern.groups_to_blocks((points.inner**2).sum(axis=0).mean(axis=1))
        return (outer, np.einsum("gab,ag->bg", factor.inner_root, total.inner), fall / squares)

    def _carried(self, mode: Mode, total: _Moments) -> PieceScores:
        """The integral over a piece, with derivatives that count the movement of the points."""
        sensitivity = mode.factor.sensitivity(
            total.inner_root.transpose(2, 0, 1), total.outer_root.transpose(2, 0, 1), total.slopes
        )
        values = total.log_total + mode.factor.log_volume
        held = PieceScores(values, total.eta, total.loadings, total.phi)
        in_effects = np.concatenate([total.inner.ravel(), total.outer.T.ravel()])
        return mode.carried(held, in_effects, sensitivity)

    def _slopes(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        def work(piece: Piece) -> tuple[Piece, PieceScores]:
            mode = self.modes.find(piece, x)
            return piece, self._carried(mode, self._expect(mode, self._points(piece)))

        return in_threads(work, self._pieces())
