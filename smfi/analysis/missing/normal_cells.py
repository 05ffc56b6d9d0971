"""Imputations and their errors where each missing value is normal, on the scale of its model."""

from typing import Self

import numpy as np
from scipy.special import ndtri

from smfi.analysis.missing.cells import Cells, Errors, parameter_draws
from smfi.analysis.missing.parameter_draws import error_factor
from smfi.fitting.likelihood import Likelihood
from smfi.formula.expression import Column
from smfi.integration.missing.normal_values import NormalValues
from smfi.integration.missing.units import Units
from smfi.integration.posterior import RowUnits
from smfi.numerics.arrays import Array
from smfi.numerics.mixtures import upper_quantiles
from smfi.numerics.points import hermite_grid

_NODES = 60  # for the moments of a column whose log or root is normal
_SHARE = 0.05  # of a cell's variance, up to which what the parameters add is nearly linear in them
_DEGREES = 500  # of freedom of its variance, from which t and normal intervals agree to 0.25%
_AT_ONCE = 2**13  # cells, for each of which all draws are held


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
        # The slots whose column is not the normal variable itself.
        self._transformed = [
            j for j in self.slots if not isinstance(units.steps[j].outcome.node, Column)
        ]

    @classmethod
    def of(cls, likelihood: Likelihood, units: RowUnits, seed: int) -> Self | None:
        """None unless the values are normal, and their columns keep or reverse their order."""
        if (values := likelihood.posterior.normal_values(units)) is None:
            return None
        cells = cls(likelihood, values, seed)
        for j in cells._transformed:
            steps = np.diff(cells._at_nodes(values, j, cells.means, cells.variances), axis=0)
            if not ((steps >= 0).all() or (steps <= 0).all()):
                return None
        return cells

    def _at_nodes(self, values: NormalValues, j: int, means: Array, variances: Array) -> Array:
        """Slot j's column, (nodes, its values)."""
        own = values.slot == j
        y = means[own] + np.outer(self._z, np.sqrt(variances[own]))
        return self.column(j, y, values.unit[own])[1]

    def _in_columns(self, values: NormalValues, means: Array, variances: Array) -> Array:
        """(4, values): each column's mean and variance, and that mean's derivatives in these."""
        found = np.array([means, variances, np.ones(len(means)), np.zeros(len(means))])
        for j in self._transformed:
            at, own = self._at_nodes(values, j, means, variances), values.slot == j
            found[0, own] = mean = self._weights @ at
            found[1, own] = self._weights @ (at - mean) ** 2
            found[2, own] = (self._weights * self._z) @ (at - mean) / np.sqrt(variances[own])
            found[3, own] = (self._weights * self._z**2) @ (at - mean) / (2 * variances[own])
        return found

    def _linearised(self, rates: Array) -> Array:
        """(3, values): the variances that x gives y's mean, y's variance and the column's mean."""
        factor = error_factor(self.likelihood.covariance.matrix)[0]
        found = np.empty((3, len(self.means)))
        for some, *gradients in self.values.gradients(self.likelihood.x):
            moves = [each @ factor for each in gradients]
            moves.append(rates[0, some, None] * moves[0] + rates[1, some, None] * moves[1])
            found[:, some] = [np.einsum("vp,vp->v", each, each) for each in moves]
        return found

    def _over_draws(self, which: Array, centres: Array, tail: float) -> tuple[Array, Array]:
        """For some values, the last of those variances, and y's ends under the draws' mixture."""
        values, count = self.values.take(which), len(which)
        draws = parameter_draws(self.likelihood, count, self.seed)
        moments = [values.moments(x) for x in draws]
        squares = [(self._in_columns(values, *each)[0] - centres) ** 2 for each in moments]
        means, variances = np.hstack(moments)
        owner, weights = np.tile(np.arange(count), len(draws)), np.full(len(means), 1 / len(draws))
        ends = [
            sign * upper_quantiles(owner, weights, sign * means, np.sqrt(variances), tail, count)
            for sign in (-1, 1)
        ]
        return np.mean(squares, axis=0), np.array(ends)

    def errors(self, alpha: float) -> dict[int, Errors]:
        """By the delta method, or over draws of the parameters for a cell that leans on them."""
        own = self._in_columns(self.values, self.means, self.variances)
        of_mean, of_variance, added = self._linearised(own[2:])
        ends = self.means + np.outer([1, -1], ndtri(alpha / 2) * np.sqrt(self.variances + of_mean))
        is_nonlinear = (of_mean > _SHARE * self.variances) | (added > _SHARE * own[1])
        drawn = np.flatnonzero(is_nonlinear | (of_variance > 2 / _DEGREES * self.variances**2))
        for which in (drawn[first : first + _AT_ONCE] for first in range(0, len(drawn), _AT_ONCE)):
            added[which], ends[:, which] = self._over_draws(which, own[0, which], alpha / 2)
        errors, found = np.sqrt(own[1] + added), {}
        for j in self.slots:
            at = self.values.slot == j
            in_column = self.column(j, ends[:, at], self.values.unit[at])[1]
            found[j] = Errors(errors[at], *np.sort(in_column, axis=0))
        return found
