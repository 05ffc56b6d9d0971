"""The six response distributions."""

from abc import abstractmethod

import numpy as np
from scipy import special

from smfi.families.base import Family, Kernel, Observations
from smfi.families.links import safe_exp
from smfi.numerics.arrays import Array


def _mean_square(data: Observations, residuals: Array) -> float:
    return float(data.mass @ residuals**2 / data.counts.sum())


class Gaussian(Family):
    """phi is log(sigma)."""

    name, default_link, dispersion, takes_weights = ("gaussian", "identity", "sigma", True)

    @property
    def domain(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def _kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel:
        mean = self.link.mean(eta, order)
        precision = data.mass * np.exp(-2 * phi)
        residual = data.y - mean[0]
        slope = precision * residual
        terms = [-0.5 * slope * residual, slope, -precision, np.zeros(())][: order + 1]
        return Kernel(terms, [-2 * each for each in terms[:order]]).through(mean)

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        return data.counts * (0.5 * np.log(data.weights / (2 * np.pi)) - phi), -data.counts

    def allows(self, y: Array) -> Array:
        return np.isfinite(y)

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        return rng.normal(mean, np.exp(phi) / np.sqrt(weights))

    def first_phi(self, data: Observations, mean: Array) -> float:
        return 0.5 * np.log(_mean_square(data, data.y - mean))


class Binomial(Family):
    name, default_link, takes_weights, is_discrete = "binomial", "logit", True, True
    support = "0 or 1, two labels, cbind(successes, failures), or a proportion with var_weights"

    @property
    def domain(self) -> tuple[float, float]:
        return self.link.probability

    def _kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel:
        failures = data.mass * (1 - data.y)
        success = self.link.log_mean(eta, order)
        if self.link.name == "logit":  # log(1 - p) = log(p) - eta, which halves the work
            terms = [data.mass * each for each in success]
            terms[0] -= failures * eta
            if order:
                terms[1] -= failures
            return Kernel(terms, [])
        pairs = zip(success, self.link.log_complement(eta, order), strict=True)
        return Kernel([data.mass * data.y * yes + failures * no for yes, no in pairs], [])

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        n, k = data.weights, data.weights * data.y
        if (n == 1).all() and not (k * (1 - k)).any():
            return np.zeros(len(k)), np.zeros(len(n))
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return data.counts * ways, np.zeros(len(n))

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        return rng.binomial(np.round(weights).astype(np.int64), mean) / np.maximum(weights, 1)

    def edge(self, data: Observations) -> Array:
        low, high = np.isinf(self.domain) & (self.link.name != "inverse")
        return 1.0 * (high & (data.y == 1)) - 1.0 * (low & (data.y == 0))


class _Positive(Family):
    """A family whose density is simplest in t = log(mean)."""

    def _kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel:
        if self.link.name == "log":
            return self._in_logs(data, eta, phi, order)
        logs = self.link.log_mean(eta, order)
        return self._in_logs(data, logs[0], phi, order).through(logs)

    @abstractmethod
    def _in_logs(self, data: Observations, t: Array, phi: float, order: int) -> Kernel: ...


class Poisson(_Positive):
    name, is_discrete = "poisson", True
    support = "a count: 0, 1, 2, ..."

    def _in_logs(self, data: Observations, t: Array, phi: float, order: int) -> Kernel:
        expected, seen = data.counts * safe_exp(t), data.counts * data.y
        terms = [seen * t - expected, seen - expected]
        return Kernel(terms[: order + 1] + [-expected for _ in range(order - 1)], [])

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        return -data.counts * special.gammaln(data.y + 1), np.zeros(len(data.y))

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (np.abs(y - np.round(y)) < 1e-8)

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        return rng.poisson(mean).astype(float)

    def edge(self, data: Observations) -> Array:
        return -1.0 * ((data.y == 0) & np.isinf(self.domain[0]))


def _log_ratio(z: Array) -> tuple[Array, Array]:
    """log1p(z) / z and its derivative, accurate down to z = 0."""
    small = z < 1e-4
    large, tiny = np.where(small, 1.0, z), np.where(small, z, 0.0)
    ratio = np.log1p(large) / large
    return (
        np.where(small, 1 - tiny * (1 / 2 - tiny * (1 / 3 - tiny / 4)), ratio),
        np.where(small, tiny * (2 / 3 - tiny * 3 / 4) - 1 / 2, (1 / (1 + large) - ratio) / large),
    )


def _stirling(r: Array | float) -> tuple[Array | float, Array | float]:
    """The remainder of Stirling's series for log gamma(1 / r), and its derivative in r."""
    return r / 12 - r**3 / 360 + r**5 / 1260, 1 / 12 - r**2 / 120 + r**4 / 252


class NegativeBinomial(Poisson):
    """theta is 1 / phi^2, so that the Poisson limit is the regular point phi = 0."""

    name, dispersion = "negative_binomial", "theta"

    def _in_logs(self, data: Observations, t: Array, phi: float, order: int) -> Kernel:
        y, alpha = data.y, phi**2
        mean = safe_exp(t)
        z = alpha * mean
        ratio, ratio_slope = _log_ratio(z)
        damped = mean / (1 + z)
        terms, by_alpha = [y * t - (alpha * y + 1) * mean * ratio], []
        if order:
            terms.append((y - mean) / (1 + z))
            by_alpha.append(-y * damped - mean**2 * ratio_slope)
        if order > 1:
            terms.append(-damped * (1 + alpha * y) / (1 + z))
            by_alpha.append(-terms[1] * damped)
        if order > 2:
            terms.append(terms[2] * (1 - z) / (1 + z))
            by_alpha.append(-damped * (y / (1 + z) + 2 * terms[2]))
        return Kernel(
            [data.counts * each for each in terms],
            [2 * phi * data.counts * each for each in by_alpha],
        )

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        y, alpha = data.y, phi**2
        if alpha > 0.01:
            theta = 1 / alpha
            value = special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta)
            slope = y * theta - theta**2 * (special.digamma(y + theta) - special.digamma(theta))
        else:  # the same by Stirling's series, since the log-gammas above would cancel
            z = y * alpha
            ratio, ratio_slope = _log_ratio(z)
            upper, upper_slope = _stirling(alpha / (1 + z))
            lower, lower_slope = _stirling(alpha)
            value = y * (ratio - 1) + (y - 0.5) * np.log1p(z) + upper - lower
            slope = y**2 * ratio_slope + (y - 0.5) * y / (1 + z)
            slope = slope + upper_slope / (1 + z) ** 2 - lower_slope
        return data.counts * (value - special.gammaln(y + 1)), 2 * phi * data.counts * slope

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        if phi:
            mean = rng.gamma(1 / phi**2, mean * phi**2)
        return super().draw(mean, weights, phi, rng)

    def first_phi(self, data: Observations, mean: Array) -> float:
        excess = data.counts @ ((data.y - mean) ** 2 - mean) / (data.counts @ mean**2)
        return float(np.sqrt(np.clip(excess, 0.1 / max(1.0, mean.mean()), 10)))


class Gamma(_Positive):
    """phi is log(shape)."""

    name, dispersion, takes_weights = "gamma", "shape", True
    support = "positive"

    def _in_logs(self, data: Observations, t: Array, phi: float, order: int) -> Kernel:
        shape = data.mass * np.exp(phi)
        excess = np.minimum(np.log(data.y) - t, 300)
        slope = shape * np.expm1(excess)
        terms = [shape * excess - slope, slope]
        if order > 1:
            curvature = shape * np.exp(excess)
            terms += [-curvature, curvature]
        return Kernel(terms[: order + 1], terms[:order])

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        shape = data.weights * np.exp(phi)
        logs, large = np.log(shape), shape > 100  # where the direct form would cancel
        rest, rest_slope = _stirling(1 / shape)
        value = np.where(
            large,
            (logs - np.log(2 * np.pi)) / 2 - rest,
            shape * (logs - 1) - special.gammaln(shape),
        )
        slope = np.where(large, 0.5 + rest_slope / shape, shape * (logs - special.digamma(shape)))
        return data.counts * (value - np.log(data.y)), data.counts * slope

    def allows(self, y: Array) -> Array:
        return y > 0

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        shape = weights * np.exp(phi)
        return rng.gamma(shape, mean / shape)

    def first_phi(self, data: Observations, mean: Array) -> float:
        return -np.log(_mean_square(data, data.y / mean - 1))


class Exponential(_Positive):
    name = "exponential"
    support = "zero or positive"

    def _in_logs(self, data: Observations, t: Array, phi: float, order: int) -> Kernel:
        ratio = data.counts * data.y * safe_exp(-t)
        terms = [-data.counts * t - ratio, ratio - data.counts, -ratio, ratio]
        return Kernel(terms[: order + 1], [])

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        return np.zeros(len(data.y)), np.zeros(len(data.y))

    def allows(self, y: Array) -> Array:
        return y >= 0

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        return rng.exponential(mean)


class Working(Gaussian):
    """A normal density of known precision and no constant, for rows that stand for others."""

    dispersion = None  # type: ignore[assignment]

    def _kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel:
        return Kernel(super()._kernel(data, eta, 0.0, order).eta, [])

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        return np.zeros(len(data.y)), np.zeros(len(data.y))
