"""Laplace's approximation, with its exact gradient."""

from collections.abc import Iterator

import numpy as np

from smfi.engines.mixed import PIECE_ROWS, Mixed
from smfi.engines.mode import ModeFinder
from smfi.joint.blocks import Piece, Slopes
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy


class Laplace(Mixed):
    method = "laplace"

    def __init__(self, modes: ModeFinder) -> None:
        super().__init__(modes.layout)
        self.modes = modes

    def _slopes(self, x: Array) -> Iterator[tuple[Piece, Slopes]]:
        for piece in self.layout.pieces(PIECE_ROWS):
            mode = self.modes.find(piece, x)
            slope = mode.kernel.eta[1]
            held = Slopes(
                mode.heights + mode.factor.log_volume,
                slope,
                slope * mode.effects[piece.pattern.index],
                mode.kernel.phi[0] if mode.kernel.phi else np.zeros(len(slope)),
            )
            # Zero at the exact mode. Carrying it cancels what error the search has left.
            leftover = mode.matrix.T @ slope - mode.effects
            yield piece, mode.carried(held, leftover, mode.factor.volume_sensitivity)

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        return Accuracy(error=0.0 if self.layout.rows.family.is_linear else np.nan)
