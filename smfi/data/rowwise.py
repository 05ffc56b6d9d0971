"""A user's function of the rows of a frame, in whatever shape it answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from smfi.errors import SmfiError
from smfi.numerics.arrays import Array


def values_on(
    frame: pd.DataFrame, function: Callable[..., Any], *arguments: Any
) -> tuple[Array, Any]:
    """The user's function as (outputs, rows), and the outputs' labels if they are several."""
    try:
        given = function(frame.copy(deep=False), *arguments)
    except Exception as error:
        raise SmfiError(f"The function failed on the completed data: {error!r}") from error
    if isinstance(given, dict | list | tuple):
        parts = list(given.values() if isinstance(given, dict) else given)
        if {np.shape(each)[:1] for each in parts} - {()} == {(len(frame),)}:
            whole = (e if np.ndim(e) else np.full(len(frame), e) for e in parts)
            named = isinstance(given, dict) and all(np.ndim(each) < 2 for each in parts)
            given = pd.DataFrame(np.column_stack([*whole]), None, [*given] if named else None)
        elif len({np.shape(each) for each in parts}) > 1:
            given = None
    if np.ndim(given) not in (1, 2) or len(given) != len(frame):
        raise SmfiError(
            f"The function must give a value, or a row of values, for each of the "
            f"{len(frame):,} completed rows, not the shape {np.shape(given)}. "
            "Leave out any mean or sum: write lambda d: d.y < 2."
        )
    kind = getattr(given, "dtype", None)
    if np.ndim(given) == 1 and isinstance(kind, np.dtype) and kind.kind in "biuf":
        return np.array(given, float)[None], None  # a root takes hundreds of calls
    table = pd.DataFrame(given)
    try:
        values = table.to_numpy(float, na_value=np.nan).T
    except (TypeError, ValueError):
        raise SmfiError("The function must give numbers or truth values.") from None
    return values, table.columns if np.ndim(given) == 2 else None
