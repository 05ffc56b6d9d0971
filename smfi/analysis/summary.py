"""What a summary says. It reads a `Fit` and the table of its figures, and builds no model."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smfi.analysis.ratios import ratio_note
from smfi.fitting.fit import Fit, LikelihoodFit
from smfi.model.parameters import TESTED
from smfi.report.table import Summary, Table, number

if TYPE_CHECKING:
    from smfi.empirical.fit import EmpiricalFit

_METHODS = {
    "closed_form": "closed form",
    "laplace": "Laplace approximation",
    "quadrature": "adaptive quadrature",
    "importance": "importance sampling",
    "monte_carlo": "Monte Carlo likelihood",
}
STATISTICS = {
    "df_resid": ("Residual df", ".10g"),
    "rsquared": ("R-squared", ".3f"),
    "rsquared_adj": ("Adj. R-squared", ".3f"),
    "fvalue": ("F-statistic", ".4g"),
    "f_pvalue": ("Prob (F)", ".3g"),
    "deviance": ("Deviance", ".6g"),
    "null_deviance": ("Null deviance", ".6g"),
    "pearson_chi2": ("Pearson chi2", ".6g"),
    "prsquared": ("McFadden R2", ".3f"),
    "marginal": ("Marginal R2", ".3f"),
    "conditional": ("Conditional R2", ".3f"),
}


def _pvalue_text(value: float) -> str:
    return "." if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _short(value: float, digits: int) -> str:
    return (
        "." if math.isnan(value) else f"{value:.{digits}f}" if abs(value) < 1e5 else f"{value:.1e}"
    )


def _profile_notes(tidy: pd.DataFrame) -> list[str]:
    notes = []
    for status, meaning in (("boundary", "reach the boundary"), ("infinite", "are one-sided")):
        names = tidy.index[(tidy.lower_status == status) | (tidy.upper_status == status)]
        if len(names):
            notes.append(f"Profile intervals that {meaning}: {', '.join(names)}.")
    return notes + tidy.attrs["notes"]


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _coef(tidy: pd.DataFrame) -> str:
    return "exp(coef)" if "exponentiated" in tidy else "coef"


def _ratio_notes(fit: Fit[Any], tidy: pd.DataFrame) -> list[str]:
    if "exponentiated" not in tidy:
        return []
    return [f"{ratio_note(fit, with_errors=True)} Tests are of the coefficients."]


def _numerical_error(fit: LikelihoodFit, tidy: pd.DataFrame) -> str:
    error = fit.accuracy.error
    if math.isnan(error):
        return "unknown; the approximation may bias variances"
    if fit.method in ("importance", "monte_carlo"):
        worst = (tidy.mc_error / tidy.std_error).max()
        share = "" if math.isnan(worst) else f", up to {worst:.1%} of a std err"
        return f"Monte Carlo, {error:.2g} in log-likelihood{share}"
    if fit.method == "quadrature":
        return f"about {max(error, 1e-12):.1g} in log-likelihood"
    return "none (exact)"


def _method(fit: LikelihoodFit) -> str:
    about, criterion = fit.description, "REML" if fit.reml else "ML"
    is_joint = len(fit.printed) + fit.estimates.kinds.count("baseline") < len(fit.estimates.names)
    is_integral = is_joint or about.is_mixed or about.response is None or fit.accuracy.description
    if is_integral or fit.method != "closed_form":
        return ", ".join(filter(None, [criterion, _METHODS[fit.method], fit.accuracy.description]))
    return "least squares" if fit.reml and not about.is_heteroscedastic else criterion


def _has_own_df(fit: LikelihoodFit) -> bool:
    """Whether the t tests are on other degrees of freedom than the rows less the coefficients."""
    own = fit.df()[[kind == "coef" for kind in fit.estimates.kinds]]
    return bool((np.abs(own - np.round(own)) > 1e-6).any()) or fit.description.is_heteroscedastic


def _shows_fmi(fit: LikelihoodFit, tidy: pd.DataFrame) -> bool:
    """Beside the df of a linear mixed model it crowds the table, unless covariates are imputed."""
    is_crowded = fit.description.has_t_tests and fit.description.is_mixed
    return "fmi" in tidy and (not is_crowded or len(fit.printed) < len(fit.estimates.names))


def _tables(
    fit: Fit[Any], tidy: pd.DataFrame, alpha: float, with_df: Sequence[str], with_fmi: bool
) -> list[Table]:
    """`with_df` has the kinds of coefficient whose degrees of freedom are shown."""
    about, kinds = fit.description, dict(zip(fit.estimates.names, fit.estimates.kinds, strict=True))
    is_regression, letter = about.response is not None, "t" if about.has_t_tests else "z"
    with_mc = "sampling_error" in tidy
    parts: dict[str, list[list[str]]] = {k: [] for k in (*TESTED, "threshold", "variance", "other")}
    for name, row in zip(tidy.index, tidy.itertuples(), strict=True):
        kind = kinds[name] if is_regression and kinds[name] in parts else "variance"
        cells = [name, number(row.estimate), number(row.std_error)]
        cells += [number(row.mc_error)] * with_mc
        if kind in TESTED:
            cells += [_short(row.df, 1)] * (kind in with_df)
            cells += [_short(row.statistic, 3), _pvalue_text(row.pvalue)]
        cells += [number(row.lower), number(row.upper)]
        parts[kind].append([*cells, _short(row.fmi, 2)] if with_fmi else cells)
    errors, ends = ["std err", *["MC part"] * with_mc], _ends(alpha) + ["fmi"] * with_fmi
    tests = [*["df"] * bool(with_df), letter, f"P>|{letter}|"]
    others = tests if "zero_coef" in with_df else ["z", "P>|z|"]
    has_sd = is_regression and any(kinds[name] == "sd" for name in tidy.index)
    heading = "Variance components" if has_sd else about.ancillary_heading
    tables = [
        Table(["", _coef(tidy), *errors, *tests, *ends], parts["coef"]),
        Table(["Zeros", _coef(tidy), *errors, *others, *ends], parts["zero_coef"]),
        Table(["Dispersion", _coef(tidy), *errors, *others, *ends], parts["dispersion_coef"]),
        Table(["Thresholds", "estimate", *errors, *ends], parts["threshold"]),
        Table([heading, "estimate", *errors, *ends], parts["variance"]),
        Table(["Missingness", "estimate", *errors, *ends], parts["other"]),
    ]
    return [table for table in tables if table.rows]


def _notes(fit: LikelihoodFit, tidy: pd.DataFrame, ci: str) -> list[str]:
    about, notes = fit.description, [note.text for note in fit.notes] + _ratio_notes(fit, tidy)
    if fit.reml:
        is_approximate = about.is_mixed or _has_own_df(fit)
        tests = " t tests use Satterthwaite's degrees of freedom." if is_approximate else ""
        if fit.options.ddf == "kenward-roger":
            tests = " Standard errors and degrees of freedom are Kenward and Roger's."
        rest = ", BIC and profile intervals" if ci == "profile" else " and BIC"
        figures = " comes" if fit.is_survey else f", AIC{rest} come"
        notes.append(f"The log-likelihood{figures} from the ML fit.{tests}")
    if about.missing_at_random and all(note.code != "missing_response" for note in fit.notes):
        notes.append("Missing values are integrated over, and are assumed missing at random.")
    if _shows_fmi(fit, tidy):
        notes.append(
            "fmi is the fraction of missing information: the share of an estimate's variance that "
            "is due to missing values."
        )
    return notes + (_profile_notes(tidy) if ci == "profile" else tidy.attrs["notes"])


def likelihood_summary(fit: LikelihoodFit, tidy: pd.DataFrame, ci: str, alpha: float) -> Summary:
    about, facts = fit.description, list(fit.description.facts)
    if about.groups:
        facts.append(("Groups", ", ".join(f"{name} ({n:,})" for name, n in about.groups.items())))
    facts.append(("Method", _method(fit)))
    facts.append(("Numerical error", _numerical_error(fit, tidy)))
    aic, bic = (not fit.is_survey and f"{fit.criterion(name):.3f}" for name in ("aic", "bic"))
    lines = [
        ("Weighted llf" if fit.is_survey else "Log-likelihood", f"{fit.llf():.3f}"),
        ("Converged", "yes" if fit.converged else "NO"),
        ("AIC", aic),
        ("Covariance", "Kenward-Roger" if fit.options.ddf == "kenward-roger" else fit.cov_type),
        ("BIC", bic),
        ("Intervals", {"wald": "Wald", "profile": "profile likelihood"}.get(ci, ci)),
        ("k, n for BIC", bic and f"{about.n_parameters}, {about.nobs:.10g}"),
    ]
    figures = [(label, text) for label, text in lines if text]
    known = fit.statistics()
    figures += [
        (label, format(known[name], style))
        for name, (label, style) in STATISTICS.items()
        if name in known
    ]
    with_df = about.has_t_tests and (about.is_mixed or _has_own_df(fit))
    tables = _tables(fit, tidy, alpha, ["coef"] * with_df, _shows_fmi(fit, tidy))
    return Summary(about.title, facts, figures, tables, _notes(fit, tidy, ci))


def pooled_summary(fit: Fit[Any], tidy: pd.DataFrame, alpha: float) -> Summary:
    about, noise = fit.description, (tidy.mc_error / tidy.std_error).max()
    figures = [("Converged", "yes" if fit.converged else "NO"), ("Covariance", fit.cov_type)]
    notes = [note.text for note in fit.notes] + _ratio_notes(fit, tidy)
    notes.append(
        "Pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom. fmi is the fraction "
        f"of missing information. The Monte Carlo error is up to {noise:.0%} of a standard error."
    )
    tables = _tables(fit, tidy, alpha, TESTED, with_fmi=True)
    return Summary(f"{about.title}, pooled", about.facts, figures, tables, notes)


def _calibration(fit: "EmpiricalFit") -> str:
    if not any(name == "Kernel" for name, _ in fit.method_facts):
        return "chi-square"
    if fit.settings.calibration == "chi2":
        return "weighted chi-square"
    return f"{fit.settings.n_boot:,} resamples"


def empirical_summary(fit: "EmpiricalFit", tidy: pd.DataFrame, ci: str, alpha: float) -> Summary:
    figures = [("Converged", "yes" if fit.converged else "NO")]
    figures.append(("Intervals", "Wald" if ci == "wald" else "empirical likelihood"))
    notes = [note.text for note in fit.notes] + _ratio_notes(fit, tidy)
    notes.append("Standard errors are of the sandwich kind, and P>|z| is Wald's.")
    if ci == "profile":
        figures.append(("Calibration", _calibration(fit)))
        notes += _profile_notes(tidy)
    rows = [
        [
            str(row.Index),
            *map(number, (row.estimate, row.std_error)),
            _short(row.statistic, 3),
            _pvalue_text(row.pvalue),
            *map(number, (row.lower, row.upper)),
        ]
        for row in tidy.itertuples()
    ]
    table = Table(["", _coef(tidy), "std err", "z", "P>|z|", *_ends(alpha)], rows)
    facts = [*fit.description.facts, *fit.method_facts]
    return Summary(fit.description.title, facts, figures, [table], notes)
