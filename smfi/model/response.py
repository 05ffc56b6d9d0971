"""The left-hand side of a formula, read as a family needs it."""

from dataclasses import dataclass, replace

import numpy as np

from smfi import limits
from smfi.data.table import Table, as_labels, is_label
from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family
from smfi.formula.expression import Column, Expression
from smfi.formula.factors import level_codes
from smfi.formula.functions import Coded
from smfi.formula.parse import Formula
from smfi.formula.special import Bound, Censoring
from smfi.formula.variable import Variable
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
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)  # of censored()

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


def _refuse(name: str, values: Array, bad: Array, sample: Sample, wanted: str) -> None:
    if bad.any():
        raise SmfiError(
            f"{name} is {values[bad.argmax()]:g} in {sample.table.first(bad)}, but {wanted}."
        )


def _pair(formula: Formula, sample: Sample, family: Family) -> Response:
    name, table = formula.response_name, sample.table
    if not family.support.has_trials:
        raise SmfiError(f"{name} is a response for family='binomial' only.")
    if sample.weights is not None:
        raise SmfiError(f"{name} already gives the trials. Remove var_weights.")
    parts = []
    for expression in formula.response:
        values = Variable.learn(expression, table, sample.counts).numbers(table, sample.counts > 0)
        bad = (values < 0) | (np.abs(values - np.round(values)) > 1e-8)
        _refuse(expression.name, values, bad, sample, "it must be a count: 0, 1, 2, ...")
        parts.append(np.round(values))
    trials = parts[0] + parts[1]
    y, first = parts[0] / np.where(trials > 0, trials, np.nan), formula.response[0].root
    if isinstance(first, Column) and (missing := np.isnan(parts[0]) & (sample.counts > 0)).any():
        # In cbind(k, n - k) a missing k leaves the trials known.
        failures = Variable.learn(formula.response[1], table, sample.counts)
        none, one = (
            failures.numbers(table.assign({first.name: np.full(len(y), k)}), missing)
            for k in (0.0, 1.0)
        )
        trials = np.where(none - one == 1, none, trials)
    return Response(name, y, trials)


def _single(formula: Formula, sample: Sample, family: Family) -> Response:
    name, table, expression = formula.response_name, sample.table, formula.response[0]
    weights = np.ones(len(table)) if sample.weights is None else sample.weights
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
            wanted = "binomial" if len(levels) == 2 else "multinomial"
            raise SmfiError(
                f"The response {name} holds the labels {listing(levels)}. Use family='{wanted}'."
            )
    elif any(each.dtype == bool for each in (value or {}).values()):
        levels = (False, True)
    return Response(name, read_values(variable, levels, table, rows), weights, variable, levels)


def _bound(given: Bound, sample: Sample, default: float) -> Array:
    table, rows = sample.table, sample.counts > 0
    if not isinstance(given, Expression):
        return np.full(len(table), default if given is None else given)
    if isinstance(given.root, Column) and not is_label(table.column(given.root.name).dropna()):
        return table.column(given.root.name).to_numpy(float)  # it may be infinite
    return Variable.learn(given, table, sample.counts).numbers(table, rows)


def _censored(response: Response, censoring: Censoring, sample: Sample) -> Response:
    y, fitted, table = response.y, sample.fitted, sample.table
    if response.levels:
        raise SmfiError(f"A censored response must be numbers, and {response.name} is not.")
    lower, upper = (
        _bound(censoring.lower, sample, -np.inf),
        _bound(censoring.upper, sample, np.inf),
    )
    if (crossed := fitted & ~(lower < upper)).any():
        raise SmfiError(
            f"The bounds of {response.name} are in the wrong order in {table.first(crossed)}: "
            f"lower={lower[crossed.argmax()]:g} is not below upper={upper[crossed.argmax()]:g}."
        )
    side = (y >= upper) * 1 - (y <= lower) * 1
    if censoring.event is not None:
        event = _bound(censoring.event, sample, 1)
        event = event - (set(event[fitted]) == {1, 2})  # as R reads it
        wanted = "an event must be 0 or 1. Write it as a comparison, such as status == 2"
        _refuse(censoring.event.name, event, fitted & ~np.isin(event, (0, 1)), sample, wanted)
        side = (event == 0) * 1
    if side[fitted].all():
        raise SmfiError(
            f"Every value of {response.name} is censored, so its distribution cannot be estimated. "
            "Check the bounds or the event, or fit a binomial model."
        )
    return replace(response, y=np.clip(y, lower, upper), side=side * fitted, bounds=(lower, upper))


def read_response(formula: Formula, sample: Sample, family: Family) -> tuple[Response, Sample]:
    """The checked response, and the sample less any rows that have no trials."""
    if sample.weights is not None and not family.takes_weights:
        raise SmfiError(
            f"var_weights has no meaning for the {family} family. Use freq_weights to "
            "repeat rows, or offset(log(exposure)) for a rate."
        )
    response = (_pair if len(formula.response) == 2 else _single)(formula, sample, family)
    if formula.censoring is not None:
        response = _censored(response, formula.censoring, sample)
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
    _refuse(f"The response {name}", y, fitted & ~family.support.contains(y), sample, wanted)
    impossible = fitted & np.less(response.side, 0) & (y <= family.support.lower)
    remedy = f"a {family} response cannot be censored there. Leave out that bound"
    _refuse(f"The response {name}", y, impossible, sample, remedy)
    if family.support.has_trials:
        bad = fitted & (np.abs(weights - np.round(weights)) > 1e-8)
        _refuse("var_weights", weights, bad, sample, "the trials must be a whole number")
        successes = y * weights
        if sample.weights is not None:
            wanted = "times its var_weights it must give a whole number of successes"
        bad = fitted & (np.abs(successes - np.round(successes)) > 1e-3)
        _refuse(f"The response {name}", y, bad, sample, wanted)
        y = np.where(fitted, np.round(successes) / np.maximum(np.round(weights), 1), y)
    observed = y[fitted]
    shares = family.support.has_trials and ((observed > 0) & (observed < 1)).any()
    if not shares and len(np.unique(observed)) < 2:
        raise SmfiError(f"The response {name} is constant, so there is nothing to model.")
    return replace(response, y=y), sample
