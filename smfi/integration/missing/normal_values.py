"""The missing values of a linear Gaussian chain, which are normal given the rest of their row."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from smfi.integration.missing.patterns import Conditional, Patterns, is_linear_gaussian
from smfi.integration.missing.units import Units
from smfi.numerics.arrays import Array

_CELLS = 2**19  # missing values times parameters, in one array


def has_normal_values(units: Units) -> bool:
    """Whether `Patterns` describes them. It asks more than `are_normal`, which allows groups."""
    chain = units.chain
    is_by_row = not (chain.groups or chain.means) and units.active.all()
    return bool(is_by_row and units.missing.any() and is_linear_gaussian(units))


class NormalValues:
    """Arrays run over the missing values: by `slot`, and then by `unit`."""

    def __init__(self, units: Units, x: Array) -> None:
        self.patterns = Patterns(units, x)
        self.slot, self.unit = np.nonzero(units.missing)
        self._origins = units.features.typical[self.slot]
        self._scales = self.patterns.scales[self.slot]

    def take(self, which: Array) -> Self:
        """Some of the values, for their `moments` alone."""
        taken = copy.copy(self)
        for name in ("slot", "unit", "_origins", "_scales"):
            setattr(taken, name, getattr(self, name)[which])
        return taken

    def _covariances(self, given: Conditional) -> Array:
        """Of each value with its row's vector w, (values, size), in the unit of its regression."""
        return given.spread[self.patterns.codes[self.unit], :, self.slot]

    def _shifts(self, given: Conditional, covariances: Array) -> Array:
        pulls = self.patterns.vectors[:, self.unit].T @ (given.residuals.T @ given.residuals)
        return -np.einsum("vs,vs->v", covariances, pulls)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The means and the variances."""
        given = self.patterns.conditional(x)
        covariances = self._covariances(given)
        variances = ((covariances @ given.residuals.T) ** 2).sum(axis=1)
        means = self._origins + self._scales * self._shifts(given, covariances)
        return means, self._scales**2 * variances

    def gradients(self, x: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For some values at a time, the derivatives of both in x, each (values, p).

        They are covariances with the score, which is minus the product of two linear forms in w.
        """
        patterns, given = self.patterns, self.patterns.conditional(x)
        covariances, shifts = self._covariances(given), np.zeros(patterns.units.missing.shape)
        shifts[self.slot, self.unit] = self._shifts(given, covariances)
        completed = (patterns.vectors + patterns.directions @ shifts).T
        forms, step = (given.residuals[patterns.owner].T, given.jacobian.T), _CELLS // len(x) + 1
        for some in (slice(first, first + step) for first in range(0, len(self.slot), step)):
            with_first, with_second = (covariances[some] @ each for each in forms)
            first, second = (completed[self.unit[some]] @ each for each in forms)
            scales = self._scales[some, None]
            of_means = -scales * (with_first * second + with_second * first)
            yield some, of_means, -2 * scales**2 * with_first * with_second
