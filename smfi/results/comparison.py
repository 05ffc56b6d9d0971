"""Comparing fits with one another."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from smfi.errors import SmfiError, warn
from smfi.inference.nesting import boundaries_between, matching_rows
from smfi.inference.testing import HypothesisTest, ratio_test
from smfi.numerics.arrays import numerical_work
from smfi.results.estimate import Estimate
from smfi.results.results import Results
from smfi.results.tables import criterion

_NEGLIGIBLE = 0.002  # errors in llf under this are not worth a refit


def _estimates(fits: Iterable[Any]) -> list[Estimate]:
    estimates = []
    for fit in fits:
        if not isinstance(fit, Results):
            raise SmfiError(
                f"Only fits can be compared, not {type(fit).__name__}. Call fit() first."
            )
        estimates.append(fit._estimate)
    return estimates


def _common_values(estimates: list[Estimate]) -> tuple[list[float], list[str]]:
    """Each fit's llf on the finest nodes or draws among them, and what the reader should know."""
    values, notes = [], []
    for estimate in estimates:
        objective = estimate.peak.objective
        if estimate.accuracy.error > _NEGLIGIBLE:
            for other in estimates:
                objective = objective.matched(other.peak.objective)
        if objective is not estimate.peak.objective:
            notes = ["Log-likelihoods were recomputed on shared nodes or draws."]
        values.append(estimate.peak.under(objective).optimum.value)
    rough = [math.isnan(each.accuracy.error) for each in estimates if each.regression.random]
    problems = {
        "Some of these fits use the Laplace approximation and some are exact, so its error enters "
        "the comparison. Fit all with one method.": any(rough) and not all(rough),
        "A fit did not converge, so its log-likelihood is too low for a fair comparison. Raise "
        "maxiter, or simplify it.": not all(each.converged for each in estimates),
    }
    for text, present in problems.items():
        if present:
            warn(text)
            notes.append(text)
    return values, notes


@numerical_work()
def lrt(a: Results, b: Results) -> HypothesisTest:
    """The likelihood-ratio test between two nested fits, given in either order.

    Parameters
    ----------
    a, b : Results
        Fits of the same response on the same rows. Their ML likelihoods are used, even if they
        report REML estimates.

    Returns
    -------
    HypothesisTest
        With `statistic`, `df` and `pvalue`. Variances that the smaller model sets to zero are
        referred to the chi-square mixture.

    Examples
    --------
    >>> import smfi
    >>> sleep = smfi.datasets.load("sleepstudy")
    >>> small = smfi.lm("Reaction ~ 1 + (1|Subject)", sleep).fit()
    >>> large = smfi.lm("Reaction ~ Days + (1|Subject)", sleep).fit()
    >>> round(smfi.lrt(small, large).statistic, 2)
    116.46
    """
    small, large = sorted(_estimates((a, b)), key=lambda each: each.regression.size)
    boundaries = boundaries_between(small.regression, large.regression)
    (low, high), notes = _common_values([small, large])
    errors = [each.accuracy.error for each in (small, large) if each.accuracy.error > 0]
    if high < low - 1e-5 - 3 * sum(errors):
        notes.append(
            f"The larger model's log-likelihood is lower by {low - high:.3g}, so it is not at its "
            "maximum, or its integral is too rough. The statistic is set to 0; refit that model."
        )
        warn(notes[-1])
    formulas = (each.regression.design.formula.text for each in (small, large))
    title = "Likelihood-ratio test of {} against {}".format(*formulas)
    df = large.regression.size - small.regression.size
    return ratio_test(title, max(2 * (high - low), 0.0), df, min(boundaries, df), notes)


@numerical_work()
def compare(fits: Mapping[str, Results] | Iterable[Results]) -> pd.DataFrame:
    """Information criteria for fits of the same observations, nested or not.

    Parameters
    ----------
    fits : dict or list of Results
        A dict's keys label the rows. A list is labelled by its formulas.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given: `llf`, `k`, `n`, `aic`, `bic`, the distances
        `delta_aic` and `delta_bic` from the best, and `method`.

    Examples
    --------
    >>> import smfi
    >>> sleep = smfi.datasets.load("sleepstudy")
    >>> fits = {term: smfi.lm(f"Reaction ~ Days + ({term}|Subject)", sleep).fit()
    ...         for term in ("1", "Days")}
    >>> smfi.compare(fits).bic.round(1).to_dict()
    {'1': 1814.9, 'Days': 1783.1}
    """
    if not isinstance(fits, Iterable):
        raise SmfiError("compare takes a list or a dict of fits, such as compare([a, b]).")
    estimates = _estimates(fits.values() if isinstance(fits, Mapping) else fits)
    if not estimates:
        raise SmfiError("compare needs at least one fit.")
    regressions = [each.regression for each in estimates]
    for other in regressions[1:]:
        matching_rows(regressions[0], other)
    labels = (
        list(fits) if isinstance(fits, Mapping) else [r.design.formula.text for r in regressions]
    )
    if len(set(labels)) < len(labels):
        labels = [f"{k}: {label}" for k, label in enumerate(labels)]
    values, notes = _common_values(estimates)
    n = regressions[0].sample.nobs
    table = pd.DataFrame({"llf": values, "k": [r.size for r in regressions], "n": n}, labels)
    for name in ("aic", "bic"):
        table[name] = criterion(name, table.llf, table.k, n)
    for name in ("aic", "bic"):
        table[f"delta_{name}"] = table[name] - table[name].min()
    table["method"] = [each.peak.objective.method for each in estimates]
    table.attrs["notes"] = notes
    return table
