"""A loaded fit's likelihood: made again when it is first needed, and held against the record."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from smfi.errors import SmfiWarning, listing, warn
from smfi.numerics.arrays import numerical_work
from smfi.results.results import Results
from smfi.results.storable import Record, release

_LLF_SLACK = 1e-4  # what two searches may differ by, where the integral is exact
_SLACK = 0.02  # of a standard error, in an estimate or in that error itself
_MC_SLACK = 0.1  # in a standard error that rests on draws


def _llf_change(record: Record, fit: Results) -> list[str]:
    if "llf" not in record:
        return []
    old = record["llf"]
    # Laplace's error is unknown, so two such values must agree as exact ones do.
    errors = np.nansum([old["error"], fit._estimate.accuracy.error])
    if abs(fit.llf - old["value"]) <= _LLF_SLACK + 3 * errors:
        return []
    return [f"llf ({old['value']:.4f} saved, {fit.llf:.4f} now)"]


def _parameter_changes(record: Record, fit: Results) -> list[str]:
    old = pd.DataFrame(record["parameters"], record["names"])
    new = fit._points.reindex(old.index)
    noise = np.hypot(old.mc_error, new.mc_error)
    allowed = _SLACK * np.fmax(old.std_error, new.std_error) + 4 * noise
    near = {
        "estimate": (new.estimate - old.estimate).abs() <= allowed,
        "std_error": (new.std_error / old.std_error - 1).abs()
        <= np.where(noise > 0, _MC_SLACK, _SLACK),
    }
    return [
        f"{label}{name} ({old[column][name]:.6g} saved, {new[column][name]:.6g} now)"
        for column, label in (("estimate", ""), ("std_error", "the standard error of "))
        for name in old.index[~(near[column] | np.isclose(new[column], old[column], 1e-6, 0, True))]
    ]


class Refit:
    def __init__(self, fit: Callable[[], Results], record: Record) -> None:
        self.fit, self.record = fit, record
        self.remarks: list[str] = []

    @cached_property
    def _checked(self) -> Results:
        with warnings.catch_warnings():  # those of the saved fit were given when it was made
            warnings.simplefilter("ignore", SmfiWarning)
            fit = self.fit()
        known = {each["text"] for each in self.record["notes"]}
        new = [each.text for each in fit._estimate.notes if each.warns and each.text not in known]
        self.remarks = [f"In the refit of the saved model: {text}" for text in new]
        with numerical_work():
            changes = _llf_change(self.record, fit) + _parameter_changes(self.record, fit)
        if changes:
            self.remarks.append(
                f"The fit saved by smfi {self.record['release']} and its refit by smfi {release()} "
                f"differ by more than their numerical error, in {listing(changes)}. Estimates, "
                "Wald intervals and predictions are the saved ones, while profiles, tests and "
                "comparisons are the refit's. Fit the model again to have all from one."
            )
        return fit

    @property
    def results(self) -> Results:
        """Whatever is read from a refit that disagrees comes with the warning."""
        fit = self._checked
        for text in self.remarks:
            warn(text)
        return fit
