"""The left-hand side of a formula, read as a family needs it."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from smfi import limits
from smfi.data.levels import as_labels
from smfi.data.table import FOR_CODES, Table
from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family
from smfi.families.observations import Observations
from smfi.formula import algebra
from smfi.formula.expression import Call, Column, Node
from smfi.formula.factors import level_codes
from smfi.formula.functions import Coded
from smfi.formula.parse import Formula
from smfi.formula.variable import Variable
from smfi.model.censoring import read_ranges, tie_notes
from smfi.model.sample import Sample
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Response:
    """Arrays have an entry for every row given."""

    name: str
    y: Array  # NaN where it is not observed; a proportion for the binomial
    weights: Array  # trials or precisions
    variable: Variable | None = None  # None for cbind(successes, failures)
    levels: tuple[object, ...] = ()  # the labels for which y is 0, 1, ...
    side: Array | int = 0  # 1 or -1 where y is a bound that the response lies above or below
    end: Array | float = np.inf  # these two are as in `Observations`
    entry: Array | float = -np.inf
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)  # of censored()

    def observations(self, counts: Array) -> Observations:
        return Observations(self.y, self.weights, counts, self.side, self.end, self.entry)

    @property
    def paired(self) -> bool:
        return self.variable is None


def read_values(variable: Variable, levels: tuple[object, ...], table: Table, rows: Array) -> Array:
    """A response's numbers, or the positions of its labels; NaN where missing and in other rows."""
    if not levels:
        return variable.numbers(table, rows)
    value, positions = variable.evaluate(table, rows)
    y = np.full(len(table), np.nan)
    if value is not None:
        labels = value.labels if isinstance(value, Coded) else as_labels(value[None])
        y[positions] = level_codes(labels, levels)
    if (y < 0).any():
        raise SmfiError(
            f"{variable.expression.name} has a level in {table.first(y < 0)} that the fit never "
            f"saw. Its levels are {listing(levels, 12)}."
        )
    return y


def trials_of(formula: Formula, table: Table, rows: Array) -> Array:
    """Of cbind(successes, failures). In cbind(k, n - k) a missing k leaves them known."""
    successes, failures = (Variable.learn(each, table, 1.0 * rows) for each in formula.response)
    counts, first = successes.numbers(table, rows), formula.response[0].root
    trials = np.round(counts) + np.round(failures.numbers(table, rows))
    if isinstance(first, Column) and (missing := np.isnan(counts) & rows).any():
        none, one = (
            failures.numbers(table.assign({first.name: np.full(len(table), k)}), missing)
            for k in (0.0, 1.0)
        )
        trials = np.where(none - one == 1, none, trials)
    return trials


def _pair(formula: Formula, sample: Sample, family: Family) -> Response:
    name, table, rows = formula.response_name, sample.table, sample.counts > 0
    if not family.support.has_trials:
        raise SmfiError(f"{name} is a response for family='binomial' or 'beta_binomial' only.")
    if sample.weights is not None:
        raise SmfiError(f"{name} already gives the trials. Remove var_weights.")
    parts = []
    for expression in formula.response:
        values = Variable.learn(expression, table, sample.counts).numbers(table, rows)
        bad = (values < 0) | (np.abs(values - np.round(values)) > 1e-8)
        sample.refuse(expression.name, values, bad, "it must be a count: 0, 1, 2, ...")
        parts.append(np.round(values))
    trials = trials_of(formula, table, rows)
    return Response(name, parts[0] / np.where(trials > 0, trials, np.nan), trials)


def as_successes(response: Response, formula: Formula, sample: Sample) -> Response:
    """A covariate that is modelled as cbind(k, n - k), with k itself as its y."""
    variable = Variable.learn(formula.response[0], sample.table, sample.counts)
    y = np.round(response.y * response.weights)
    return replace(response, name=variable.expression.name, y=y, variable=variable)


def _single(formula: Formula, sample: Sample, family: Family) -> Response:
    name, table, expression = formula.response_name, sample.table, formula.response[0]
    weights = np.ones(len(table)) if sample.weights is None else sample.weights
    if formula.interval_ends:  # which are read with the censoring, since they may be infinite
        return Response(name, np.full(len(table), np.nan), weights, Variable(expression, {}))
    rows, several = sample.counts > 0, family.support.has_levels
    variable = Variable.learn(expression, table, sample.counts)
    if several:
        variable = replace(variable, as_labels=True)
    value = variable.evaluate(table, rows)[0]
    levels: tuple[object, ...] = ()
    if isinstance(value, Coded):
        levels = tuple(value.labels.remove_unused_categories().categories)
        limits.enforce(len(levels), limits.LEVELS, f"{name} has {{}} levels", "Merge some.")
        if len(levels) > (2 if family.support.has_trials else 1) and not several:
            wanted = (
                "'binomial'"
                if len(levels) == 2
                else "'multinomial', or 'ordinal' if they have an order"
            )
            raise SmfiError(
                f"The response {name} holds the labels {listing(levels)}. Use family={wanted}. "
                + FOR_CODES
            )
    elif any(each.dtype == bool for each in (value or {}).values()):
        levels = (False, True)
    return Response(name, read_values(variable, levels, table, rows), weights, variable, levels)


def _has_stated_order(root: Node, table: Table) -> bool:
    """Whether a formula lists the levels, or takes them from an ordered categorical."""
    if isinstance(root, Call):
        if root.function == "cut" or "levels" in dict(root.options):
            return True
        if root.function in ("factor", "as.factor") and len(root.arguments) > 1:
            return True
    name = algebra.coded_column(root)
    return name is not None and bool(getattr(table.column(name).dtype, "ordered", False))


def _in_order(response: Response, sample: Sample) -> tuple[Response, Sample]:
    """For an ordinal family: with numbers sorted, and a note on the levels that never occur."""
    variable, name, table, rows = response.variable, response.name, sample.table, sample.counts > 0
    assert variable is not None
    if not _has_stated_order(variable.expression.root, table):
        if not all(isinstance(each, Real) for each in response.levels):
            raise SmfiError(
                f"The labels of {name} have no order, which an ordinal response needs. List them "
                f"from lowest to highest in factor({name}, levels=[...]), or in "
                "pd.Categorical(..., categories=..., ordered=True). The labels are "
                f"{listing(map(repr, response.levels), 12)}."
            )
        levels = tuple(sorted(response.levels, key=float))  # type: ignore[arg-type]
        response = replace(response, levels=levels, y=read_values(variable, levels, table, rows))
    value = variable.evaluate(table, rows)[0]
    listed = value.labels.categories if isinstance(value, Coded) else ()
    if unused := [each for each in listed if each not in response.levels]:
        text = (
            f"{name} is never {listing(unused)}, so the best fit gives that a probability of "
            "zero. It has no threshold, and is left out of predictions."
        )
        sample = replace(sample, notes=(*sample.notes, Note("unused_level", text)))
    return response, sample


def read_response(formula: Formula, sample: Sample, family: Family) -> tuple[Response, Sample]:
    """The checked response, and the sample less any rows that have no trials."""
    if sample.weights is not None and not family.takes_weights:
        raise SmfiError(
            f"var_weights has no meaning for the {family} family. Use freq_weights to "
            "repeat rows, or offset(log(exposure)) for a rate."
        )
    response = (_pair if len(formula.response) == 2 else _single)(formula, sample, family)
    if formula.censoring is not None:
        if response.levels:
            raise SmfiError(f"A censored response must be numbers, and {response.name} is not.")
        response = replace(
            response, **vars(read_ranges(formula, response.y, sample, family.support))
        )
    elif family.is_survival_only:
        raise SmfiError(
            f"The {family} family is for a survival response. Write Surv({response.name}, event)."
        )
    if family.support.is_ordered:
        response, sample = _in_order(response, sample)
    name, y, weights = response.name, response.y, response.weights
    if (empty := sample.fitted & (weights == 0)).any():
        note = Note(
            "no_trials",
            f"{name} has no trials in {sample.table.first(empty)}. Such rows carry no "
            "information and are left out; remove them to silence this.",
        )
        sample = replace(sample, fitted=sample.fitted & ~empty, notes=(*sample.notes, note))
    texts = [str(each) for each in response.levels]
    if texts == sorted(texts) != sorted(texts, key=str.casefold) and family.support.has_trials:
        note = Note(
            "event_order",
            f"Capitals sort first, so the event is {name} = {texts[1]}, where R may take "
            f"{texts[0]}. Write factor({name}, levels=...) or make it a category to choose.",
        )
        plain = isinstance(formula.response[0].root, Column)
        if plain and sample.table.column(formula.response[0].columns[0]).dtype == object:
            sample = replace(sample, notes=(*sample.notes, note))
    fitted = sample.fitted
    wanted = f"a {family} response must be {family.support.description}"
    wanted = ". ".join(filter(None, [wanted, family.support.remedy]))
    sample.refuse(f"The response {name}", y, fitted & ~family.support.contains(y), wanted)
    impossible = fitted & np.less(response.side, 0) & (y <= family.support.lower)
    remedy = f"a {family} response cannot be censored there. Leave out that bound"
    sample.refuse(f"The response {name}", y, impossible, remedy)
    if family.support.has_trials:
        bad = fitted & (np.abs(weights - np.round(weights)) > 1e-8)
        sample.refuse("var_weights", weights, bad, "the trials must be a whole number")
        successes = y * weights
        wanted = (
            "a proportion needs its trials. Give their column as var_weights, or write "
            "cbind(successes, failures). For shares that count nothing, use family='beta'"
        )
        if sample.weights is not None:
            wanted = "times its var_weights it must give a whole number of successes"
        bad = fitted & (np.abs(successes - np.round(successes)) > 1e-3)
        sample.refuse(f"The response {name}", y, bad, wanted)
        y = np.where(fitted, np.round(successes) / np.maximum(np.round(weights), 1), y)
    observed = y[fitted]
    shares = family.support.has_trials and ((observed > 0) & (observed < 1)).any()
    if not shares and (observed == observed[:1]).all() and np.isinf(response.end).all():
        raise SmfiError(f"The response {name} is constant, so there is nothing to model.")
    if family.is_survival_only:
        ties = tie_notes(name, response.observations(sample.counts).take(fitted))
        sample = replace(sample, notes=(*sample.notes, *ties))
    return replace(response, y=y), sample
