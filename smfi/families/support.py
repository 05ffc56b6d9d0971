"""The values that a response can take."""

import math
from dataclasses import dataclass, replace

import numpy as np

from smfi.numerics.arrays import Array

_WHOLE = 1e-8  # how far rounding may have moved a count from a whole number


@dataclass(frozen=True)
class Support:
    """It decides how a response is read and checked, and how a missing one is integrated over."""

    description: str  # completes "a response must be ..."
    lower: float = -math.inf
    upper: float = math.inf
    is_closed: bool = False  # the ends are possible values
    is_discrete: bool = False
    has_trials: bool = False  # y is a proportion of successes, and its weight is the trials
    has_levels: bool = False  # y is the position of a label: 0, 1, ...
    is_ordered: bool = False  # the labels' order has a meaning
    ends_at_trials: bool = False  # y is a number of successes, and its weight is the trials
    remedy: str = ""  # for a response outside it

    @property
    def is_categorical(self) -> bool:
        """Whether a response has finitely many values, and may be given as labels."""
        return self.has_trials or self.has_levels

    def contains(self, y: Array) -> Array:
        inside = (y > self.lower) & (y < self.upper)
        if self.is_closed:
            inside |= np.isfinite(y) & ((y == self.lower) | (y == self.upper))
        if self.is_discrete and not self.has_trials:
            inside &= np.abs(y - np.round(y)) < _WHOLE
        return inside


REAL = Support("a finite number")
POSITIVE = Support("positive", 0.0)
TIMES = replace(POSITIVE, remedy="For a time of zero, give half of the smallest unit of time")
NON_NEGATIVE = Support("zero or positive", 0.0, is_closed=True)
UNIT_INTERVAL = Support(
    "strictly between 0 and 1",
    0.0,
    1.0,
    remedy="For successes out of trials use family='beta_binomial'. Otherwise model the zeros and "
    "ones apart, or move all values inwards, to (y * (n - 1) + 0.5) / n for n rows",
)
COUNTS = Support("a count: 0, 1, 2, ...", 0.0, is_closed=True, is_discrete=True)
LEVELS = Support("a label", 0.0, is_closed=True, is_discrete=True, has_levels=True)
ORDERED_LEVELS = replace(LEVELS, is_ordered=True)
SUCCESSES = Support(
    "0 or 1, two labels, cbind(successes, failures), or a proportion with var_weights",
    0.0,
    1.0,
    is_closed=True,
    is_discrete=True,
    has_trials=True,
)
