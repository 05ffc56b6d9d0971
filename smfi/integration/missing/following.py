"""Points that are placed anew at every x, for missing values that the data all but determine.

Fixed points lose their weight within a small part of a standard error there, and a search on them
creeps as EM does.
"""

import numpy as np

from smfi.integration.missing.integral import MissingIntegral
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective


class Following(Objective):
    tolerance = 1e-7

    def __init__(self, integral: MissingIntegral) -> None:
        self._integral, self.method = integral, integral.method

    def _at(self, x: Array) -> MissingIntegral:
        if not np.array_equal(self._integral.centre, x):
            self._integral = self._integral.centred(x)
        return self._integral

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
        integral = self._at(x)
        return self if (finer := integral.refined(x, covariance)) is integral else Following(finer)
