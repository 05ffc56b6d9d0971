"""Links. Each method returns a function of eta and its derivatives up to `order` (at most 3)."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from smfi.errors import SmfiError
from smfi.families.kernel import Derivatives, compose, mirrored
from smfi.numerics.arrays import Array

_LARGEST_LOG = 300.0  # exp of twice this is still finite


def safe_exp(values: Array) -> Array:
    """exp, kept finite so that a point of zero weight contributes zero and not NaN."""
    return np.exp(np.minimum(values, _LARGEST_LOG))


def normal_average(function: Callable[[Array], Array], eta: Array, sd: Array) -> Array:
    """Of a function that changes on a scale of about one, over a normal eta."""
    # The trapezoid rule converges geometrically once its step resolves the function's rise.
    largest = float(np.nanmax(sd, initial=0))
    step = 0.25 / max(1.0, largest)
    points = np.arange(-10, 10 + largest, step)  # the weight of exp(eta) peaks at z = sd
    total = sum(np.exp(-z * z / 2) * function(eta + sd * z) for z in points)
    return np.asarray(total * step / np.sqrt(2 * np.pi))


def _log(values: Array, order: int) -> Derivatives:
    return [np.log(values), *(c / values**k for k, c in enumerate((1, -1, 2)[:order], 1))]


class Link(ABC):
    """A map from the mean to the linear predictor eta."""

    name: str
    positive = (-np.inf, np.inf)  # the range of eta in which the mean is positive
    probability = (-np.inf, np.inf)  # and in which it is also below one
    has_units = False  # whether eta changes with the response's units by more than a shift

    @abstractmethod
    def predictor(self, mean: Array) -> Array:
        """eta for a given mean."""

    @abstractmethod
    def log_mean(self, eta: Array, order: int) -> Derivatives:
        """log(mean), accurate in the tails."""

    def mean(self, eta: Array, order: int = 0) -> Derivatives:
        """The inverse link."""
        logs = self.log_mean(eta, order)
        return compose([safe_exp(logs[0])] * (order + 1), logs)

    def log_complement(self, eta: Array, order: int) -> Derivatives:
        """log(1 - mean), accurate in the tails."""
        mean = self.mean(eta, order)
        return compose(mirrored(_log(1 - mean[0], order)), mean)

    def average(self, eta: Array, sd: Array) -> Array:
        """The mean, averaged over a normal eta with the given standard deviation."""
        return normal_average(lambda at: self.mean(at)[0], eta, sd)


class Identity(Link):
    name = "identity"
    positive, probability, has_units = (0.0, np.inf), (0.0, 1.0), True

    def predictor(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array, order: int = 0) -> Derivatives:
        return [eta, np.ones(()), np.zeros(()), np.zeros(())][: order + 1]

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        return _log(eta, order)

    def average(self, eta: Array, sd: Array) -> Array:
        return eta


class Log(Link):
    name = "log"
    probability = (-np.inf, 0.0)

    def predictor(self, mean: Array) -> Array:
        return np.log(mean)

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        return Identity().mean(eta, order)

    def average(self, eta: Array, sd: Array) -> Array:
        return np.exp(eta + sd**2 / 2)


class Inverse(Link):
    name = "inverse"
    positive, probability, has_units = (0.0, np.inf), (1.0, np.inf), True

    def predictor(self, mean: Array) -> Array:
        return 1 / mean

    def mean(self, eta: Array, order: int = 0) -> Derivatives:
        return [c / eta**k for k, c in enumerate((1, -1, 2, -6)[: order + 1], 1)]

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        return [-each for each in _log(eta, order)]

    def average(self, eta: Array, sd: Array) -> Array:
        raise SmfiError(
            "Under the inverse link the mean over normal random effects does not exist. "
            "Use effects='typical', or fit with link='log'."
        )


class Logit(Link):
    name = "logit"

    def predictor(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, eta: Array, order: int = 0) -> Derivatives:
        return [special.expit(eta), *(super().mean(eta, order)[1:] if order else [])]

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        # Accurate to 1e-16 in absolute terms, which is all that a sum of logs can use.
        inside = np.minimum(eta, _LARGEST_LOG)
        total = 1 + (odds := np.exp(inside))
        result = [inside - np.log(total)]
        if order:
            result.append(1 / total)
        if order > 1:
            mean = odds * result[1]
            result.append(-mean * result[1])
            if order > 2:
                result.append(result[2] * (result[1] - mean))
        return result

    def log_complement(self, eta: Array, order: int) -> Derivatives:
        return mirrored(self.log_mean(-eta, order))


class Probit(Link):
    name = "probit"

    def predictor(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        result = [special.log_ndtr(eta)]
        if order:
            result.append(np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2)))
        if order > 1:
            ratio = result[1]
            result.append(-ratio * (eta + ratio))
            result.append(-result[2] * (eta + ratio) - ratio * (1 + result[2]))
        return result[: order + 1]

    def log_complement(self, eta: Array, order: int) -> Derivatives:
        return mirrored(self.log_mean(-eta, order))

    def average(self, eta: Array, sd: Array) -> Array:
        return special.ndtr(eta / np.sqrt(1 + sd**2))


class CLogLog(Link):
    name = "cloglog"

    def predictor(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        inside = np.clip(eta, -_LARGEST_LOG, 6.0)  # past 6 the mean is 1 to 175 digits
        rate = np.exp(inside)
        result = [np.log(-np.expm1(-rate)) + np.minimum(eta - inside, 0)]
        if order:
            result.append(rate / np.expm1(rate))
        if order > 1:
            rest = 1 - rate - result[1]
            result.append(result[1] * rest)
            result.append(result[2] * rest - result[1] * (rate + result[2]))
        return result[: order + 1]

    def log_complement(self, eta: Array, order: int) -> Derivatives:
        return [-safe_exp(eta)] * (order + 1)


LINKS: dict[str, Link] = {
    link.name: link for link in (Identity(), Log(), Logit(), Probit(), CLogLog(), Inverse())
}
# For a link that is a quantile function, the variance of that distribution.
LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
