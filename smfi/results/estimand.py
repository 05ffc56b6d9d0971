"""Population quantities from the fractionally imputed data (see docs/missing-data.md)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smfi.engines.completed import completed
from smfi.engines.gaps.completion import enough_draws
from smfi.errors import SmfiError, check_alpha, counted, warn
from smfi.numerics.arrays import Array
from smfi.report.table import Table, number
from smfi.results.estimate import Estimate
from smfi.results.fractional import completion_units, stacked


@dataclass(frozen=True, repr=False)
class Quantity:
    """The answer of `Results.estimate`.

    Attributes
    ----------
    estimate, std_error
        Numbers, or a Series each if several quantities were asked for.
    """

    estimate: Any
    std_error: Any

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The Wald interval: a pair, or for several quantities a frame with columns 0 and 1."""
        check_alpha(alpha)
        margin = -float(ndtri(alpha / 2)) * self.std_error
        ends = self.estimate - margin, self.estimate + margin
        return pd.concat(ends, axis=1, keys=[0, 1]) if isinstance(margin, pd.Series) else ends

    def __repr__(self) -> str:
        figures = np.column_stack(
            [self.estimate, self.std_error, np.reshape(self.conf_int(), (-1, 2))]
        )
        labels = getattr(self.estimate, "index", [""])
        rows = [[str(k), *map(number, row)] for k, row in zip(labels, figures, strict=True)]
        return "\n".join(Table(["", "estimate", "std err", "[0.025", "0.975]"], rows).lines())


class Evaluated:
    """The completed rows, and the sampling error of weighted means over them."""

    def __init__(self, estimate: Estimate, draws: int | None, seed: int) -> None:
        self.estimate, units = estimate, completion_units(estimate)
        draws = draws or enough_draws(units, 1e5 if estimate.joint.groups else 5e5, 4096)
        self.found = found = completed(units, estimate.x, draws, seed)
        self.kept = np.flatnonzero(found.is_row[found.points.unit])
        self.frame, self.unit = stacked(found, self.kept), found.points.unit[self.kept]
        self.counts = found.units.counts * found.is_row
        self.shares = (
            found.weights(estimate.x)[self.kept] * self.counts[self.unit] / self.counts.sum()
        )

    def values(self, function: Callable[..., Any], *arguments: Any) -> tuple[Array, Any]:
        """The user's function as (outputs, points), and the outputs' labels if they are several."""
        try:
            given = function(self.frame.copy(deep=False), *arguments)
        except Exception as error:
            raise SmfiError(f"The function failed on the completed data: {error!r}") from error
        if isinstance(given, list | tuple) and given and np.ndim(given[0]):
            given = np.column_stack(given)
        if np.ndim(given) not in (1, 2) or len(given) != len(self.frame):
            raise SmfiError(
                f"The function must give a value, or a row of values, for each of the "
                f"{len(self.frame):,} completed rows, not the shape {np.shape(given)}. "
                "Leave out any mean or sum: write lambda d: d.y < 2."
            )
        table = pd.DataFrame(given)
        try:
            values = table.to_numpy(float, na_value=np.nan).T
        except (TypeError, ValueError):
            raise SmfiError("The function must give numbers or truth values.") from None
        return values, table.columns if np.ndim(given) == 2 else None

    def check(self, function: Callable[..., Any], *arguments: Any) -> tuple[Array, Any]:
        """`values`, with a refusal of NaN, and of gaps that a comparison would hide."""
        values, labels = self.values(function, *arguments)
        bad, frame = ~np.isfinite(values).all(axis=0), self.frame
        for k in np.flatnonzero(frame.isna().any().to_numpy()):
            self.frame = frame.iloc[:, np.arange(frame.shape[1]) != k]
            try:
                self.values(function, *arguments)
            except SmfiError:
                raise SmfiError(
                    f"The function reads {frame.columns[k]!r}, which has gaps that the model does "
                    "not fill. Add it to the formula or to auxiliary."
                ) from None
            finally:
                self.frame = frame
        if bad.any():
            row = f"row {self.frame.index[bad.argmax()]}"
            raise SmfiError(f"The function is infinite or undefined for a completion of {row}.")
        return values, labels

    def variance(self, values: Array) -> Array:
        """Of the mean of `values`, by linearising in the parameters (the paper's appendix)."""
        found, covariance, total = self.found, self.estimate.observed, self.counts.sum()
        whole = np.zeros((len(values), len(found.points.unit)))
        whole[:, self.kept] = deviations = values - (values @ self.shares)[:, None]
        slopes, scores = found.linearised(self.estimate.x, whole)
        if any(covariance.is_flat(each) for each in slopes):
            warn("The quantity depends on parameters that the data do not determine.")
            return np.full((len(values), len(values)), np.nan)
        block, repeats = found.block[self.unit], found.block_counts
        if repeats.sum() < 10 and self.estimate.joint.groups:
            warn(f"The error rests on only {counted(repeats.sum(), 'independent block')}.")
            total *= 1 if repeats.sum() > 1 else np.nan
        sums = [np.bincount(block, each * self.shares * total, len(repeats)) for each in deviations]
        influence = np.array(sums) / repeats + slopes @ covariance.matrix @ scores.T
        influence -= (influence @ repeats / repeats.sum())[:, None]
        count = repeats.sum() if self.estimate.joint.groups else np.inf
        return (influence * repeats) @ influence.T / total**2 / (1 - 1 / count)


def _answer(values: Array, variance: Array, labels: Any) -> Quantity:
    errors = np.sqrt(np.diag(variance))
    if labels is None:
        return Quantity(float(values[0]), float(errors[0]))
    return Quantity(pd.Series(values, labels), pd.Series(errors, labels))


def _crossing(function: Callable[[float], float], start: float) -> float:
    """A root of a function of one number, which may be a step function."""
    from scipy.optimize import brentq

    here = function(start)
    for step in (abs(start) or 1.0) * 1e-3 * 2.0 ** np.arange(60):
        for other in (start + step, start - step):
            if function(other) * here <= 0:
                return float(brentq(function, start, other, xtol=1e-12 * step))
    raise SmfiError("The equation never changes sign, so it has no root. Check it and start.")


def _root(rows: Evaluated, equation: Callable[..., Any], start: Any) -> Quantity:
    from scipy.optimize import root

    lone = np.ndim(start) == 0 and not isinstance(start, dict)
    first = pd.Series([start] if lone else start)
    if not pd.api.types.is_numeric_dtype(first) or not np.isfinite(first).all():
        raise SmfiError("equation needs start: a number, or one for each unknown.")

    def argument(theta: Any) -> Any:
        named = isinstance(start, dict | pd.Series)
        return (
            float(np.ravel(theta)[0]) if lone else pd.Series(theta, first.index) if named else theta
        )

    def mean(theta: Any) -> Array:
        return rows.values(equation, argument(np.atleast_1d(theta)))[0] @ rows.shares

    theta, labels = first.to_numpy(float), None if lone else first.index
    if (count := len(rows.check(equation, argument(theta))[0])) != len(theta):
        raise SmfiError(
            f"There are {count} equations for {len(theta)} unknowns. Give one for each."
        )
    if count == 1:
        theta = np.array([_crossing(lambda t: mean(t)[0], theta[0])])
    else:
        theta = root(mean, theta, tol=1e-11).x
    variance = rows.variance(rows.check(equation, argument(theta))[0])
    steps = np.diag(
        1e-5 * np.maximum(np.abs(theta), 1e-3 * np.abs(theta - first.to_numpy()) + 1e-9)
    )
    near, far = (
        np.column_stack([(mean(theta + h) - mean(theta - h)) / (2 * h.sum()) for h in k * steps])
        for k in (1, 7)
    )
    smooth = np.allclose(near, far, rtol=1e-4, atol=1e-5 * np.abs(far).max()) and near.any()
    if count == 1 and not smooth and np.isfinite(variance).all():
        # A step function, as for a quantile: carry its own interval over (Woodruff's method).
        margin = 1.96 * math.sqrt(variance[0, 0])
        ends = [_crossing(lambda t, m=m: mean(t)[0] + m, theta[0]) for m in (-margin, margin)]  # type: ignore[misc]
        return _answer(theta, np.array([[(np.ptp(ends) / 3.92) ** 2]]), labels)
    solved = not (np.abs(mean(theta)) > 1e-4 * np.sqrt(np.diag(variance)) + 1e-12).any()
    if not (smooth and solved and np.linalg.matrix_rank(near) == count):
        raise SmfiError(
            "No single root was found. Several equations must be smooth in the unknowns and "
            "independent of one another. Check them, or try another start."
        )
    inverse = np.linalg.inv(near)
    return _answer(theta, inverse @ variance @ inverse.T, labels)


def estimate_quantity(
    estimate: Estimate, function: Any, equation: Any, start: Any, draws: int | None, seed: int
) -> Quantity:
    if (function is None) == (equation is None) or not callable(function or equation):
        raise SmfiError(
            "Give a function of the data, as in estimate(lambda d: d.y < 2), or an equation, "
            "as in estimate(equation=lambda d, theta: d.y - theta, start=0)."
        )
    rows = Evaluated(estimate, draws, seed)
    if equation is not None:
        return _root(rows, equation, start)
    values, labels = rows.check(function)
    return _answer(values @ rows.shares, rows.variance(values), labels)
