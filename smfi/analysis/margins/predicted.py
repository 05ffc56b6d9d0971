"""Predicted means with confidence intervals, and intervals for new observations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smfi.analysis import prediction
from smfi.analysis.margins import delta
from smfi.analysis.margins.delta import Values
from smfi.data.table import Table
from smfi.errors import SmfiError, SmfiWarning, check_alpha, warn
from smfi.families.base import Family, UnivariateFamily
from smfi.fitting.fitted import FittedModel
from smfi.fitting.likelihood import Likelihood
from smfi.inference.wald import critical_value
from smfi.model.sample import read_weights
from smfi.numerics.arrays import Array, numerical_work

_STEP = 1e-4  # in x, whose entries are on the scale of the data's spread
_CELLS = 2**22  # of one dense right-hand side


@dataclass(frozen=True)
class _Spread:
    """What the intervals need, on the scale of the linear predictor. Arrays are (rows,)."""

    family: Family
    scale: str
    eta: Array
    error: Array
    df: Array
    noise: Array | str  # a new observation's variance about its mean, or why there is none


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """The answer of `Results.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        What `predict` gives, and its standard error.
    """

    predicted_mean: pd.Series
    se_mean: pd.Series
    _spread: _Spread = field(repr=False)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @numerical_work()
    def conf_int(self, *, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the means, or with `obs` for new observations, in columns 0 and 1."""
        check_alpha(alpha)
        own, variance = self._spread, self._spread.error**2
        if obs:
            if isinstance(own.noise, str):
                raise SmfiError(own.noise)
            variance = variance + own.noise
        margin = critical_value(own.df, alpha) * np.sqrt(variance)
        ends = delta.mean_ends(own.family, own.scale, own.eta, margin)
        return pd.DataFrame(ends, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`.

        Where there are prediction intervals, also `obs_ci_lower` and `obs_ci_upper`.
        """
        frame = self.predicted_mean.to_frame("mean").assign(mean_se=self.se_mean.to_numpy())
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha).to_numpy()
        if not isinstance(self._spread.noise, str):
            ends = self.conf_int(obs=True, alpha=alpha)
            frame[["obs_ci_lower", "obs_ci_upper"]] = ends.to_numpy()
        return frame


def _differences(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian (values, size)."""
    changes = [function(x + step) - function(x - step) for step in _STEP * np.eye(len(x))]
    return np.column_stack(changes) / (2 * _STEP)


class _Groups:
    """The random part of some rows' linear predictors, given the data."""

    def __init__(self, likelihood: Likelihood, table: Table) -> None:
        self.likelihood, self.main, every = (
            likelihood,
            likelihood.chain.main,
            np.ones(len(table), bool),
        )
        self.terms = self.main.random
        self.columns = [t.columns_on(table, every) for t in self.terms]
        self.codes = [t.design.grouping.codes(table, every) for t in self.terms]
        self.sizes = [len(t.design.grouping) for t in self.terms]
        self.matrix = self._matrix(self.columns, self.codes)

    def _matrix(self, columns: list[Array], codes: list[Array]) -> Any:
        """Rows by all the fit's effects. A row of an unseen group meets none of that term's."""
        parts = []
        for own, code, size in zip(columns, codes, self.sizes, strict=True):
            known, q = np.flatnonzero((code >= 0) & (code < size)), own.shape[1]
            where = known.repeat(q), (code[known, None] * q + np.arange(q)).ravel()
            parts.append(sparse.csr_array((own[known].ravel(), where), (len(own), size * q)))
        return sparse.hstack(parts, format="csr")

    def _modes(self, x: Array) -> Array:
        """All effects in one vector, on the internal scale."""
        assert self.likelihood.effects is not None
        pairs = zip(self.terms, self.likelihood.effects(x, False), strict=False)
        return np.concatenate([np.linalg.solve(t.transform, m.T).T.ravel() for t, (m, _) in pairs])

    def gradient(self) -> Array:
        """How the modes move the rows when the parameters move."""
        return np.asarray(self.matrix @ _differences(self._modes, self.likelihood.x))

    def variance(self) -> Array:
        """Given the parameters. An unseen group's effects keep their whole variance."""
        factors = [term.cholesky.matrix(self.likelihood.x) for term in self.terms]
        loadings = [own @ factor for own, factor in zip(self.columns, factors, strict=True)]
        total = np.zeros(len(loadings[0]))
        for own, code, size in zip(loadings, self.codes, self.sizes, strict=True):
            total += (own**2).sum(axis=1) * (code >= size)
        if len(factors) == 1 and len(factors[0]) == 1:
            variances = (
                self.likelihood.fitted.modes()[0][1][:, 0] / self.terms[0].transform[0, 0] ** 2
            )
            return np.asarray(total + self.matrix.power(2) @ variances)
        return total + self._correlated(factors, self._matrix(loadings, self.codes))

    def _correlated(self, factors: list[Array], wanted: Any) -> Array:
        """a' inv(I + A' W A) a for each row a, where A holds the fitted rows' loadings."""
        from scipy.sparse.linalg import splu

        main, x, codes = self.main, self.likelihood.x, [term.codes for term in self.terms]
        random = self._matrix([term.columns for term in self.terms], codes) @ self._modes(x)
        eta = main.predictors[0].fitted.eta(x) + random
        assert isinstance(main.family, UnivariateFamily)
        weights = -main.family.kernel(main.data, eta, main.phi(x), 2).eta[2] * np.ones(len(eta))
        fitted = self._matrix(
            [t.columns @ r for t, r in zip(self.terms, factors, strict=True)], codes
        )
        size = fitted.shape[1]
        hessian = fitted.T @ fitted.multiply(weights[:, None]) + sparse.identity(size)
        factor = splu(sparse.csc_matrix(hessian), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        # One solve for each effect that is met, however many rows meet it.
        met, total = np.unique(wanted.indices), np.zeros(wanted.shape[0])
        by_effect = wanted.tocsc()
        for some in np.array_split(met, 1 + len(met) * size // _CELLS):
            units = np.zeros((size, len(some)))
            units[some, np.arange(len(some))] = 1
            inverse, entries = factor.solve(units), by_effect[:, some].tocoo()
            others = wanted[entries.row].tocoo()
            row, column = entries.row[others.row], entries.col[others.row]
            products = entries.data[others.row] * others.data * inverse[others.col, column]
            total += np.bincount(row, products, len(total))
        return total


def _check_groups(likelihood: Likelihood) -> None:
    chain = likelihood.chain
    if chain.is_joint and sum(term.cholesky.q for term in chain.main.random) > 1:
        raise SmfiError(
            "get_prediction cannot give the joint error of several random effects in a fit that "
            "also models covariates, auxiliaries or missingness. Use effects='typical' or "
            "effects='average'."
        )


def _noise(likelihood: Likelihood, table: Table, var_weights: Any) -> Array | str:
    """The residual variance of each row, or why there is no prediction interval."""
    chain, main = likelihood.chain, likelihood.chain.main
    if not main.family.is_linear:
        if var_weights is not None:
            raise SmfiError("var_weights is for prediction intervals, which this fit lacks.")
        return (
            "Prediction intervals need a Gaussian response with the identity link and no "
            "censoring. Use conf_int() for the mean, or simulate() for new responses."
        )
    weights = read_weights("var_weights", var_weights, table)
    if weights is None and chain.spec.var_weights is not None:
        if table is not chain.table:
            return (
                "This fit has var_weights, so a prediction interval needs the new rows' too. "
                "Pass var_weights to get_prediction."
            )
        weights = chain.spec.var_weights
    sigma = main.family.residual_sd(main.phi(likelihood.x))
    return sigma**2 / (np.ones(len(table)) if weights is None else weights)


def _quietly(fitted: FittedModel, table: Table, kind: str, scale: str) -> Array:
    """A further prediction, without the warnings that the first has given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmfiWarning)
        return np.asarray(prediction.predict(fitted, table, kind, scale)[0])


def _integrated(
    likelihood: Likelihood, table: Table, kind: str, scale: str, incomplete: Array
) -> Values:
    """The linear predictors that give the rows' means, with missing values integrated over."""
    link = delta.link_for(likelihood.chain.main.family, scale)

    def at(x: Array) -> Array:
        return link.predictor(
            _quietly(replace(likelihood.fitted, x=x), table, kind, scale)[incomplete]
        )

    return Values.of(likelihood, at(likelihood.x), _differences(at, likelihood.x))


def get_prediction(
    likelihood: Likelihood, new: Any, kind: str, scale: str, var_weights: Any
) -> Prediction:
    main = delta.regression_of(likelihood, "get_prediction")
    chain, link = likelihood.chain, delta.link_for(main.family, scale)
    table = chain.table if new is None else Table(new)
    if not len(table):
        raise SmfiError("The new data has no rows. Give at least one.")
    if chain.means:
        raise SmfiError(
            "get_prediction cannot give the error of a group_mean() that has missing values. "
            "Use predict()."
        )
    mean = prediction.predict(likelihood.fitted, table, kind, scale)[0]
    noise = _noise(likelihood, table, var_weights)
    eta, variance = delta.linear_predictor(likelihood, table)
    incomplete = np.isfinite(mean) & ~np.isfinite(eta.value + variance.value)
    df, unknown = eta.degrees(likelihood), 0 * mean
    if kind == "group" and main.random:
        _check_groups(likelihood)
        groups, centre = _Groups(likelihood, table), mean
        if link.name != "identity":
            centre = _quietly(likelihood.fitted, table, kind, "link")
        eta = Values(centre, eta.gradient + groups.gradient(), eta.separated)
        unknown += groups.variance()
    elif kind == "average":
        eta = delta.averaged(link, eta, variance)
        noise = noise if isinstance(noise, str) else noise + variance.value
    if incomplete.any():
        cause = f"A covariate is missing in {table.first(incomplete)}, so the"
        if kind == "group" and chain.has_random:
            unknown[incomplete] = np.nan
            warn(f"{cause} errors and intervals are NaN there. Fill it, or use effects='average'.")
        else:
            own = _integrated(likelihood, table, kind, scale, incomplete)
            eta.value[incomplete], eta.gradient[incomplete] = own.value, own.gradient
            eta.separated[incomplete], df[incomplete] = own.separated, own.degrees(likelihood)
            if not isinstance(noise, str):
                noise = np.where(incomplete, np.nan, noise)
                warn(f"{cause} prediction interval is NaN there. Fill it to get one.")
    error = np.sqrt(eta.errors(likelihood) ** 2 + unknown)
    se_mean = np.where(np.isinf(error), error, np.abs(link.mean(eta.value, 1)[1]) * error)
    spread = _Spread(main.family, scale, eta.value, error, df, noise)
    return Prediction(pd.Series(mean, table.index), pd.Series(se_mean, table.index), spread)
