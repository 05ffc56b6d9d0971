"""What a summary says."""

import math
from collections.abc import Mapping

import pandas as pd

from smfi.joint.chain import Chain
from smfi.report.table import Summary, Table, number
from smfi.results.estimate import Estimate

_METHODS = {
    "closed_form": "closed form",
    "laplace": "Laplace approximation",
    "quadrature": "adaptive quadrature",
    "importance": "importance sampling",
    "monte_carlo": "Monte Carlo likelihood",
}


def _method(estimate: Estimate) -> str:
    parts = _METHODS[estimate.peak.objective.method], estimate.accuracy.description
    return f"{'REML' if estimate.reml else 'ML'}, " + ", ".join(filter(None, parts))


def _numerical_error(estimate: Estimate, tidy: pd.DataFrame) -> str:
    accuracy = estimate.accuracy
    if math.isnan(accuracy.error):
        return "unknown; the approximation may bias variances"
    if estimate.peak.objective.method in ("importance", "monte_carlo"):
        worst = (tidy.mc_error / tidy.std_error).max()
        share = "" if math.isnan(worst) else f", up to {worst:.1%} of a std err"
        return f"Monte Carlo, {accuracy.error:.2g} in log-likelihood{share}"
    if estimate.peak.objective.method == "quadrature":
        return f"about {max(accuracy.error, 1e-12):.1g} in log-likelihood"
    return "none (exact)"


def pvalue_text(value: float) -> str:
    return "." if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def short(value: float, digits: int) -> str:
    return (
        "." if math.isnan(value) else f"{value:.{digits}f}" if abs(value) < 1e5 else f"{value:.1e}"
    )


def _tables(estimate: Estimate, tidy: pd.DataFrame, alpha: float) -> list[Table]:
    response, ends = estimate.response, [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    letter = "t" if response and response.family.name == "gaussian" else "z"
    with_df = letter == "t" and bool(response and response.random)
    with_fmi, with_mc = "fmi" in tidy and not with_df, "sampling_error" in tidy
    kinds: dict[str, list[list[str]]] = {"coef": [], "variance": [], "other": []}
    for name, row in zip(tidy.index, tidy.itertuples(), strict=True):
        first = [
            name,
            number(row.estimate),
            number(row.std_error),
            *[number(row.mc_error)] * with_mc,
        ]
        last = [number(row.lower), number(row.upper), *([short(row.fmi, 2)] if with_fmi else [])]
        kind = estimate.joint.space[name].kind if response else "variance"
        test = [*[short(row.df, 1)] * with_df, short(row.statistic, 3), pvalue_text(row.pvalue)]
        kinds.get(kind, kinds["variance"]).append([*first, *test * (kind == "coef"), *last])
    errors, ends = ["std err", *["MC part"] * with_mc], ends + ["fmi"] * with_fmi
    tables = [
        Table(
            ["", "coef", *errors, *["df"] * with_df, letter, f"P>|{letter}|", *ends], kinds["coef"]
        ),
        Table(
            ["Variance components" if response else "", "estimate", *errors, *ends],
            kinds["variance"],
        ),
        Table(["Missingness", "estimate", *errors, *ends], kinds["other"]),
    ]
    return [table for table in tables if table.rows]


def interval_notes(tidy: pd.DataFrame) -> list[str]:
    notes = []
    for status, meaning in (("boundary", "reach the boundary"), ("infinite", "are one-sided")):
        names = tidy.index[(tidy.lower_status == status) | (tidy.upper_status == status)]
        if len(names):
            notes.append(f"Profile intervals that {meaning}: {', '.join(names)}.")
    return notes + tidy.attrs["notes"]


def summarize(
    estimate: Estimate, tidy: pd.DataFrame, criteria: Mapping[str, float], ci: str, alpha: float
) -> Summary:
    joint = estimate.joint
    title, facts = joint.describe()
    if joint.groups:
        facts.append(("Groups", ", ".join(f"{name} ({n:,})" for name, n in joint.groups.items())))
    facts += [("Method", _method(estimate)), ("Numerical error", _numerical_error(estimate, tidy))]
    figures = [
        ("Log-likelihood", f"{estimate.peak.optimum.value:.3f}"),
        ("Converged", "yes" if estimate.converged else "NO"),
        ("AIC", f"{criteria['aic']:.3f}"),
        ("Covariance", estimate.cov_type),
        ("BIC", f"{criteria['bic']:.3f}"),
        ("Intervals", {"wald": "Wald", "profile": "profile likelihood"}.get(ci, ci)),
        ("k, n for BIC", f"{joint.size}, {joint.nobs:.10g}"),
    ]
    notes = [note.text for note in estimate.notes]
    if estimate.reml:
        tests = " t tests use Satterthwaite's degrees of freedom." if joint.groups else ""
        shown = ", BIC and profile intervals" if ci == "profile" else " and BIC"
        notes.append(f"The log-likelihood, AIC{shown} come from the ML fit.{tests}")
    if (
        isinstance(joint, Chain)
        and joint.gaps_at_random
        and not any("missing at random" in note for note in notes)
    ):
        notes.append("Gaps are integrated over, assuming that they are missing at random.")
    if "fmi" in tidy:
        notes.append(
            "fmi is the fraction of missing information: the share of variance due to gaps."
        )
    notes += interval_notes(tidy) if ci == "profile" else tidy.attrs["notes"]
    return Summary(title, facts, figures, _tables(estimate, tidy, alpha), notes)
