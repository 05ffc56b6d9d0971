"""What is predicted: a `Quantity` of all of a regression's predictors, as `which` names it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from smfi.errors import SmfiError, check_choice
from smfi.families.base import Phi, Quantity
from smfi.families.links import LINKS, Link, normal_average
from smfi.model.predictor import ModelMatrix, RowEffects
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array

_IDENTITY = LINKS["identity"]
_TINY = 1e-300
_NEARLY_ONE = 1 - 1e-11  # past it, differences of a probability are mostly rounding error


def to_link(link: Link, values: Array) -> Array:
    """As `link.predictor`, but finite for a value that has rounded to the end of its range."""
    if not link.has_units:
        values = np.clip(values, _TINY, np.inf if link.name == "log" else _NEARLY_ONE)
    return link.predictor(values)


@dataclass(frozen=True)
class Target:
    """Its quantity takes the regression's first predictor as eta, and the rest as phi."""

    regression: Regression
    quantity: Quantity
    level: Any = None  # of the response, where there is a target for each
    on_link_scale: bool = False
    times: Array | None = None  # (rows,): given to the quantity as one more phi

    @property
    def link(self) -> Link:
        return self.quantity.link

    @property
    def is_inverse_link(self) -> bool:
        """Whether it is its link's inverse of eta, for which there are closed forms."""
        return self.quantity.function is None

    @property
    def is_eta(self) -> bool:
        """Whether it is the linear predictor itself."""
        return self.is_inverse_link and self.link.name == "identity"

    def take(self, rows: Array | slice) -> Self:
        return self if self.times is None else replace(self, times=self.times[rows])

    @cached_property
    def reads(self) -> list[bool]:
        """For each predictor, whether the quantity may depend on it."""
        family, count = self.regression.family, len(self.regression.predictors)
        if self.is_inverse_link:
            return [True] + [False] * (count - 1)
        if self.times is not None or family.absorbed_intercept or family.width > 1:
            return [True] * count
        point = np.arange(1, count + 1) / (count + 1)  # an ordinary one for every family

        def at(moved: Array) -> Array:
            return self.quantity.value(moved[:1], list(moved[1:]))

        return [bool(at(point + step) != at(point)) for step in np.eye(count) / (4 * count)]

    def origin(self, size: int) -> Array:
        """The row that gives from x what the quantity's eta leaves out."""
        row, count = np.zeros(size), self.regression.n_coef
        if self.quantity.is_relative:
            row[:count] = self.regression.absorbed_intercept[:count]
        return row

    def unit(self, phi: Phi) -> Any:
        """A change in eta over which the quantity may change much."""
        family = self.regression.family
        if (spread := family.residual_sd(phi)) is None:
            return 1.0
        return spread if family.link.has_units else np.minimum(spread, 1.0)

    def value(self, eta: Array, phi: Phi, variance: Array | None = None) -> Array:
        """With a `variance`, the mean over normal random effects that add it to eta."""
        given = phi if self.times is None else [*phi, self.times]
        if variance is None or not self.regression.random or not self.reads[0]:
            return self.quantity.value(eta, given)
        if self.is_inverse_link:
            return self.link.average(eta, np.sqrt(variance))
        if (link := self.regression.family.link).name == "inverse":
            link.average(eta, variance)  # which refuses
        unit = self.unit(phi)
        return normal_average(
            lambda at: self.quantity.value(at * unit, given), eta / unit, np.sqrt(variance) / unit
        )

    def at(
        self,
        matrices: Sequence[ModelMatrix],
        x: Array,
        effects: RowEffects | None = None,
        averages: bool = False,
    ) -> Array:
        """(rows,), from the matrices of all the predictors."""
        eta, *phi = (each.eta(x, effects) for each in matrices)
        variance = matrices[0].random_variance(x) if averages else None
        return self.value(eta - self.origin(len(x)) @ x, phi, variance)


def _linked(quantity: Quantity, eta: Array, phi: Phi) -> Array:
    return to_link(quantity.link, quantity.value(eta, phi))


def _on_scale(main: Regression, quantity: Quantity, scale: str, level: Any = None) -> Target:
    if scale == "link":
        function = quantity.function and partial(_linked, quantity)
        quantity = Quantity(_IDENTITY, function, quantity.is_relative)
    return Target(main, quantity, level, scale == "link")


def _level_name(main: Regression, which: Any) -> Any:
    """A level may be given by its value."""
    if main.family.support.has_levels and np.isscalar(which) and not isinstance(which, str):
        return next((f"{each}" for each in main.response.levels if each == which), which)
    return which


def _unordered(main: Regression, which: Any, scale: str) -> list[Target]:
    """Each level's probability, or its log odds against the first."""

    def chance(k: int, eta: Array, rest: Phi) -> Array:
        return np.asarray(main.family.means(np.array([eta, *rest]), ())[k])

    def log_odds(k: int, eta: Array, rest: Phi) -> Array:
        return np.asarray([eta, *rest][k - 1])

    link, function = (_IDENTITY, log_odds) if scale == "link" else (LINKS["logit"], chance)
    found = {
        f"{level}": Target(main, Quantity(link, partial(function, k)), level, scale == "link")
        for k, level in enumerate(main.response.levels)
        if k or scale == "response"
    }
    if which is None:
        return list(found.values())
    check_choice("which", which, found)
    return [replace(found[which], level=None)]


def targets_of(main: Regression, which: Any, scale: str) -> list[Target]:
    """One target; or by default, for a response with levels, one for each of them."""
    check_choice("scale", scale, ("response", "link"))
    family, which = main.family, _level_name(main, which)
    if family.support.has_levels and not family.support.is_ordered:
        return _unordered(main, which, scale)
    quantities = family.quantities
    if which is not None:
        check_choice(f"For this {family} fit, which", which, quantities)
        is_skewed = family.is_censored and not family.has_normal_errors
        if which == "median" and is_skewed and (main.data.weights != 1).any():
            raise SmfiError(
                "which='median' cannot be combined with var_weights, since a median depends on "
                "its row's weight. Model the spread with dispersion= instead."
            )
        return [_on_scale(main, quantities[which], scale)]
    if scale == "link":
        return [_on_scale(main, Quantity(family.link, is_relative=True), scale)]
    if family.support.has_levels:
        return [Target(main, quantities[f"{level}"], level) for level in main.response.levels]
    return [Target(main, next(iter(quantities.values())))]


def _from_thresholds(eta: Array, phi: Phi) -> Array:
    return np.asarray(eta - sum(phi) / (len(phi) + 1))  # the first threshold is held at zero


def target_for_means(main: Regression, which: Any, scale: str) -> Target:
    """As in emmeans, an ordinal fit's is the latent mean, measured from the mean threshold."""
    found = targets_of(main, which, scale)
    if main.family.support.is_ordered and (which is None or found[0].quantity.is_relative):
        return Target(main, Quantity(_IDENTITY, _from_thresholds))
    return found[0]


def check_averages(main: Regression, scale: str) -> None:
    support = main.family.support
    if main.random and support.has_levels and not support.is_ordered and scale == "response":
        raise SmfiError(
            f"A {main.family} fit cannot average over its effects. Use effects='typical'."
        )
