"""A fit's estimates, intervals and profiles as data frames."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from smfi.errors import SmfiError, check_alpha, check_choice, warn
from smfi.inference.peak import Peak
from smfi.inference.profile import End, curve_grid, profile_curve, profile_ends
from smfi.joint.parameters import Parameter
from smfi.results.estimate import Estimate

INTERVALS = ("wald", "profile", "bootstrap")


def criterion(name: str, llf: float, k: float, n: float) -> float:
    return -2 * llf + k * (2 if name == "aic" else math.log(n))


def choose(estimate: Estimate, which: str | Sequence[str]) -> list[Parameter]:
    space = estimate.joint.space
    if isinstance(which, str) and which in ("coef", "all"):
        whole = estimate.response is None
        return [each for each in space if whole or which in ("all", each.kind)]
    if not isinstance(which, Iterable):
        raise SmfiError(f"which must be 'coef', 'all' or a list of names, not {which!r}.")
    return [space[name] for name in ([which] if isinstance(which, str) else which)]


def point_estimates(estimate: Estimate) -> pd.DataFrame:
    """Every parameter's estimate, standard error and Monte Carlo error."""
    rows = []
    for each in estimate.joint.space:
        value, gradient = each.value(estimate.x)
        noise = math.sqrt(abs(np.nan_to_num(gradient @ estimate.mc_covariance @ gradient)))
        regular = not (math.isnan(value) or each.on_boundary(estimate.x))
        rows.append((value, estimate.covariance.error(gradient) if regular else math.nan, noise))
    names = estimate.joint.space.names
    return pd.DataFrame(rows, names, ["estimate", "std_error", "mc_error"], dtype=float)


def degrees_of_freedom(estimate: Estimate, parameter: Parameter) -> float:
    """Of a Wald test or interval; infinite where the normal distribution is used."""
    if parameter.kind != "coef" or not parameter.is_estimated:
        return math.inf
    return estimate.degrees.of(parameter.working(estimate.x)[1][None])


def wald_tests(estimate: Estimate, points: pd.DataFrame) -> pd.DataFrame:
    """Each coefficient against zero. Other parameters get no test."""
    tested = [each for each in estimate.joint.space if each.kind == "coef" and each.is_estimated]
    table = points.loc[[each.name for each in tested]]
    statistic = (table.estimate / table.std_error).where(np.isfinite(table.std_error))
    df = np.array([degrees_of_freedom(estimate, each) for each in tested])
    pvalue = 2 * special.stdtr(df, -statistic.abs())
    found = pd.DataFrame({"statistic": statistic, "df": df, "pvalue": pvalue})
    return found.reindex(points.index)


def _wald_ends(estimate: Estimate, parameter: Parameter, alpha: float) -> tuple[float, float]:
    working, gradient = parameter.working(estimate.x)
    if math.isnan(working):
        return math.nan, math.nan
    df = degrees_of_freedom(estimate, parameter)
    quantile = -(special.ndtri(alpha / 2) if math.isinf(df) else special.stdtrit(df, alpha / 2))
    return parameter.wald(estimate.x, quantile * estimate.covariance.error(gradient))


Profiles = dict[tuple[str, float], tuple[tuple[End, End], list[str]]]


def intervals(
    estimate: Estimate, parameters: list[Parameter], method: str, alpha: float, known: Profiles
) -> pd.DataFrame:
    """Ends in columns 0 and 1. Profiles are kept in `known`, and describe their ends in attrs."""
    check_choice("The interval method", method, INTERVALS)
    check_alpha(alpha)
    names = [each.name for each in parameters]
    if method == "wald":
        rows = [_wald_ends(estimate, each, alpha) for each in parameters]
        return pd.DataFrame(rows, names, [0, 1], dtype=float)

    def work(peak: Peak) -> list[tuple[End, End]]:
        return [profile_ends(peak, each, alpha) for each in new]

    new = [each for each in parameters if (each.name, alpha) not in known]
    found, notes = estimate.peak.explore(work)
    for each, pair in zip(new, found, strict=True):
        known[each.name, alpha] = pair, notes
    remarks = dict.fromkeys(note for name in names for note in known[name, alpha][1])
    for note in remarks.keys() - notes:
        warn(note)
    ends = {name: known[name, alpha][0] for name in names}
    for each in parameters:
        if each.is_estimated and any(end.status == "failed" for end in ends[each.name]):
            note = (
                f"The search for a profile end of {each.name} failed, so it is NaN. "
                "Look at the curve with profile()."
            )
            warn(note)
            remarks[note] = None
    rows = [(ends[name][0].working, ends[name][1].working) for name in names]
    table = pd.DataFrame(rows, names, [0, 1], dtype=float)
    table.attrs["status"] = {name: (low.status, high.status) for name, (low, high) in ends.items()}
    table.attrs["notes"] = list(remarks)
    return table


def checked_working(parameter: Parameter, value: float) -> float:
    """The working value of a number that the user gave."""
    parameter.check_estimated()
    working = parameter.unreport(float(value)) if isinstance(value, Real) else math.nan
    if math.isnan(working):
        raise SmfiError(f"{value!r} is out of range for {parameter.name}.")
    return working


def curve(estimate: Estimate, parameter: Parameter, values: Iterable[float] | None) -> pd.DataFrame:
    """The profile at given values, or else across the 99% interval."""
    parameter.check_estimated()
    given = None if values is None else [checked_working(parameter, v) for v in np.ravel([*values])]

    def work(peak: Peak) -> pd.DataFrame:
        workings = curve_grid(peak, parameter, 21) if given is None else given
        deviance = np.array(profile_curve(peak, parameter, workings))
        reported = np.array([parameter.report(each)[0] for each in workings])
        side = np.where(reported < parameter.value(peak.optimum.x)[0], -1, 1)
        return pd.DataFrame(
            {
                "value": reported,
                "llf": peak.optimum.value - deviance / 2,
                "statistic": deviance,
                "signed_root": side * np.sqrt(deviance),
            }
        )

    table = estimate.peak.explore(work)[0]
    if table.llf.isna().any():
        warn(f"The search failed at some values of {parameter.name}, where the profile is NaN.")
    return table.sort_values("value", ignore_index=True) if given is None else table
