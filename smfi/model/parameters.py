"""The parameters that people report, as functions of the internal vector x.

Each has a *working* value, a function of x that is smooth and of moderate size, which profiles
and tests hold fixed. Its `Scale` turns that into the reported value.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from smfi.errors import SmfiError, suggestion
from smfi.numerics import scales
from smfi.numerics.arrays import Array, lower_triangle
from smfi.numerics.basis import qr_triangle
from smfi.numerics.scales import Scale
from smfi.numerics.surface import Surface

TESTED = ("coef", "dispersion_coef", "zero_coef")  # the kinds that get a test against zero


class Parameter(ABC):
    name: str
    # "coef", "sd", "cor", "dispersion", "threshold" or "baseline"; "dispersion_coef" or "zero_coef"
    # in an ancillary formula; or "other" for another regression's coefficient.
    kind: str
    scale: Scale
    at_boundary: str = ""  # what it means for the estimate to lie on a bound

    @abstractmethod
    def working(self, x: Array) -> tuple[float, Array]:
        """The working value and its gradient; NaN where the parameter is undefined."""

    def report(self, working: float) -> tuple[float, float]:
        """The reported value, and its derivative in the working one."""
        return self.scale.report(working)

    def unreport(self, value: float) -> float:
        """The working value; NaN if the reported one is out of range."""
        return self.scale.unreport(value)

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the working value."""
        return self.scale.bounds

    @property
    def search_limit(self) -> float:
        """The distance in x past which a profile that is still flat is taken to stay so."""
        return self.scale.search_limit

    @property
    def unit(self) -> float:
        """How far the working value moves for a unit step in x."""
        return 1.0

    def value(self, x: Array) -> tuple[float, Array]:
        """The reported value and its gradient."""
        working, gradient = self.working(x)
        value, derivative = self.report(working)
        return float(value), derivative * gradient

    @property
    def is_estimated(self) -> bool:
        """False for the coefficient of an aliased column."""
        return self.unit > 0

    def check_estimated(self) -> None:
        if not self.is_estimated:
            raise SmfiError(f"{self.name} cannot be estimated from these data. Leave it out.")

    def is_loose(self, x: Array, error: Any) -> bool:
        """Whether this standard error leaves even the size of a large working value unknown."""
        value = self.working(x)[0]
        return bool(
            error > 50 * self.unit or (value > self.unit and error > max(value, 2.5 * self.unit))
        )

    def on_boundary(self, x: Array) -> bool:
        return self.scale.on_boundary(self.working(x)[0])

    @abstractmethod
    def fixed_at(self, working: float) -> Surface:
        """All x with this working value."""

    def escapes(self) -> list[Surface]:
        """Where the parameter is undefined, and so agrees with any value."""
        return []

    def _residual(self, working: float, x: Array) -> tuple[float, Array]:
        value, gradient = self.working(x)
        return value - working, gradient

    def _curved(self, working: float, size: int) -> Surface:
        return Surface(np.empty((0, size)), np.empty(0), (partial(self._residual, working),))


@dataclass(frozen=True, eq=False)
class Linear(Parameter):
    """Its working value is `row @ x`: a coefficient, or the log of sigma."""

    name: str
    row: Array
    kind: str = "coef"
    scale: Scale = scales.IDENTITY

    @property
    def unit(self) -> float:
        return float(np.linalg.norm(self.row))

    def working(self, x: Array) -> tuple[float, Array]:
        return float(self.row @ x) if self.row.any() else math.nan, self.row

    def fixed_at(self, working: float) -> Surface:
        return Surface(self.row[None], np.array([working]))


@dataclass(frozen=True, eq=False)
class SharedCoefficient(Linear):
    """The coefficient of a random effect, which means nothing if that effect's `sd` is zero."""

    sd: str = ""


@dataclass(frozen=True, eq=False)
class Length(Parameter):
    """The length of `rows @ x`, which is a row of a Cholesky factor: a standard deviation."""

    name: str
    rows: Array
    kind: str = "sd"
    scale: Scale = scales.NON_NEGATIVE
    at_boundary: str = "The data show no variation for that effect"

    @cached_property
    def unit(self) -> float:
        return float(np.linalg.norm(self.rows, 2))

    def working(self, x: Array) -> tuple[float, Array]:
        vector = self.rows @ x
        length = float(np.linalg.norm(vector))
        if length <= 1e-13 * np.linalg.norm(np.abs(self.rows) @ np.abs(x)):
            return 0.0, self.rows[0]
        return length, vector @ self.rows / length

    def fixed_at(self, working: float) -> Surface:
        rows = self.rows[self.rows.any(axis=1)]
        return self._curved(working, rows.shape[1]) if working else Surface.flat(rows)


@dataclass(frozen=True, eq=False)
class Correlation(Parameter):
    """The cosine between two rows of a Cholesky factor. Its working value is its arcsine."""

    name: str
    first: Length
    second: Length
    kind: str = "cor"
    scale = scales.ARCSINE
    at_boundary = "The effects are perfectly correlated, so a simpler random term may do"

    def working(self, x: Array) -> tuple[float, Array]:
        a, b = self.first.working(x)[0], self.second.working(x)[0]
        if a == 0 or b == 0:
            return math.nan, np.zeros_like(x)
        u, v = self.first.rows @ x / a, self.second.rows @ x / b
        cosine = float(u @ v)
        sine = float(np.linalg.norm(v - cosine * u))
        if sine < 1e-13:
            return math.copysign(math.pi / 2, cosine), np.zeros_like(x)
        derivative = (v - cosine * u) @ self.first.rows / a + (
            u - cosine * v
        ) @ self.second.rows / b
        return math.atan2(cosine, sine), derivative / sine

    def fixed_at(self, working: float) -> Surface:
        # The angle has a kink at a correlation of 1. This close to it, the two print the same.
        inside = math.pi / 2 - 1e-6
        return self._curved(min(max(working, -inside), inside), self.first.rows.shape[1])

    def escapes(self) -> list[Surface]:
        return [self.first.fixed_at(0), self.second.fixed_at(0)]


@dataclass(frozen=True, eq=False)
class Smooth(Parameter):
    """Any smooth function of x. `function` gives the working value and its gradient."""

    name: str
    kind: str
    function: Callable[[Array], tuple[float, Array]]
    size: int
    step: float = 1.0  # its `unit`
    scale: Scale = scales.IDENTITY

    @property
    def unit(self) -> float:
        return self.step

    def working(self, x: Array) -> tuple[float, Array]:
        return self.function(x)

    def fixed_at(self, working: float) -> Surface:
        return self._curved(working, self.size)


@dataclass(frozen=True)
class Cholesky:
    """Where x holds the lower Cholesky factor of a covariance, which may be singular."""

    first: int
    q: int

    @property
    def positions(self) -> slice:
        return slice(self.first, self.first + self.q * (self.q + 1) // 2)

    @property
    def diagonal(self) -> Array:
        return self.first + np.cumsum(np.arange(1, self.q + 1)) - 1

    def clearance(self, information: Array) -> Array:
        """How far from zero each diagonal entry must be for a search to feel its gradient."""
        return 0.3 / np.sqrt(np.maximum(abs(information.diagonal()[self.diagonal]), 1.0))

    def shifted(self, by: int) -> "Cholesky":
        return Cholesky(self.first + by, self.q)

    def matrix(self, x: Array) -> Array:
        result = np.zeros((self.q, self.q))
        result[lower_triangle(self.q)] = x[self.positions]
        return result

    def store(self, x: Array, matrix: Array) -> None:
        x[self.positions] = matrix[np.tril_indices(self.q)]


def covariance_parameters(
    cholesky: Cholesky,
    transform: Array,
    size: int,
    sds: Sequence[str],
    cors: Mapping[tuple[int, int], str],
) -> list[Parameter]:
    """Standard deviations and correlations, from the covariance factor `transform @ cholesky`."""
    rows = np.zeros((cholesky.q, cholesky.q, size))
    for position, (i, j) in enumerate(
        zip(*np.tril_indices(cholesky.q), strict=True), cholesky.first
    ):
        rows[:, j, position] = transform[:, i]
    lengths = [Length(name, each) for name, each in zip(sds, rows, strict=True)]
    return [*lengths, *(Correlation(n, lengths[i], lengths[j]) for (i, j), n in cors.items())]


def squeeze(name: str) -> str:
    """A name without the spaces and backticks that do not change its meaning."""
    return "".join(name.split()).replace("`", "")


def position_of(name: str, names: Sequence[str]) -> int:
    """Where the parameter is that a user means by this name."""
    found = [k for k, each in enumerate(names) if each == name]
    found = found or [k for k, each in enumerate(names) if squeeze(each) == squeeze(str(name))]
    if len(found) != 1:
        raise SmfiError(f"There is no parameter {name!r}. {suggestion(str(name), names)}")
    return found[0]


@dataclass(frozen=True)
class Space:
    """All of a model's parameters."""

    parameters: tuple[Parameter, ...]
    size: int  # of x, which is the number of free parameters
    coefficients: Array  # the positions in x of the response's coefficients, which may run off
    choleskys: tuple[Cholesky, ...]  # parts of x in which zero is a boundary
    printed: tuple[str, ...]  # the parameters that a summary prints

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self]

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[position_of(name, self.names)]

    def off_boundary(self, x: Array, information: Array) -> Array:
        """x with variances moved off zero, where the gradient vanishes and a search sticks."""
        x = x.copy()
        for cholesky in self.choleskys:
            own = x[cholesky.diagonal]
            x[cholesky.diagonal] = np.copysign(
                np.maximum(abs(own), cholesky.clearance(information)), own
            )
        return x

    def restart_point(self, x: Array, information: Array) -> Array | None:
        """Another start, if a Cholesky factor at x has a zero early on its diagonal.

        The column under that zero can then turn into the later ones at no cost, and the variance
        may be able to rise only after such a turn, so a search sees no way up. Adding a little to
        the covariance itself, and factoring it again, makes the turn.
        """
        moved = x.copy()
        for cholesky in self.choleskys:
            clear = cholesky.clearance(information)
            if (abs(x[cholesky.diagonal]) < clear)[:-1].any():
                wider = np.vstack([cholesky.matrix(x).T, clear.min() * np.eye(cholesky.q)])
                cholesky.store(moved, qr_triangle(wider).T)
        return None if np.array_equal(moved, x) else moved
