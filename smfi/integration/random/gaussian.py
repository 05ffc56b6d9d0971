"""The linear mixed model in closed form, by maximum likelihood or REML."""

from collections.abc import Iterator

import numpy as np

from smfi.integration.random.blocks import Layout, Piece, PieceScores
from smfi.integration.random.mixed import PIECE_ROWS, Mixed
from smfi.integration.random.regressed import System, average_information, with_cholesky_term
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Factor
from smfi.numerics.objective import Objective
from smfi.numerics.threads import in_threads

# With more groups than this, the standard errors hardly change over a search's last, free step.
_MANY_GROUPS = 1000
_GAIN_PER_GROUP = 1e-9  # so that this step moves a variance by about 1e-4 of itself
_LARGEST_GAIN = 1e-4  # a step of a hundredth of a standard error


def search_tolerance(groups: int) -> float:
    if groups <= _MANY_GROUPS:
        return Objective.tolerance
    return min(_GAIN_PER_GROUP * groups, _LARGEST_GAIN)


class LinearMixedModel(Mixed):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.tolerance = search_tolerance(layout.n_groups)
        self._kept: tuple[Array, list[tuple[System, Array, Array]]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": None}

    def _systems(self, x: Array) -> list[tuple[System, Array, Array]]:
        """Each piece's system, with its effects' mode and the rows' residuals there."""

        def work(piece: Piece) -> tuple[System, Array, Array]:
            fixed, loadings = self.layout.predictor(piece, x)
            weights = piece.data.mass * np.exp(-2 * sum(piece.phi(x)))  # phi is log(sigma), if any
            factor = Factor(piece.pattern, loadings, weights)
            system = System(piece, loadings, piece.pattern.matrix(loadings), weights, factor)
            found = system.regress((piece.data.y - fixed)[:, None])
            return system, found.effects[:, 0], found.residuals[:, 0]

        kept = self._kept
        if kept is None or not np.array_equal(kept[0], x):
            kept = self._kept = x.copy(), list(in_threads(work, self.layout.pieces(PIECE_ROWS)))
        return kept[1]

    def _integrate_pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        def work(solved: tuple[System, Array, Array]) -> tuple[Piece, PieceScores]:
            system, effects, residual = solved
            pattern, factor = system.piece.pattern, system.factor
            loadings, weights = system.loadings, system.weights
            score = weights * residual
            squares = pattern.block_sums(score * residual) + pattern.block_squares(effects)
            values = factor.neg_half_log_det - squares / 2
            pullback = factor.log_det_sensitivity.times(loadings)
            in_loadings = score * effects[pattern.index] + weights * pullback
            in_phi = score * residual - weights * np.einsum("wn,wn->n", loadings, pullback)
            return system.piece, PieceScores(values, score, in_loadings, in_phi[None])

        return in_threads(work, self._systems(x))

    def precision(self, x: Array) -> Array:
        """X' inv(V) X, the information about the coefficients."""
        return np.sum([each.fixed.products for each, _, _ in self._systems(x)], axis=0)

    def rough_information(self, x: Array) -> Array | None:
        parts = [
            average_information(self.layout, system, system.weights * residual, effects)
            for system, effects, residual in self._systems(x)
        ]
        return with_cholesky_term(self.layout, np.sum(parts, axis=0), x, self.evaluate(x)[1])

    def _along_scale(self, x: Array) -> Array:
        """The information times the direction in which all standard deviations grow alike.

        The determinants do not bend along it, so this needs no new factor.
        """
        result, p = self.evaluate(x)[1], self.layout.rows.n_coef
        result[:p], result[-1] = 2 * result[:p], 0
        for system, effects, residual in self._systems(x):
            score, piece = system.weights * residual, system.piece
            parts = 0 * score, score * effects[piece.pattern.index], (score * residual)[None]
            result += 2 * self.layout.gradient(piece, PieceScores(np.empty(0), *parts))
        return result

    def information(self, x: Array) -> Array:
        p, precision, along = self.layout.rows.n_coef, self.precision(x), self._along_scale(x)
        columns = self.differences(x, range(p, len(x) - 1))
        columns = np.c_[columns, along - columns @ x[p:-1]]
        rest = (columns[p:] + columns[p:].T) / 2
        return np.block([[precision, columns[:p]], [columns[:p].T, rest]])


class Restricted(LinearMixedModel):
    """The value gains -log det(X' inv(V) X) / 2, which is free of the coefficients.

    So maximising over all of x gives the REML variances with their GLS coefficients.
    """

    _adjusted: tuple[Array, float, Array] | None = None

    def adjustment(self, x: Array) -> tuple[float, Array]:
        """That term, and its gradient."""
        if self._adjusted is None or not np.array_equal(self._adjusted[0], x):
            precision, gradient = self.precision(x), np.zeros(len(x))
            covariance = np.linalg.inv(precision)
            for system, _, _ in self._systems(x):
                piece, fixed = system.piece, system.fixed
                scaled = fixed.effects @ covariance
                gradient[-1] -= np.vdot(scaled, fixed.effects)
                for position, i, j in self.layout.entries:
                    loadings = np.zeros_like(system.loadings)
                    loadings[j] = piece.random[i] * system.weights
                    sums = piece.pattern.matrix(loadings).T @ fixed.residuals
                    gradient[position] += np.vdot(scaled, sums)
            gradient[-1] += len(precision)
            self._adjusted = x.copy(), -np.linalg.slogdet(precision)[1] / 2, gradient
        return self._adjusted[1:]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value, gradient = super().evaluate(x)
        try:
            term, term_gradient = self.adjustment(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.full(len(x), np.nan)
        return value + term, gradient + term_gradient
