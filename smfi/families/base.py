"""What every response distribution provides. docs/architecture.md says how to add one.

Each of a family's parameters has a linear predictor. The model's formula is for the first one, or
for the first `width`, whose predictors are `eta`. The rest, such as sigma, are *ancillary*, and
their predictors are `phi`.

Code outside this package asks a family for the facts that are declared here, never for its name.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from smfi.errors import SmfiError
from smfi.families.links import LINKS, Derivatives, Link, compose
from smfi.families.support import Support
from smfi.numerics.arrays import Array
from smfi.numerics.scales import IDENTITY, Scale

Phi = Sequence[Any]  # for each ancillary parameter, the value of its predictor
Constant = tuple[Array, list[Array]]  # part of a log-density, and its derivative in each phi

_STEP = 1e-5  # in phi, for central differences: about the cube root of the rounding error


@dataclass(frozen=True)
class FamilyParameter:
    """One parameter of a distribution. An ancillary one is reported under its name."""

    name: str
    # From phi to the reported value. On a scale that is bounded at zero the density must be even
    # in phi, so that the boundary is an ordinary point for the search.
    scale: Scale = IDENTITY
    # It can narrow the response to a point at its mean, so an exact fit has no maximum.
    is_spread: bool = False
    # It only rescales the score of the mean, as sigma does, so estimating equations omit it.
    cancels_from_score: bool = False
    at_boundary: str = ""  # what an estimate on the scale's bound says about the data
    level: str | None = None  # the response's level that it belongs to, if it has one


MEAN = FamilyParameter("mean")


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
    def constants(self) -> dict[type, Constant]:
        """Where a family with no ancillary parameter keeps its slowly computed constant."""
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

    `eta[k]` is the k-th derivative in eta, up to the order asked for. `phi[j][k]`, for k below
    that order, is the derivative of `eta[k]` in the j-th ancillary predictor.
    """

    eta: Derivatives
    phi: Sequence[Derivatives] = ()

    def through(self, inner: Derivatives) -> "Kernel":
        """Change the variable, from a function of eta with these derivatives to eta."""
        return Kernel(compose(self.eta, inner), [compose(each, inner) for each in self.phi])


@dataclass(frozen=True)
class Density:
    """The whole log-density of each row, with its derivatives in each eta and then each phi."""

    value: Array
    gradient: list[Array]
    information: list[list[Array]]  # the lower triangle of the negative Hessian


class Family(ABC):
    """A distribution with a link.

    A subclass sets `name`, `support` and `parameters`. The other facts have defaults that are
    always safe: declaring one unlocks a faster engine or a further result.
    """

    name: str
    support: Support
    parameters: tuple[FamilyParameter, ...] = (MEAN,)
    default_link = "log"
    links: ClassVar[Sequence[str]] = tuple(LINKS)
    takes_weights = False  # var_weights, as precisions or trials

    # The mean's score is (y - mean) times a weight, so its root is right under any distribution.
    is_glm = False
    # y is normal about its mean, and the one ancillary predictor is log(sigma). Tests use t.
    has_normal_errors = False
    # The families that are special cases of this one, and whether each lies on its boundary.
    special_cases: ClassVar[Mapping[str, bool]] = {}
    # By link, what the exponential of a coefficient is called.
    ratios: ClassVar[Mapping[str, str]] = {"log": "ratios of means"}
    # What a summary without random terms prints above the ancillary parameters.
    ancillary_heading = "Distribution"

    is_censored = False
    is_approximate = False  # the density itself is a Laplace approximation
    width = 1  # the number of parameters that the model's formula is for

    def __init__(self, link: Link) -> None:
        self.link = link

    def __str__(self) -> str:
        """For messages and summaries."""
        return self.name

    @property
    def key(self) -> tuple[str, str]:
        """What `find_family` makes it from again. Equal keys mean the same model."""
        return self.name, self.link.name

    @property
    def ancillary(self) -> tuple[FamilyParameter, ...]:
        return self.parameters[self.width :]

    @property
    def has_free_spread(self) -> bool:
        return any(each.is_spread for each in self.ancillary)

    @property
    def domain(self) -> tuple[float, float]:
        """The open range of eta in which the mean is possible."""
        if self.support.lower < 0 or self.support.has_levels:
            return -np.inf, np.inf
        return self.link.probability if self.support.upper == 1 else self.link.positive

    @property
    def is_linear(self) -> bool:
        """Whether the log-density is quadratic in eta, so that normal effects integrate exactly."""
        return self.has_normal_errors and self.link.name == "identity" and not self.is_censored

    @property
    def is_log_concave(self) -> bool:
        """Whether the log-density is concave in eta, which allows a cheaper integration rule."""
        if not (self.is_glm and np.isinf(self.domain).all()):
            return False
        return self.support.is_categorical or self.link.name == "log"

    @property
    def ratio_name(self) -> str | None:
        """What exponentiated coefficients are called, if they mean anything."""
        return self.ratios.get(self.link.name)

    @property
    def latent_variance(self) -> float | None:
        """That of the error whose sign gives the response, where there is such an error."""
        return None

    def boundaries_within(self, larger: "Family") -> int | None:
        """The parameters that `larger` puts on a bound to become this family; None if it cannot."""
        return 0 if self.name == larger.name else larger.special_cases.get(self.name)

    def with_levels(self, levels: tuple[object, ...]) -> "Family":
        """For a response with these labels, on whose number the parameters may depend."""
        return self

    def approximated(self, laplace: bool) -> "Family":
        """For method="laplace", or for any other. Only a density that holds an integral differs."""
        return self

    @abstractmethod
    def density(self, data: Observations, eta: Sequence[Array], phi: Phi, order: int) -> Density:
        """At each eta (..., rows), with derivatives up to `order`, which is at most 2."""

    @abstractmethod
    def draw(self, mean: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        """Random responses."""

    def means(self, eta: Array) -> Array:
        """(outputs, ...) from eta (width, ...)."""
        return self.link.mean(eta)[0]

    def sample(self, eta: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        """Random responses for eta (width, ...)."""
        if not ((eta > self.domain[0]) & (eta < self.domain[1])).all():
            raise SmfiError(
                f"Under the {self.link.name} link some simulated means are impossible for a "
                f"{self} response. Fit with link='{self.default_link}' to simulate."
            )
        means = self.means(eta)
        return self.draw(means if len(means) > 1 else means[0], weights, phi, rng)

    def initial_means(self, data: Observations, overall: float) -> Array:
        """Possible means near the responses, to start from. `overall` is the responses' mean."""
        return data.y if self.has_free_spread else data.y + 0.1 * overall

    def initial_phi(self, data: Observations, mean: Array) -> list[float]:
        """Rough estimates of the ancillary predictors, to start from."""
        return [0.0] * len(self.ancillary)

    def phi_beside_effects(self, phi: Phi) -> list[float]:
        """A start for a model with random effects, from the estimates of one without."""
        return list(phi)

    def residual_sd(self, phi: Phi) -> Any:
        """Of a continuous response of weight one about its mean, on the scale of eta; else None."""
        return None

    def edge(self, data: Observations) -> Array:
        """+1 or -1 where a row's density is greatest as eta goes to that infinity, else 0."""
        return np.zeros(len(data.y))


class UnivariateFamily(Family):
    """A family whose formula is for one parameter. Its log-density is a kernel plus a constant.

    The two are apart because an integral over random effects computes the constant only once.
    """

    # The `Kernel` of log P(Y > y) where `side` is 1, and of log P(Y < y) where it is -1, from
    # (link, data, eta, phi, order, approximate). A family that has one can be censored.
    log_tail: Callable[[Link, Observations, Array, Phi, int, bool], Kernel] | None = None

    @property
    def cumulant(self) -> str | None:
        """If the kernel is y eta - b(eta): "logistic" for b = log(1 + exp), or "exp"."""
        return None

    @abstractmethod
    def _kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        """At eta inside the domain, to an order of at most 3, and times `data.counts`."""

    @abstractmethod
    def constant(self, data: Observations, phi: Phi) -> Constant:
        """The rest of each row's log-density, also times `data.counts`."""

    def kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        """The kernel at eta (..., rows). Outside the domain it is -inf, with zero derivatives."""
        low, high = self.domain
        if np.isinf(low) and np.isinf(high):
            return self._kernel(data, eta, phi, order)
        inside = (eta > low) & (eta < high)
        stand_in = self.link.predictor(np.array(0.5))
        found = self._kernel(data, np.where(inside, eta, stand_in), phi, order)
        inside |= data.counts == 0
        return Kernel(
            [np.where(inside, each, 0 if k else -np.inf) for k, each in enumerate(found.eta)],
            [[np.where(inside, each, 0) for each in own] for own in found.phi],
        )

    def kept_constant(self, data: Observations, phi: Phi) -> Constant:
        """`constant`, computed once if there is no ancillary parameter."""
        if len(phi):
            return self.constant(data, phi)
        if type(self) not in data.constants:
            data.constants[type(self)] = self.constant(data, phi)
        return data.constants[type(self)]

    def density(self, data: Observations, eta: Sequence[Array], phi: Phi, order: int) -> Density:
        kernel = self.kernel(data, eta[0], phi, order)
        constant, in_phi = self.kept_constant(data, phi)
        gradient, information = [], []
        if order > 0:
            gradient = [kernel.eta[1]]
            gradient += [own[0] + rest for own, rest in zip(kernel.phi, in_phi, strict=True)]
        if order > 1:
            information = [[-kernel.eta[2]]]
            for j, own in enumerate(kernel.phi):
                information.append([-own[1], *self._phi_information(data, eta, phi, j)])
        return Density(kernel.eta[0] + constant, gradient, information)

    def _phi_information(
        self, data: Observations, eta: Sequence[Array], phi: Phi, j: int
    ) -> list[Array]:
        """The negative second derivatives in phi[j] and each phi up to it, by differences."""
        below, above = (
            self.density(data, eta, [*phi[:j], phi[j] + step, *phi[j + 1 :]], 1).gradient
            for step in (-_STEP, _STEP)
        )
        return [(below[k] - above[k]) / (2 * _STEP) for k in range(1, j + 2)]
