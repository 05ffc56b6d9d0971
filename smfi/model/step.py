"""One link of the chain: a regression, and the variable that it models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.formula import algebra
from smfi.formula.expression import Column, Node
from smfi.formula.variable import Variable
from smfi.model.grouping import GroupLevel
from smfi.model.plan import Planned
from smfi.model.regression import Regression
from smfi.model.response import Response
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """A modelled variable: how the numbers y that its family sees turn back into a column."""

    column: str
    node: Node  # y, as a function of the column
    labels: pd.Series | None  # or else the column's value for y = 0, 1, ...

    @classmethod
    def of(cls, planned: Planned, response: Response, table: Table) -> "Outcome":
        if planned.column.startswith("`"):
            return cls(planned.column, Column(planned.column), None)
        labels = None
        if response.levels:
            examples = [np.argmax(response.y == k) for k in range(len(response.levels))]
            labels = table.column(planned.column).take(examples).reset_index(drop=True)
        return cls(planned.column, planned.formula.response[0].root, labels)

    def values(self, y: Array, clip: bool = False) -> Any:
        if self.labels is None:
            return algebra.undo(self.node, y, clip)[0]
        return self.labels.take(y.astype(int)).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Step:
    regression: Regression
    role: str  # "covariate", "response", "auxiliary" or "missingness"
    outcome: Outcome
    first: int  # where its parameters start in x
    observed: Array  # bool: the rows where the variable is observed, if only as a bound
    has_missing: bool  # censored values included
    typical: float  # a possible value of y
    level: GroupLevel | None = None  # the groups that it belongs to, if not to rows

    @property
    def name(self) -> str:
        return self.regression.response.name

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.regression.size)


@dataclass(frozen=True, eq=False)
class GroupMean:
    """`group_mean(x, g)` of an incomplete x. Its value is stored like one more variable."""

    node: Node
    variable: Variable  # x
    level: GroupLevel
    reads: tuple[int, ...]  # steps

    def within(self, values: Array, codes: Array, counts: Array) -> Array:
        """For each row, the weighted mean of the values that share its code."""
        return (
            np.bincount(codes, values * counts) / np.maximum(np.bincount(codes, counts), 1e-300)
        )[codes]
