"""The terms of a working regression: a quadratic if the donors allow, and any clear bends."""

import math
from itertools import combinations_with_replacement, product

import numpy as np

from smfi.empirical.logistic import orthonormal
from smfi.empirical.rows import EmpiricalSample, Pattern
from smfi.numerics.arrays import Array

_DONORS_PER_TERM = 5  # for the whole quadratic
_DONORS_PER_LINEAR_TERM = 2.5  # with fewer, extrapolation adds more noise than it removes bias
_MOST_TERMS = 100  # which bounds the cost of a resample
_MOST_CANDIDATES = 2000
_KNOTS = np.linspace(0.1, 0.9, 9)  # quantiles, at which the regression may bend if it must
_WIDE_RATIO = 10  # of a positive variable's ends, past which its log is no quadratic in it


class Quadratic:
    """Columns (all rows, terms) in what a pattern's rows have observed."""

    def __init__(self, rows: EmpiricalSample, pattern: Pattern) -> None:
        self.donors, used = rows.donors, np.r_[rows.donors, pattern.receivers]
        linear, bounded, logs, dummies = [], [], [], []
        for name in pattern.smoothed:
            values = rows.numbers[name]
            offered = values[rows.donors]
            centre, spread = offered.mean(), offered.std() or 1.0
            linear.append((values - centre) / spread)
            # Beyond the donors' range the regression goes on as a line, not as a parabola.
            inside = np.clip(values, offered.min(), offered.max())
            bounded.append((inside - centre) / spread)
            if 0 < _WIDE_RATIO * offered.min() < offered.max() and values[used].min() > 0:
                logs.append(np.log(inside))
        for name in pattern.matched:
            values = rows.numbers[name]
            dummies += [1.0 * (values == level) for level in np.unique(values[rows.donors])[1:]]
        pairs = [*combinations_with_replacement(bounded, 2), *product(bounded, dummies)]
        second = [*logs, *(a * b for a, b in pairs[:_MOST_CANDIDATES])]
        bends = [
            np.maximum(each - knot, 0)
            for each in linear
            for knot in np.quantile(each[rows.donors], _KNOTS)
        ]
        self.columns = np.nan_to_num(np.column_stack([*linear, *dummies, *second, *bends]))
        self.n_quadratic = self.columns.shape[1] - len(bends)
        self.n_slopes, self.n_linear = len(linear), len(linear) + len(dummies)
        self._counts = np.bincount(rows.donors, minlength=rows.n).astype(float)

    def terms(self, targets: Array, size: float, equations: int = 1) -> list[int] | None:
        """The columns for a regression of `targets` (donors, any); None if even a line is too much.

        `size` is what the donors are worth, and `equations` the coefficients that a term costs.
        """
        most = min(size / _DONORS_PER_TERM / equations, _MOST_TERMS)
        room = len(self.donors) / _DONORS_PER_LINEAR_TERM / equations - 1
        if self.n_slopes > room:
            return None
        first = next((k for k in (self.n_quadratic, self.n_linear) if k < most), self.n_slopes)
        return self._forward(list(range(first)), targets, min(room, _MOST_TERMS))

    def _forward(self, chosen: list[int], targets: Array, most: float) -> list[int]:
        """Add terms while one lowers the extended BIC of the least-squares fit."""
        columns = self.columns[self.donors]
        columns, residuals = columns - columns.mean(axis=0), targets - targets.mean(axis=0)
        n, sizes = len(columns), (columns**2).sum(axis=0)
        penalty = math.log(n) + math.log(columns.shape[1])
        axes = orthonormal(columns[:, chosen], np.ones(n)) / math.sqrt(n)
        while len(chosen) + 1 <= most:
            columns, residuals = (each - axes @ (axes.T @ each) for each in (columns, residuals))
            left = (columns**2).sum(axis=0)
            totals = np.maximum((residuals**2).sum(axis=0), 1e-12 * n * targets.var(axis=0))
            shares = ((columns.T @ residuals) ** 2 / totals).max(axis=1)
            shares /= np.where(left > 1e-10 * sizes, left, np.inf)
            best = int(shares.argmax())
            if not shares[best] > -math.expm1(-penalty / (n - len(chosen) - 1)):
                break
            chosen, axes = [*chosen, best], columns[:, [best]] / math.sqrt(left[best])
        return chosen

    def is_whole(self, terms: list[int]) -> bool:
        return set(terms) >= set(range(self.n_quadratic))

    def basis(self, terms: list[int]) -> Array:
        """Those columns, centred and orthonormal on the donors."""
        return orthonormal(self.columns[:, terms], self._counts)
