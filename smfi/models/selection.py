"""`select`."""

import pandas as pd

from smfi.errors import SmfiError, check_choice, warn
from smfi.inference.peak import Peak
from smfi.inference.selection import MOST_SUBSETS, Submodels
from smfi.models.regression import Model
from smfi.numerics.arrays import numerical_work
from smfi.results.comparison import criteria_table
from smfi.results.results import Results
from smfi.results.tables import criterion as score


@numerical_work()
def select(model: Model | Results, criterion: str = "bic") -> pd.DataFrame:
    """Rank the sub-formulas of a model.

    Fixed terms are dropped, but never one that lies inside a kept interaction. All sub-formulas
    share the model's rows, random terms and covariate models.

    Parameters
    ----------
    model : Model or Results
        The largest model. Pass a fit to choose the method.
    criterion : {"bic", "aic"}

    Returns
    -------
    DataFrame
        As from `compare`, labelled by formula and with the best first. Past 512 sub-formulas
        it warns, and holds those that a stepwise search visits.

    Examples
    --------
    >>> import smfi
    >>> air = smfi.datasets.load("airquality")
    >>> smfi.select(smfi.lm("Ozone ~ Solar.R + Wind + Temp + Day", air)).index[0]
    'Ozone ~ Solar.R + Wind + Temp'
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    if not isinstance(model, Model | Results):
        raise SmfiError("select takes a model or its fit, such as select(smfi.lm(formula, data)).")
    estimate = (model.fit() if isinstance(model, Model) else model)._estimate
    chain = estimate.chain

    def work(peak: Peak) -> tuple[Submodels, bool]:
        submodels = Submodels(peak, chain.main)
        return submodels, submodels.search(score(criterion, 0, 1, chain.nobs))

    (found, whole), notes = estimate.peak.explore(work)
    if not whole:
        notes.append(
            f"There are over {MOST_SUBSETS} sub-formulas, so they were searched stepwise from the "
            f"largest. The best of these {len(found.falls)} may not be the best of all."
        )
        warn(notes[-1])
    labels = pd.Index([chain.spec.formula.text_with(kept) for kept in found.falls], name="formula")
    values = [found.peak.optimum.value - deviance / 2 for deviance, _ in found.falls.values()]
    sizes = [chain.size - saved for _, saved in found.falls.values()]
    table = criteria_table(labels, values, sizes, chain.nobs).sort_values(criterion, kind="stable")
    table.attrs["notes"] = notes
    return table
