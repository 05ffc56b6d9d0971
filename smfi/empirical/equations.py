"""Estimating equations, evaluated for many samples at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smfi.data.table import Table
from smfi.empirical.completion import Stack
from smfi.errors import SmfiError
from smfi.numerics.arrays import Array

_STEP = 1e-4  # x is scaled so that one row's information is near one
ONE = np.zeros(1, int)  # `which`, for a stack of one sample


class Moments(ABC):
    """Equations on a stack. `which` lists samples in rising order, and x is (which, p)."""

    @abstractmethod
    def values(self, x: Array, which: Array) -> Array:
        """Each row's equations (which, n, r); NaN where x is impossible."""

    def derivatives(self, x: Array, which: Array) -> Iterator[Array]:
        """Their derivatives in each element of x."""
        for step in _STEP * np.eye(x.shape[1]):
            yield (self.values(x + step, which) - self.values(x - step, which)) / (2 * _STEP)

    def jacobian(self, x: Array, which: Array) -> Array:
        """The derivatives of their sums over the rows, (which, r, p)."""
        return np.stack([each.sum(axis=1) for each in self.derivatives(x, which)], axis=2)


class Equations(ABC):
    is_linear = False
    degenerate = "Remove an equation that repeats others."  # the remedy if they are collinear

    @abstractmethod
    def start(self, points: Table, weights: Array, maxiter: int) -> Array:
        """Fix the scale of x, and give an x at or near the estimate."""

    @abstractmethod
    def on(self, stack: Stack) -> Moments: ...

    def accepts(self, points: Table) -> bool:
        """Whether they can be computed on these points. It may be asked before `start`."""
        return True

    def at_points(self, points: Table, x: Array) -> Array:
        """(points, r)"""
        return self.on(Stack.of_points(points)).values(x[None], ONE)[0]


def whitener(values: Array, remedy: str) -> Array:
    """W such that `values @ W` has orthogonal columns with a mean square of one."""
    _, singular, axes = np.linalg.svd(values / np.sqrt(len(values)), full_matrices=False)
    if len(values) <= values.shape[1]:
        raise SmfiError(
            f"There are {values.shape[1]} equations and only {len(values)} rows. Use fewer."
        )
    if not singular[-1] > 1e-8 * singular[0]:
        raise SmfiError(f"The estimating equations are collinear on these rows. {remedy}")
    return axes.T / singular


@dataclass(frozen=True)
class Whitened(Moments):
    inner: Moments
    matrix: Array

    def values(self, x: Array, which: Array) -> Array:
        return self.inner.values(x, which) @ self.matrix

    def derivatives(self, x: Array, which: Array) -> Iterator[Array]:
        return (each @ self.matrix for each in self.inner.derivatives(x, which))


class Linearised(Moments):
    """Linear equations from their values and derivatives at one x, with no more work on points."""

    def __init__(self, inner: Moments, x: Array, samples: int) -> None:
        every, at = np.arange(samples), np.tile(x, (samples, 1))
        self.centre, self.level = x, inner.values(at, every)
        self.jacobians = np.stack(list(inner.derivatives(at, every)))

    def values(self, x: Array, which: Array) -> Array:
        return self.level[which] + np.einsum(
            "kbnr,bk->bnr", self.jacobians[:, which], x - self.centre
        )

    def derivatives(self, x: Array, which: Array) -> Iterator[Array]:
        return iter(self.jacobians[:, which])


class Expectations(Equations):
    """Equations that set the means of some features to a function of x."""

    @abstractmethod
    def features(self, points: Table) -> Array:
        """(points, r)"""

    @abstractmethod
    def expected(self, x: Array) -> Array:
        """(samples, r)"""

    def on(self, stack: Stack) -> Moments:
        return _Centred(self, stack)


class _Centred(Moments):
    def __init__(self, equations: Expectations, stack: Stack) -> None:
        shape = stack.samples, stack.n, -1
        self.expected = equations.expected
        self.sums = (stack.matrix @ equations.features(stack.points)).reshape(shape)
        self.weights = stack.matrix.sum(axis=1).reshape(shape)

    def values(self, x: Array, which: Array) -> Array:
        return self.sums[which] - self.weights[which] * self.expected(x)[:, None]

    def derivatives(self, x: Array, which: Array) -> Iterator[Array]:
        for step in 1e-5 * np.eye(x.shape[1]):
            derivative = (self.expected(x - step) - self.expected(x + step)) / 2e-5
            yield self.weights[which] * derivative[:, None]


class Pearson(Expectations):
    """x holds Fisher's z, then two means and two log standard deviations of standardised data."""

    degenerate = "The columns take too few distinct pairs of values. Use more rows."

    def __init__(self, names: tuple[str, str]) -> None:
        self.names = names

    def _pair(self, points: Table) -> Array:
        return np.column_stack([points.column(name).to_numpy(float) for name in self.names])

    def start(self, points: Table, weights: Array, maxiter: int) -> Array:
        pair, shares = self._pair(points), weights / weights.sum()
        for name, values in zip(self.names, pair.T, strict=True):
            if not np.ptp(values):
                raise SmfiError(f"{name} is constant, so it has no correlation. Choose another.")
        self.centres = shares @ pair
        self.scales = np.sqrt(shares @ (pair - self.centres) ** 2)
        # The square of a column with two values is linear in it, and so is no further equation.
        self.levels = [np.unique(each) for each in ((pair - self.centres) / self.scales).T]
        self.free = [k for k in (0, 1) if len(self.levels[k]) > 2]
        value = shares @ self.features(points)[:, 0]
        if not abs(value) < 1 - 1e-12:
            raise SmfiError("The two columns lie on one line, so their correlation has no error.")
        return np.r_[np.arctanh(value), np.zeros(2 + len(self.free))]

    def features(self, points: Table) -> Array:
        pair = (self._pair(points) - self.centres) / self.scales
        return np.column_stack([pair.prod(axis=1), pair, pair[:, self.free] ** 2])

    def expected(self, x: Array) -> Array:
        means = x[:, 1:3]
        low, high = (np.array([each[end] for each in self.levels]) for end in (0, -1))
        variances = (means - low) * (high - means)
        variances[:, self.free] = np.exp(2 * x[:, 3:])
        product = np.tanh(x[:, 0]) * np.sqrt(variances).prod(axis=1) + means.prod(axis=1)
        return np.column_stack([product, means, (variances + means**2)[:, self.free]])
