"""Stand-ins for missing values, for where a design needs numbers before anything is integrated."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.formula import algebra
from smfi.formula.expression import Expression, Node
from smfi.formula.parse import Formula
from smfi.formula.variable import Variable
from smfi.numerics.arrays import Array

_FEWEST_DEALT = 200  # rows, so that a column which any completion could part is parted


@dataclass(frozen=True, eq=False)
class Filling:
    typical: Mapping[str, Any]  # a possible value of each modelled column
    sums: tuple[tuple[str, Node], ...]  # columns that are exact linear functions of others

    def sources_of(self, names: Iterable[str]) -> set[str]:
        """These columns, with each exact sum replaced by its parts."""
        parts = {name: algebra.columns_in(tree) for name, tree in self.sums}
        return {source for name in names for source in parts.get(name, [name])}

    def with_sums(self, table: Table, names: Container[str] | None = None) -> Table:
        """The table with exact sums computed where they are missing: all, or those named."""
        columns, every = {}, np.ones(len(table), bool)
        for name, tree in self.sums:
            if names is None or name in names:
                sums = Variable(Expression(name, name, tree), {}).numbers(table, every)
                columns[name] = table.column(name).astype(float).fillna(pd.Series(sums))
        return table.assign(columns) if columns else table

    def with_typical(self, table: Table, names: Iterable[str]) -> Table:
        """The table with a typical value wherever one of these modelled columns is missing."""
        columns = {}
        for name in names:
            column, value = table.column(name), self.typical[name]
            if (missing := column.isna()).any():
                is_category = column.dtype == "category"
                if not (is_category and value in column.cat.categories) and (
                    is_category or isinstance(value, str | bool | np.bool_)
                ):
                    column = column.astype(object)
                columns[name] = column.mask(missing, value)
        return self.with_sums(table.assign(columns) if columns else table)

    def dealt(self, table: Table, counts: Array, marked: Array, formula: Formula) -> list[Table]:
        """The incomplete marked rows, a few times, with observed values dealt into them."""
        modelled = [c for c in self.sources_of(formula.covariates) if c in self.typical]
        rows = np.flatnonzero(marked & table.missing([*modelled, *formula.response[0].columns]))
        if not len(rows) or len(self.typical) < 2:
            return []
        rows = np.resize(rows, max(4 * len(rows), _FEWEST_DEALT))
        columns, generator = {}, np.random.default_rng(0)
        for name in sorted(modelled):
            column = table.column(name)
            donors = np.flatnonzero(column.notna() & ~column.duplicated() & (counts > 0))
            drawn = generator.choice(donors, len(rows))
            chosen = np.where(column.isna().to_numpy()[rows], drawn, rows)
            columns[name] = column.take(chosen).reset_index(drop=True)
        return [self.with_sums(table.take(rows).assign(columns))]
