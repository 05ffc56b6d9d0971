"""The results class for each kind of fit."""

from typing import Any, cast

from smfi.api.design import DesignMembers
from smfi.api.results.likelihood import Results
from smfi.errors import announce
from smfi.fitting.fit import Fit, LikelihoodFit


def results_of(fit: Fit[Any], model: DesignMembers | None = None) -> Results:
    if isinstance(fit, LikelihoodFit):
        return Results(fit, model)
    from smfi.api.results.empirical import EmpiricalResults

    return cast(Results, EmpiricalResults(fit, model))


def announced(fit: Fit[Any], model: DesignMembers | None = None) -> Results:
    """A new fit's results, after its warnings."""
    announce(fit.notes)
    return results_of(fit, model)
