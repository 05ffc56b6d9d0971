"""Several fits in one table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smfi.errors import SmfiError, check_alpha, check_count, suggestion, warn
from smfi.report.table import Summary, Table, fixed, ratio
from smfi.results.comparison import compare
from smfi.results.results import Results

_STARS = (0.05, 0.01, 0.001)
_CRITERIA = {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_RATIOS = {
    ("binomial", "logit"): "odds ratios",
    ("multinomial", "logit"): "odds ratios against the reference level",
    ("binomial", "log"): "risk ratios",
    ("binomial", "cloglog"): "hazard ratios",
    ("poisson", "log"): "rate ratios",
    ("negative_binomial", "log"): "rate ratios",
}
_INTEGRALS = {
    "closed_form": "",
    "laplace": " with the Laplace approximation",
    "quadrature": " with adaptive quadrature",
    "importance": " with importance sampling",
    "monte_carlo": " with Monte Carlo integration",
}


@dataclass(frozen=True)
class _Column:
    """What the table shows of one fit."""

    coefficients: dict[str, list[str]]  # the estimate, its stars, and its error or two ends
    others: dict[str, list[str]]
    counts: dict[str, str]
    notes: list[str]


def _named(fits: Any) -> dict[str, Results]:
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
        if not isinstance(fit, Results):
            raise SmfiError(
                f"table takes a list or a dict of fits, not {type(fit).__name__}. Call fit() first."
            )
    return named


def _ratio(name: str, fit: Results) -> str:
    """What the exponential of this fit's coefficients is called."""
    response = fit._estimate.response
    key = None if response is None else (response.family.name, response.family.link.name)
    if key in _RATIOS:
        return _RATIOS[key]
    if key and key[1] == "log":
        return "ratios of means"
    why = f"has the {key[1]} link" if key else "is not a regression"
    raise SmfiError(
        f"{name} {why}, so its exponentiated coefficients are not odds or rate ratios. Leave out "
        "exponentiate, or fit with the logit or log link."
    )


def _description(fit: Results) -> str:
    title, facts = fit._estimate.joint.describe()
    if fit.method in _INTEGRALS:
        how = ("REML" if fit._estimate.reml else "ML") + _INTEGRALS[fit.method]
    else:
        how = f"the method {fit.method!r}"
    parts = [f"{title}, by {how}", *(f"{label}: {text}" for label, text in facts)]
    return ". ".join(parts) + "."


def _column(
    fit: Results, ci: str | None, alpha: float, stars: bool, ratios: bool, digits: int
) -> _Column:
    joint, notes = fit._estimate.joint, list(fit.notes)
    names = list(joint.space.shown)  # not those of the covariates' own models
    values = fit.all_params[names].to_frame("estimate")
    if ci is None:
        values["error"] = fit.all_bse[names]
    else:
        ends = fit.conf_int(alpha, ci, names)
        values["lower"], values["upper"] = ends[0], ends[1]
        notes += ends.attrs.get("notes", [])
    is_coefficient = values.index.isin(fit.params.index)
    if ratios:
        with np.errstate(over="ignore", invalid="ignore"):
            raised = np.exp(values)
            if ci is None:
                raised["error"] = raised.estimate * values.error
        values.loc[is_coefficient] = raised.loc[is_coefficient]
    if fit.cov_type == "sandwich":
        rest = "; profile intervals are model-based" if ci == "profile" else ""
        notes.append(f"Standard errors, Wald intervals and tests are robust (sandwich){rest}.")
    if fit._estimate.reml and ci == "profile":
        notes.append("Estimates are by REML, and profile intervals come from the ML fit.")
    if not fit.converged:
        notes.insert(0, "The fit did NOT converge.")
    pvalues = fit.pvalues.reindex(names) if stars else pd.Series(np.nan, names)
    parts: tuple[dict[str, list[str]], ...] = ({}, {})
    for name, row, first in zip(names, values.to_numpy(), is_coefficient, strict=True):
        style = ratio if ratios and first else fixed
        estimate, spread = (
            style(row[0], digits),
            [(style if ci else fixed)(v, digits) for v in row[1:]],
        )
        marks = "*" * sum(pvalues[name] < level for level in _STARS)
        parts[not first][name] = [estimate, marks, *spread]
    counts = {"Observations": f"{fit.nobs:.10g}"}
    counts |= {f"Groups ({name})": str(n) for name, n in joint.groups.items()}
    return _Column(parts[0], parts[1], counts, notes)


def _own_criteria(fit: Results) -> dict[str, float]:
    found = {}
    for key in _CRITERIA:
        try:
            found[key] = getattr(fit, key)
        except SmfiError:  # this kind of fit has none
            continue
    return found


def _criteria(fits: dict[str, Results]) -> tuple[dict[str, dict[str, float]], bool, list[str]]:
    """Each fit's criteria, if they can stand side by side; whether they are refits'; and notes."""
    own = {name: found for name, fit in fits.items() if (found := _own_criteria(fit))}
    notes = []
    if any(fits[name]._estimate.reml for name in own):
        notes.append("The log-likelihood, AIC and BIC come from ML fits.")
    if noise := max((fits[name].llf_mc_error for name in own if "llf" in own[name]), default=0):
        notes.append(f"Log-likelihoods have Monte Carlo errors of up to {noise:.2g}.")
    if len(own) < 2:
        return own, False, notes
    try:
        shared = compare({name: fits[name] for name in own})
    except SmfiError as error:
        return (
            {},
            False,
            [f"Log-likelihood, AIC and BIC cannot be compared, and are left out. {error}"],
        )
    refitted = "refitted" in shared
    if refitted:
        notes.append(
            "These fits model different variables, so their own log-likelihoods cannot be "
            "compared. The log-likelihood, AIC and BIC shown are those of refits, with "
            f"k = {', '.join(map(str, shared.k))} and n = {shared.n.iloc[0]:.10g}. The estimates "
            "are those of the original fits."
        )
    values = {name: {key: shared.at[name, key] for key in own[name]} for name in own}
    return values, refitted, notes + shared.attrs["notes"]


def _attributed(notes: Mapping[str, list[str]]) -> Iterator[str]:
    """Each note once, with the names of its fits unless it holds for all."""
    for note in dict.fromkeys(note for each in notes.values() for note in each):
        names = [name for name in notes if note in notes[name]]
        yield note if len(names) == len(notes) else f"{', '.join(names)}: {note}"


def _ratio_note(name: str, fit: Results, ci: str | None) -> str:
    given = ", given the random effects" if fit._estimate.joint.groups else ""
    errors = " Their standard errors are by the delta method." if ci is None else ""
    return (
        f"Coefficients are exponentiated to {_ratio(name, fit)}{given}; an intercept gives the "
        f"baseline. Other parameters are not.{errors}"
    )


def _legend(ci: str | None, alpha: float, stars: bool) -> str:
    kind = {"wald": "Wald", "profile": "profile-likelihood"}.get(ci or "", ci)
    spread = "standard errors" if ci is None else f"{100 * (1 - alpha):.10g}% {kind} intervals"
    marks = ", ".join(f"{'*' * k} p < {level}" for k, level in enumerate(_STARS, 1))
    return f"Estimates, with their {spread}." + (f" Wald tests: {marks}." if stars else "")


def _check_labels(labels: Mapping[str, str], columns: list[_Column]) -> None:
    known = [name for c in columns for name in (*c.coefficients, *c.others, *c.counts)]
    for name in labels:
        if name not in known and name not in _CRITERIA.values():
            warn(f"The label for {name!r} matches no row. {suggestion(str(name), known)}")


def _merged(lists: Iterable[Iterable[str]]) -> list[str]:
    """Every name once. A new one goes before those that follow it in its own list."""
    merged: list[str] = []
    for names in lists:
        place = len(merged)
        for name in reversed(list(names)):
            if name in merged:
                place = min(place, merged.index(name))
            else:
                merged.insert(place, name)
    return merged


def _stacked(cells: list[str] | None) -> tuple[str, str]:
    """An estimate, and what is printed beneath it."""
    if cells is None:
        return "", ""
    estimate, marks, *spread = cells
    return estimate + marks, ("({})" if len(spread) == 1 else "[{}]").format(", ".join(spread))


def _layout(
    columns: Mapping[str, _Column],
    foot: list[list[str]],
    labels: Mapping[str, str],
    parts: dict[int, str],
) -> tuple[Table, Table]:
    """The table for reading, and the one for a spreadsheet, which reads (0.5) as -0.5.

    `parts` gives the ending of each fit's headings in the latter, by place among its cells.
    """
    rows, flat, breaks = [], [], []
    for section in (
        [c.coefficients for c in columns.values()],
        [c.others for c in columns.values()],
    ):
        for name in _merged(section):
            label, found = labels.get(name, name), [each.get(name) for each in section]
            upper, lower = zip(*map(_stacked, found), strict=True)
            rows += [[label, *upper], ["", *lower]]
            flat.append([label, *(cells[k] if cells else "" for cells in found for k in parts)])
        breaks.append(len(rows))
    flat += [[label, *(c * (k == 0) for c in cells for k in parts)] for label, *cells in foot]
    headings = [name + ending for name in columns for ending in parts.values()]
    return Table(["", *columns], rows + foot, breaks, True), Table(["term", *headings], flat)


def table(
    fits: Results | Iterable[Results] | Mapping[str, Results],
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

    scales = {n: [_ratio_note(n, fit, ci)] for n, fit in named.items() if exponentiate}
    columns = {n: _column(fit, ci, alpha, stars, exponentiate, digits) for n, fit in named.items()}
    shown = list(columns.values())
    _check_labels(labels, shown)
    foot = [
        [labels.get(name, name), *(each.counts.get(name, "") for each in shown)]
        for name in dict.fromkeys(name for each in shown for name in each.counts)
    ]
    criteria, refitted, remarks = _criteria(named)
    for key, name in _CRITERIA.items():
        values = [criteria.get(each, {}).get(key) for each in named]
        if any(value is not None for value in values):
            cells = ("" if value is None else fixed(value, digits) for value in values)
            foot.append([labels.get(name, name) + " (refitted)" * refitted, *cells])
    parts = {0: ""} | ({1: " stars"} if stars else {})
    parts |= {2: " std err"} if ci is None else {2: " lower", 3: " upper"}
    stacked, flat = _layout(columns, foot, labels, parts)
    notes = [_legend(ci, alpha, stars), *_attributed(scales)]
    if any("." in row[1:] for row in flat.rows):
        notes[0] += " A dot marks a value that cannot be estimated or is undefined."
    notes += [f"{name}: {_description(fit)}" for name, fit in named.items()]
    notes += [*_attributed({name: each.notes for name, each in columns.items()}), *remarks]
    return Summary(title, [], [], [stacked], notes, flat)
