"""The joint model: a chain of regressions, each on the variables before it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.errors import Note, SmfiError, counted, listing
from smfi.formula import algebra
from smfi.formula.design import Design
from smfi.formula.expression import Column, Expression, Node
from smfi.formula.variable import Variable
from smfi.joint.base import Joint
from smfi.joint.parameters import Parameter, Space
from smfi.joint.plan import RESPONSE, Plan, Planned, make_formula, make_plan
from smfi.joint.regression import Regression
from smfi.joint.response import Response, read_response
from smfi.joint.sample import Sample, draw_sample
from smfi.joint.spec import Spec
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """A modelled variable: how the numbers y that its family sees turn back into a column."""

    column: str
    node: Node  # y, as a function of the column
    labels: pd.Series | None  # or else the column's value for y = 0, 1, ...

    @classmethod
    def of(cls, planned: Planned, response: Response, table: Table) -> "Outcome":
        if planned.column == RESPONSE:
            return cls(RESPONSE, Column(RESPONSE), None)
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
    role: str  # "covariate", "response" or "auxiliary"
    outcome: Outcome
    first: int  # where its parameters start in x
    has_gaps: bool
    typical: float  # a possible value of y

    @property
    def name(self) -> str:
        return self.regression.response.name

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.regression.size)


@contextmanager
def _naming(planned: Planned) -> Iterator[None]:
    """Say which regression an error comes from, unless it is the user's main one."""
    try:
        yield
    except SmfiError as error:
        if planned.role == "response":
            raise
        raise SmfiError(f"In the regression {planned.formula.text}: {error}") from error


def _typical(response: Response, sample: Sample, discrete: bool) -> float:
    y, counts = response.y[sample.fitted], sample.counts[sample.fitted]
    if response.levels:
        return float(np.bincount(y.astype(int), counts).argmax())
    mean = float(counts @ y / counts.sum())
    nearest = y[np.abs(y - mean) == np.abs(y - mean).min()]
    return float(nearest.min()) if discrete else mean


class Chain(Joint):
    """x holds the response's parameters first, and then the other regressions' in order."""

    def __init__(self, spec: Spec, sample: Sample, plan: Plan) -> None:
        self.spec, self.derived = spec, plan.derived
        self.notes = list(plan.notes)
        self.cache: dict[int, Any] = {}
        read = {}
        for planned in sorted(plan.steps, key=lambda each: each.role != "response"):
            own = sample
            if planned.role != "response":
                shown = (sample.counts > 0) & ~sample.table.gaps([planned.column])
                own = replace(sample, weights=None, fitted=shown, notes=())
            with _naming(planned):
                read[planned.column] = read_response(planned.formula, own, planned.family)
            self.notes += read[planned.column][1].notes
        table = sample.table
        if RESPONSE in read:
            table = table.assign({RESPONSE: read[RESPONSE][0].y})
        self.table = table
        self.counts = sample.counts
        self.rows = np.logical_or.reduce([own.fitted for _, own in read.values()])
        self.informative, self.n_given = sample.informative, sample.n_given
        self.nobs = float(self.counts[self.rows].sum())

        outcomes = {p.column: Outcome.of(p, read[p.column][0], table) for p in plan.steps}
        typical = {p.column: _typical(*read[p.column], p.family.is_discrete) for p in plan.steps}
        self._typical = {c: outcomes[c].values(np.array([y]))[0] for c, y in typical.items()}
        self.filled = self.fill(table, typical if len(read) > 1 else ())
        built, self.size = {}, 0
        for column, (response, own) in read.items():
            planned = next(each for each in plan.steps if each.column == column)
            with _naming(planned):
                regression = self._regression(planned, response, replace(own, table=table))
            has_gaps = bool(((self.counts > 0) & ~own.fitted).any())
            built[column] = Step(
                regression, planned.role, outcomes[column], self.size, has_gaps, typical[column]
            )
            self.size += regression.size
            limits.enforce(
                self.size,
                limits.PARAMETERS,
                "The joint model has {} parameters or more",
                "Use fewer terms, or simpler covariate_models.",
            )
        self.steps = tuple(built[each.column] for each in plan.steps)
        self.response = next((s.regression for s in self.steps if s.role == "response"), None)
        self.notes += self._never_together()
        self.space = self._space()

    @classmethod
    def of(cls, spec: Spec) -> "Chain":
        sample = draw_sample(spec)
        return cls(spec, sample, make_plan(spec, sample))

    def fill(self, table: Table, names: Iterable[str]) -> Table:
        """The table with a typical value in each gap of these modelled columns."""
        columns = {}
        for name in names:
            column, value = table.column(name), self._typical[name]
            if (gaps := column.isna()).any():
                labelled = isinstance(value, str | bool | np.bool_) or column.dtype == "category"
                kept = column.dtype == "category" and value in column.cat.categories
                columns[name] = (column.astype(object) if labelled and not kept else column).mask(
                    gaps, value
                )
        return self.with_derived(
            table.assign(columns) if columns else table, np.ones(len(table), bool)
        )

    def sources_of(self, names: Iterable[str]) -> set[str]:
        """These columns, with each exact sum replaced by its parts."""
        sums = {name: algebra.columns_in(tree) for name, tree in self.derived}
        return {source for name in names for source in sums.get(name, [name])}

    def with_derived(self, table: Table, rows: Array) -> Table:
        """The table with the gaps filled in columns that are exact sums of others."""
        columns = {}
        for name, tree in self.derived:
            sums = Variable(Expression(name, name, tree), {}).numbers(table, rows)
            columns[name] = table.column(name).astype(float).fillna(pd.Series(sums))
        return table.assign(columns) if columns else table

    def _regression(self, planned: Planned, response: Response, sample: Sample) -> Regression:
        design = Design.learn(planned.formula, sample.training)
        if planned.is_default and len(design.fixed.names) >= sample.nobs > 2:
            formula = make_formula(planned.formula.response[0], [()], response.name)
            design = Design.learn(formula, sample.training)
            self.notes.append(
                Note(
                    f"{response.name} is seen in only {counted(sample.nobs, 'row')}, too few to "
                    f"identify {planned.formula.text}, so its model is {formula.text}. That can "
                    "bias the fit. Choose its predictors with covariate_models."
                )
            )
        regression = Regression(
            design, planned.family, replace(sample, table=self.filled), response
        )
        for note in regression.notes:
            text = (
                f"The regression {planned.formula.text} is singular. {note.text} Gaps are "
                "filled as if it were zero; set the model with covariate_models."
            )
            self.notes.append(note if planned.role == "response" else Note(text))
        return regression

    def _never_together(self) -> list[Note]:
        shown = {step: step.regression.sample.fitted for step in self.steps if step.has_gaps}
        pairs = [
            f"{first.name} and {second.name}"
            for first, second in itertools.combinations(shown, 2)
            if not (shown[first] & shown[second]).any()
        ]
        text = (
            f"These are never observed together: {listing(pairs)}. How they are related is not "
            "identified, nor are the coefficients that depend on it. Leave one of each pair out."
        )
        return [Note(text)] if pairs else []

    def _space(self) -> Space:
        steps = sorted(self.steps, key=lambda step: step.first)
        parameters = [each for step in steps for each in self.parameters_of(step)]
        roots = tuple(root.shifted(step.first) for step in steps for root in step.regression.roots)
        shown = len(self.parameters_of(steps[0]))
        return Space(tuple(parameters), self.size, np.arange(self.main.n_coef), roots, shown)

    def parameters_of(self, step: Step) -> list[Parameter]:
        return step.regression.parameters(step.first, self.size, step.role != "response")

    @property
    def text(self) -> str:
        return self.spec.formula.text

    @property
    def groups(self) -> dict[str, int]:
        terms = (term for step in self.steps for term in step.regression.random)
        return {term.design.grouping.name: term.n_levels for term in terms}

    def _rows_used(self) -> tuple[str, str]:
        text = f"{self.nobs:,.10g} of {self.n_given:,.10g}"
        if self.has_gaps:
            shown = [step.regression.sample.fitted for step in self.steps]
            whole = self.counts[np.logical_and.reduce(shown)].sum()
            text += f": {whole:,.10g} complete, {self.nobs - whole:,.10g} partial"
        return "Rows used", text

    def describe(self) -> tuple[str, list[tuple[str, str]]]:
        family, response = self.main.family, self.main.response
        kind = "mixed model" if self.main.random else "regression"
        title = f"{family.name.replace('_', ' ').capitalize()} {kind}, {family.link.name} link"
        facts = [("Formula", self.text)]
        if family.name == "multinomial":
            facts.append(("Reference", f"{response.name} = {response.levels[0]}"))
        elif response.levels and family.name == "binomial":
            facts.append(("Event", f"{response.name} = {response.levels[1]}"))
        for step in (each for each in self.steps if each.role != "response"):
            own, text = step.regression.family, step.regression.design.formula.text
            link = "" if own.link.name == own.default_link else f", {own.link.name} link"
            facts.append((step.role.capitalize(), f"{text} ({own.name}{link})"))
        return title, [*facts, self._rows_used()]

    @property
    def main(self) -> Regression:
        """The response's regression."""
        if self.response is None:
            raise SmfiError("An mvn fit has no response. For this, fit a regression with lm.")
        return self.response

    @property
    def has_gaps(self) -> bool:
        return any(step.has_gaps for step in self.steps)

    @property
    def is_joint(self) -> bool:
        """Whether the likelihood covers anything but the response."""
        return len(self.steps) > 1 or self.response is None

    @property
    def has_random(self) -> bool:
        return any(step.regression.random for step in self.steps)

    @cached_property
    def parents(self) -> Array:
        """(steps, steps), bool: whether the row's regression reads the column's variable."""
        reads = [self.sources_of(step.regression.design.formula.covariates) for step in self.steps]
        return np.array([[step.outcome.column in each for step in self.steps] for each in reads])

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the density of the covariates' logs or roots into that of their own values."""
        total = 0.0
        for step in self.steps:
            data = step.regression.data
            if step.role != "response" and not step.regression.family.is_discrete:
                slope = np.abs(algebra.undo(step.outcome.node, data.y)[1])
                # A root's is infinite at zero. It is free of the parameters, so it is left out.
                total -= float((data.counts * np.log(np.where(slope > 0, slope, 1))).sum())
        return total

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        moved, named = x.copy(), {each.name: value for each, value in values.items()}
        for step in self.steps:
            own = enumerate(self.parameters_of(step))
            given = {k: named[each.name] for k, each in own if each.name in named}
            moved[step.span] = step.regression.with_values(x[step.span], given)
        return moved
