"""Product Gaussian kernels with exact matching, and their bandwidths by cross-validation."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smfi.empirical.rows import EmpiricalSample, Pattern
from smfi.errors import SmfiError, listing
from smfi.numerics.arrays import Array

HIGHER_ORDER_FROM = 4  # continuous variables
_CELLS = 2**18  # of a block of weights, which keeps memory linear in the rows
_MOST_HELD_OUT = 500
_THRESHOLDS = 20
# Multiples of the normal reference bandwidth. The upper end makes the choice shrink with n even
# where a variable predicts little, which keeps a weak slope from being smoothed away.
_GRID = np.geomspace(0.08, 2.5, 19)


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, each small enough to hold `width` weights for every row."""
    step = max(1, _CELLS // max(width, 1))
    return (slice(first, first + step) for first in range(0, count, step))


@dataclass(frozen=True)
class Kernel:
    rows: EmpiricalSample
    pattern: Pattern
    bandwidths: dict[str, float]
    order: int = 2

    def parts(self, at: Array, among: Array) -> tuple[Array, Array | None]:
        """(at, among): the log of the Gaussian weight, and the factor that raises its order."""
        strata = self.pattern.strata
        logs = np.where(strata[at, None] == strata[among], 0.0, -np.inf)
        factor = np.ones(logs.shape) if self.order > 2 else None
        for name, bandwidth in self.bandwidths.items():
            values = self.rows.numbers[name]
            squares = np.minimum(((values[at, None] - values[among]) / bandwidth) ** 2, 1e300)
            logs -= squares / 2
            if factor is not None:
                factor *= np.maximum(3 - squares, -1e6) / 2
        return logs, factor


def shares(logs: Array, factor: Array | None) -> tuple[Array, Array]:
    """Weights that sum to one in each row, or NaN without a match; and who kept the plain kernel.

    Negative weights are clipped. Where they outweigh the others, the higher-order estimate does
    not exist, and the Gaussian weights stand.
    """
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    plain = np.zeros(len(logs), bool)
    if factor is not None:
        signed = weights * factor
        plain = ~(signed.sum(axis=1) > 0)
        weights = np.where(plain[:, None], weights, np.maximum(signed, 0))
    return weights / weights.sum(axis=1, keepdims=True), plain


def read_bandwidths(given: Any, rows: EmpiricalSample) -> dict[str, float]:
    """The bandwidths that the user fixed, by variable."""
    continuous = [name for name in rows.numbers if name not in rows.discrete]
    if given is None:
        return {}
    by_name = isinstance(given, Mapping | pd.Series)
    for value in dict(given).values() if by_name else [given]:
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not 0 < float(value) < math.inf
        ):
            raise SmfiError(
                "bandwidth must be a positive number, or one for each variable as in "
                f"{{'x': 1.5}}, not {value!r}."
            )
    named = dict(given) if by_name else dict.fromkeys(continuous, given)
    if unknown := [name for name in named if name not in continuous]:
        raise SmfiError(
            f"bandwidth names {unknown[0]!r}, which is no continuous variable of this fit. "
            f"Those are: {listing(continuous) or 'none'}."
        )
    return {name: float(value) for name, value in named.items()}


def _spread(values: Array) -> float:
    """The standard deviation, or less if outliers swell it."""
    values = values[~np.isnan(values)]
    quartiles = float(np.ptp(np.quantile(values, [0.25, 0.75]))) / 1.349
    return min(float(values.std(ddof=1)), quartiles or math.inf)


def _cross_validate(kernel_at: Callable[[float], Kernel], among: Array, targets: Array) -> float:
    """The multiple whose kernel best predicts each row's targets from the other rows'."""
    held = np.unique(np.linspace(0, len(among) - 1, min(len(among), _MOST_HELD_OUT)).astype(int))
    losses = np.zeros(len(_GRID))
    for k, multiple in enumerate(_GRID):
        kernel = kernel_at(multiple)
        for block in blocks(len(held), len(among)):
            logs, factor = kernel.parts(among[held[block]], among)
            logs[np.arange(len(logs)), held[block]] = -np.inf
            losses[k] += np.nansum((targets[held[block]] - shares(logs, factor)[0] @ targets) ** 2)
    return float(_GRID[losses <= losses.min() * (1 + 1e-9)][-1])


def _tuned(
    rows: EmpiricalSample, pattern: Pattern, fixed: dict[str, float], order: int, among: Array
) -> Callable[[float], Kernel]:
    """Kernels whose free bandwidths are one multiple of each variable's reference bandwidth."""
    rate = len(among) ** (-1 / (2 * order + len(pattern.smoothed)))
    units = {name: rate * _spread(rows.numbers[name]) for name in pattern.smoothed}

    def kernel_at(multiple: float) -> Kernel:
        chosen = {name: fixed.get(name, multiple * unit) for name, unit in units.items()}
        return Kernel(rows, pattern, chosen, order)

    return kernel_at


def threshold_targets(values: Array) -> Array:
    """(values, thresholds): whether each is below some quantiles, scaled for their number."""
    cuts = np.quantile(values, (np.arange(_THRESHOLDS) + 0.5) / _THRESHOLDS)
    return (values[:, None] <= cuts) / math.sqrt(_THRESHOLDS)


def imputing_kernel(
    rows: EmpiricalSample, pattern: Pattern, fixed: dict[str, float], residuals: Mapping[str, Array]
) -> Kernel:
    """With half the bandwidth that best estimates the distribution functions of what donors give.

    `residuals` holds the targets of the variables that a working regression corrects. If that is
    all of them, it does the work of a higher order, and wider kernels are tried.
    """
    count, is_corrected = len(pattern.smoothed), len(residuals) == len(pattern.absent)
    order = 4 if count >= HIGHER_ORDER_FROM and not is_corrected else 2
    widening = math.sqrt(count) if is_corrected else 1.0
    kernel_at = _tuned(rows, pattern, fixed, order, rows.donors)
    if fixed.keys() >= set(pattern.smoothed):
        return kernel_at(1.0)
    targets = []
    for name in pattern.absent:
        values = rows.numbers[name][rows.donors, None]
        if name in residuals:
            targets.append(residuals[name])
        elif name in rows.discrete:
            targets.append((values == np.unique(values)) / 2)
        else:
            targets.append(threshold_targets(values[:, 0]))
    best = _cross_validate(lambda each: kernel_at(widening * each), rows.donors, np.hstack(targets))
    return kernel_at(widening * best / 2)


def propensity_kernel(rows: EmpiricalSample, pattern: Pattern, fixed: dict[str, float]) -> Kernel:
    """With the bandwidth that best tells the pattern's rows from the complete ones."""
    among = np.union1d(rows.donors, pattern.receivers)
    kernel_at = _tuned(rows, pattern, fixed, 2, among)
    if fixed.keys() >= set(pattern.smoothed):
        return kernel_at(1.0)
    return kernel_at(_cross_validate(kernel_at, among, 1.0 * rows.lacks[among, None]))
