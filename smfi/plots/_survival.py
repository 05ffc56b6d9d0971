"""Survival curves."""

from typing import Any

import numpy as np

from smfi.analysis.margins.covariates import value_text
from smfi.analysis.margins.survival import follow_up, survival_regression
from smfi.api.results.likelihood import Results
from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.plots._canvas import axes, check_axes, level, plotted_likelihood, text

_MOST_CURVES = 10  # matplotlib's colours
_TIMES = 101


def _labels(table: Table, used: list[str]) -> list[str]:
    """Each row's values of the model's columns that differ between the rows."""
    columns = {name: table.column(name) for name in used if name in table.names}
    varying = {name: each for name, each in columns.items() if each.nunique(dropna=False) > 1}
    return [
        ", ".join(f"{name} = {value_text(each.iloc[k])}" for name, each in varying.items())
        for k in range(len(table))
    ]


def survival(
    fit: Results,
    new: Any = None,
    *,
    times: Any = None,
    effects: str = "average",
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """The survival curve of each of some rows, with pointwise intervals.

    Parameters
    ----------
    fit : Results
    new : data frame, optional
        Up to ten rows. It may be left out if the model has no covariates.
    times : list of float, optional
        By default they span the data.
    effects : {"average", "typical", "group"}
        As in `Results.predict_survival`.
    alpha : float
        One less the level of the intervals.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import smfi
    >>> fit = smfi.glm("Ozone ~ Temp", smfi.datasets.load("airquality"), "weibull").fit()
    >>> ax = smfi.plots.survival(fit, {"Temp": [65, 85]})
    """
    check_axes(ax)
    main = survival_regression(plotted_likelihood(fit, "survival"), "plots.survival")
    formula = main.design.formula
    if new is None and not (formula.covariates or formula.offsets):
        new = {"row": [0]}
    if new is None or len(table := Table(new)) > _MOST_CURVES:
        raise SmfiError(
            f"plots.survival draws a curve for each row of new. Give up to {_MOST_CURVES} rows, "
            "such as {'age': [50, 70]}."
        )
    times = np.linspace(*follow_up(main), _TIMES) if times is None else times
    curves = fit.predict_survival(times, new, effects, alpha=alpha)
    labels = _labels(table, [*formula.covariates, *formula.given, *formula.groups])
    ax = axes(ax)
    for label, rows in zip(labels, np.split(np.arange(len(curves)), len(table)), strict=True):
        own = curves.iloc[rows].sort_values("time")
        color = ax.plot(own.time, own.survival, label=text(label))[0].get_color()
        ax.fill_between(own.time, own.lower, own.upper, color=color, alpha=0.2, lw=0)
    if any(labels):
        ax.legend()
    name = "Time" if formula.interval_ends else text(formula.response[0].name)
    ax.set(xlabel=name, ylabel=f"Survival, with pointwise {level(alpha)} interval", ylim=(0, 1.02))
    return ax
