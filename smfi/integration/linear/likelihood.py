"""The likelihood of a linear Gaussian chain with random effects, as an objective."""

import numpy as np

from smfi.integration.linear.conditional import Conditional
from smfi.integration.linear.equations import Equations, RowEquations
from smfi.integration.linear.information import average_information, louis_information
from smfi.integration.missing.units import Units
from smfi.integration.random.gaussian import search_tolerance
from smfi.integration.random.regressed import add_cholesky_term
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Objective
from smfi.numerics.threads import in_threads


class LinearChain(Objective):
    """For units with random terms, of which `is_linear_chain` holds."""

    def __init__(self, units: Units) -> None:
        self.equations, self.constant = Equations(units), units.constant
        self.tolerance = search_tolerance(sum(p.pattern.n_groups for p in self.equations.pieces))
        self._diagonal = np.concatenate([term.cholesky.diagonal for term in units.chain.terms])
        self._kept: tuple[Array, list[Conditional]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": None}

    def _conditionals(self, x: Array) -> list[Conditional]:
        if self._kept is None or not np.array_equal(self._kept[0], x):
            self._kept, point = None, x.copy()  # the old ones are freed first

            def work(rows: RowEquations) -> Conditional:
                return Conditional(self.equations, rows, point)

            self._kept = point, list(in_threads(work, self.equations.pieces))
        return self._kept[1]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        try:
            value = sum(each.log_likelihood for each in self._conditionals(x))
        except np.linalg.LinAlgError:
            return -np.inf, np.full(len(x), np.nan)
        return value + self.constant, self.scores(x)[0].sum(axis=0)

    def scores(self, x: Array) -> tuple[Array, Array]:
        scores = np.vstack(list(in_threads(lambda each: each.scores, self._conditionals(x))))
        return scores, np.ones(len(scores))

    def information(self, x: Array) -> Array:
        try:
            total = sum(in_threads(louis_information, self._conditionals(x)), np.zeros((1, 1)))
        except np.linalg.LinAlgError:  # rounding has lost a conditional variance
            return super().information(x)
        return (total + total.T) / 2

    def rough_information(self, x: Array) -> Array:
        total = sum(in_threads(average_information, self._conditionals(x)), np.zeros((1, 1)))
        return add_cholesky_term(self._diagonal, total, x, self.evaluate(x)[1])
