"""What the data say of each missing cell: its most likely value, and how far off that may be."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from smfi.analysis.missing.fractional import column_of
from smfi.analysis.missing.parameter_draws import error_factor
from smfi.fitting.likelihood import Likelihood
from smfi.integration.missing.units import Units
from smfi.integration.posterior import RowUnits
from smfi.model.spec import RESPONSE
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array

WORK = 2e7  # points times pairs of parameter draws


def parameter_draws(likelihood: Likelihood, work: float, seed: int) -> Array:
    """Points that have the estimate's mean, and its covariance if they are enough for that."""
    size = len(likelihood.x)
    pairs = int(np.clip(WORK / work, min(size, 32), max(32, min(size, 128))))
    z = ndtri(rules.to_uniform(rules.sobol_net(pairs, size, seed)))
    if pairs >= size:
        z = np.linalg.qr(z)[0] * np.sqrt(pairs)
    steps = z @ error_factor(likelihood.covariance.matrix)[0].T
    return likelihood.x + np.r_[steps, -steps]


@dataclass(frozen=True)
class Errors:
    """Of one slot's imputations, on its column's scale. They count the parameters' error."""

    std_error: Array
    lower: Array
    upper: Array


class Cells(ABC):
    units: RowUnits
    filled: Array  # (slots, units), bool: what is imputed
    is_row: Array  # (units,), bool: false for a unit that only stands for a group
    y: Array  # (slots, units): the imputations
    chances: Array  # (slots, units): their probabilities, where they are discrete

    @abstractmethod
    def errors(self, alpha: float) -> dict[int, Errors]:
        """For each slot that holds numbers, over its `members`."""

    def members(self, j: int) -> Array:
        return np.flatnonzero(self.filled[j] & self.is_row)

    @property
    def slots(self) -> list[int]:
        """Those that have members."""
        return list(map(int, np.flatnonzero((self.filled & self.is_row).any(axis=1))))

    def is_labelled(self, j: int) -> bool:
        return bool(self.units.is_discrete[j]) and self.units.largest(j) is None

    def column(self, j: int, y: Array, unit: Array) -> tuple[str, Array]:
        if not isinstance(self.units, Units):
            return self.units.joint.names[j], y + self.units.joint.origins[j]
        name, values = column_of(self.units.steps[j], y, self.units.rows[unit])
        return self.units.steps[j].name if name == RESPONSE else name, values
