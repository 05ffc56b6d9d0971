"""The joint model: a chain of regressions, each on the variables before it."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.errors import Note, SmfiError, counted, listing
from smfi.families.censored import Censored
from smfi.formula import algebra
from smfi.formula.design import Design
from smfi.formula.expression import Column, Expression
from smfi.formula.factors import Training
from smfi.formula.parse import Formula
from smfi.formula.special import Shared
from smfi.formula.variable import Variable
from smfi.joint.base import Joint
from smfi.joint.levels import Level
from smfi.joint.overlap import overlap_notes
from smfi.joint.parameters import Parameter, Space, squeeze
from smfi.joint.plan import Plan, Planned, make_formula, make_plan
from smfi.joint.regression import Regression, SharedTerm
from smfi.joint.response import Response, read_response
from smfi.joint.sample import Sample, draw_sample
from smfi.joint.spec import RESPONSE, Spec
from smfi.joint.step import Mean, Outcome, Step
from smfi.numerics.arrays import Array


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
        self.spec, self.derived, self.spread = spec, plan.derived, plan.spread
        self.notes = list(plan.notes)
        self.cache: dict[int, Any] = {}
        self.table, self.counts = plan.table, sample.counts
        self.informative, self.n_given = sample.informative, sample.n_given
        order = sorted(plan.steps, key=lambda each: each.role != "response")
        read = {each: self._read(each, replace(sample, table=plan.table)) for each in order}
        if order[0].column == RESPONSE:
            self.table = self.table.assign({RESPONSE: read[order[0]][0].y})
        self.rows = np.logical_or.reduce([read[p][1].fitted for p in order if p.level is None])
        self.nobs = float(self.counts[self.rows].sum())

        outcomes = {p: Outcome.of(p, read[p][0], self.table) for p in order}
        typical = {p: _typical(*read[p], p.family.is_discrete) for p in order}
        self._typical = {p.column: outcomes[p].values(np.array([typical[p]]))[0] for p in order}
        self.filled = self.fill(self.table, self._typical if len(order) > 1 else ())
        built: dict[Planned, Step] = {}
        self.size, self.response = 0, None
        for planned, (response, own) in read.items():
            with _naming(planned):
                regression = self._regression(planned, response, own, len(order) > 1)
            if planned.role == "response":
                self.response = regression
            open_ = ((self.counts > 0) & ~own.fitted) | np.not_equal(response.side, 0)
            has_gaps = bool(open_.any()) and planned.role != "missingness"
            facts = own.fitted, has_gaps, typical[planned], planned.level
            built[planned] = Step(regression, planned.role, outcomes[planned], self.size, *facts)
            self.size += regression.size
            remedy = "Use fewer terms, or simpler covariate_models."
            limits.enforce(
                self.size, limits.PARAMETERS, "The model has {} parameters or more", remedy
            )
        self.steps = tuple(built[each] for each in plan.steps)
        # Every random term, with its root at its place in x. The response's come first.
        self.terms = [
            replace(term, root=term.root.shifted(step.first))
            for step in built.values()
            for term in step.regression.random
        ]
        self.means = self._means(sample)
        self.notes += overlap_notes(self.steps, self.counts)
        if spec.dropout and (gone := self.counts[~self.rows].sum()):
            text = f"After dropping out, {counted(gone, 'row')} add nothing to the likelihood."
            self.notes.append(Note(text, warns=False))
        self.space = self._space()

    def _read(self, planned: Planned, sample: Sample) -> tuple[Response, Sample]:
        if planned.role != "response":
            shown = (sample.counts > 0) & ~sample.table.gaps([planned.column])
            sample = replace(sample, weights=None, fitted=shown, notes=())
        with _naming(planned):
            response, sample = read_response(planned.formula, sample, planned.family)
        self.notes += sample.notes
        return response, sample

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

    def with_derived(self, table: Table, rows: Array, names: Container[str] | None = None) -> Table:
        """The table with the gaps filled in columns that are exact sums of others."""
        columns = {}
        for name, tree in (each for each in self.derived if names is None or each[0] in names):
            sums = Variable(Expression(name, name, tree), {}).numbers(table, rows)
            columns[name] = table.column(name).astype(float).fillna(pd.Series(sums))
        return table.assign(columns) if columns else table

    def _shared(self, wanted: Shared) -> SharedTerm:
        effects = {
            (squeeze(term.design.grouping.name), squeeze(name)): (k, term.transform[j])
            for k, term in enumerate(self.main.random)
            for j, name in enumerate(term.design.names)
        }
        if (key := (squeeze(wanted.group), squeeze(wanted.effect))) not in effects:
            known = listing(f'ranef({group}, "{name}")' for group, name in effects) or "none"
            raise SmfiError(
                f"{wanted.name} is no random effect of the response, which has {known}."
            )
        if self.main.family.name == "multinomial":
            raise SmfiError("ranef() cannot be combined with a multinomial response.")
        return SharedTerm(wanted.name, *effects[key], f"sd({key[1]}|{key[0]})")

    def _regression(
        self, planned: Planned, response: Response, sample: Sample, joint: bool
    ) -> Regression:
        # In a joint model a group's effect matters even if the group shows no response.
        grouped = self.informative if joint else None
        if planned.level is not None:  # one row stands for each group
            first = planned.level.first_rows(sample.fitted & self.informative)
            fitted = np.isin(np.arange(len(self.counts)), first)
            sample = replace(sample, fitted=fitted, counts=np.where(fitted, 1, 0 * self.counts))
        training = Training(
            self.table,
            self.counts,
            sample.fitted,
            grouped,
            {each.expression: each for each in self.spec.learnt},
        )
        design = Design.learn(planned.formula, training)
        if planned.is_default and len(design.fixed.names) >= sample.nobs > 2:
            formula = make_formula(planned.formula.response[0], [()], response.name)
            design = Design.learn(formula, training)
            self.notes.append(
                Note(
                    f"{response.name} is seen in only {counted(sample.nobs, 'row')}, too few to "
                    f"identify {planned.formula.text}, so its model is {formula.text}. That can "
                    "bias the fit. Choose its predictors with covariate_models."
                )
            )
        shared = [self._shared(each) for each in planned.formula.shared]
        filled = replace(sample, table=self.filled)
        rows = sample.fitted if planned.role == "response" else self.rows
        others = partial(self._completions, rows, planned.formula)
        regression = Regression(design, planned.family, filled, response, shared, others)
        if planned.role == "response":
            self.notes += regression.notes
        if regression.others or (regression.is_singular and planned.role != "response"):
            self.notes.append(
                Note(
                    f"The regression {planned.formula.text} is singular on the rows that show its "
                    "variables, so some of its coefficients rest on the gaps alone, or are not "
                    "identified. Merge levels, or give it fewer terms."
                )
            )
        return regression

    def _completions(self, marked: Array, formula: Formula) -> list[Table]:
        """The marked rows that have gaps, a few times, with observed values dealt into those."""
        modelled = [c for c in self.sources_of(formula.covariates) if c in self._typical]
        rows = np.flatnonzero(marked & self.table.gaps([*modelled, *formula.response[0].columns]))
        if not len(rows) or len(self._typical) < 2:
            return []
        rows = np.resize(rows, max(4 * len(rows), 200))
        columns, generator = {}, np.random.default_rng(0)
        for name in sorted(modelled):
            column = self.table.column(name)
            donors = np.flatnonzero(column.notna() & ~column.duplicated() & (self.counts > 0))
            chosen = np.where(
                column.isna().to_numpy()[rows], generator.choice(donors, len(rows)), rows
            )
            columns[name] = column.take(chosen).reset_index(drop=True)
        return [self.with_derived(self.table.take(rows).assign(columns), np.ones(len(rows), bool))]

    def _means(self, sample: Sample) -> list[Mean]:
        """The group means that gaps enter."""
        found: list[Mean] = []
        for call in (c for s in self.steps for c in s.regression.design.formula.group_means):
            inner, group = call.arguments[0], call.arguments[-1]
            names = self.sources_of(algebra.columns_in(inner))
            reads = tuple(
                j for j, s in enumerate(self.steps) if s.has_gaps and s.outcome.column in names
            )
            if not reads or any(algebra.same(call, each.node) for each in found):
                continue
            if not (self.terms and isinstance(group, Column) and len(call.arguments) == 2):
                raise SmfiError(
                    "group_mean(x, g) of an x with gaps needs a random term, such as (1|g)."
                )
            if any(self.steps[j].role != "covariate" for j in reads):
                raise SmfiError("group_mean() cannot be taken of a response that has gaps.")
            if any(
                (~self.steps[j].shown & (self.counts > 0) & (self.counts != 1)).any() for j in reads
            ):
                raise SmfiError(
                    "group_mean() of an x with gaps cannot be combined with freq_weights on those "
                    "rows. Repeat the rows instead."
                )
            variable = Variable.learn(
                Expression("`", "group_mean()", inner), self.table, self.counts
            )
            found.append(
                Mean(call, variable, Level.learn((algebra.expression_of(group),), sample), reads)
            )
        return found

    @cached_property
    def tied(self) -> Array:
        """(steps,), bool: the variables whose gaps tie the rows of a group together."""
        averaged = {j for each in self.means for j in each.reads}
        return np.array([s.level is not None or j in averaged for j, s in enumerate(self.steps)])

    def reads_response(self, step: Step) -> Array:
        """Which of a regression's columns depend on the response."""
        column, terms = (
            next(s for s in self.steps if s.role == "response").outcome.column,
            step.regression.design.fixed,
        )
        marks = []
        for product in terms.products:
            codings = (terms.factors[e].reduced if r else terms.factors[e].full for e, r in product)
            marks += [any(column in e.columns for e, _ in product)] * math.prod(
                len(c.names) for c in codings
            )
        return np.array(marks, bool) & step.regression.basis.kept

    def _space(self) -> Space:
        steps = sorted(self.steps, key=lambda step: step.first)
        parameters = [each for step in steps for each in self.parameters_of(step)]
        roots = tuple(root.shifted(step.first) for step in steps for root in step.regression.roots)
        shown = [
            p.name
            for s in steps
            if s.role in ("response", "missingness")
            for p in self.parameters_of(s)
        ]
        return Space(tuple(parameters), self.size, np.arange(self.main.n_coef), roots, tuple(shown))

    def runaways(self, x: Array) -> Array:
        marks = np.zeros(len(x), bool)
        for step in self.steps:
            if step.regression.family.name in ("binomial", "multinomial"):
                marks[step.span] = np.abs(x[step.span]) > 20
        return marks

    def parameters_of(self, step: Step) -> list[Parameter]:
        return step.regression.parameters(step.first, self.size, step.role != "response")

    @property
    def text(self) -> str:
        return self.spec.formula.text

    @property
    def groups(self) -> dict[str, int]:
        return {term.design.grouping.name: len(term.design.grouping) for term in self.terms}

    def _rows_used(self) -> tuple[str, str]:
        text = f"{self.nobs:,.10g} of {self.n_given:,.10g}"
        if self.gaps_at_random or self.steps[-1].role == "missingness":
            shown = [step.shown for step in self.steps if step.role != "missingness"]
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
        if isinstance(family, Censored):
            below, above = (self.counts[np.equal(response.side, k)].sum() for k in (-1, 1))
            facts.append(("Censored", f"{below:,.10g} below, {above:,.10g} above"))
        for step in (each for each in self.steps if each.role != "response"):
            own, text = step.regression.family, step.regression.design.formula.text
            link = "" if own.link.name == own.default_link else f", {own.link.name} link"
            link += f", one for each {step.level.grouping.name}" if step.level else ""
            label = "Staying" if step.role == "missingness" and self.spec.dropout else step.role
            facts.append((label.capitalize(), f"{text} ({own.name}{link})"))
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
    def gaps_at_random(self) -> bool:
        """Whether there are gaps that no missingness model covers."""
        covered = ("missingness", "response" if self.steps[-1].role == "missingness" else "")
        return any(
            (~s.shown & (self.counts > 0)).any() for s in self.steps if s.role not in covered
        )

    @property
    def is_joint(self) -> bool:
        """Whether the likelihood covers anything but the response."""
        return len(self.steps) > 1 or self.response is None

    @property
    def has_random(self) -> bool:
        return bool(self.terms)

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
