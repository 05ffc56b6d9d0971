"""The set of points that satisfy equality constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smfi.numerics.arrays import Array

Constraint = Callable[[Array], tuple[float, Array]]  # x -> residual and its gradient


@dataclass(frozen=True)
class Surface:
    """All x with `rows @ x == values` and with each of `curved` equal to zero."""

    rows: Array  # (m, p)
    values: Array  # (m,)
    curved: Sequence[Constraint] = ()

    @classmethod
    def flat(cls, rows: Array) -> "Surface":
        """The subspace on which `rows @ x` is zero."""
        return cls(rows, np.zeros(len(rows)))

    def __and__(self, other: "Surface") -> "Surface":
        return Surface(
            np.vstack([self.rows, other.rows]),
            np.r_[self.values, other.values],
            (*self.curved, *other.curved),
        )

    def _linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """Residuals and Jacobian, scaled to unit rows, and the scale of each row."""
        curved = [constraint(x) for constraint in self.curved]
        residual = np.r_[self.rows @ x - self.values, [value for value, _ in curved]]
        jacobian = np.vstack([self.rows, *(gradient for _, gradient in curved)])
        norms = np.linalg.norm(jacobian, axis=1)
        norms[norms == 0] = 1
        return residual / norms, jacobian / norms[:, None], norms

    def tangents(self, x: Array) -> Array:
        """An orthonormal basis (p, free) of the directions along the surface."""
        _, singular, right = np.linalg.svd(self._linearised(x)[1])
        return right[np.sum(singular > 1e-12) :].T

    def constraint_hessian(self, x: Array, gradient: Array) -> Array:
        """What the surface's curvature adds to an objective's negative Hessian."""
        total = np.zeros((len(x), len(x)))
        if not self.curved:
            return total
        _, jacobian, norms = self._linearised(x)
        multipliers = np.linalg.lstsq(jacobian.T, gradient, rcond=1e-12)[0] / norms
        for multiplier, constraint in zip(multipliers[len(self.rows) :], self.curved, strict=True):
            normal = constraint(x)[1]
            for j, step in enumerate(1e-8 * np.eye(len(x))):
                total[j] += multiplier * (constraint(x + step)[1] - normal) / 1e-8
        return (total + total.T) / 2

    def project(self, x: Array, metric: Array | None = None) -> Array | None:
        """A point of the surface near x, or None if none is found.

        With `metric` a factor of a covariance, the move is the one the likelihood minds least.
        """
        residual, jacobian, norms = self._linearised(x)
        for _ in range(60):
            if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                return None
            if np.abs(residual).max(initial=0) <= 1e-12 * max(1.0, np.abs(x).max(initial=0)):
                return x
            if metric is None:
                step = np.linalg.lstsq(jacobian, residual, rcond=1e-12)[0]
            else:
                step = metric @ np.linalg.lstsq(jacobian @ metric, residual, rcond=1e-14)[0]
            for _ in range(30):
                trial = self._linearised(x - step)
                if np.linalg.norm(trial[0] * trial[2] / norms) < np.linalg.norm(residual):
                    break
                step = step / 2
            else:
                return None
            x, (residual, jacobian, norms) = x - step, trial
        return None
