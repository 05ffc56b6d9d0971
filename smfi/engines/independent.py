"""Rows with nothing unobserved: the plain generalised linear model."""

import numpy as np

from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.objective import DIFFERENCE_STEP, Objective


class Independent(Objective):
    """The regression without its random terms. x holds the coefficients and then phi."""

    cheap_information = True

    def __init__(self, regression: Regression) -> None:
        self.regression = regression

    def eta(self, x: Array) -> Array:
        regression = self.regression
        return regression.columns @ x[: regression.n_coef] + regression.offset

    def start(self) -> Array:
        regression, family = self.regression, self.regression.family
        x = regression.first_coefficients
        if family.dispersion is None:
            return x
        return np.r_[x, family.first_phi(regression.data, family.link.mean(self.eta(x))[0])]

    def _by_row(self, x: Array) -> tuple[float, Array, Array]:
        """The value, and each row's derivatives in eta (rows,) and in phi (0 or 1, rows)."""
        family, data, phi = self.regression.family, self.regression.data, self.regression.phi(x)
        kernel = family.kernel(data, self.eta(x), phi, 1)
        constant, slope = family.constant(data, phi)
        in_phi = np.reshape([each + slope for each in kernel.phi], (-1, len(slope)))
        return float((kernel.eta[0] + constant).sum()), kernel.eta[1], in_phi

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value, in_eta, in_phi = self._by_row(x)
        return value, np.r_[in_eta @ self.regression.columns, in_phi.sum(axis=1)]

    def scores(self, x: Array) -> tuple[Array, Array]:
        _, in_eta, in_phi = self._by_row(x)
        counts = self.regression.data.counts
        scores = np.hstack([self.regression.columns * in_eta[:, None], in_phi.T])
        return scores / counts[:, None], counts

    def information(self, x: Array) -> Array:
        regression, p = self.regression, self.regression.n_coef
        kernel = regression.family.kernel(regression.data, self.eta(x), regression.phi(x), 2)
        result = np.empty((len(x), len(x)))
        result[:p, :p] = -(regression.columns.T * kernel.eta[2]) @ regression.columns
        if kernel.phi:
            result[p, :p] = result[:p, p] = -kernel.phi[1] @ regression.columns
            step = 10 * DIFFERENCE_STEP * np.eye(1, p + 1, p)[0]
            fall = self._by_row(x - step)[2].sum() - self._by_row(x + step)[2].sum()
            result[p, p] = fall / (2 * step[p])
        return result
