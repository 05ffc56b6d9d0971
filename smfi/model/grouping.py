"""Grouping factors, and the variables that are constant within their groups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.formula.design import NO_GROUP, Grouping
from smfi.formula.factors import Training
from smfi.formula.parse import Term, columns_of
from smfi.model.sample import Sample
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class GroupLevel:
    """A grouping factor on all rows of the table. A row that is left out has the code NO_GROUP."""

    term: Term
    grouping: Grouping
    codes: Array

    @classmethod
    def learn(cls, term: Term, sample: Sample) -> "GroupLevel":
        table = sample.table
        rows = (sample.counts > 0) & ~table.missing(columns_of([term]))
        grouping = Grouping.learn(term, Training(table, sample.counts, rows))
        codes = np.full(len(table), NO_GROUP)
        codes[rows] = grouping.codes(table, rows)
        return cls(term, grouping, codes)

    def first_rows(self, marked: Array) -> Array:
        """For each group, its first marked row, or -1 if it has none."""
        rows = np.flatnonzero(marked & (self.codes != NO_GROUP))[::-1]
        first = np.full(len(self.grouping), -1)
        first[self.codes[rows]] = rows
        return first

    def holds(self, values: Array) -> bool:
        """Whether codes, with -1 where missing, are constant within each group."""
        observed = (values >= 0) & (self.codes != NO_GROUP)
        return bool((values[self.first_rows(observed)][self.codes] == values)[observed].all())

    def holds_column(self, table: Table, name: str) -> bool:
        return self.holds(pd.factorize(table.column(name))[0])

    def spread(self, column: pd.Series) -> pd.Series:
        """The column with each group's value in all of its rows."""
        source = np.r_[self.first_rows(column.notna().to_numpy()), -1][self.codes]
        own = (source < 0) | column.notna().to_numpy()
        return column.take(np.where(own, np.arange(len(column)), source)).reset_index(drop=True)


def determines(fine: Array, coarse: Array) -> bool:
    """Whether rows that share a `fine` code always share a `coarse` one."""
    coarse_of = np.zeros(fine.max() + 1, int)
    coarse_of[fine] = coarse
    return bool((coarse_of[fine] == coarse).all())


def same_groups(first: Array, second: Array) -> bool:
    return determines(first, second) and determines(second, first)
