"""What all integrals over random effects share: a sum over pieces."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from smfi.integration.random.blocks import Layout, Piece, PieceScores
from smfi.integration.random.mode import NoModeError
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Objective

PIECE_ROWS = 2**15


class PieceSum(ABC):
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._last: tuple[Array, Array, Array] | None = None

    @abstractmethod
    def _integrate_pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        """Each piece's integral, less the family's constant."""

    def by_piece(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        for piece, derivatives in self._integrate_pieces(x):
            yield piece, self.layout.completed(piece, derivatives, x)

    def by_block(self, x: Array) -> tuple[Array, Array]:
        """The value of each block, and the gradient of their total; -inf if x is impossible."""
        last = self._last
        if last is None or not np.array_equal(last[0], x):
            values, gradient = np.empty(self.layout.n_blocks), np.zeros(len(x))
            try:
                for piece, derivatives in self.by_piece(x):
                    values[piece.blocks] = derivatives.values
                    gradient += self.layout.gradient(piece, derivatives)
            except (NoModeError, np.linalg.LinAlgError):
                values[:], gradient[:] = -np.inf, np.nan
            last = self._last = x.copy(), values, gradient
        return last[1], last[2].copy()

    def scores(self, x: Array) -> tuple[Array, Array]:
        scores = np.vstack([self.layout.scores(*each) for each in self.by_piece(x)])
        return scores, self.layout.counts


class Mixed(PieceSum, Objective):
    """A closed form, with no rule to refine."""

    def evaluate(self, x: Array) -> tuple[float, Array]:
        values, gradient = self.by_block(x)
        return float(values @ self.layout.counts), gradient
