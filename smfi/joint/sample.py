"""Which rows a model uses, and with what weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.errors import Note, SmfiError, check_choice, counted, listing
from smfi.formula.expression import Expression
from smfi.formula.factors import Training
from smfi.formula.parse import Formula, columns_of
from smfi.formula.variable import Variable
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Sample:
    """Arrays here have an entry for every row given."""

    table: Table
    counts: Array  # frequency weights; zero in a row that is left out
    weights: Array | None  # var_weights
    fitted: Array  # bool: the rows in the likelihood
    n_given: float  # rows that are not wholly empty, with their frequency weights
    notes: tuple[Note, ...]

    @property
    def training(self) -> Training:
        return Training(self.table, self.counts, self.fitted)

    @property
    def nobs(self) -> float:
        return float(self.counts[self.fitted].sum())


def _read_weights(option: str, given: Any, table: Table) -> Array | None:
    """Weights from a column name or an array, with NaN at gaps."""
    if given is None:
        return None
    name = given
    if not isinstance(given, str):
        if np.asarray(given, object).ndim != 1 or len(given) != len(table):
            raise SmfiError(f"{option} must be a column name or {len(table)} numbers, one per row.")
        if isinstance(given, pd.Series) and not given.index.equals(table.index):
            raise SmfiError(
                f"{option} has another index than the data, so its rows may not match. "
                "Make it a column of the data, or pass its values."
            )
        name = option
        table = Table(pd.DataFrame({name: pd.Series(given).array}, index=table.index))
    every = np.ones(len(table), bool)
    values = Variable.learn(Expression.of_column(name), table, every).numbers(table, every)
    if (values < 0).any():
        raise SmfiError(f"{option} is negative in {table.first(values < 0)}. Use weights of 0 up.")
    return values


def draw_sample(
    formula: Formula, data: Table, freq_weights: Any, var_weights: Any, missing: str
) -> Sample:
    """Apply the rule for gaps, and say what it left out."""
    check_choice("missing", missing, ("model", "drop", "raise"))
    if not len(data):
        raise SmfiError("The data has no rows.")
    table = data.select(formula.columns)
    gaps = {f"Column {name!r}": table.gaps([name]) for name in table.names}
    for name, found in gaps.items():
        if found.all():
            raise SmfiError(f"{name} is empty in every row. Remove it from the formula.")
    present = ~data.wholly_empty(np.logical_and.reduce(list(gaps.values())))
    counts = _read_weights("freq_weights", freq_weights, data)
    weights = _read_weights("var_weights", var_weights, data)
    for option, values in (("freq_weights", counts), ("var_weights", weights)):
        if values is not None:
            gaps[option] = np.isnan(values)
    counts = np.ones(len(table)) if counts is None else counts
    present &= counts != 0
    answered = present & ~table.gaps(columns_of([formula.response]))
    incomplete = present & np.logical_or.reduce(list(gaps.values()))
    notes = []

    if missing == "drop" and incomplete.any():
        names = [name.removeprefix("Column ") for name, at in gaps.items() if (at & present).any()]
        notes.append(
            Note(
                f"missing='drop' left out {counted(np.nansum(counts[incomplete]), 'row')} with "
                f"gaps in {listing(names)}. That can bias the fit unless the gaps are unrelated "
                "to the response."
            )
        )
    elif missing != "drop":
        for name, found in gaps.items():
            found = found & (present if missing == "raise" else answered)
            if found.any():
                why = "missing='raise' forbids gaps" if missing == "raise" else _why(name, formula)
                raise SmfiError(
                    f"{name} has a gap in {table.first(found)}, and {why}. Fill the gaps, or "
                    "pass missing='drop' to leave those rows out."
                )
        if silent := np.nansum(counts[present & ~answered]):
            notes.append(
                Note(
                    f"{formula.response_name} is missing in {counted(silent, 'row')}. The "
                    "likelihood integrates over them, assuming that they are missing at random.",
                    warns=False,
                )
            )

    kept = present & ~(incomplete & (missing == "drop")) & ~np.isnan(counts)
    fitted = kept & answered
    if weights is not None and (weightless := fitted & (weights == 0)).any():
        notes.append(
            Note(
                f"var_weights is zero in {table.first(weightless)}. Such rows carry no "
                "information and are left out; remove them to silence this."
            )
        )
        fitted &= ~weightless
    if (fractional := fitted & (counts != np.round(counts))).any():
        notes.append(
            Note(
                f"freq_weights is not a whole number in {table.first(fractional)}. It counts "
                "repeated rows, so with survey weights the errors and tests are wrong."
            )
        )
    if not fitted.any():
        raise SmfiError("No row is left to fit: each has a gap or a weight of zero.")
    n_given = float(np.nansum(counts[present]))
    return Sample(table, np.where(kept, counts, 0.0), weights, fitted, n_given, tuple(notes))


def _why(name: str, formula: Formula) -> str:
    if name in (f"Column {each!r}" for each in formula.groups):
        return "a gap is not a group"
    if name in (f"Column {each!r}" for each in formula.covariates):
        return "gaps in covariates cannot be modelled yet"
    return "a weight or offset must be known"
