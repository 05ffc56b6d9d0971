"""Scales: how a smooth *working* value becomes the value that is reported.

Searches, profiles and Wald margins use the working value. A scale is plain data, so a saved fit
can give Wald intervals without its model.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit

FAR = 800.0  # a working value at which, in floating point, a bounded value equals its bound


@dataclass(frozen=True)
class Scale:
    """The identity, and the base of the others."""

    name: ClassVar[str] = "identity"
    search_limit: ClassVar[float] = 1e4  # steps in x past which a flat profile stays flat

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the working value. An estimate may lie on a finite one."""
        return -math.inf, math.inf

    def report(self, working: float) -> tuple[float, float]:
        """The reported value, and its derivative in the working one."""
        return working, 1.0

    def unreport(self, value: float) -> float:
        """The working value; NaN if the reported one is out of range."""
        return value if math.isfinite(value) else math.nan

    def log_value(self, working: Any) -> Any:
        """The log of the reported value, for a number or an array."""
        return np.log(np.vectorize(lambda each: self.report(abs(each))[0], [float])(working))

    def on_boundary(self, working: float) -> bool:
        return working in self.bounds

    def wald(self, working: float, margin: float) -> tuple[float, float]:
        """An interval that stays in range, from a margin on the working scale."""
        return self.report(working - margin)[0], self.report(working + margin)[0]


class Log(Scale):
    """For a positive value, such as sigma."""

    name, search_limit = "log", 25.0

    def report(self, working: float) -> tuple[float, float]:
        return np.exp(working), np.exp(working)

    def unreport(self, value: float) -> float:
        return math.log(value) if 0 < value < math.inf else math.nan

    def log_value(self, working: Any) -> Any:
        return working


class FisherZ(Scale):
    """For a correlation that cannot reach 1."""

    name, search_limit = "fisher_z", 20.0

    def report(self, working: float) -> tuple[float, float]:
        return math.tanh(working), 1 - math.tanh(working) ** 2

    def unreport(self, value: float) -> float:
        return math.atanh(value) if -1 < value < 1 else math.nan


class NonNegative(Scale):
    """For a standard deviation, which may be zero."""

    name = "non_negative"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    def unreport(self, value: float) -> float:
        return value if 0 <= value < math.inf else math.nan

    def wald(self, working: float, margin: float) -> tuple[float, float]:
        # On the log scale, unless that scale has broken down because zero is so near.
        factor = np.exp(margin / working) if margin < 2 * working else None
        ends = (working / factor, working * factor) if factor else (0.0 * margin, working + margin)
        low, high = np.sort([self.report(end)[0] for end in ends])
        return low, high


class InverseSquare(NonNegative):
    """1 / working^2, for a value that may be infinite, such as the negative binomial's theta."""

    name = "inverse_square"

    def report(self, working: float) -> tuple[float, float]:
        return (math.inf, math.nan) if working == 0 else (working**-2, -2 * working**-3)

    def unreport(self, value: float) -> float:
        return value**-0.5 if value > 0 else math.nan


class Arcsine(Scale):
    """For a correlation that may be 1 or -1."""

    name = "arcsine"

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.pi / 2, math.pi / 2

    def report(self, working: float) -> tuple[float, float]:
        return math.sin(working), math.cos(working)

    def unreport(self, value: float) -> float:
        return math.asin(value) if -1 <= value <= 1 else math.nan

    def wald(self, working: float, margin: float) -> tuple[float, float]:
        if self.on_boundary(working):
            return -1.0, 1.0
        value, derivative = self.report(working)
        z = np.arctanh(value)  # Fisher's, on which the estimate is nearer to normal
        return np.tanh(z - margin / derivative), np.tanh(z + margin / derivative)


@dataclass(frozen=True)
class Range(Scale):
    """For any range: the log of the distance from one bound, or the logit between two."""

    name = "range"

    low: float = -math.inf
    high: float = math.inf
    ends: tuple[float, float] = (-FAR, FAR)  # the working values that stand for finite bounds

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            self.ends[0] if math.isfinite(self.low) else -math.inf,
            self.ends[1] if math.isfinite(self.high) else math.inf,
        )

    def inside(self, working: float) -> tuple[float, float]:
        """The value and its derivative, where `ends` are not taken for the bounds."""
        if math.isfinite(span := self.high - self.low):
            return self.low + span * expit(working), span * expit(working) * expit(-working)
        if math.isfinite(self.low):
            return self.low + np.exp(working), np.exp(working)
        if math.isfinite(self.high):
            return self.high - np.exp(-working), np.exp(-working)
        return working, 1.0

    def report(self, working: float) -> tuple[float, float]:
        value, derivative = self.inside(working)
        if working <= self.bounds[0]:
            return self.low, derivative
        return self.high if working >= self.bounds[1] else value, derivative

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

    def on_boundary(self, working: float) -> bool:
        return not self.bounds[0] < working < self.bounds[1]

    def wald(self, working: float, margin: float) -> tuple[float, float]:
        return (math.nan, math.nan) if self.on_boundary(working) else super().wald(working, margin)


IDENTITY, LOG, FISHER_Z = Scale(), Log(), FisherZ()
NON_NEGATIVE, INVERSE_SQUARE, ARCSINE = NonNegative(), InverseSquare(), Arcsine()
SCALES = {  # by the name that a saved fit has for each
    each.name: each for each in (Scale, Log, FisherZ, NonNegative, InverseSquare, Arcsine, Range)
}
