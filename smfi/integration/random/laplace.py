"""Laplace's approximation, with its exact gradient."""

from collections.abc import Iterator

import numpy as np

from smfi.integration.random.blocks import Piece, PieceScores
from smfi.integration.random.mixed import PIECE_ROWS, Mixed
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.regressed import System, average_information, with_cholesky_term
from smfi.numerics.arrays import Array, stack_rows
from smfi.numerics.objective import Accuracy
from smfi.numerics.threads import in_threads


class Laplace(Mixed):
    method, tolerance = "laplace", 1e-9

    def __init__(self, modes: ModeFinder) -> None:
        super().__init__(modes.layout)
        self.modes = modes

    def _integrate_pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        def work(piece: Piece) -> tuple[Piece, PieceScores]:
            mode = self.modes.find(piece, x)
            score = mode.kernel.eta[1]
            partials = PieceScores(
                mode.log_integrand + mode.factor.neg_half_log_det,
                score,
                score * mode.effects[piece.pattern.index],
                stack_rows([each[0] for each in mode.kernel.phi], len(score)),
            )
            # Zero at the exact mode. Including it cancels what error the search has left.
            leftover = mode.matrix.T @ score - mode.effects
            return piece, mode.total_derivatives(
                partials, leftover, mode.factor.log_det_sensitivity
            )

        return in_threads(work, self.layout.pieces(PIECE_ROWS))

    def rough_information(self, x: Array) -> Array | None:
        layout = self.layout
        if layout.rows.ancillary:
            return None

        def work(piece: Piece) -> Array:
            mode = self.modes.find(piece, x)
            system = System(piece, mode.loadings, mode.matrix, -mode.kernel.eta[2], mode.factor)
            return average_information(layout, system, mode.kernel.eta[1], mode.effects)

        total = np.sum(list(in_threads(work, layout.pieces(PIECE_ROWS))), axis=0)
        return with_cholesky_term(layout, total, x, self.evaluate(x)[1])

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        return Accuracy(error=0.0 if self.layout.rows.family.is_linear else np.nan)
