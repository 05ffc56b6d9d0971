"""Predictions as functions of the parameters: their values, gradients and Wald errors."""

from dataclasses import dataclass

import numpy as np

from smfi.data.table import Table
from smfi.errors import SmfiError, counted, warn
from smfi.families.base import Family
from smfi.families.links import LINKS, Link
from smfi.fitting.likelihood import Likelihood
from smfi.model.chain import Chain
from smfi.model.predictor import ModelMatrix
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array


def regression_of(likelihood: Likelihood, member: str) -> Regression:
    """The response's regression, if it has one mean for each row."""
    if not isinstance(likelihood.joint, Chain) or likelihood.response is None:
        raise SmfiError(f"{member} needs a regression given by a formula. Fit one with lm or glm.")
    if likelihood.response.family.support.has_levels:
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
        if main.random and main.family.has_normal_errors and main.n_coef:
            rows = self.gradient[:, : main.n_coef]
            usable = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
            distinct, which = np.unique(rows[usable], axis=0, return_inverse=True)
            each = np.array([likelihood.degrees.of(row[None]) for row in distinct])
            found[usable] = each[which.ravel()]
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


def linear_predictor(likelihood: Likelihood, table: Table) -> tuple[Values, Values]:
    """The same for the response on these rows. NaN if it is not estimable."""
    main = likelihood.chain.main
    matrix = main.predictors[0].on(table)
    eta, variance = predictor_values(matrix, likelihood.x)
    value = np.where(main.basis.spans(matrix.columns), eta.value, np.nan)
    return Values.of(likelihood, value, eta.gradient), variance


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


def link_for(family: Family, scale: str) -> Link:
    """What turns a linear predictor into the scale asked for."""
    return family.link if scale == "response" else LINKS["identity"]


def mean_ends(family: Family, scale: str, eta: Array, margin: Array) -> Array:
    """(count, 2): an interval for the linear predictor, on the scale asked for and in range."""
    ends = np.column_stack([eta - margin, eta + margin])
    if scale == "link":
        return ends
    low, high = family.domain
    inside = (eta > low) & (eta < high)
    ends[inside] = np.clip(ends[inside], low, high)
    if (outside := np.isfinite(eta) & ~inside).any():
        warn(
            f"Under the {family.link.name} link, {counted(outside.sum(), 'mean')} would be "
            f"impossible for a {family} response. Stay nearer the data, or change the link."
        )
    means = np.sort(family.link.mean(ends)[0], axis=1)
    if family.link.name == "inverse":  # the mean has a pole at zero
        means[ends[:, 0] * ends[:, 1] < 0] = -np.inf, np.inf
    elif family.link.name != "identity":
        means[ends[:, 0] == -np.inf, 0] = 0
        means[ends[:, 1] == np.inf, 1] = np.inf if family.link.name == "log" else 1
    return means
