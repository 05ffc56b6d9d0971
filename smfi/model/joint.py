"""What results need of any model: a chain of regressions, or a likelihood of the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from smfi.errors import Note
from smfi.model.parameters import Parameter, Space
from smfi.numerics.arrays import Array


class Joint(ABC):
    space: Space
    size: int  # of x, which is the number of free parameters
    nobs: float  # the rows in the likelihood, with their frequency weights
    n_given: float
    notes: list[Note]

    @abstractmethod
    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        """x with some reported parameters changed and the others as they were."""

    def runaways(self, x: Array) -> Array:
        """Marks the coefficients that separation has sent on their way to infinity."""
        return np.zeros(len(x), bool)

    @property
    def groups(self) -> dict[str, int]:
        """The number of levels of each grouping factor."""
        return {}
