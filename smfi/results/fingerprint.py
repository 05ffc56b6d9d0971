"""Figures that a model's terms and functions give on its data, whatever the engine.

Stored estimates are only right for a model that still gives the stored figures.
"""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from smfi.data.table import Table, label_text
from smfi.errors import SmfiError
from smfi.formula.expression import Call, walk
from smfi.formula.functions import Coded
from smfi.formula.own import Own
from smfi.formula.variable import Variable
from smfi.joint.chain import Chain
from smfi.joint.latent import Latent
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array
from smfi.results.empirical_function import UserFunction

Fingerprint = dict[str, Array]
_TOLERANCE = 1e-9  # relative; room for another machine's rounding


def _sums(values: Array) -> Array:
    """A sum that tells the rows apart, and the size against which it is judged."""
    values = np.nan_to_num(np.asarray(values, float))
    return np.array([np.sin(np.arange(1, len(values) + 1)) @ values, np.abs(values).sum()])


def _own_values(variable: Variable, table: Table, rows: Array) -> Array:
    value = variable.evaluate(table, rows)[0]
    if isinstance(value, Coded):
        return np.array([*map(label_text, value.labels.categories)])[value.labels.codes]
    return np.array([*(value or {}).values()], float)


def _of_regression(regression: Regression, chain: Chain) -> Iterator[tuple[str, Array]]:
    design, response, table = regression.design, regression.response, chain.table
    rows = regression.sample.fitted
    for variable in filter(None, (response.variable, *design.variables())):
        nodes = walk(variable.expression.root)
        if any(isinstance(each, Call) and isinstance(each.function, Own) for each in nodes):
            values = _own_values(variable, table, rows)
            if not _agree(values, _own_values(variable, table, rows)):
                raise SmfiError(
                    f"{variable.expression.name} gives other values each time, so a saved fit "
                    "could not be checked against it. Make it a column, and fit again."
                )
            with contextlib.suppress(SmfiError):  # it need not be defined on the other rows
                values = _own_values(variable, table, chain.counts > 0)
            yield f"values of {variable.expression.name}", values
    yield "(response)", _sums(response.y[rows])
    yield "(weights)", _sums((response.weights * chain.counts)[rows])
    yield "(censoring)", _sums((response.side * rows)[rows])
    yield "(offset)", _sums(design.offset(table, rows))
    yield from zip(design.fixed.names, map(_sums, design.fixed.matrix(table, rows).T), strict=True)
    for term in design.random:
        yield f"(|{term.grouping.name})", _sums(term.grouping.codes(table, rows))
        for name, column in zip(term.names, term.matrix(table, rows).T, strict=True):
            yield f"({name}|{term.grouping.name})", _sums(column)


def of_chain(chain: Chain) -> Fingerprint:
    return {
        f"{step.name} ~ {name}": figures
        for step in chain.steps
        for name, figures in _of_regression(step.regression, chain)
    }


def of_latent(joint: Latent, theta: Mapping[str, float]) -> Fingerprint:
    """Each row's log-density at the estimate, for three values of what is latent."""
    found = {}
    for k, level in enumerate((0.1, 0.6, 0.95)):
        # Each latent value at a level of its own, so that exchanging two of them shows.
        point = [each.ppf(level ** (1 + j / 7)) for j, each in enumerate(joint.proposals)]
        latent = np.tile(point, (len(joint.frame), 1))
        try:
            values = joint.function.function(
                joint.frame.copy(), latent[:, 0] if len(point) == 1 else latent, dict(theta)
            )
        except Exception as error:
            raise SmfiError(f"The log-density failed: {error!r}") from error
        found[f"log-density {k}"] = np.asarray(values, float)
    return found


def of_equations(function: UserFunction, needed: Table, theta: Array) -> Fingerprint:
    """The equations of each complete row, at the estimate and at the start."""
    frame = needed.to_frame()[~needed.gaps(needed.names)].reset_index(drop=True).infer_objects()
    places = {"estimate": theta, "start": function.first.to_numpy()}
    return {f"equations at the {name}": function(frame.copy(), at).T for name, at in places.items()}


def _agree(stored: Array, found: Array) -> bool:
    if stored.shape != found.shape or "U" in (stored.dtype.kind, found.dtype.kind):
        return np.array_equal(stored, found)
    for old, new in zip(np.atleast_2d(stored), np.atleast_2d(found), strict=True):
        sizes = np.abs(old[np.isfinite(old)])
        typical = np.median(sizes) if len(sizes) else 0
        if not np.allclose(new, old, _TOLERANCE, _TOLERANCE * typical, equal_nan=True):
            return False
    return True


def differences(stored: Fingerprint, found: Fingerprint) -> list[str]:
    """The names of the stored figures that are not found again."""
    return [name for name in stored if name not in found or not _agree(stored[name], found[name])]
