"""Survival curves, with intervals that are symmetric in the log of the cumulative hazard."""

from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.analysis.margins import delta
from smfi.analysis.margins.predicted import predicted
from smfi.analysis.missing.fractional import row_names
from smfi.analysis.targets import Target
from smfi.data.table import Table
from smfi.errors import SmfiError, check_alpha, warn
from smfi.families.base import Censorable, Phi, Quantity
from smfi.families.kernel import Derivatives
from smfi.families.links import Link, safe_exp
from smfi.fitting.likelihood import Likelihood
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array

_CELLS = 20_000_000  # rows times times times parameters


class _LogLog(Link):
    """The complementary log-log of the chance of failure."""

    name = "loglog"

    def predictor(self, mean: Array) -> Array:
        return np.log(-np.log(mean))

    def log_mean(self, eta: Array, order: int) -> Derivatives:
        return [-safe_exp(eta)] * (order + 1)


def survival_regression(likelihood: Likelihood, member: str) -> Regression:
    """The response's regression, if it has survival curves."""
    main = delta.regression_of(likelihood, member)
    if not isinstance(main.family.plain, Censorable):
        raise SmfiError(
            f"{member} is for a family that can be censored, such as 'weibull' or "
            f"'proportional_hazards', not {main.family}. Use predict() or simulate()."
        )
    if likelihood.chain.spec.var_weights is not None:
        raise SmfiError(
            f"{member} cannot be combined with var_weights, since a curve depends on its row's "
            "weight. Model the spread with dispersion= instead."
        )
    return main


def follow_up(main: Regression) -> tuple[float, float]:
    """The first and the last time of which the data speak."""
    times = np.r_[main.data.y, np.ravel(main.data.end)]
    lower = main.family.support.lower
    return lower if np.isfinite(lower) else times.min(), times[np.isfinite(times)].max()


def _read_times(given: Any, main: Regression) -> Array:
    try:
        times = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise SmfiError("times must be one or more finite numbers, such as [30, 90, 365].")
    if times.min() < main.family.support.lower:
        raise SmfiError(f"times holds {times.min():g}, but a time cannot be negative.")
    if main.family.is_survival_only and times.max() > (last := follow_up(main)[1]):
        warn(
            f"The data end at time {last:g}, so the curves past it only extend the baseline as a "
            "Weibull hazard. Ask for earlier times."
        )
    return times


def survival_curves(
    likelihood: Likelihood, given: Any, new: Any, kind: str, alpha: float
) -> pd.DataFrame:
    main = survival_regression(likelihood, "predict_survival")
    check_alpha(alpha)
    family, times = main.family.plain, _read_times(given, main)
    assert isinstance(family, Censorable)
    table = likelihood.chain.table if new is None else Table(new)
    cells = len(table) * len(times) * len(likelihood.x)
    limits.enforce(cells, _CELLS, "The curves need {} cells", "Give fewer rows or times.")

    def survival(eta: Array, phi: Phi) -> Array:
        return np.exp(family.log_survival(phi[-1], eta, np.ones(1), phi[:-1]) + 0 * eta)

    rows, at = np.arange(len(table)).repeat(len(times)), np.tile(times, len(table))
    target = Target(main, Quantity(_LogLog(), survival), times=at)
    found = predicted(likelihood, table.take(rows), kind, target, None)
    value, error = found.predicted_mean.to_numpy(), found.se_mean.to_numpy()
    lower, upper = found.conf_int(alpha=alpha).to_numpy().T
    is_start = (at <= family.support.lower) & np.isfinite(value)
    figures = {"survival": np.minimum(value, 1), "std_error": error, "lower": lower, "upper": upper}
    frame = pd.DataFrame({"row": row_names(table.index, rows), "time": at, **figures})
    frame.loc[is_start, list(figures)] = 1.0, 0.0, 1.0, 1.0
    frame["upper"] = np.maximum(frame.upper, frame.survival)  # a value that rounds to one
    return frame
