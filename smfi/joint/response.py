"""The left-hand side of a formula, read as a family needs it."""

from dataclasses import dataclass, replace

import numpy as np

from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family
from smfi.formula.factors import level_codes
from smfi.formula.functions import Coded
from smfi.formula.parse import Formula
from smfi.formula.variable import Variable
from smfi.joint.sample import Sample
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Response:
    """Arrays have an entry for every row given."""

    name: str
    y: Array  # NaN where it is not observed; a proportion for the binomial
    weights: Array  # trials or precisions
    event: str | None = None  # the label that counts as 1
    paired: bool = False  # given as cbind(successes, failures)


def _refuse(name: str, values: Array, bad: Array, sample: Sample, wanted: str) -> None:
    if bad.any():
        raise SmfiError(
            f"{name} is {values[bad.argmax()]:g} in {sample.table.first(bad)}, but {wanted}."
        )


def _pair(formula: Formula, sample: Sample, family: Family) -> Response:
    name, table = formula.response_name, sample.table
    if family.name != "binomial":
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
    return Response(name, parts[0] / np.where(trials > 0, trials, np.nan), trials, paired=True)


def _single(formula: Formula, sample: Sample, family: Family) -> Response:
    name, table, expression = formula.response_name, sample.table, formula.response[0]
    weights = np.ones(len(table)) if sample.weights is None else sample.weights
    variable = Variable.learn(expression, table, sample.counts)
    value, positions = variable.evaluate(table, sample.counts > 0)
    if not isinstance(value, Coded):
        is_bool = any(each.dtype == bool for each in (value or {}).values())
        y = variable.numbers(table, sample.counts > 0)
        return Response(name, y, weights, "True" if is_bool else None)
    levels = tuple(value.labels.remove_unused_categories().categories)
    if len(levels) > 2 or (len(levels) == 2 and family.name != "binomial"):
        remedy = (
            "Use family='binomial'." if len(levels) == 2 else "Recode it as two, or as numbers."
        )
        raise SmfiError(f"The response {name} holds the labels {listing(levels)}. {remedy}")
    y = np.full(len(table), np.nan)
    y[positions] = level_codes(value.labels, levels)
    return Response(name, y, weights, str(levels[-1]))


def read_response(formula: Formula, sample: Sample, family: Family) -> tuple[Response, Sample]:
    """The checked response, and the sample less any rows that have no trials."""
    if sample.weights is not None and not family.takes_weights:
        raise SmfiError(
            f"var_weights has no meaning for the {family.name} family. Use freq_weights to "
            "repeat rows, or offset(log(exposure)) for a rate."
        )
    response = (_pair if len(formula.response) == 2 else _single)(formula, sample, family)
    name, y, weights = response.name, response.y, response.weights
    if (empty := sample.fitted & (weights == 0)).any():
        note = Note(
            f"{name} has no trials in {sample.table.first(empty)}. Such rows carry no "
            "information and are left out; remove them to silence this."
        )
        sample = replace(sample, fitted=sample.fitted & ~empty, notes=(*sample.notes, note))
    fitted = sample.fitted
    wanted = f"a {family.name} response must be {family.support}"
    _refuse(f"The response {name}", y, fitted & ~family.allows(y), sample, wanted)
    if family.name == "binomial":
        bad = fitted & (np.abs(weights - np.round(weights)) > 1e-8)
        _refuse("var_weights", weights, bad, sample, "the trials must be a whole number")
        successes = y * weights
        if sample.weights is not None:
            wanted = "times its var_weights it must give a whole number of successes"
        bad = fitted & (np.abs(successes - np.round(successes)) > 1e-3)
        _refuse(f"The response {name}", y, bad, sample, wanted)
        y = np.where(fitted, np.round(successes) / np.maximum(np.round(weights), 1), y)
    seen = y[fitted]
    shares = family.name == "binomial" and ((seen > 0) & (seen < 1)).any()
    if not shares and len(np.unique(seen)) < 2:
        raise SmfiError(f"The response {name} is constant, so there is nothing to model.")
    return replace(response, y=y), sample
