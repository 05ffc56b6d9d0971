"""Denominator degrees of freedom for the coefficients of a Gaussian response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Degrees:
    """The same number for every contrast; infinite for normal and chi-square tests."""

    most: float = np.inf

    def of(self, rows: Array) -> float:
        """For the joint test of these contrasts (count, size)."""
        return self.most


@dataclass(frozen=True, kw_only=True)
class Satterthwaite(Degrees):
    """Matches the first two moments of a contrast's estimated variance to a chi-square's."""

    # The information about the first p parameters (p, p), and its derivatives in the others.
    precision: Callable[[], tuple[Array, Array]]
    covariance: Array  # model-based, of all of x

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The coefficients' covariance (p, p), and its derivatives in the other parameters."""
        precision, derivatives = self.precision()
        inverse = np.linalg.inv(precision)
        return inverse, -inverse @ derivatives @ inverse

    def of(self, rows: Array) -> float:
        inverse, derivatives = self._derivatives
        p = len(inverse)
        # Uncorrelated contrasts, one at a time (Fai and Cornelius, 1996).
        contrasts = np.linalg.eigh(rows[:, :p] @ inverse @ rows[:, :p].T)[1].T @ rows[:, :p]
        variances = np.einsum("ci,ci->c", contrasts @ inverse, contrasts)
        gradients = np.einsum("kci,ci->ck", contrasts @ derivatives, contrasts)
        noise = np.einsum("ck,ck->c", gradients @ self.covariance[p:, p:], gradients)
        each = 2 * variances**2 / np.maximum(noise, 1e-300 * variances**2)
        if (each <= 2).any() and each.max() > (1 + 1e-4) * each.min():
            return min(2.0, self.most)  # the limit of the formula below, as lmerTest takes it
        if len(each) == 1 or (each <= 2).any():
            return min(float(each.min()), self.most)
        return min(float(2 + len(each) / (1 / (each - 2)).sum()), self.most)
