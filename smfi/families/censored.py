"""A response that in some rows is known only to lie past a bound."""

from dataclasses import replace
from typing import Any

import numpy as np

from smfi.errors import SmfiError
from smfi.families.base import Constant, Family, Kernel, Observations, Phi, UnivariateFamily
from smfi.families.links import Derivatives
from smfi.families.lookup import FAMILIES
from smfi.numerics.arrays import Array


class Censored(UnivariateFamily):
    """Where `side` is 1 or -1, y is a bound, and the density is the chance of lying past it."""

    is_censored = True

    def __init__(self, base: Family, approximate: bool = False) -> None:
        if not isinstance(base, UnivariateFamily) or base.log_tail is None:
            able = [name for name, kind in FAMILIES.items() if getattr(kind, "log_tail", None)]
            raise SmfiError(
                f"A censored response must be {', '.join(able[:-1])} or {able[-1]}, not {base}."
            )
        super().__init__(base.link)
        self.base, self.is_approximate, self._tail = base, approximate, base.log_tail
        self.name, self.support, self.parameters = base.name, base.support, base.parameters
        self.default_link, self.takes_weights = base.default_link, base.takes_weights
        self.has_normal_errors = base.has_normal_errors
        self.ancillary_heading = base.ancillary_heading

    @property
    def domain(self) -> tuple[float, float]:
        return self.base.domain

    @property
    def is_log_concave(self) -> bool:
        return self.base.is_log_concave

    @property
    def ratio_name(self) -> str | None:
        return self.base.ratio_name

    def boundaries_within(self, larger: Family) -> int | None:
        return self.base.boundaries_within(larger.base if isinstance(larger, Censored) else larger)

    def approximated(self, laplace: bool) -> Family:
        return self if laplace == self.is_approximate else Censored(self.base, laplace)

    def _kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        exact = self.base._kernel(data, eta, phi, order)
        if not len(rows := np.flatnonzero(data.side)):
            return exact
        some = data.take(rows)
        tail = self._tail(self.link, some, eta[..., rows], phi, order, self.is_approximate)

        def merged(whole: Derivatives, parts: Derivatives) -> Derivatives:
            result = [each + np.zeros(eta.shape) for each in whole]
            for each, part in zip(result, parts, strict=True):
                each[..., rows] = some.counts * part
            return result

        return Kernel(merged(exact.eta, tail.eta), list(map(merged, exact.phi, tail.phi)))

    def constant(self, data: Observations, phi: Phi) -> Constant:
        return self.base.constant(replace(data, counts=data.counts * np.equal(data.side, 0)), phi)

    def draw(self, mean: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        return self.base.draw(mean, weights, phi, rng)

    def initial_means(self, data: Observations, overall: float) -> Array:
        return self.base.initial_means(data, overall)

    def initial_phi(self, data: Observations, mean: Array) -> list[float]:
        return self.base.initial_phi(data, mean)

    def phi_beside_effects(self, phi: Phi) -> list[float]:
        return self.base.phi_beside_effects(phi)

    def residual_sd(self, phi: Phi) -> Any:
        return self.base.residual_sd(phi)

    def edge(self, data: Observations) -> Array:
        unbounded = self.link.name == "log" or self.base.is_linear
        return data.side * unbounded * np.ones(len(data.y))
