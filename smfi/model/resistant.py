"""A start for a family with heavy tails, which gross outliers do not move.

Its likelihood has a maximum for each way of choosing which rows are the outliers, and least squares
leads to one that fits the outliers of high leverage. So several halves of the rows each propose a
fit, and the likelihood chooses.
"""

from collections.abc import Iterator

import numpy as np

from smfi.families.base import UnivariateFamily
from smfi.families.observations import Observations
from smfi.families.student import median, median_spread
from smfi.numerics.arrays import Array

_STEPS = 12  # of reweighting: enough to rank the fits, which the search then finishes


def _halves(columns: Array, target: Array, counts: Array) -> Iterator[Array]:
    """The rows of low leverage, of central responses, and of low and of high ones."""
    middle = median(target, counts)
    for size in ((columns**2).sum(axis=1), np.abs(target - middle), target, -target):
        limit = median(size, counts)
        yield size <= limit + 1e-9 * abs(limit)  # rows that tie but for rounding stay together


def _reweighted(columns: Array, target: Array, data: Observations, rows: Array) -> Array:
    """From least squares on these rows towards the fit with Cauchy errors."""
    weights, found = data.mass * rows, np.zeros(columns.shape[1])
    for _ in range(_STEPS):
        weighted = columns.T * weights
        step = np.linalg.lstsq(weighted @ columns, weighted @ (target - columns @ found), 1e-12)
        found = found + step[0]
        residuals = np.sqrt(data.weights) * (target - columns @ found)
        if not (spread := median_spread(residuals, data.counts)):
            break
        weights = data.mass / (1 + (residuals / spread) ** 2)
    return found


def resistant_fit(
    family: UnivariateFamily,
    data: Observations,
    columns: Array,
    target: Array,
    offset: Array,
    plain: Array,
) -> tuple[Array, float]:
    """The likeliest of these fits and the `plain` one, and the typical size of its residuals."""

    def quality(coefficients: Array) -> float:
        eta = columns @ coefficients + offset
        with np.errstate(all="ignore"):
            phi = family.initial_phi(data, family.link.mean(eta)[0])
            value = family.density(data, [eta], phi, 0).value.sum()
        return float(value) if np.isfinite(value) else -np.inf

    fits = [_reweighted(columns, target, data, e) for e in _halves(columns, target, data.counts)]
    best = max([plain, *fits], key=quality)
    return best, median_spread(target - columns @ best, data.counts)
