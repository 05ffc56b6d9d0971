"""Predicted means with confidence intervals, and intervals for new observations."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smfi.analysis import groups, prediction
from smfi.analysis.margins import delta
from smfi.analysis.margins.delta import Values
from smfi.analysis.margins.linearised import Linearised
from smfi.analysis.targets import Target, targets_of, to_link
from smfi.data.table import Table
from smfi.errors import SmfiError, check_alpha, warn
from smfi.fitting.likelihood import Likelihood
from smfi.inference.wald import critical_value
from smfi.model.sample import read_weights
from smfi.numerics.arrays import Array, numerical_work
from smfi.numerics.lazy import Lazy
from smfi.numerics.mixtures import upper_quantiles
from smfi.spelling import Public


@dataclass(frozen=True)
class _Spread:
    """What the intervals need, on the scale of the target's link. Arrays are (rows,)."""

    target: Target
    eta: Array
    error: Array
    df: Array
    from_x: Array  # the variance that is due to the parameters
    precisions: Array | str  # of the new observations, or why they have no intervals
    components: Lazy[Array]  # of the new observations, as from `Linearised.components`

    def observation_ends(self, alpha: float) -> Array:
        """(rows, 2): quantiles of the mixtures, widened as t's are over the normal's."""
        if isinstance(self.precisions, str):
            raise SmfiError(self.precisions)
        labels, weights, centres, variances, sigmas = self.components()
        row, count, z = labels.astype(int), len(self.eta), -ndtri(alpha / 2)
        noise = sigmas**2 / self.precisions[row] + self.from_x[row]
        sds, ends = np.sqrt(noise + variances), np.empty((count, 2))
        for k, sign in enumerate((-1, 1)):
            own = sign * (centres - self.eta[row])
            high = upper_quantiles(row, weights, own, sds, alpha / 2, count)
            ends[:, k] = self.eta + sign * high * critical_value(self.df, alpha) / z
        return ends


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Public):
    """The answer of `Results.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        What `predict` gives, and its standard error. For the levels of an ordinal response they
        are indexed by the row and then the `level`.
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
            ends = delta.mean_ends(own.target, own.eta, margin)
        return pd.DataFrame(ends, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`.

        Where there are prediction intervals, also `obs_ci_lower` and `obs_ci_upper`.
        """
        frame = self.predicted_mean.to_frame("mean").assign(mean_se=self.se_mean.to_numpy())
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha).to_numpy()
        if not isinstance(self._spread.precisions, str):
            ends = self.conf_int(obs=True, alpha=alpha)
            frame[["obs_ci_lower", "obs_ci_upper"]] = ends.to_numpy()
        return frame


def _precisions(
    likelihood: Likelihood, table: Table, target: Target, var_weights: Any
) -> Array | str:
    """That of each row's new observation, or why there is no prediction interval."""
    chain, main = likelihood.chain, likelihood.chain.main
    if not (main.family.is_linear and target.is_inverse_link):
        if var_weights is not None:
            raise SmfiError("var_weights is for prediction intervals, which this fit lacks.")
        return (
            "Prediction intervals need the mean of a Gaussian response with the identity link "
            "and no censoring. Use conf_int() for the mean, or simulate() for new responses."
        )
    weights = read_weights("var_weights", var_weights, table)
    if weights is None and chain.spec.var_weights is not None:
        if table is not chain.table:
            return (
                "This fit has var_weights, so a prediction interval needs the new rows' too. "
                "Pass var_weights to get_prediction."
            )
        weights = chain.spec.var_weights
    return np.ones(len(table)) if weights is None else weights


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
        value = to_link(link, mean := averaging @ means.value)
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


def predicted(
    likelihood: Likelihood, table: Table, kind: str, target: Target, var_weights: Any
) -> Prediction:
    chain, link = likelihood.chain, target.link
    if not len(table):
        raise SmfiError("The new data has no rows. Give at least one.")
    fitted = likelihood.fitted
    mean = prediction.predict(fitted, table, kind, [target])[0]
    precisions = _precisions(likelihood, table, target, var_weights)
    scenarios = groups.scenarios(fitted, groups.with_group_values(chain, table), kind)
    parts = [Linearised(likelihood, each, kind, target) for each in scenarios]
    eta, df, variance = _pooled(likelihood, parts)
    eta.value[np.isnan(mean)] = np.nan
    from_x = eta.errors(likelihood) ** 2
    if (unknown := parts[0].has_unknown_mean & np.isfinite(mean)).any():
        from_x[unknown] = np.nan
        warn(
            f"The errors and intervals for {table.first(unknown)} are NaN: its group is new, and "
            "misses values that enter group_mean(). Fill them in."
        )
    error = np.sqrt(from_x + variance)
    se_mean = np.where(np.isinf(error), error, np.abs(link.mean(eta.value, 1)[1]) * error)
    components = Lazy(_components, [] if isinstance(precisions, str) else parts)
    bare = replace(target, quantity=replace(target.quantity, function=None))  # which pickles
    spread = _Spread(bare, eta.value, error, df, from_x, precisions, components)
    return Prediction(pd.Series(mean, table.index), pd.Series(se_mean, table.index), spread)


def _by_level(parts: list[Prediction], levels: list[Any]) -> Prediction:
    """Each row's levels in turn."""
    rows, spreads = parts[0].predicted_mean.index, [each._spread for each in parts]
    outer = [rows.get_level_values(k).repeat(len(levels)) for k in range(rows.nlevels)]
    index = pd.MultiIndex.from_arrays([*outer, levels * len(rows)], names=[*rows.names, "level"])

    def woven(owners: list[Any], name: str) -> Array:
        return np.column_stack([getattr(each, name) for each in owners]).ravel()

    figures: dict[str, Any] = {k: woven(spreads, k) for k in ("eta", "error", "df", "from_x")}
    mean, error = (pd.Series(woven(parts, name), index) for name in ("predicted_mean", "se_mean"))
    return Prediction(mean, error, replace(spreads[0], **figures))


def get_prediction(
    likelihood: Likelihood, new: Any, kind: str, scale: str, which: Any, var_weights: Any
) -> Prediction:
    targets = targets_of(delta.regression_of(likelihood, "get_prediction"), which, scale)
    table = likelihood.chain.table if new is None else Table(new)
    parts = [predicted(likelihood, table, kind, each, var_weights) for each in targets]
    levels = [each.level for each in targets]
    return parts[0] if levels[0] is None else _by_level(parts, levels)
