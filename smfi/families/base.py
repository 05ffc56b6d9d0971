"""What every response distribution provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smfi.errors import SmfiError
from smfi.families.links import Derivatives, Link, compose
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Observations:
    """Responses and their weights, each (rows,)."""

    y: Array  # a proportion, for the binomial
    weights: Array  # trials or precisions
    counts: Array  # how often each row is repeated
    side: Array | int = 0  # 1 or -1 where the response is known only to lie above or below y

    @cached_property
    def mass(self) -> Array:
        """The factor on the part of a row's log-density that depends on eta."""
        return self.weights * self.counts

    @cached_property
    def constants(self) -> dict[str, tuple[Array, Array]]:
        """Where a family without a dispersion keeps its constant, which is slow to compute."""
        return {}

    def take(self, rows: Array | slice) -> "Observations":
        """These rows. An array of one value stands for all rows, and stays so."""
        parts = (self.weights, self.counts, self.side)
        own: list[Any] = [
            each if np.size(each) < len(self.y) else np.ravel(each)[rows] for each in parts
        ]
        return Observations(self.y[rows], *own)


@dataclass(frozen=True)
class Kernel:
    """The part of the log-density that depends on eta, and its derivatives.

    `eta[k]` is the k-th derivative in eta. `phi[k]`, for k below the order asked for, is the
    derivative of `eta[k]` in the dispersion parameter; the list is empty if there is none.
    """

    eta: Derivatives
    phi: Derivatives

    def through(self, inner: Derivatives) -> "Kernel":
        """Change the variable, from a function of eta with these derivatives to eta."""
        return Kernel(compose(self.eta, inner), compose(self.phi, inner))


@dataclass(frozen=True)
class Density:
    """The whole log-density, with its derivatives in each linear predictor and then in phi."""

    value: Array
    slopes: list[Array]
    curvatures: list[list[Array]]  # the lower triangle of the negative Hessian


class Family(ABC):
    """A distribution with a link. Its dispersion, if any, is a function of a free real `phi`."""

    name: str
    default_link = "log"
    dispersion: str | None = None
    takes_weights = False
    width = 1  # the number of linear predictors
    is_discrete = False
    support = ""  # what `allows` asks of a response, in words

    def __init__(self, link: Link) -> None:
        self.link = link

    @property
    def is_linear(self) -> bool:
        """Whether the log-density is quadratic in eta."""
        return self.name == "gaussian" and self.link.name == "identity"

    @property
    def domain(self) -> tuple[float, float]:
        """The open range of eta in which the mean is possible."""
        return self.link.positive

    def kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel:
        """The kernel at eta (..., rows). It is -inf, with no slope, outside the domain."""
        low, high = self.domain
        if np.isinf(low) and np.isinf(high):
            return self._kernel(data, eta, phi, order)
        inside = (eta > low) & (eta < high)
        stand_in = self.link.predictor(np.array(0.5))
        found = self._kernel(data, np.where(inside, eta, stand_in), phi, order)
        inside |= data.counts == 0
        return Kernel(
            [np.where(inside, each, 0 if k else -np.inf) for k, each in enumerate(found.eta)],
            [np.where(inside, each, 0) for each in found.phi],
        )

    def density(self, data: Observations, eta: Array, phi: float, order: int) -> Density:
        """At eta (width, ..., rows), with derivatives up to `order`, which is at most 2."""
        kernel = self.kernel(data, eta[0], phi, order)
        if self.dispersion is None:
            value = kernel.eta[0] + self.kept_constant(data, phi)[0]
            return Density(value, kernel.eta[1:2], [[-each] for each in kernel.eta[2:]])
        constant, slope = self.constant(data, phi)
        slopes = [kernel.eta[1], kernel.phi[0] + slope] if order else []
        curvatures = []
        if order > 1:
            below, above = (self.density(data, eta, phi + h, 1).slopes[1] for h in (-1e-5, 1e-5))
            curvatures = [[-kernel.eta[2]], [-kernel.phi[1], (below - above) / 2e-5]]
        return Density(kernel.eta[0] + constant, slopes, curvatures)

    def kept_constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        """`constant`, computed once if there is no dispersion."""
        if self.dispersion is not None:
            return self.constant(data, phi)
        if self.name not in data.constants:
            data.constants[self.name] = self.constant(data, phi)
        return data.constants[self.name]

    @abstractmethod
    def _kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel: ...

    @abstractmethod
    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        """The rest of each row's log-density, and its derivative in phi."""

    @abstractmethod
    def allows(self, y: Array) -> Array:
        """Which responses are possible."""

    @abstractmethod
    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        """Random responses."""

    def means(self, eta: Array) -> Array:
        """(outputs, ...) from eta (width, ...)."""
        return self.link.mean(eta)[0]

    def sample(self, eta: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        """Random responses for eta (width, ...)."""
        if not ((eta > self.domain[0]) & (eta < self.domain[1])).all():
            raise SmfiError(
                f"Under the {self.link.name} link some simulated means are impossible for a "
                f"{self.name} response. Fit with link='{self.default_link}' to simulate."
            )
        means = self.means(eta)
        return self.draw(means if len(means) > 1 else means[0], weights, phi, rng)

    def first_phi(self, data: Observations, mean: Array) -> float:
        """A moment estimate of phi, to start from."""
        return 0.0

    def edge(self, data: Observations) -> Array:
        """+1 or -1 where a row's density is greatest as eta goes to that infinity, else 0."""
        return np.zeros(len(data.y))
