"""Points that are placed anew at every x, for gaps that the data all but determine.

Fixed points lose their weight within a small part of a standard error there, and a search on them
creeps as EM does.
"""

import numpy as np

from smfi.integration.missing.integral import MissingIntegral
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective


class Following(Objective):
    tolerance = 1e-7

    def __init__(self, gaps: MissingIntegral) -> None:
        self._gaps, self.method = gaps, gaps.method

    def _at(self, x: Array) -> MissingIntegral:
        if not np.array_equal(self._gaps.centre, x):
            self._gaps = self._gaps.centred(x)
        return self._gaps

    def evaluate(self, x: Array) -> tuple[float, Array]:
        return self._at(x).evaluate(x)

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self._at(x).scores(x)

    def information(self, x: Array) -> Array:
        """Louis' formula would be a small difference of large terms."""
        steps = 1e-3 * np.eye(len(x))
        columns = np.array([self.evaluate(x - h)[1] - self.evaluate(x + h)[1] for h in steps])
        return (columns + columns.T) / 4e-3

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        return self._at(x).accuracy(x, covariance)

    def refined(self, x: Array, covariance: Array | None) -> "Following":
        gaps = self._at(x)
        return self if (finer := gaps.refined(x, covariance)) is gaps else Following(finer)
