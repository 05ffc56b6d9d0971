"""Resolved models that are only estimating equations: a user's, a correlation's, a quantile's."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smfi.data.table import Table
from smfi.empirical.custom import Custom
from smfi.empirical.equations import Pearson
from smfi.empirical.estimate import EmpiricalEstimate, empirical_estimate
from smfi.empirical.function import UserFunction
from smfi.empirical.quantile import Quantile
from smfi.empirical.rows import EmpiricalSample
from smfi.empirical.solve import Settings, complete, solve
from smfi.errors import SmfiError
from smfi.formula.expression import Expression
from smfi.formula.variable import Variable
from smfi.model.definition import Definition
from smfi.model.description import Facts
from smfi.model.parameters import Linear
from smfi.numerics import scales

Solved = tuple[EmpiricalEstimate, str, Facts]  # with a summary's title, and its lines on the model


@dataclass(frozen=True, eq=False)
class EquationsDefinition(Definition):
    data: Table
    needed: Sequence[str]  # the columns that the equations read
    auxiliary: Sequence[str]

    @property
    def columns(self) -> list[str]:
        return [*self.needed, *self.auxiliary]

    def sample(self) -> EmpiricalSample:
        if twice := [name for name in self.auxiliary if name in self.needed]:
            raise SmfiError(
                f"{twice[0]} is in the equations, so it is no auxiliary. Remove it there."
            )
        used = self.data.select(self.columns)
        blank = np.logical_and.reduce([used.missing([name]) for name in used.names])
        return EmpiricalSample(used, 1.0 * ~self.data.wholly_empty(blank), self.needed)

    def numeric_sample(self) -> EmpiricalSample:
        """The same, with a check that the needed columns hold finite numbers."""
        sample, every = self.sample(), np.ones(len(self.data), bool)
        for name in self.needed:
            Variable.learn(Expression.of_column(name), self.data, every).numbers(self.data, every)
        return sample

    @abstractmethod
    def solve(self, settings: Settings) -> Solved: ...


@dataclass(frozen=True, eq=False)
class CustomDefinition(EquationsDefinition):
    function: UserFunction

    def solve(self, settings: Settings) -> Solved:
        sample, names = self.sample(), self.function.first.index
        equations = Custom(self.function, self.function.first)
        solution = solve(equations, complete(sample, settings, equations.accepts), settings.maxiter)
        parameters = [Linear(*pair) for pair in zip(names, equations.transform, strict=True)]
        facts = (
            ("Equations", f"{len(equations.mixing)} in {', '.join(names)}"),
            ("Variables", ", ".join(self.needed)),
        )
        return empirical_estimate(parameters, solution, settings), "Estimating equations", facts


@dataclass(frozen=True, eq=False)
class CorrelationDefinition(EquationsDefinition):
    def solve(self, settings: Settings) -> Solved:
        x, y = self.needed
        equations = Pearson((x, y))
        completion = complete(self.numeric_sample(), settings, equations.accepts)
        solution = solve(equations, completion, settings.maxiter)
        first = np.eye(len(solution.optimum.x))[0]
        parameter = Linear(f"cor({x},{y})", first, scale=scales.FISHER_Z)
        estimate = empirical_estimate([parameter], solution, settings)
        return estimate, "Pearson correlation", (("Variables", f"{x}, {y}"),)


@dataclass(frozen=True, eq=False)
class QuantileDefinition(EquationsDefinition):
    q: float

    def solve(self, settings: Settings) -> Solved:
        (y,), sample = self.needed, self.numeric_sample()
        ends = np.nanmin(sample.numbers[y]), np.nanmax(sample.numbers[y])
        # A quantile stays within the observed values, since the variable may end there.
        completion = complete(sample, settings, lambda at: at.column(y).between(*ends).all())
        quantile = Quantile(completion, y, self.q)
        solution = solve(quantile.share, completion, settings.maxiter)
        parameter = Linear(f"quantile({y})", np.ones(1))
        estimate = empirical_estimate([parameter], solution, settings, quantile=quantile)
        return estimate, "Quantile", (("Quantile", f"{self.q:g} of {y}"),)
