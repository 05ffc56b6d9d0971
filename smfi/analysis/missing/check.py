"""A fit beside its doubly robust correction and the fit to its complete rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smfi.errors import SmfiError, listing, warn
from smfi.fitting import check
from smfi.fitting.driver import maximise_likelihood
from smfi.fitting.likelihood import Likelihood
from smfi.model.build import build_chain
from smfi.model.plan import Plan

_EFFORT = 10  # beside that of the check which every fit makes


def _complete_cases(likelihood: Likelihood) -> dict[str, float]:
    """With the fit's own contrasts and knots, so that each coefficient keeps its meaning."""
    chain = likelihood.chain
    spec = replace(
        chain.spec,
        missing="drop",
        models=(),
        auxiliary=(),
        missingness=None,
        dropout=None,
        peers=(),
    )
    planned = next(each for each in chain.plan.steps if each.role == "response")
    try:
        own = build_chain(spec, Plan((planned,)))
        options = replace(likelihood.options, start=None)
        found = maximise_likelihood(
            own, options, likelihood.reml and options.engine == "auto", "observed"
        )
    except SmfiError as error:
        warn(f"complete_cases is NaN, since the complete rows alone cannot be fitted: {error}")
        return {}
    pairs = ((each.name, *each.value(found.x)) for each in own.space)
    return {
        name: value
        for name, value, row in pairs
        if found.converged and np.isfinite(found.covariance.error(row))
    }


def check_table(likelihood: Likelihood) -> pd.DataFrame:
    if not check.applies_to(likelihood):
        raise SmfiError(
            "check_missing is for a regression that imputes a covariate, or imputes its response "
            "from auxiliaries. This fit does neither, so there is no such model to check."
        )
    found = check.run_check(likelihood, _EFFORT)
    if found.unchecked:
        warn(f"The check leaves out {listing(found.unchecked)}, for lack of groups.")
    values = [likelihood.space[name].value(likelihood.x) for name in found.names]
    estimates, complete = np.array([each[0] for each in values]), _complete_cases(likelihood)
    columns = {
        "estimate": estimates,
        "std_error": [likelihood.covariance.error(each[1]) for each in values],
        "robust": estimates + found.shifts,
        "complete_cases": [complete.get(name, np.nan) for name in found.names],
        "pvalue": found.pvalues,
        "variable": found.variables,
    }
    table = pd.DataFrame(columns, found.names)
    table.attrs["rows"] = found.rows
    return table
