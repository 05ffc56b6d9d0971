"""Rows with nothing unobserved: the plain generalised linear model."""

import numpy as np

from smfi.families.base import Density
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective


def summed_curvature(columns: Array, width: int, density: Density, weights: Array | float) -> Array:
    """The weighted sum over rows of the negative Hessian in a regression's x."""
    sides = [
        columns if j < width else np.ones((1, columns.shape[1])) for j in range(len(density.slopes))
    ]
    lower = [
        [(sides[j] * (weights * each)) @ sides[k].T for k, each in enumerate(row)]
        for j, row in enumerate(density.curvatures)
    ]
    every = range(len(lower))
    return np.block([[lower[j][k] if k <= j else lower[k][j].T for k in every] for j in every])


class Independent(Objective):
    """The regression without its random terms. x holds the coefficients and then phi."""

    cheap_information = True

    def __init__(self, regression: Regression) -> None:
        self.regression, self.width = regression, regression.family.width
        if getattr(regression.family, "approximate", False):
            self.method = "laplace"

    def eta(self, x: Array) -> Array:
        regression = self.regression
        return regression.slopes(x) @ regression.columns.T + regression.offset

    def start(self) -> Array:
        regression, family = self.regression, self.regression.family
        x = regression.first_coefficients
        if family.dispersion is None:
            return x
        return np.r_[x, family.first_phi(regression.data, family.link.mean(self.eta(x)[0])[0])]

    def _density(self, x: Array, order: int) -> Density:
        family = self.regression.family
        phi = float(x[-1]) if family.dispersion else 0.0
        return family.density(self.regression.data, self.eta(x), phi, order)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        density, columns = self._density(x, 1), self.regression.columns
        parts = [s @ columns if j < self.width else s.sum() for j, s in enumerate(density.slopes)]
        return float(density.value.sum()), np.hstack(parts)

    def scores(self, x: Array) -> tuple[Array, Array]:
        counts = self.regression.data.counts
        columns, slopes = self.regression.columns.T, self._density(x, 1).slopes
        scores = np.vstack(
            [*(columns * each for each in slopes[: self.width]), *slopes[self.width :]]
        )
        return (scores / counts).T, counts

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        return Accuracy(error=np.nan if self.method == "laplace" else 0.0)

    def information(self, x: Array) -> Array:
        return summed_curvature(self.regression.columns.T, self.width, self._density(x, 2), 1.0)
