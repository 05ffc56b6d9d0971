"""Predictions as functions of the parameters: their values, gradients and Wald errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smfi.analysis.prediction import estimable_matrices
from smfi.analysis.targets import Target, to_link
from smfi.data.table import Table
from smfi.errors import SmfiError, counted, warn
from smfi.families.links import Link
from smfi.fitting.likelihood import Likelihood
from smfi.inference.degrees import Approximate
from smfi.model.chain import Chain
from smfi.model.predictor import InterceptOnly, ModelMatrix
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array

_STEP = 1e-4  # in a predictor, for central differences
_NEGLIGIBLE = 1e-4  # a derivative in a predictor that has run to infinity, on a link's scale


def regression_of(likelihood: Likelihood, member: str) -> Regression:
    """The response's regression, if it has one linear predictor for each row."""
    if not isinstance(likelihood.joint, Chain) or likelihood.response is None:
        raise SmfiError(f"{member} needs a regression given by a formula. Fit one with lm or glm.")
    support = likelihood.response.family.support
    if support.has_levels and not support.is_ordered:
        raise SmfiError(
            f"{member} is not available for a {likelihood.response.family} response. Use predict() "
            "for its probabilities, or fit one level against the rest with family='binomial'."
        )
    return likelihood.response


def _touching(gradients: Array, directions: Array, tolerance: float) -> Array:
    along = np.linalg.norm(gradients @ directions, axis=1)
    return np.asarray(along > tolerance * np.linalg.norm(gradients, axis=1))


@dataclass(frozen=True)
class Values:
    """Several functions of x, at the estimate."""

    value: Array  # (count,)
    gradient: Array  # (count, size)
    separated: Array  # (count,), bool. Kept apart, since a saturated mean has no slope to show it

    @classmethod
    def of(cls, likelihood: Likelihood, value: Array, gradient: Array) -> "Values":
        return cls(value, gradient, _touching(gradient, likelihood.covariance.separated, 1e-7))

    @classmethod
    def stack(cls, parts: list["Values"]) -> "Values":
        return cls(
            np.concatenate([each.value for each in parts]),
            np.vstack([each.gradient for each in parts]),
            np.concatenate([each.separated for each in parts]),
        )

    def take(self, rows: Array) -> "Values":
        return Values(self.value[rows], self.gradient[rows], self.separated[rows])

    def __sub__(self, other: "Values") -> "Values":
        either = self.separated | other.separated
        return Values(self.value - other.value, self.gradient - other.gradient, either)

    def summed(self, weights: Array) -> "Values":
        """A weighted sum over each run of `len(weights)` values."""
        runs = -1, len(weights)
        return Values(
            self.value.reshape(runs) @ weights,
            weights @ self.gradient.reshape(*runs, self.gradient.shape[1]),
            np.asarray(self.separated.reshape(runs).any(axis=1)),
        )

    def through(self, link: Link) -> "Values":
        """The means for these linear predictors."""
        mean, derivative = link.mean(self.value, 1)
        return Values(mean, self.gradient * np.reshape(derivative, (-1, 1)), self.separated)

    def errors(self, likelihood: Likelihood) -> Array:
        """By the delta method: infinite under separation, and NaN where the likelihood is flat."""
        covariance, gradient = likelihood.covariance, self.gradient
        found = np.sqrt(np.abs(((gradient @ covariance.matrix) * gradient).sum(axis=1)))
        found[_touching(gradient, covariance.flat, 1e-3)] = np.nan
        found[self.separated] = np.inf
        return np.where(np.isnan(self.value), np.nan, found)

    def degrees(self, likelihood: Likelihood) -> Array:
        """Those of a test of the same combination of coefficients."""
        main = likelihood.chain.main
        found = np.full(len(self.value), float(likelihood.degrees.most))
        rows = self.gradient[:, : main.n_coef]
        found[~rows.any(axis=1) & self.gradient.any(axis=1)] = np.inf
        if isinstance(likelihood.degrees, Approximate) and main.n_coef:
            usable = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
            found[usable] = likelihood.degrees.of_each(rows[usable])
        return found


def predictor_values(matrix: ModelMatrix, x: Array) -> tuple[Values, Values]:
    """Each row's fixed part, and the variance of its random part."""
    unmarked = np.zeros(len(matrix.columns), bool)
    in_eta, in_variance = np.zeros((2, len(unmarked), len(x)))
    in_eta[:, matrix.coefficients] = matrix.jacobian.T
    for part in matrix.random:
        i, j = np.tril_indices(part.cholesky.q)
        in_variance[:, part.cholesky.positions] = 2 * (part.columns[i] * part.loadings(x)[j]).T
    variance = Values(matrix.random_variance(x), in_variance, unmarked)
    return Values(matrix.eta(x), in_eta, unmarked), variance


@dataclass(frozen=True)
class Inputs:
    """What a target is a function of, on some rows."""

    eta: Values
    variance: Values  # of its random part
    ancillary: Sequence[ModelMatrix]

    @classmethod
    def of(cls, likelihood: Likelihood, matrices: Sequence[ModelMatrix]) -> "Inputs":
        eta, variance = predictor_values(matrices[0], likelihood.x)
        return cls(Values.of(likelihood, eta.value, eta.gradient), variance, matrices[1:])

    @classmethod
    def on(cls, likelihood: Likelihood, table: Table, target: Target) -> "Inputs":
        """eta is NaN where the target is not estimable."""
        main = likelihood.chain.main
        matrices, known, _ = estimable_matrices(main, table, likelihood.x, target.reads)
        found = cls.of(likelihood, matrices)
        return found.with_eta(np.where(known, found.eta.value, np.nan))

    def with_eta(self, value: Array) -> "Inputs":
        return replace(self, eta=replace(self.eta, value=value))

    def means(self, run: int) -> "Inputs":
        """Of every predictor, over each run of so many rows."""

        def mean(matrix: ModelMatrix) -> ModelMatrix:
            if isinstance(matrix, InterceptOnly):
                return matrix
            columns = matrix.columns.reshape(-1, run, matrix.columns.shape[1]).mean(axis=1)
            return replace(matrix, columns=columns, offset=None)

        shares, ancillary = np.full(run, 1 / run), [mean(each) for each in self.ancillary]
        return Inputs(self.eta.summed(shares), self.variance.summed(shares), ancillary)


def averaged(link: Link, eta: Values, variance: Values) -> Values:
    """The linear predictor that gives the mean over normal random effects."""
    if link.name == "identity" or not np.nan_to_num(variance.value).any():
        return eta
    # Reflected into the lower tail, where a probability keeps its digits.
    sign = np.where(eta.value > 0, -1, 1) if link.name in ("logit", "probit") else 1

    def at(shift: float, more: float) -> Array:
        sd = np.sqrt(variance.value + more)
        return sign * link.predictor(link.average(sign * (eta.value + shift), sd))

    h, value = 1e-4, at(0, 0)
    by_eta = (at(h, 0) - at(-h, 0)) / (2 * h)
    by_variance = (4 * at(0, h) - at(0, 2 * h) - 3 * value) / (2 * h)  # it may be zero
    gradient = by_eta[:, None] * eta.gradient + by_variance[:, None] * variance.gradient
    return Values(value, gradient, eta.separated)


def linked(
    likelihood: Likelihood, target: Target, inputs: Inputs, averages: bool
) -> tuple[Values, Array | float]:
    """A target on its link's scale, and without `averages` its derivative in eta."""
    x, link, eta, variance = likelihood.x, target.link, inputs.eta, inputs.variance
    if (origin := target.origin(len(x))).any():
        gradient = eta.gradient - origin
        gradient[np.abs(gradient) < 1e-12 * np.abs(origin).max()] = 0  # what rounding leaves
        eta = Values.of(likelihood, eta.value - origin @ x, gradient)
    if target.is_inverse_link:
        return averaged(link, eta, variance) if averages else eta, 1.0
    point = [eta.value, *(each.eta(x) for each in inputs.ancillary)]

    def at(k: int, step: Array | float, more: Array | float = 0.0) -> Array:
        first, *phi = (each + step if j == k else each for j, each in enumerate(point))
        return to_link(link, target.value(first, phi, variance.value + more if averages else None))

    value, step = at(0, 0), _STEP * target.unit(point[1:])
    by_eta = (at(0, step) - at(0, -step)) / (2 * step)
    gradient, separated = by_eta[:, None] * eta.gradient, eta.separated & target.reads[0]
    if averages and variance.gradient.any():
        h = step**2 / _STEP  # on one side, since the variance may be zero
        by_variance = (4 * at(0, 0, h) - at(0, 0, 2 * h) - 3 * value) / (2 * h)
        gradient += target.reads[0] * by_variance[:, None] * variance.gradient
    is_saturated = np.isin(value, to_link(link, np.array([0, np.inf])))
    for k, matrix in enumerate(inputs.ancillary, 1):
        if target.reads[k]:
            rate, own = (at(k, _STEP) - at(k, -_STEP)) / (2 * _STEP), matrix.jacobian.T
            directions = likelihood.covariance.separated[matrix.coefficients]
            # Where a chance of an extra zero has run to nothing, the mean is that of the limit.
            is_away = _touching(own, directions, 1e-7)
            matters = (np.abs(rate) > _NEGLIGIBLE) | is_saturated
            gradient[:, matrix.coefficients] += (rate * (matters | ~is_away))[:, None] * own
            separated = separated | (is_away & matters)
    return Values(value, gradient, separated), by_eta


def mean_ends(target: Target, eta: Array, margin: Array) -> Array:
    """(count, 2): an interval on the scale of a target's link, on its own scale and in range."""
    ends, family, link = (
        np.column_stack([eta - margin, eta + margin]),
        target.regression.family,
        target.link,
    )
    if target.on_link_scale:
        return ends
    low, high = family.domain if link.name == family.link.name else (-np.inf, np.inf)
    inside = (eta > low) & (eta < high)
    ends[inside] = np.clip(ends[inside], low, high)
    if (outside := np.isfinite(eta) & ~inside).any():
        warn(
            f"Under the {family.link.name} link, {counted(outside.sum(), 'mean')} would be "
            f"impossible for a {family} response. Stay nearer the data, or change the link."
        )
    means = np.sort(link.mean(ends)[0], axis=1)
    if link.name == "inverse":  # the mean has a pole at zero
        means[ends[:, 0] * ends[:, 1] < 0] = -np.inf, np.inf
    elif link.name != "identity":
        means[ends[:, 0] == -np.inf, 0] = 0
        means[ends[:, 1] == np.inf, 1] = np.inf if link.name == "log" else 1
    return means
