"""The `start` argument of `fit`, checked against a model's parameters."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd

from smfi.api.results.base import BaseResults
from smfi.errors import SmfiError, listing
from smfi.model.parameters import Parameter, Space


def _is_possible(parameter: Parameter, value: float) -> bool:
    return not math.isnan(parameter.unreport(value))


def _from_fit(fit: BaseResults, space: Space) -> dict[str, float]:
    """The estimates that this model can use. The fit may be of a smaller or a larger one."""
    estimates = fit._points["estimate"]
    shared = [each for each in space if each.name in estimates.index]
    if not shared:
        raise SmfiError(
            f"The fit given as start has none of this model's parameters: {listing(space.names)}."
        )
    values = {each: float(estimates[each.name]) for each in shared}
    return {p.name: v for p, v in values.items() if p.is_estimated and _is_possible(p, v)}


def read_start(given: Any, space: Space) -> dict[str, float] | None:
    """Reported values under the model's own names; None if there are none."""
    if given is None:
        return None
    if isinstance(given, BaseResults):
        return _from_fit(given, space) or None
    if not isinstance(given, Mapping | pd.Series):
        raise SmfiError(
            f"start must be a dict or Series by name, such as {{{space.names[0]!r}: 0.5}}, or an "
            f"earlier fit, not a {type(given).__name__}."
        )
    found: dict[str, float] = {}
    for name, value in given.items():
        try:
            parameter = space[str(name)]
        except SmfiError as error:
            raise SmfiError(f"In start: {error}") from None
        if isinstance(value, bool) or not isinstance(value, Real):
            raise SmfiError(f"The start of {name} must be a number, not {value!r}.")
        if parameter.name in found:
            raise SmfiError(f"start gives {parameter.name} twice. Keep one.")
        # A fit's own estimates are NaN for these: an aliased column, or a correlation with nothing.
        if math.isnan(value) and (not parameter.is_estimated or parameter.escapes()):
            continue
        parameter.check_estimated()
        if not _is_possible(parameter, float(value)):
            low, high = sorted(parameter.report(end)[0] for end in parameter.bounds)
            raise SmfiError(
                f"The start of {name} must lie between {low:g} and {high:g}, and is {value:g}."
            )
        found[parameter.name] = float(value)
    return found or None
