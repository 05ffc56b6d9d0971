"""Profile intervals and curves as data frames."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from smfi.errors import SmfiError, warn
from smfi.inference.mle import MLE
from smfi.inference.profile import End, curve_grid, profile_curve, profile_ends
from smfi.model.parameters import Parameter

# The ends that have been found, by parameter and alpha, with the notes that came with them.
Profiles = dict[tuple[str, float], tuple[tuple[End, End], list[str]]]


def profile_intervals(
    mle: MLE, parameters: Sequence[Parameter], alpha: float, known: Profiles
) -> pd.DataFrame:
    """Ends in columns 0 and 1, and their status in attrs. New ones are added to `known`."""
    names = [each.name for each in parameters]
    new = [each for each in parameters if (each.name, alpha) not in known]
    found, notes = mle.explore(lambda top: [profile_ends(top, each, alpha) for each in new])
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


def profile_table(start: MLE, parameter: Parameter, values: Iterable[float] | None) -> pd.DataFrame:
    """The profile at given values, or else across the 99% interval."""
    parameter.check_estimated()
    given = None if values is None else [checked_working(parameter, v) for v in np.ravel([*values])]

    def work(mle: MLE) -> pd.DataFrame:
        workings = curve_grid(mle, parameter, 21) if given is None else given
        deviance = np.array(profile_curve(mle, parameter, workings))
        reported = np.array([parameter.report(each)[0] for each in workings])
        side = np.where(reported < parameter.value(mle.optimum.x)[0], -1, 1)
        return pd.DataFrame(
            {
                "value": reported,
                "llf": mle.optimum.value - deviance / 2,
                "statistic": deviance,
                "signed_root": side * np.sqrt(deviance),
            }
        )

    table = start.explore(work)[0]
    if table.llf.isna().any():
        warn(f"The search failed at some values of {parameter.name}, where the profile is NaN.")
    return table.sort_values("value", ignore_index=True) if given is None else table
