"""Predicted means with confidence intervals, and intervals for new observations."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from smfi.analysis import groups, prediction
from smfi.analysis.margins import delta
from smfi.analysis.margins.delta import Values
from smfi.analysis.margins.linearised import Linearised
from smfi.data.table import Table
from smfi.errors import SmfiError, check_alpha, warn
from smfi.families.base import Family
from smfi.fitting.likelihood import Likelihood
from smfi.inference.wald import critical_value
from smfi.model.sample import read_weights
from smfi.numerics.arrays import Array, numerical_work
from smfi.numerics.lazy import Lazy

_HALVINGS = 24  # of the range of a mixture's quantile, which leaves less than its Monte Carlo error


@dataclass(frozen=True)
class _Spread:
    """What the intervals need, on the scale of the linear predictor. Arrays are (rows,)."""

    family: Family
    scale: str
    eta: Array
    error: Array
    df: Array
    noise: Array | str  # a new observation's variance in every component, or why there is none
    components: Lazy[Array]  # of the new observations, as from `Linearised.components`

    def observation_ends(self, alpha: float) -> Array:
        """(rows, 2): quantiles of the mixtures, widened as t's are over the normal's."""
        if isinstance(self.noise, str):
            raise SmfiError(self.noise)
        labels, weights, centres, variances = self.components()
        row, count, z = labels.astype(int), len(self.eta), -ndtri(alpha / 2)
        sds, ends = np.sqrt(self.noise[row] + variances), np.empty((count, 2))
        mixed = np.flatnonzero(np.bincount(row)[row] > 1)
        for k, sign in enumerate((-1, 1)):
            own = sign * (centres - self.eta[row])
            low, high = np.full(count, np.nan), np.full(count, np.nan)
            np.fmin.at(low, row, own + z * sds)
            np.fmax.at(high, row, own + z * sds)
            for _ in range(_HALVINGS if len(mixed) else 0):
                middle = (low + high) / 2
                tails = weights[mixed] * ndtr((own[mixed] - middle[row[mixed]]) / sds[mixed])
                is_short = np.bincount(row[mixed], tails, count) > alpha / 2
                low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
            ends[:, k] = self.eta + sign * high * critical_value(self.df, alpha) / z
        return ends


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
        own = self._spread
        if obs:
            ends = own.observation_ends(alpha)
        else:
            margin = critical_value(own.df, alpha) * own.error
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


def _components(parts: list[Linearised]) -> Array:
    return np.hstack([each.components() for each in parts])


def _pooled(likelihood: Likelihood, parts: list[Linearised]) -> tuple[Values, Array, Array]:
    """Over each row's scenarios: its predictor, degrees of freedom, and variance given x."""
    plain, link = parts[0], parts[0].link
    eta, df, variance = plain.total, plain.eta.degrees(likelihood), plain.variance.copy()
    for part in parts[1:]:
        assert part.posterior is not None
        rows, which = np.unique(part.scenarios.rows, return_inverse=True)
        averaging = part.scenarios.averaging(len(df))[rows]
        means, rates = part.total.through(link), link.mean(part.eta.value, 1)[1]
        value = link.predictor(mean := averaging @ means.value)
        rate = link.mean(value, 1)[1] * np.ones(len(rows))
        deviations = means.value + rates * part.shift - mean[which]
        by_shares = deviations[:, None] * part.posterior.scores[part.scenarios.copies]
        eta.value[rows] = value
        eta.gradient[rows] = averaging @ (means.gradient + by_shares) / rate[:, None]
        eta.separated[rows] = averaging @ means.separated > 0
        variance[rows] = averaging @ (rates**2 * part.variance + deviations**2) / rate**2
        direct = averaging @ part.eta.gradient
        df[rows] = replace(eta.take(rows), gradient=direct).degrees(likelihood)
    return eta, df, variance


def get_prediction(
    likelihood: Likelihood, new: Any, kind: str, scale: str, var_weights: Any
) -> Prediction:
    main = delta.regression_of(likelihood, "get_prediction")
    chain, link = likelihood.chain, delta.link_for(main.family, scale)
    table = chain.table if new is None else Table(new)
    if not len(table):
        raise SmfiError("The new data has no rows. Give at least one.")
    fitted = likelihood.fitted
    mean = prediction.predict(fitted, table, kind, scale)[0]
    noise = _noise(likelihood, table, var_weights)
    scenarios = groups.scenarios(fitted, groups.with_group_values(chain, table), kind)
    parts = [Linearised(likelihood, each, kind, scale) for each in scenarios]
    eta, df, variance = _pooled(likelihood, parts)
    eta.value[np.isnan(mean)] = np.nan
    from_x = eta.errors(likelihood) ** 2
    if (unknown := parts[0].has_unknown_mean & np.isfinite(mean)).any():
        from_x[unknown] = np.nan
        warn(
            f"The errors and intervals for {table.first(unknown)} are NaN: its group is new, and "
            "misses values that enter group_mean(). Fill them in."
        )
    error, noise = np.sqrt(from_x + variance), noise if isinstance(noise, str) else noise + from_x
    se_mean = np.where(np.isinf(error), error, np.abs(link.mean(eta.value, 1)[1]) * error)
    spread = _Spread(main.family, scale, eta.value, error, df, noise, Lazy(_components, parts))
    return Prediction(pd.Series(mean, table.index), pd.Series(se_mean, table.index), spread)
