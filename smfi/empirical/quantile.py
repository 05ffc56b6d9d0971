"""A quantile, whose equation is a step function.

It is inferred through the share of values below it, which is an ordinary mean.
"""

import bisect
import math

import numpy as np

from smfi.data.table import Table
from smfi.empirical.completion import Completion
from smfi.empirical.equations import Expectations
from smfi.empirical.likelihood import is_outside, multipliers
from smfi.errors import SmfiError
from smfi.numerics.arrays import Array

_ROUNDING = 1e-11


class Share(Expectations):
    """The share of a column's values that are at most `cut`."""

    is_linear = True
    degenerate = "Too few rows lie on one side of the quantile. Choose q nearer to 0.5."

    def __init__(self, name: str, cut: float) -> None:
        self.name, self.cut = name, cut

    def features(self, points: Table) -> Array:
        return 1.0 * (points.column(self.name).to_numpy(float) <= self.cut)[:, None]

    def expected(self, x: Array) -> Array:
        return x

    def start(self, points: Table, weights: Array, maxiter: int) -> Array:
        return weights @ self.features(points) / weights.sum()


class Quantile:
    def __init__(self, completion: Completion, name: str, q: float) -> None:
        self.q, self.matrix = q, completion.stack.matrix
        self.y = completion.stack.points.column(name).to_numpy(float)
        weights = self.matrix.sum(axis=0)
        self.levels, codes = np.unique(self.y[weights > 0], return_inverse=True)
        if len(self.levels) < 2:
            raise SmfiError(f"{name} is constant, so there is nothing to estimate.")
        self.shares = np.cumsum(np.bincount(codes, weights[weights > 0])) / weights.sum()
        self.estimate = self.inverse(q)
        self.share = Share(name, min(self.estimate, self.levels[-2]))

    def inverse(self, q: float) -> float:
        """The least value whose share reaches q; or the middle of a stretch that has exactly q."""
        ends = np.searchsorted(self.shares, [q - _ROUNDING, q + _ROUNDING])
        return float(self.levels[np.minimum(ends, len(self.levels) - 1)].mean())

    def slope(self, error: float) -> float:
        """The quantile's rise for a rise in q, across its 95% interval (Woodruff's method)."""
        low, high = max(self.q - 1.96 * error, 0), min(self.q + 1.96 * error, 1)
        return (self.inverse(high) - self.inverse(low)) / (high - low) or math.nan

    def statistic(self, value: float) -> float:
        """Minus twice the log ratio for: at most q lies below the value, and 1 - q above it."""
        below, reached = (self.matrix @ (1.0 * each) for each in (self.y < value, self.y <= value))
        if below.mean() <= self.q <= reached.mean():
            return 0.0
        values = (below if below.mean() > self.q else reached) - self.q
        half_deviance, t = multipliers(values[None, :, None] / math.sqrt(self.q * (1 - self.q)))
        return math.inf if is_outside(t[0]) else max(2 * float(half_deviance[0]), 0.0)

    def ends(self, cutoff: float) -> tuple[float, float]:
        """The least and the greatest value that are not rejected. Both are values of the data."""
        low, high = (
            self.levels[self.levels <= self.estimate],
            self.levels[self.levels >= self.estimate],
        )
        found = []
        for outwards in (low[::-1], high):
            count = bisect.bisect_right(outwards, cutoff, key=self.statistic)
            found.append(float(outwards[max(count - 1, 0)]))
        return found[0], found[1]
