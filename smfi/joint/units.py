"""Rows as the integrals see them: what each shows, and what must be integrated over."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.joint.chain import Chain
from smfi.joint.features import Features, features_of
from smfi.joint.response import read_values
from smfi.numerics.arrays import Array


def content_ranks(columns: Sequence[pd.Series | Array]) -> Array:
    """A code for each row that depends on its values alone, not on its place or their units."""
    ranks = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pd.factorize(column.astype(str) if column.dtype == object else column, sort=True)[0]
        ranks = np.unique(ranks * (codes.max() + 2) + codes + 1, return_inverse=True)[1]
        if ranks.max() == len(ranks) - 1:
            break
    return ranks


class Units:
    """Arrays are (steps, units) or (units,).

    A regression is *active* in a row if its density is a factor there. A missing variable on
    which nothing observed depends integrates to one, so the likelihood needs neither.
    """

    def __init__(
        self, chain: Chain, features: Features, table: Table, rows: Array, counts: Array, y: Array
    ) -> None:
        self.chain, self.features, self.steps = chain, features, features.steps
        self.table, self.rows, self.counts, self.y = table, rows, counts, y
        marked = np.zeros(len(table), bool)
        marked[rows] = True
        self._fixed = features.fixed_values(table, marked)
        self.missing = np.isnan(y)
        self.active = ~self.missing
        self.weights, self.offsets = np.ones(y.shape), np.zeros(y.shape)
        self.low, self.high = np.full(y.shape, -np.inf), np.full(y.shape, np.inf)
        self.is_discrete = np.array([step.regression.family.is_discrete for step in self.steps])
        for j, step in enumerate(self.steps):
            regression, family = step.regression, step.regression.family
            if regression.design.offsets:
                self.offsets[j] = regression.design.offset(table, np.ones(len(table), bool))[rows]
            if table is chain.table:
                self.weights[j] = regression.response.weights[rows]
            if family.name != "gaussian":
                self.low[j] = 0
            if family.name in ("binomial", "multinomial"):
                self.high[j] = self.weights[j] * family.width

    @classmethod
    def of_likelihood(cls, chain: Chain, merge: bool = True) -> "Units":
        """The rows that inform the fit. With `merge`, equal ones are counted once, in order."""
        rows = np.flatnonzero(chain.rows)
        counts = chain.counts[rows]
        if merge:
            weights = [step.regression.response.weights for step in chain.steps]
            columns = [chain.table.column(name) for name in sorted(chain.table.names)]
            ranks = content_ranks([each.take(rows) for each in (*columns, *weights)])
            rows, counts = rows[np.unique(ranks, return_index=True)[1]], np.bincount(ranks, counts)
        units = cls(chain, features_of(chain), chain.table, rows, counts, _observed(chain, rows))
        units.activate(units.active)
        if (unknown := units.active & ~units.is_known).any():
            j, unit = np.argwhere(unknown)[0]
            raise SmfiError(
                f"{chain.steps[j].name} is missing in {chain.table.row(rows[unit])}, and other "
                "variables there depend on it, so its trials, weight and offset must be known. "
                "Fill them in, or remove such rows."
            )
        return units

    @classmethod
    def of_completion(cls, chain: Chain) -> "Units":
        """The rows that show all that is conditioned on, with every gap open that can be filled."""
        rows = np.flatnonzero((chain.counts > 0) & ~chain.table.gaps(features_of(chain).conditions))
        units = cls(
            chain, features_of(chain), chain.table, rows, chain.counts[rows], _observed(chain, rows)
        )
        units.active = units.is_known
        for j in range(len(units.steps)):
            units.active[j] &= units.active[chain.parents[j]].all(axis=0)
        return units

    @classmethod
    def of_prediction(cls, chain: Chain, table: Table, marked: Array) -> "Units":
        """Any rows, with the covariates' gaps open and nothing read of the response."""
        count = 1 + sum(step.role == "covariate" for step in chain.steps)
        marked = marked & ~table.gaps(features_of(chain, count).conditions)
        rows = np.flatnonzero(marked)
        y = np.full((count, len(rows)), np.nan)
        for j, step in enumerate(chain.steps[: count - 1]):
            response = step.regression.response
            assert response.variable is not None
            y[j] = read_values(response.variable, response.levels, table, marked)[rows]
        units = cls(chain, features_of(chain, count), table, rows, np.ones(len(rows)), y)
        units.active[:-1] = True
        return units

    def activate(self, wanted: Array) -> None:
        """Make these cells active, and all that they depend on."""
        self.active = wanted.copy()
        for j in reversed(range(len(self.steps))):
            self.active[np.flatnonzero(self.chain.parents[j])] |= self.active[j]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_known(self) -> Array:
        """Where a regression has the weight and offset that it needs."""
        return (self.weights > 0) & np.isfinite(self.offsets)

    @cached_property
    def keys(self) -> Array:
        """What ties each unit to its own draws, whatever the order of the rows."""
        columns = [self.table.column(name) for name in self.features.conditions]
        ranks = content_ranks([*(each.take(self.rows) for each in columns), *self.y])
        return np.argsort(np.argsort(ranks, kind="stable"))

    @property
    def open(self) -> Array:
        """The gaps to integrate over."""
        return self.missing & self.active

    def stand_ins(self, which: Array) -> Array:
        """y for these units, with a possible value in each gap."""
        return np.where(self.missing[:, which], self.features.typical[:, None], self.y[:, which])

    def features_at(self, which: Array, y: Array) -> Array:
        return self.features.at(self.table, self._fixed, self.rows[which], y)

    def from_line(self, steps: Array, which: Array, t: Array) -> tuple[Array, Array | float]:
        """Continuous values from coordinates on the whole line, and the log of their derivative."""
        if (
            np.isinf(self.low[~self.is_discrete]).all()
            and np.isinf(self.high[~self.is_discrete]).all()
        ):
            return t, 0.0
        low, high = self.low[steps, which], self.high[steps, which]
        cases = [np.isfinite(low + high), np.isfinite(low), np.isfinite(high)]
        inside = np.clip(t, -300, 300)
        rise = np.exp(inside)
        y = np.select(cases, [low + (high - low) * expit(inside), low + rise, high - rise], t)
        between = np.log(high - low) + log_expit(t) + log_expit(-t)
        return y, np.select(cases, [between, inside, inside], 0.0)


def _observed(chain: Chain, rows: Array) -> Array:
    regressions = [step.regression for step in chain.steps]
    return np.array([np.where(r.sample.fitted, r.response.y, np.nan)[rows] for r in regressions])
