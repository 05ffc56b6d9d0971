"""The rows as a monotone pattern: a value counts only if those before it are observed too."""

import numpy as np

from smfi.data.ranks import content_ranks
from smfi.errors import Note, SmfiError, listing
from smfi.integration.missing.units import Units
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array

_MOST_LEFT_OUT = 0.05  # the share of rows that may be left out with no more than a note


class Monotone:
    """The distinct rows, in an order that depends on their values alone.

    `order` holds the incomplete steps that the response's score reads, by fewest missing. At
    *stage* j the first j of them are visible. Other variables are visible wherever observed.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, steps = chain, chain.steps
        self.response = next(j for j, step in enumerate(steps) if step.role == "response")
        every = Units.of_completion(chain)
        usable = np.flatnonzero(every.active[self.response])
        columns = [chain.table.column(name) for name in sorted(chain.table.names)]
        weights = [step.regression.response.weights for step in steps]
        ranks = content_ranks([each.take(every.rows[usable]) for each in (*columns, *weights)])
        distinct = usable[np.unique(ranks, return_index=True)[1]]
        self.rows, self.y = every.rows[distinct], every.y[:, distinct]  # y is (steps, rows)
        self.counts = np.bincount(ranks, every.counts[usable])
        self.observed = ~np.isnan(self.y)
        self.needed = chain.parents[self.response].copy()
        self.needed[self.response] = True
        lacking = ~self.observed @ self.counts
        incomplete = np.flatnonzero(self.needed & (lacking > 0)).tolist()
        self.order = sorted(incomplete, key=lambda j: (lacking[j], steps[j].name))
        first = np.ones((1, len(self.rows)), bool)
        # (stages, rows): whether a row has all the values that are visible at a stage.
        self.reached = np.logical_and.accumulate(np.vstack([first, self.observed[self.order]]))
        self.n_complete = float(self.counts @ self.reached[-1])
        if self.n_complete <= chain.main.n_coef:
            raise SmfiError(
                f"method='doubly_robust' weights the rows that are complete in "
                f"{listing(self.names)}, and {self.n_complete:g} are too few for "
                f"{chain.main.n_coef} coefficients. Use fewer variables, or fit by likelihood."
            )
        self.notes = self._left_out(every.rows[usable])

    @property
    def names(self) -> list[str]:
        return [self.chain.steps[j].name for j in self.order]

    def _left_out(self, used: Array) -> list[Note]:
        chain = self.chain
        lost = (chain.counts > 0) & (chain.main.response.weights != 0)
        lost[used] = False
        if not lost.any():
            return []
        text = (
            f"The weights do not stand for {chain.table.first(lost)}, where the response is "
            "missing along with a value that the fit has no model for, such as an offset or the "
            "trials. Fill those in to count such rows."
        )
        share = chain.counts[lost].sum() / chain.counts.sum()
        return [Note("unweighted_rows", text, warns=bool(share > _MOST_LEFT_OUT))]

    def _units(self, which: Array, y: Array, active: Array) -> Units:
        units = Units(self.chain, None, self.chain.table, self.rows[which], y)
        units.counts, units.active = self.counts[which], active
        return units

    def _with_parents(self, active: Array) -> Array:
        for j in reversed(range(len(active))):
            active[np.flatnonzero(self.chain.parents[j])] |= active[j]
        return active

    def at_stage(self, stage: int) -> Units:
        """The rows that reach it, with the later values hidden."""
        which = self.reached[stage]
        y = self.y[:, which]
        y[self.order[stage:]] = np.nan
        if stage == len(self.order):  # the score is known, so nothing is integrated
            return self._units(which, y, ~np.isnan(y))
        return self._units(which, y, self._with_parents(~np.isnan(y) | self.needed[:, None]))

    def as_observed(self) -> Units:
        """All rows, as the likelihood has them."""
        every = np.ones(len(self.rows), bool)
        return self._units(every, self.y, self._with_parents(self.observed.copy()))
