"""Integration at points that are centred on the mode and scaled by its Hessian.

Quadrature and importance sampling differ only in their standard points, which never change.
The points follow the mode as the parameters move, and the gradient counts that movement. So the
objective is smooth and equally accurate along a whole profile, even for large clusters, where
points fixed on the scale of the effects would lose all their weight within one standard error.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Self

import numpy as np

from smfi.integration.level import Level
from smfi.integration.options import Options
from smfi.integration.random.blocks import Piece, PieceScores
from smfi.integration.random.integrand import is_factored
from smfi.integration.random.mixed import PIECE_ROWS, PieceSum
from smfi.integration.random.mode import Mode, ModeFinder
from smfi.integration.random.moments import Moments, WeighedBatch, log_total, summed
from smfi.integration.random.placement import Placement, StandardPoints
from smfi.integration.targets import work_budget
from smfi.numerics.arrays import Array
from smfi.numerics.threads import in_threads

_CELLS = 2**17  # rows times points in one array, so that the few in use stay in the cache
NODE_SEQUENCE = (1, 3, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 240, 301)
LARGEST_ARRAY = 5e7  # rows of one block times inner nodes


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
        # By each piece's first block: the last x, and the piece's `log_totals` there.
        self._totals: dict[int, tuple[Array, Array]] = {}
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

    def _batches(
        self, mode: Mode, points: Iterable[StandardPoints], cost: float
    ) -> Iterator[StandardPoints]:
        """That stay in the cache, if a row at a point takes so many cells."""
        cells, d = len(mode.eta) * self.nodes**self.layout.q * cost, mode.piece.pattern.d
        size = max(1, int(_CELLS / cells), d // 128, min(32, int(4 * _CELLS / cells)))
        return (batch for each in points for batch in each.batches(1 << size.bit_length() - 1))

    def _weighed(
        self, mode: Mode, points: Iterable[StandardPoints], even: bool = False
    ) -> Iterator[WeighedBatch]:
        work = partial(WeighedBatch, self.layout, mode, nodes=self.nodes, even=even)
        return in_threads(work, self._batches(mode, points, self._cost))

    def _expect(self, mode: Mode) -> Moments:
        return summed(self._weighed(mode, self._points(mode.piece)))[0]

    def log_totals(self, x: Array) -> Array:
        """Each block's integral, less terms that no rule changes. It takes no derivatives."""

        def work(piece: Piece) -> Array:
            key = piece.blocks.start
            if key not in self._totals or not np.array_equal(self._totals[key][0], x):
                mode = self.modes.find(piece, x)
                batches = self._batches(mode, self._points(piece), self._cost)
                found = in_threads(partial(log_total, self.layout, mode, nodes=self.nodes), batches)
                self._totals[key] = mode.x, np.logaddexp.reduce(list(found))
            return self._totals[key][1]

        return np.concatenate(list(in_threads(work, self._pieces())))

    def placements(self, x: Array) -> Iterator[tuple[Mode, Iterator[Placement]]]:
        """Each piece's mode, and its points in batches."""
        for piece in self._pieces():
            mode = self.modes.find(piece, x)
            batches = self._batches(mode, self._points(piece), 1)
            yield mode, map(partial(Placement, mode, nodes=self.nodes), batches)

    def _total_derivatives(self, mode: Mode, total: Moments) -> PieceScores:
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
            total = self._expect(mode)
            self._totals[piece.blocks.start] = mode.x, total.log_total
            return piece, self._total_derivatives(mode, total)

        return in_threads(work, self._pieces())
