"""The linear mixed model in closed form, by maximum likelihood or REML."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smfi.engines.mixed import PIECE_ROWS, Mixed
from smfi.joint.blocks import Layout, Piece, Slopes
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Factor


@dataclass(frozen=True)
class Regressed:
    """Columns regressed on the random effects, with the prior as a ridge penalty."""

    effects: Array  # (effects, columns)
    residuals: Array  # (rows, columns)
    weights: Array  # (rows,)

    @classmethod
    def of(cls, columns: Array, loadings: Array, weights: Array, factor: Factor) -> "Regressed":
        matrix = factor.pattern.matrix(loadings)
        effects = factor.solve(matrix.T @ (columns * weights[:, None]))
        residuals = columns - matrix @ effects
        if factor.inner_root.diagonal(0, 1, 2).min() < 0.03:
            # Large, precise groups multiply the rounding in these small residuals. Refine once.
            correction = factor.solve(matrix.T @ (residuals * weights[:, None]) - effects)
            effects, residuals = effects + correction, residuals - matrix @ correction
        return cls(effects, residuals, weights)

    @property
    def products(self) -> Array:
        """columns' inv(V) columns, as a sum of squares, in which nothing cancels."""
        return (self.residuals.T * self.weights) @ self.residuals + self.effects.T @ self.effects


class Gaussian(Mixed):
    """With `reml`, the value gains -log det(X' inv(V) X) / 2, which is free of the coefficients.

    So maximising over all of x gives the REML variances with their GLS coefficients.
    """

    def __init__(self, layout: Layout, reml: bool = False) -> None:
        super().__init__(layout)
        self.reml = reml

    def _systems(self, x: Array) -> Iterator[tuple[Piece, Array, tuple[Array, Array, Factor]]]:
        for piece in self.layout.pieces(4 * PIECE_ROWS):
            fixed, loadings = self.layout.predictor(piece, x)
            weights = piece.data.mass * np.exp(-2 * self.layout.rows.phi(x))
            factor = Factor(piece.pattern, loadings, weights)
            yield piece, piece.data.y - fixed, (loadings, weights, factor)

    def _slopes(self, x: Array) -> Iterator[tuple[Piece, Slopes]]:
        systems = list(self._systems(x))
        if self.reml:
            fixed = [Regressed.of(piece.fixed, *rest) for piece, _, rest in systems]
            precision = np.sum([each.products for each in fixed], axis=0)
            covariance = np.linalg.inv(precision)
            penalty = np.linalg.slogdet(precision)[1] / 2 / self.layout.n_blocks
        for k, (piece, deviation, (loadings, weights, factor)) in enumerate(systems):
            pattern = piece.pattern
            found = Regressed.of(deviation[:, None], loadings, weights, factor)
            effects, residual = found.effects[:, 0], found.residuals[:, 0]
            slope = weights * residual
            squares = pattern.block_sums(slope * residual) + pattern.block_squares(effects)
            values = factor.log_volume - squares / 2
            pulled = factor.volume_sensitivity.times(loadings)
            in_loadings = slope * effects[pattern.index] + weights * pulled
            in_phi = slope * residual - weights * np.einsum("wn,wn->n", loadings, pulled)
            if self.reml:
                scaled = (fixed[k].residuals @ covariance) * weights[:, None]
                values -= penalty
                in_phi += np.einsum("np,np->n", scaled, fixed[k].residuals)
                for row, index in zip(in_loadings, pattern.index, strict=True):
                    row += np.einsum("np,np->n", scaled, fixed[k].effects[index])
            yield piece, Slopes(values, slope, in_loadings, in_phi)

    def precision(self, x: Array) -> Array:
        """X' inv(V) X, the information about the coefficients."""
        parts = [Regressed.of(piece.fixed, *rest).products for piece, _, rest in self._systems(x)]
        return np.sum(parts, axis=0)

    def information(self, x: Array) -> Array:
        p = self.layout.rows.n_coef
        columns = self.differences(x, range(p, len(x)))
        rest = (columns[p:] + columns[p:].T) / 2
        return np.block([[self.precision(x), columns[:p]], [columns[:p].T, rest]])
