"""Polynomials and splines. Each learns its constants once, into `_state`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from smfi import limits
from smfi.errors import SmfiError, check_count, listing
from smfi.numerics.arrays import Array


def column_count(option: str, value: Any, least: int, x: Array) -> int:
    """An argument that sets the number of columns, checked before they are made."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if np.ndim(value):
        raise SmfiError(f"{option} must be one number. Give each column a term of its own.")
    check_count(option, value, least)
    limits.enforce(value, limits.DESIGN_COLUMNS, "It asks for {} columns", "Ask for fewer.")
    limits.enforce(value * len(x), limits.DESIGN_CELLS, "It asks for {} cells", "Ask for fewer.")
    return int(value)


def _knots(x: Array, df: Any, least: int, knots: Any, ends: Any) -> list[float]:
    """The ends, and between them `knots` or else df - least quantiles of the x that lie there."""
    low, high = sorted(
        pick(x) if end is None else end for pick, end in zip((np.min, np.max), ends, strict=True)
    )
    if knots is None:
        count = 0 if df is None else column_count("df", df, least, x) - least
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    knots = np.sort(np.ravel(knots))
    if column_count("df", len(knots) + least, least, x) != (df or len(knots) + least):
        raise SmfiError(f"These knots give {len(knots) + least} columns, not df={df}. Drop df.")
    if low == high or not ((knots > low) & (knots < high)).all():
        raise SmfiError("A knot falls on or past an end of the data. Ask for fewer knots.")
    return [float(each) for each in (low, *knots, high)]


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    x = np.asarray(x, float)
    degree = column_count("The degree", degree, 1, x)
    if not _state and not raw and degree >= len(np.unique(x)):
        raise SmfiError("The degree must be less than the number of distinct values.")
    columns = TRANSFORMS["poly"](x, degree, raw=raw, _state=_state)
    return dict(enumerate(np.asarray(columns).T, 1))


@stateful_transform
def _bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    _state: Any = None,
    **options: Any,
) -> Any:
    """B-splines. Past the ends the outer polynomials go on, as in R."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    degree = column_count("degree", degree, 0, x)
    intercept = bool(options.pop("include_intercept", intercept))
    ends = options.pop("lower_bound", None), options.pop("upper_bound", None)
    ends = options.pop("Boundary.knots", ends)
    if options:
        raise SmfiError(f"bs() has no argument {listing(options)}.")
    if not _state:
        _state["knots"] = _knots(x, df, degree + intercept, knots, ends)
    knots = np.pad(_state["knots"], degree, mode="edge")
    columns = BSpline(knots, np.eye(len(knots) - degree - 1), degree)(x)
    return {k: column for k, column in enumerate(columns.T) if k or intercept}


@stateful_transform
def _ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    _state: Any = None,
    **options: Any,
) -> Any:
    """Natural cubic splines in R's basis: B-splines with no curvature at the two ends."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    ends = options.pop("Boundary.knots", (None, None))
    if options:
        raise SmfiError(f"ns() has no argument {listing(options)}.")
    if not _state:
        _state["knots"] = _knots(x, df, 1 + bool(intercept), knots, ends)
    knots = np.pad(_state["knots"], 3, mode="edge")
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    straight = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    within = np.clip(x, knots[0], knots[-1])
    columns = (splines(within) + (x - within)[:, None] * splines(within, 1)) @ straight
    return dict(enumerate(columns.T, 1))


def _cubic(name: str) -> Callable[..., Any]:
    @stateful_transform
    def basis(x: Any, df: Any = None, _state: Any = None, **options: Any) -> Any:
        x = np.asarray(x, float)
        df = None if df is None else column_count("df", df, 1, x)
        return dict(TRANSFORMS[name](x, df=df, _state=_state, **options))

    return basis


BASES = {"poly": _poly, "bs": _bs, "ns": _ns, "cr": _cubic("cr"), "cc": _cubic("cc")}
