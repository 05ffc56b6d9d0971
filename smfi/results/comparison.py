"""Comparing fits with one another."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from smfi.errors import SmfiError, check_choice, warn
from smfi.inference.nesting import boundaries_between
from smfi.inference.testing import HypothesisTest, ratio_test
from smfi.joint.latent import Latent
from smfi.joint.sharing import share
from smfi.numerics.arrays import numerical_work
from smfi.results import bootstrap
from smfi.results.bootstrap import N_BOOT
from smfi.results.estimate import Estimate, estimate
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


def _comparable(given: list[Estimate]) -> tuple[list[Estimate], list[str]]:
    """The fits, or their refits under one shared chain, and a note if they are the latter."""
    if any(isinstance(each.joint, Latent) for each in given):
        first = given[0].joint
        if not all(isinstance(first, Latent) and first.has_data_of(each.joint) for each in given):
            raise SmfiError(
                "A LatentModel cannot be compared with a formula's fit, or with one of other data. "
                "Write both as LatentModels of one data frame."
            )
        return given, []
    chains = share([each.chain for each in given])
    if chains[0] is given[0].chain:
        return given, []
    refits = [estimate(c, e.options, False, "observed") for c, e in zip(chains, given, strict=True)]
    others = (s.regression.design.formula.text for s in chains[0].steps if s.role != "response")
    notes = [f"Refitted with the same models for the other variables: {'; '.join(others)}."]
    known = {note.text for each in given for note in each.notes}
    for text in dict.fromkeys(n.text for each in refits for n in each.notes if n.warns):
        if text not in known:
            notes.append(f"In a refit: {text}")
            warn(notes[-1])
    return refits, notes


def criteria_table(labels: Any, values: list[float], sizes: list[int], n: float) -> pd.DataFrame:
    table = pd.DataFrame({"llf": values, "k": sizes, "n": int(n) if n.is_integer() else n}, labels)
    for name in ("aic", "bic"):
        table[name] = criterion(name, table.llf, table.k, n)
    for name in ("aic", "bic"):
        table[f"delta_{name}"] = table[name] - table[name].min()
    return table


def _common_values(estimates: list[Estimate]) -> tuple[list[float], list[str]]:
    """Each fit's llf on the finest nodes or draws among them, and what the reader should know."""
    values, notes = [], []
    for each in estimates:
        objective = each.peak.objective
        if each.accuracy.error > _NEGLIGIBLE:
            for other in estimates:
                objective = objective.matched(other.peak.objective)
        if objective is not each.peak.objective:
            notes = ["Log-likelihoods were recomputed on shared nodes or draws."]
        values.append(each.peak.under(objective).optimum.value)
    rough = [math.isnan(each.accuracy.error) for each in estimates if each.joint.groups]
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
def lrt(
    a: Results,
    b: Results,
    method: str = "chi2",
    *,
    n_boot: int = N_BOOT,
    seed: int = 0,
    n_jobs: int | None = None,
) -> HypothesisTest:
    """The likelihood-ratio test between two nested fits, given in either order.

    Parameters
    ----------
    a, b : Results
        Fits of the same response on the same rows. Their ML likelihoods are used, even if they
        report REML estimates. If they model different covariates, both are refitted under one
        shared model for those.
    method : {"chi2", "bootstrap"}
        What the statistic is referred to: its large-sample distribution, or its values in data
        simulated from the smaller model.
    n_boot, seed, n_jobs : int, optional
        For the bootstrap: the data sets to simulate, their seed, and the workers.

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
    check_choice("method", method, ("chi2", "bootstrap"))
    estimates, notes = _comparable(_estimates((a, b)))
    small, large = sorted(estimates, key=lambda each: each.joint.size)
    boundaries = 0
    if not isinstance(small.joint, Latent):
        boundaries = boundaries_between(small.chain, large.chain)
    elif small.joint.size == large.joint.size:
        raise SmfiError("Both have equally many parameters. Rank them with smfi.compare instead.")
    else:
        notes.append("That the models are nested, and not at a boundary, cannot be checked.")
    (low, high), remarks = _common_values([small, large])
    notes += remarks
    errors = [each.accuracy.error for each in (small, large) if each.accuracy.error > 0]
    if high < low - 1e-5 - 3 * sum(errors):
        notes.append(
            f"The larger model's log-likelihood is lower by {low - high:.3g}, so it is not at its "
            "maximum, or its integral is too rough. The statistic is set to 0; refit that model."
        )
        warn(notes[-1])
    formulas = (each.joint.text for each in (small, large))
    title = "Likelihood-ratio test of {} against {}".format(*formulas)
    df = large.joint.size - small.joint.size
    statistic = max(2 * (high - low), 0.0)
    if method == "bootstrap":
        pvalue, reference, remarks = bootstrap.ratio_pvalue(
            small, large, statistic, n_boot, seed, n_jobs
        )
        return HypothesisTest(title, statistic, df, pvalue, reference, (*notes, *remarks))
    return ratio_test(title, statistic, df, min(boundaries, df), notes)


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
        `delta_aic` and `delta_bic` from the best, and `method`. Fits that model different
        covariates are refitted under one shared model, and a column `refitted` says so.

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
    labels = list(fits) if isinstance(fits, Mapping) else [each.joint.text for each in estimates]
    if len(set(labels)) < len(labels):
        labels = [f"{k}: {label}" for k, label in enumerate(labels)]
    estimates, notes = _comparable(estimates)
    values, remarks = _common_values(estimates)
    table = criteria_table(
        labels, values, [e.joint.size for e in estimates], estimates[0].joint.nobs
    )
    table["method"] = [each.peak.objective.method for each in estimates]
    if notes:
        table["refitted"] = True
    table.attrs["notes"] = notes + remarks
    return table
