"""Imputations and their errors where each missing value is normal, on the scale of its model."""

from typing import Self

import numpy as np
from scipy.special import ndtri

from smfi.analysis.missing.cells import MANY_ROWS, Cells, Errors, parameter_draws
from smfi.analysis.missing.parameter_draws import error_factor
from smfi.fitting.likelihood import Likelihood
from smfi.formula.expression import Column
from smfi.integration.missing.normal_values import NormalValues
from smfi.integration.missing.units import Units
from smfi.integration.posterior import RowUnits
from smfi.numerics.arrays import Array
from smfi.numerics.mixtures import upper_quantiles
from smfi.numerics.points import hermite_grid

_NODES = 30  # for the moments of a column whose log or root is normal


class NormalCells(Cells):
    units: Units

    def __init__(self, likelihood: Likelihood, values: NormalValues, seed: int) -> None:
        self.likelihood, self.values, self.seed = likelihood, values, seed
        self.units = units = values.patterns.units
        self.filled, self.is_row = units.missing, units.is_row
        self.means, self.variances = values.moments(likelihood.x)
        self.y, self.chances = units.y.copy(), np.full(units.y.shape, np.nan)
        self.y[self.filled] = self.means
        nodes, log_weights = hermite_grid(_NODES, 1)
        self._z, self._weights = nodes[:, 0], np.exp(log_weights - nodes[:, 0] ** 2 / 2)
        # Where the values of each slot stand, if its column is not the normal variable itself.
        self._transformed = {
            j: values.slot == j
            for j in self.slots
            if not isinstance(units.steps[j].outcome.node, Column)
        }

    @classmethod
    def of(cls, likelihood: Likelihood, units: RowUnits, seed: int) -> Self | None:
        """None unless the values are normal, and their columns keep or reverse their order."""
        if (values := likelihood.posterior.normal_values(units)) is None:
            return None
        cells = cls(likelihood, values, seed)
        for j in cells._transformed:
            steps = np.diff(cells._at_nodes(j, cells.means, cells.variances), axis=0)
            if not ((steps >= 0).all() or (steps <= 0).all()):
                return None
        return cells

    def _at_nodes(self, j: int, means: Array, variances: Array) -> Array:
        """Slot j's column, (nodes, members)."""
        own = self._transformed[j]
        y = means[own] + np.outer(self._z, np.sqrt(variances[own]))
        return self.column(j, y, self.values.unit[own])[1]

    def _in_columns(self, means: Array, variances: Array) -> Array:
        """(4, values): each column's mean and variance, and that mean's derivatives in these."""
        found = np.array([means, variances, np.ones(len(means)), np.zeros(len(means))])
        for j, own in self._transformed.items():
            at, weights, z = self._at_nodes(j, means, variances), self._weights, self._z
            found[0, own] = mean = weights @ at
            found[1, own] = weights @ (at - mean) ** 2
            found[2, own] = (weights * z) @ (at - mean) / np.sqrt(variances[own])
            found[3, own] = (weights * z**2) @ (at - mean) / (2 * variances[own])
        return found

    def _linearised(self, rates: Array, tail: float) -> tuple[Array, Array]:
        """By the delta method: the variance that x adds in each column, and y's two ends."""
        factor = error_factor(self.likelihood.covariance.matrix)[0]
        added, variances = np.empty(len(self.means)), self.variances.copy()
        for some, of_means, of_variances in self.values.gradients(self.likelihood.x):
            moves = of_means @ factor
            added[some] = own = np.einsum("vp,vp->v", moves, moves)
            variances[some] += own
            if self._transformed:
                moves = rates[0, some, None] * moves + rates[1, some, None] * of_variances @ factor
                added[some] = np.einsum("vp,vp->v", moves, moves)
        return added, self.means + np.outer([1, -1], ndtri(tail) * np.sqrt(variances))

    def _over_draws(self, centres: Array, tail: float) -> tuple[Array, Array]:
        """The same from draws of the parameters, which also gives heavier tails."""
        count, draws = len(centres), parameter_draws(self.likelihood, len(centres), self.seed)
        moments = [self.values.moments(x) for x in draws]
        added = np.mean([(self._in_columns(*each)[0] - centres) ** 2 for each in moments], axis=0)
        means, variances = np.hstack(moments)
        owner, weights = np.tile(np.arange(count), len(draws)), np.full(len(means), 1 / len(draws))
        ends = [
            sign * upper_quantiles(owner, weights, sign * means, np.sqrt(variances), tail, count)
            for sign in (-1, 1)
        ]
        return added, np.array(ends)

    def errors(self, alpha: float) -> dict[int, Errors]:
        own = self._in_columns(self.means, self.variances)
        if self.units.joint.nobs >= MANY_ROWS:
            added, ends = self._linearised(own[2:], alpha / 2)
        else:
            added, ends = self._over_draws(own[0], alpha / 2)
        errors, found = np.sqrt(own[1] + added), {}
        for j in self.slots:
            at = self.values.slot == j
            in_column = self.column(j, ends[:, at], self.values.unit[at])[1]
            found[j] = Errors(errors[at], *np.sort(in_column, axis=0))
        return found
