"""Denominator degrees of freedom for the coefficients of a Gaussian response."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from smfi.numerics.arrays import Array

_CELLS = 2**19  # contrasts times derivatives of their covariance, in one array


@dataclass(frozen=True)
class Degrees:
    """The same number for every contrast; infinite for normal and chi-square tests."""

    name: ClassVar[str] = ""  # of the approximation, if it is one
    most: float = np.inf

    def of(self, rows: Array) -> float:
        """For the joint test of these contrasts (count, size)."""
        return self.most

    def of_each(self, rows: Array) -> Array:
        """For the test of each of these contrasts by itself."""
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        return np.array([self.of(row[None]) for row in distinct])[which.ravel()]

    def scale(self, rows: Array) -> float:
        """The factor on that test's F statistic."""
        return 1.0

    def spent(self, rows: Array, others: Array) -> float:
        """The degrees of freedom that the error of `rows` loses by estimating `others`."""
        return len(others)


@dataclass(frozen=True)
class Approximate(Degrees, ABC):
    """From how the covariance of the first p parameters varies with k estimated variances."""

    @property
    @abstractmethod
    def sensitivity(self) -> tuple[Array, Array, Array]:
        """That covariance (p, p), its derivatives (k, p, p), and the variances' own (k, k)."""

    def relative_changes(self, rows: Array) -> Array:
        """The derivatives of the contrasts' covariance, where that is the identity: (k, q, q)."""
        covariance, derivatives, _ = self.sensitivity
        axes = np.linalg.qr(rows[:, : len(covariance)].T)[0].T
        white = np.linalg.solve(np.linalg.cholesky(axes @ covariance @ axes.T), axes)
        return np.asarray(white @ derivatives @ white.T)

    def spent(self, rows: Array, others: Array) -> float:
        """In a balanced design, this counts those of `others` that lie in the stratum of `rows`."""
        if not len(others):
            return 0.0
        own, all_others = (np.einsum("kii->k", self.relative_changes(e)) for e in (rows, others))
        weighted = self.sensitivity[2] @ own
        share = len(rows) * (weighted @ all_others) / max(weighted @ own, 1e-300)
        return float(np.clip(share, 0, len(others)))


@dataclass(frozen=True, kw_only=True)
class Satterthwaite(Approximate):
    """Matches the first two moments of a contrast's estimated variance to a chi-square's."""

    name = "Satterthwaite"
    # The information about the first p parameters (p, p), and its derivatives in the others.
    precision: Callable[[], tuple[Array, Array]]
    covariance: Array  # model-based, of all of x

    @cached_property
    def sensitivity(self) -> tuple[Array, Array, Array]:
        precision, derivatives = self.precision()
        inverse, p = np.linalg.inv(precision), len(precision)
        return inverse, -inverse @ derivatives @ inverse, self.covariance[p:, p:]

    def _uncapped(self, contrasts: Array) -> Array:
        inverse, derivatives, of_variances = self.sensitivity
        variances = np.einsum("ci,ci->c", contrasts @ inverse, contrasts)
        gradients = np.einsum("kci,ci->ck", contrasts @ derivatives, contrasts)
        noise = np.einsum("ck,ck->c", gradients @ of_variances, gradients)
        return 2 * variances**2 / np.maximum(noise, 1e-300 * variances**2)

    def of_each(self, rows: Array) -> Array:
        k, p, _ = self.sensitivity[1].shape
        parts = np.array_split(rows[:, :p], 1 + len(rows) * k * p // _CELLS)
        return np.minimum(np.concatenate([self._uncapped(each) for each in parts]), self.most)

    def of(self, rows: Array) -> float:
        inverse = self.sensitivity[0]
        p = len(inverse)
        # Uncorrelated contrasts, one at a time (Fai and Cornelius, 1996).
        contrasts = np.linalg.eigh(rows[:, :p] @ inverse @ rows[:, :p].T)[1].T @ rows[:, :p]
        each = self._uncapped(contrasts)
        if (each <= 2).any() and each.max() > (1 + 1e-4) * each.min():
            return min(2.0, self.most)  # the limit of the formula below, as lmerTest takes it
        if len(each) == 1 or (each <= 2).any():
            return min(float(each.min()), self.most)
        return min(float(2 + len(each) / (1 / (each - 2)).sum()), self.most)
