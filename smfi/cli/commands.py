"""What each subcommand does."""

import os
from argparse import Namespace
from typing import Any

import pandas as pd

from smfi import datasets
from smfi.api.model import Model
from smfi.api.regression import glm
from smfi.api.table import table
from smfi.data.files import read_by_line
from smfi.data.patterns import missing_patterns
from smfi.data.table import Table as Data
from smfi.errors import SmfiError, counted, listing
from smfi.formula.expression import Scope
from smfi.formula.parse import parse_formula
from smfi.model.plan import determined_column
from smfi.report.table import Summary, Table

_READER_OPTIONS = ("sep", "decimal", "encoding", "skiprows", "sheet")


def _na_values(given: list[str]) -> dict[str | None, list[str]]:
    """`CODE` holds for every column and `COLUMN=CODE` for one. `COLUMN=` says that it has none."""
    codes: dict[str | None, list[str]] = {}
    for each in given:
        column, _, code = each.rpartition("=")
        codes.setdefault(column or None, []).extend([code] if code else [])
    return codes


def _load(given: Namespace) -> pd.DataFrame:
    source, options = (given.data, {name: getattr(given, name) for name in _READER_OPTIONS})
    path = os.path.expanduser(source)
    if os.path.isfile(path) or (os.path.exists(path) and source not in datasets.names()):
        return read_by_line(source, _na_values(given.na_values), **options)
    if source not in datasets.names():
        known = listing(datasets.names(), 20)
        raise SmfiError(f"{source!r} is neither a file nor a bundled data set ({known}).")
    if given.na_values or any(value is not None for value in options.values()):
        raise SmfiError(
            f"{source} is a bundled data set. Leave out the options for reading a file."
        )
    return datasets.load(source)


def _model(
    given: Namespace, data: pd.DataFrame, formula: str, auxiliary: list[str], models: list[str]
) -> Model:
    options: dict[str, Any] = {
        "freq_weights": given.freq_weights,
        "var_weights": given.var_weights,
        "auxiliary": auxiliary or None,
        "covariate_models": models or None,
        "missingness": given.missingness,
        "dropout": given.dropout,
    }
    options = {name: value for name, value in options.items() if value is not None}
    return glm(formula, data, given.family, given.link, missing=given.missing, **options)


def fit(given: Namespace) -> Summary:
    model = _model(given, _load(given), given.formula, given.auxiliary, given.covariate_model)
    return model.fit(given.method).summary(given.ci, given.alpha)


def _shares(given: Namespace, data: pd.DataFrame) -> list[tuple[list[str], list[str]]]:
    """For each formula, the auxiliaries that it lacks and the covariate models that it needs.

    One that suits no formula goes to all, whose error then explains it.
    """
    scope = Scope(dict.fromkeys(map(str, data.columns)), {})
    reserved = [*filter(None, (given.freq_weights, given.var_weights)), *given.auxiliary]
    used = [set(parse_formula(text, scope, reserved).columns) for text in given.formula]
    everywhere, anywhere = set.intersection(*used), set.union(*used)
    targets = {m: determined_column(parse_formula(m, scope)) for m in given.covariate_model}
    return [
        (
            [name for name in given.auxiliary if name not in own - everywhere],
            [m for m in targets if targets[m] not in anywhere - own - set(given.auxiliary)],
        )
        for own in used
    ]


def _labels(given: list[str]) -> dict[str, str]:
    """A row's name may itself hold = inside brackets, as in `bs(x, df=3)[1]`."""
    labels = {}
    for each in given:
        signs = (k for k, char in enumerate(each) if char == "=")
        outside = (
            k for k in signs if sum(map(each[:k].count, "([")) <= sum(map(each[:k].count, ")]"))
        )
        if not (k := next(outside, 0)):
            raise SmfiError(f"--label takes ROW=TEXT, such as 'x=Age in years', not {each!r}.")
        labels[each[:k]] = each[k + 1 :]
    return labels


def compare(given: Namespace) -> Summary:
    names = given.name or [f"Model {k + 1}" for k in range(len(given.formula))]
    if not len(names) == len(set(names)) == len(given.formula):
        raise SmfiError("Give --name once for each formula, with different names, or not at all.")
    labels, data = _labels(given.label), _load(given)
    models = [  # all are checked before any is fitted
        _model(given, data, formula, *share)
        for formula, share in zip(given.formula, _shares(given, data), strict=True)
    ]
    return table(
        {name: model.fit(given.method) for name, model in zip(names, models, strict=True)},
        ci=given.ci,
        alpha=given.alpha,
        stars=given.stars,
        exponentiate=given.exponentiate,
        labels=labels,
        digits=given.digits,
        title=given.title,
    )


def patterns(given: Namespace) -> Summary:
    data = Data(_load(given))
    names = list(dict.fromkeys(given.column or data.names))
    found = missing_patterns(data.select(names).to_frame()).to_numpy(int)
    patterns, counts = found[:, :-2], found[:, -2]
    missing = counts @ patterns
    incomplete = missing.nonzero()[0]
    rows = [
        [f"Pattern {k}", str(count), *("x" * is_missing for is_missing in row[incomplete])]
        for k, (count, row) in enumerate(zip(counts, patterns, strict=True), 1)
    ]
    rows.append(["Total", str(len(data)), *map(str, missing[incomplete])])
    notes = ["An x marks a missing value. The last row counts them."] if len(incomplete) else []
    if complete := [name for name, n in zip(names, missing, strict=True) if not n]:
        notes.append(f"No missing values in: {', '.join(complete)}.")
    header = ["", "rows", *(names[k] for k in incomplete)]
    return Summary(
        "Missing-data patterns", [], [], [Table(header, rows, [len(counts)], True)], notes
    )


def describe(name: str | None) -> str:
    if name is not None:
        return datasets.describe(name)
    frames = {each: datasets.load(each) for each in datasets.names()}
    return "\n".join(
        f"{each:<14}{counted(len(frame), 'row'):>11}  {listing(frame.columns)}"
        for each, frame in frames.items()
    )
