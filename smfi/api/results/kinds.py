"""The results class for each kind of fit."""

from typing import Any, cast

from smfi.api.results.empirical import EmpiricalResults
from smfi.api.results.likelihood import Results
from smfi.empirical.fit import EmpiricalFit
from smfi.errors import announce
from smfi.fitting.fit import Fit, LikelihoodFit

# Every fit has been an instance of `Results` since the first release, and programs check for that.
Results.register(EmpiricalResults)


def results_of(fit: Fit[Any]) -> Results:
    if isinstance(fit, EmpiricalFit):
        return cast(Results, EmpiricalResults(fit))
    assert isinstance(fit, LikelihoodFit)
    return Results(fit)


def announced(fit: Fit[Any]) -> Results:
    """A new fit's results, after its warnings."""
    announce(fit.notes)
    return results_of(fit)
