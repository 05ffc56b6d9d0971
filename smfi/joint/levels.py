"""Variables that belong to groups, and the indicator of being observed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.formula.design import GAP, Grouping
from smfi.formula.factors import Training
from smfi.formula.parse import Term, columns_of
from smfi.joint.sample import Sample
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Level:
    """A grouping factor on all rows of the table. A row that is left out has the code GAP."""

    term: Term
    grouping: Grouping
    codes: Array

    @classmethod
    def learn(cls, term: Term, sample: Sample) -> "Level":
        table = sample.table
        rows = (sample.counts > 0) & ~table.gaps(columns_of([term]))
        grouping = Grouping.learn(term, Training(table, sample.counts, rows))
        codes = np.full(len(table), GAP)
        codes[rows] = grouping.codes(table, rows)
        return cls(term, grouping, codes)

    def first_rows(self, marked: Array) -> Array:
        """For each group, its first marked row, or -1 if it has none."""
        rows = np.flatnonzero(marked & (self.codes != GAP))[::-1]
        first = np.full(len(self.grouping), -1)
        first[self.codes[rows]] = rows
        return first

    def holds(self, values: Array) -> bool:
        """Whether codes, with -1 at gaps, are constant within each group."""
        shown = (values >= 0) & (self.codes != GAP)
        return bool((values[self.first_rows(shown)][self.codes] == values)[shown].all())

    def holds_column(self, table: Table, name: str) -> bool:
        return self.holds(pd.factorize(table.column(name))[0])

    def spread(self, column: pd.Series) -> pd.Series:
        """The column with each group's value in all of its rows."""
        source = np.r_[self.first_rows(column.notna().to_numpy()), -1][self.codes]
        own = (source < 0) | column.notna().to_numpy()
        return column.take(np.where(own, np.arange(len(column)), source)).reset_index(drop=True)


def staying(sample: Sample, answered: Array, subject: Level, time: str) -> Array:
    """1 up to a subject's last response, 0 at the visit after it, and NaN from there on."""
    table, rows = sample.table, np.flatnonzero(sample.counts > 0)
    column = table.column(time).take(rows)
    if column.dtype == object and pd.api.types.infer_dtype(column) == "string":
        raise SmfiError(
            f"dropout={time!r} holds text, which has no order in time. Make it numbers, dates or "
            "a category in the visits' order."
        )
    times = pd.factorize(column, sort=True)[0]
    order = np.lexsort((times, subject.codes[rows]))
    rows, times, codes = rows[order], times[order], subject.codes[rows[order]]
    if (twice := (np.diff(codes) == 0) & (np.diff(times) == 0)).any():
        raise SmfiError(
            f"dropout needs one row for each {subject.grouping.name} and {time}, but "
            f"{table.row(rows[twice.argmax() + 1])} repeats one. Remove it."
        )
    place = np.arange(len(rows))
    last = np.searchsorted(codes, np.arange(len(subject.grouping))) - 1
    np.maximum.at(last, codes[answered[rows]], place[answered[rows]])
    result = np.full(len(table), np.nan)
    result[rows] = np.select([place <= last[codes], place == last[codes] + 1], [1.0, 0.0], np.nan)
    return result
