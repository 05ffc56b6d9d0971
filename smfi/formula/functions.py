"""The functions that a formula may call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, ContrastsRegistry, stateful_transform

from smfi import limits
from smfi.data.table import as_labels, plain_label
from smfi.errors import SmfiError, listing, suggestion
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Coded:
    """Labels with the contrasts that are to code them."""

    labels: pd.Categorical
    contrasts: Any = None


def find_level(wanted: Any, levels: Sequence[Any]) -> Any:
    """The level that a formula means, whether it writes 2 or "2"."""
    for level in levels:
        if str(level) == str(plain_label(wanted)):
            return level
    raise SmfiError(f"There is no level {wanted!r}. {suggestion(str(wanted), map(str, levels))}")


def _categorical(x: Any, contrasts: Any = None, levels: Any = None) -> Coded:
    labels = x.labels if isinstance(x, Coded) else as_labels(x)
    if levels is not None:
        labels = labels.remove_unused_categories()
        seen = {str(level): level for level in labels.categories}
        order = [seen.pop(str(level), level) for level in map(plain_label, levels)]
        if seen:
            raise SmfiError(f"Its levels leave out {listing(seen)}. List every level in the data.")
        labels = labels.set_categories(pd.Index(order, dtype=object))
    return Coded(labels, contrasts)


def _factor(x: Any, levels: Any = None) -> Coded:
    return _categorical(x, levels=levels)


@stateful_transform
def _relevel(x: Any, ref: Any, _state: Any = None) -> Coded:
    labels = _categorical(x).labels
    if not _state:  # new data need not show the reference level
        _state["ref"] = find_level(ref, labels.remove_unused_categories().categories)
    order = sorted(labels.categories, key=lambda level: level != _state["ref"])
    return Coded(labels.reorder_categories(pd.Index(order, dtype=object)))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _check_width(columns: Any) -> None:
    limits.enforce(columns or 0, limits.DESIGN_COLUMNS, "It asks for {} columns", "Ask for fewer.")


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    _check_width(degree)
    if not _state and not raw and not 0 < degree < len(np.unique(x)):
        raise SmfiError("The degree must be positive and less than the number of distinct values.")
    columns = TRANSFORMS["poly"](np.asarray(x, float), int(degree), raw=raw, _state=_state)
    return dict(enumerate(np.asarray(columns).T, 1))


@stateful_transform
def _bs(
    x: Any, df: Any = None, knots: Any = None, degree: int = 3, _state: Any = None, **options: Any
) -> Any:
    _check_width(max(df or 0, degree))
    if "Boundary.knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary.knots")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    options.setdefault("extrapolation", "extend")
    knots = None if knots is None else np.sort(np.ravel(knots))
    return dict(TRANSFORMS["bs"](x, df, knots, degree, _state=_state, **options))


@stateful_transform
def _ns(x: Any, df: int | None = None, knots: Any = None, _state: Any = None, **ends: Any) -> Any:
    """Natural cubic splines in R's basis: B-splines with no curvature at the two ends."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if not _state:
        _check_width(df)
        low, high = ends.pop("Boundary.knots", (x.min(), x.max()))
        if ends:
            raise SmfiError(f"ns() has no argument {listing(ends)}.")
        if knots is None:
            knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, df or 1) / (df or 1))
        knots = np.sort(np.ravel(knots))
        if not ((knots > low) & (knots < high)).all():
            raise SmfiError("A knot falls on or past an end of the data. Ask for fewer knots.")
        _state["knots"] = np.r_[[low] * 4, knots, [high] * 4].tolist()
    knots = np.array(_state["knots"])
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3)
    straight = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    within = np.clip(x, knots[0], knots[-1])
    columns = (splines(within) + (x - within)[:, None] * splines(within, 1)) @ straight
    return dict(enumerate(columns.T, 1))


def _as_numeric(x: Any) -> Array:
    # R would give a factor's codes and pandas its labels, so only true numbers and bools pass.
    if isinstance(x, Coded) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise SmfiError("A category has no one numeric value. Convert the column in the data.")
    return np.asarray(x, float)


def _identity(x: Any) -> Any:
    return x


def _vector(*values: Any) -> list[Any]:
    return [item for each in values for item in (each if isinstance(each, list) else [each])]


def _among(x: Any, values: Any) -> Any:
    return pd.Series(x).isin(_vector(values))


def _sd(x: Any) -> Any:
    return np.std(x, ddof=1)


# Functions whose arguments may be labels. All others take numbers, or are the caller's own.
ON_LABELS: dict[str, Callable[..., Any]] = {
    "C": _categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "as.numeric": _as_numeric,
    "ifelse": np.where,
    "np.where": np.where,
    "np.isin": _among,
    "in": _among,
}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "I": _identity,
    "c": _vector,
    "log": _log,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "sd": _sd,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ceiling": np.ceil,
    **{name: TRANSFORMS[name] for name in ("scale", "center", "standardize", "cr", "cc")},
    **{
        name: getattr(np, name)
        for name in [
            *("exp", "sqrt", "log2", "log10", "log1p", "expm1", "abs", "sign", "floor", "round"),
            *("sin", "cos", "tan", "tanh", "mean", "median", "quantile"),
        ]
    },
    "min": np.amin,
    "max": np.amax,
}
_CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(ContrastsRegistry, name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")
    },
}
# With the ufuncs, this is all of numpy that a formula can reach: nothing that touches a file.
_NUMPY = [
    *("clip", "round", "around", "mean", "median", "std", "var", "min", "max", "sum", "ptp"),
    *("nanmean", "nanmedian", "nanstd", "nanmin", "nanmax", "quantile", "percentile", "average"),
    *("digitize", "interp", "array", "asarray", "column_stack", "sinc", "select", "vander"),
]
LIBRARY: dict[str, Any] = {
    **{f"np.{name}": item for name, item in vars(np).items() if isinstance(item, np.ufunc)},
    **{f"np.{name}": getattr(np, name) for name in _NUMPY},
    **ON_LABELS,
    **_ON_NUMBERS,
    **_CONTRASTS,
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    **dict.fromkeys(("pi", "np.pi", "math.pi"), math.pi),
    **dict.fromkeys(("Inf", "np.inf"), math.inf),
    "np.e": math.e,
    "float": float,
    "int": int,
    **_CONTRASTS,
}
METHODS = ("mean", "median", "std", "var", "min", "max", "abs", "clip", "round", "isin", "astype")
