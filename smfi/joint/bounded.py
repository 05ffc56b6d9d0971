"""A parameter of the user's own, with the range that they gave it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from smfi.joint.parameters import Linear
from smfi.numerics.arrays import Array
from smfi.numerics.surface import Surface

FAR = 800.0  # a working value at which, in floating point, the parameter equals its bound


class _Edge(Surface):
    """Where a parameter is at its bound. That is too far off for the others to follow it."""

    def project(self, x: Array, metric: Array | None = None) -> Array | None:
        return super().project(x)


@dataclass(frozen=True, eq=False)
class Bounded(Linear):
    """`row @ x` is the log of the distance from a bound, or the logit between two."""

    low: float = -math.inf
    high: float = math.inf
    ends: tuple[float, float] = (-FAR, FAR)  # the working values that stand for finite bounds

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return (
            self.ends[0] if math.isfinite(self.low) else -math.inf,
            self.ends[1] if math.isfinite(self.high) else math.inf,
        )

    @property
    def reach(self) -> float:  # type: ignore[override]
        return Linear.reach if self.kind == "coef" else 25 / self.unit

    def inside(self, working: float) -> tuple[float, float]:
        """The value that the density is given, and its derivative."""
        if math.isfinite(span := self.high - self.low):
            return self.low + span * expit(working), span * expit(working) * expit(-working)
        if math.isfinite(self.low):
            return self.low + np.exp(working), np.exp(working)
        if math.isfinite(self.high):
            return self.high - np.exp(-working), np.exp(-working)
        return working, 1.0

    def report(self, working: float) -> tuple[float, float]:
        value, slope = self.inside(working)
        if working <= self.bounds[0]:
            return self.low, slope
        return self.high if working >= self.bounds[1] else value, slope

    def unreport(self, value: float) -> float:
        if math.isfinite(value) and value in (self.low, self.high):
            return self.ends[int(value == self.high)]
        if not self.low < value < self.high:
            return math.nan
        if math.isfinite(span := self.high - self.low):
            return float(logit((value - self.low) / span))
        if math.isfinite(self.low):
            return math.log(value - self.low)
        return -math.log(self.high - value) if math.isfinite(self.high) else value

    def on_boundary(self, x: Array) -> bool:
        return not self.bounds[0] < self.working(x)[0] < self.bounds[1]

    def wald(self, x: Array, margin: float) -> tuple[float, float]:
        return (math.nan, math.nan) if self.on_boundary(x) else super().wald(x, margin)

    def fixed_at(self, working: float) -> Surface:
        kind = _Edge if working in self.bounds else Surface
        return kind(self.row[None], np.array([working]))

    def settled(self, x: Array, start: float, information: Array) -> "Bounded":
        """With its bound at x, if a search has run that way until nothing was left to gain."""
        working = self.working(x)[0]
        travel, curvature = working - self.unreport(start), self.row @ information @ self.row
        bound = self.high if travel > 0 else self.low
        if math.isinf(bound) or abs(travel) < 3 or abs(curvature) > 1e-3 * self.unit**4:
            return self
        return replace(self, ends=(-FAR, working) if travel > 0 else (working, FAR))
