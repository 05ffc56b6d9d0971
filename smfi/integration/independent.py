"""Rows with nothing unobserved: the plain generalised linear model."""

import numpy as np

from smfi.families.base import Density, Phi
from smfi.model.predictor import ModelMatrix, fill_information, fill_scores, gradient_of
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective


class Independent(Objective):
    """A regression without its random terms. x holds each predictor's coefficients in turn."""

    cheap_information = True

    def __init__(self, regression: Regression) -> None:
        self.regression, self.family = regression, regression.family
        self.matrices: list[ModelMatrix] = []
        self.size = 0
        for each in regression.predictors:
            self.matrices.append(each.fitted.at(self.size))
            self.size = self.matrices[-1].coefficients.stop
        if self.family.is_approximate:
            self.method = "laplace"

    def eta(self, x: Array) -> list[Array]:
        return [each.eta(x) for each in self.matrices[: self.family.width]]

    def start(self) -> Array:
        x = self.regression.initial_coefficients
        if not self.family.ancillary:
            return x
        mean = self.family.link.mean(self.eta(x)[0])[0]
        levels = self.family.initial_phi(self.regression.data, mean)
        pairs = zip(self.regression.ancillary, levels, strict=True)
        return np.concatenate([x, *(each.constant * level for each, level in pairs)])

    def phi(self, x: Array) -> Phi:
        return [each.eta(x) for each in self.matrices[self.family.width :]]

    def _density(self, x: Array, order: int) -> Density:
        return self.family.density(self.regression.data, self.eta(x), self.phi(x), order)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        density = self._density(x, 1)
        return float(density.value.sum()), gradient_of(self.matrices, density.gradient, self.size)

    def scores(self, x: Array) -> tuple[Array, Array]:
        counts = self.regression.data.counts
        scores = np.empty((self.size, len(counts)))
        fill_scores(scores, self.matrices, self._density(x, 1).gradient)
        return (scores / counts).T, counts

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        return Accuracy(error=np.nan if self.method == "laplace" else 0.0)

    def information(self, x: Array) -> Array:
        information = np.empty((self.size, self.size))
        fill_information(information, self.matrices, self._density(x, 2), 1.0)
        return information
