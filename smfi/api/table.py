"""`table`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from smfi.analysis.side_by_side import Style, side_by_side
from smfi.api.results.base import BaseResults
from smfi.errors import SmfiError, check_alpha, check_count
from smfi.report.table import Summary


def _named(fits: Any) -> dict[str, BaseResults]:
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
        if len(named) < len(fits):
            raise SmfiError("Two fits have names that print alike. Rename one.")
    else:
        listed = fits if isinstance(fits, Iterable) else [fits]
        named = {f"Model {k}": fit for k, fit in enumerate(listed, 1)}
    if not named:
        raise SmfiError("table needs at least one fit.")
    for fit in named.values():
        if not isinstance(fit, BaseResults):
            raise SmfiError(
                f"table takes a list or a dict of fits, not {type(fit).__name__}. Call fit() first."
            )
    return named


def table(
    fits: BaseResults | Iterable[BaseResults] | Mapping[str, BaseResults],
    *,
    ci: str | None = None,
    alpha: float = 0.05,
    stars: bool = False,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    title: str = "",
) -> Summary:
    """Fits side by side: coefficients, variance components, sizes and information criteria.

    The criteria come from `compare`. Where it refits the models a note says so, and where it
    refuses they are left out.

    Parameters
    ----------
    fits : Results, or list or dict of them
        A dict's keys head the columns.
    ci : {"wald", "profile"}, optional
        Shows intervals in place of standard errors.
    alpha : float
        One less the intervals' confidence level.
    stars : bool
        Marks coefficients whose Wald p-values are under 0.05, 0.01 and 0.001.
    exponentiate : bool
        Shows coefficients as odds, rate or other ratios. It needs the logit, log or cloglog link.
    labels : dict, optional
        New names for rows, such as ``{"sd(Intercept|id)": "SD between patients"}``.
    digits : int
        Decimal places. A value that would round to zero, or a ratio to one, keeps two digits of
        the difference.
    title : str

    Returns
    -------
    Summary
        With `as_text`, `as_html`, `as_latex`, `as_markdown` and `save`.

    Examples
    --------
    >>> import smfi
    >>> sleep = smfi.datasets.load("sleepstudy")
    >>> fits = [smfi.lm(f"Reaction ~ Days + ({term}|Subject)", sleep).fit()
    ...         for term in ("1", "Days")]
    >>> print(smfi.table(fits, digits=1))
    ========================================================================
                                                         Model 1    Model 2
    ------------------------------------------------------------------------
    Intercept                                              251.4      251.4
                                                           (9.7)      (6.8)
    ...
    """
    named = _named(fits)
    check_alpha(alpha)
    check_count("digits", digits, 0, 15)
    for option, value in (("stars", stars), ("exponentiate", exponentiate)):
        if not isinstance(value, bool | np.bool_):
            raise SmfiError(f"{option} must be True or False, not {value!r}.")
    if ci is None and alpha != 0.05:
        raise SmfiError("alpha sets the level of intervals. Give ci as 'wald' or 'profile' too.")
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise SmfiError("labels must be a dict of text, such as {'x': 'Age in years'}.")
    if not isinstance(title, str):
        raise SmfiError(f"title must be text, not {title!r}.")

    intervals = {name: partial(fit.conf_int, alpha, ci or "wald") for name, fit in named.items()}
    style = Style(ci, alpha, stars, exponentiate, labels, digits, title)
    return side_by_side({name: fit._fit for name, fit in named.items()}, intervals, style)
