"""The responses that a family's density is evaluated at."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from smfi.numerics.arrays import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Observations:
    """Each field is (rows,). All but y may be one value, which stands for every row."""

    y: Array  # a proportion, for the binomial
    weights: Array  # trials or precisions
    counts: Array  # how often each row is repeated
    side: Array | int = 0  # 1 or -1 where the response is known only to lie above or below y
    end: Array | float = np.inf  # where it lies above y, a bound that it does not pass
    entry: Array | float = -np.inf  # a row is in the data only because its response is above this

    @cached_property
    def mass(self) -> Array:
        """The factor on the part of a row's log-density that depends on eta."""
        return self.weights * self.counts

    @property
    def quartiles(self) -> list[float]:
        order = np.argsort(self.y)
        totals = np.cumsum(np.broadcast_to(self.counts, order.shape)[order])
        return list(
            self.y[order][np.searchsorted(totals, totals[-1] * np.arange(1, 4) / 4)].tolist()
        )

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def kept(self, key: Hashable, work: Callable[[], T]) -> T:
        """What a family computes from the responses alone, computed once."""
        if key not in self._kept:
            self._kept[key] = work()
        return cast(T, self._kept[key])

    def take(self, rows: Array | slice) -> "Observations":
        rest = (getattr(self, each.name) for each in fields(self)[1:])
        return Observations(self.y[rows], *(self.on_rows(each, rows) for each in rest))

    def on_rows(self, values: Any, rows: Array | slice) -> Any:
        """Of values for each row. One value that stands for all rows stays so."""
        return values if np.ndim(values) == 0 or len(values) < len(self.y) else values[rows]

    @property
    def censoring(self) -> list[Array]:
        """`side`, `end` and `entry` in every row, with zero for a bound that is absent."""
        parts = self.side, self.end, self.entry
        return [np.nan_to_num(each + np.zeros(len(self.y)), posinf=0, neginf=0) for each in parts]
