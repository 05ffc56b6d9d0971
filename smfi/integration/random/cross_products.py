"""The cross-products C' inv(V) C of a linear mixed model, and their derivatives.

C holds the p fixed columns and then the residuals. Derivatives are in the k entries of the random
terms' Cholesky factors, in the order of x. Those in a constant log(sigma) follow from them, since
V grows with the square of a factor that is common to all standard deviations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.mixed import PIECE_ROWS
from smfi.integration.random.regressed import System, average_information
from smfi.integration.random.rows import MixedRows
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Factor
from smfi.numerics.entries import Entries
from smfi.numerics.threads import in_threads


class Precision(ABC):
    """The information about a linear model's coefficients at one x."""

    x: Array

    @property
    @abstractmethod
    def precision(self) -> Array:
        """X' inv(V) X, (p, p)."""

    @property
    @abstractmethod
    def precision_derivatives(self) -> Array:
        """In all that follows the coefficients in x, (size - p, p, p)."""

    @cached_property
    def adjustment(self) -> tuple[float, Array]:
        """REML's term, -log det(X' inv(V) X) / 2, and its gradient in x."""
        covariance, gradient = np.linalg.inv(self.precision), np.zeros(len(self.x))
        traces = np.einsum("kij,ij->k", self.precision_derivatives, covariance)
        gradient[len(covariance) :] = -traces / 2
        return -np.linalg.slogdet(self.precision)[1] / 2, gradient


def _in_dispersion(sigma: ModelMatrix, weights: Array, residuals: Array) -> Array:
    """The precision's derivatives in the coefficients of log(sigma), from V's residuals of X."""
    return np.array([-2 * (residuals.T * (weights * each)) @ residuals for each in sigma.jacobian])


class WeightedPrecision(Precision):
    """For rows without random terms."""

    def __init__(self, rows: MixedRows, x: Array) -> None:
        self.x, self._columns, self._sigma = x, rows.mean.columns, rows.ancillary[0]
        self._weights = rows.data.mass * np.exp(-2 * self._sigma.eta(x))

    @cached_property
    def precision(self) -> Array:
        return (self._columns.T * self._weights) @ self._columns

    @cached_property
    def precision_derivatives(self) -> Array:
        return _in_dispersion(self._sigma, self._weights, self._columns)

    def adjustment_information(self) -> Array:
        """The negative Hessian of `adjustment` in the coefficients of log(sigma)."""
        covariance, columns = np.linalg.inv(self.precision), self._sigma.jacobian
        leverages = self._weights * np.einsum("np,np->n", self._columns @ covariance, self._columns)
        changes = covariance @ self.precision_derivatives
        return (
            2 * (columns * leverages) @ columns.T - np.einsum("aij,bji->ab", changes, changes) / 2
        )


class CrossProducts(Precision):
    """Raises `LinAlgError` where x is impossible."""

    @property
    @abstractmethod
    def squares(self) -> float:
        """r' inv(V) r, for the residuals r."""

    @property
    @abstractmethod
    def derivatives(self) -> Array:
        """Of all the cross-products, (k, p + 1, p + 1)."""

    @abstractmethod
    def curvature(self, mixing: Array) -> Array:
        """The Hessian (k, k) of (log det V + tr(M' C' inv(V) C M)) / 2, for M (p + 1, columns)."""

    @abstractmethod
    def average_information(self) -> Array:
        """(size, size), as `regressed.average_information` defines it."""

    @cached_property
    def precision_derivatives(self) -> Array:
        p = len(self.precision)
        own = self.derivatives[:, :p, :p]
        return np.concatenate([own, self._in_log_sigma(own)])

    def _in_log_sigma(self, in_factors: Array) -> Array:
        factors = self.x[len(self.precision) : -1]
        return (-2 * self.precision - np.tensordot(factors, in_factors, 1))[None]

    def with_log_sigma(self, information: Array, gradient: Array) -> Array:
        """Complete an information matrix by its last row and column, given the gradient.

        Along the direction in which all standard deviations grow alike, the determinants do not
        bend, so the information times that direction needs first derivatives alone.
        """
        p = len(self.precision)
        factors, of_squares = self.x[p:-1], self.derivatives[:, p, p]
        along = np.r_[2 * gradient[:p], gradient[p:-1] - of_squares]
        last = along - information[:, p:] @ factors
        corner = 2 * self.squares + (of_squares - last[p:]) @ factors
        return np.block([[information, last[:, None]], [last, corner]])


@dataclass(frozen=True)
class Solved:
    """A piece's system, with its effects' mode and the rows' residuals there."""

    system: System
    effects: Array
    residuals: Array


class RowProducts(CrossProducts):
    """From the rows, through the blocked Cholesky factor: for any random terms."""

    def __init__(self, layout: Layout, x: Array) -> None:
        self.layout, self.x, self._entries = layout, x, sorted(layout.entries)
        self.pieces = list(in_threads(self._solve, layout.pieces(PIECE_ROWS)))

    def _solve(self, piece: Piece) -> Solved:
        fixed, loadings = self.layout.predictor(piece, self.x)
        weights = piece.data.mass * np.exp(-2 * piece.phi(self.x)[0])
        factor = Factor(piece.pattern, loadings, weights)
        system = System(piece, loadings, piece.pattern.matrix(loadings), weights, factor)
        found = system.regress((piece.data.y - fixed)[:, None])
        return Solved(system, found.effects[:, 0], found.residuals[:, 0])

    @cached_property
    def precision(self) -> Array:
        return np.sum([each.system.fixed.products for each in self.pieces], axis=0)

    @cached_property
    def squares(self) -> float:
        parts = (e.system.weights @ e.residuals**2 + e.effects @ e.effects for e in self.pieces)
        return float(sum(parts))

    def _in_log_sigma(self, in_factors: Array) -> Array:
        if self.layout.rows.has_constant_phi:
            return super()._in_log_sigma(in_factors)
        systems = (each.system for each in self.pieces)
        parts = [
            _in_dispersion(s.piece.ancillary[0], s.weights, s.fixed.residuals) for s in systems
        ]
        return np.sum(parts, axis=0)

    def _pulls(self, solved: Solved) -> list[Array]:
        """dA' inv(V) C (effects, p + 1), for the derivative dA of the loadings in each entry."""
        system, found = solved.system, []
        for _, column, effect in self._entries:
            loadings = np.zeros_like(system.loadings)
            loadings[effect] = system.piece.random[column] * system.weights
            matrix = system.piece.pattern.matrix(loadings).T
            found.append(np.c_[matrix @ system.fixed.residuals, matrix @ solved.residuals])
        return found

    @cached_property
    def derivatives(self) -> Array:
        def work(solved: Solved) -> Array:
            effects = np.c_[solved.system.fixed.effects, solved.effects]
            return np.array([effects.T @ each for each in self._pulls(solved)])

        half = np.sum(list(in_threads(work, self.pieces)), axis=0)
        return -half - half.transpose(0, 2, 1)

    def _log_det_curvature(self, system: System) -> Array:
        """The Hessian of log det(V) / 2, which is that of log det(H) / 2."""
        _, columns, effects = np.transpose(self._entries)
        entries, random = Entries(system.piece.pattern), system.piece.random[columns].T  # (rows, k)
        covariances = entries.inverse(system.factor)[entries.places]
        weighted, result = random * system.weights[:, None], np.empty((len(effects),) * 2)
        for effect in np.unique(effects):
            own = effects == effect
            result[own] = weighted[:, own].T @ (random * covariances[:, effect, effects])
        moved = np.zeros((len(random), len(system.loadings), len(effects)))
        moved[:, effects, np.arange(len(effects))] = weighted
        changes = entries.symmetric_products(system.loadings.T, moved)
        return result - entries.traces(system.factor, changes) / 2

    def _squares_curvature(self, solved: Solved, mixing: Array) -> Array:
        """For a column c it is v_a' inv(V) v_b - pull_a' pull_b, with v_a = dV_a inv(V) c."""
        system, count = solved.system, len(self._entries)
        random, index = system.piece.random, system.piece.pattern.index
        modes = np.c_[system.fixed.effects, solved.effects] @ mixing
        pulls = np.stack(self._pulls(solved), axis=-1).transpose(0, 2, 1) @ mixing
        pulls = np.ascontiguousarray(pulls.transpose(0, 2, 1))  # (effects, columns, k)
        variates = system.matrix @ pulls.reshape(len(pulls), -1)
        for a, (_, column, effect) in enumerate(self._entries):
            variates[:, a::count] += random[column, :, None] * modes[index[effect]]
        found = system.regress(variates)
        residuals = (found.residuals * np.sqrt(system.weights)[:, None]).reshape(-1, count)
        effects, pulls = found.effects.reshape(-1, count), pulls.reshape(-1, count)
        return residuals.T @ residuals + effects.T @ effects - pulls.T @ pulls

    def curvature(self, mixing: Array) -> Array:
        def work(solved: Solved) -> Array:
            return self._log_det_curvature(solved.system) + self._squares_curvature(solved, mixing)

        return np.sum(list(in_threads(work, self.pieces)), axis=0)

    def average_information(self) -> Array:
        parts = [
            average_information(self.layout, e.system, e.system.weights * e.residuals, e.effects)
            for e in self.pieces
        ]
        return np.sum(parts, axis=0)
