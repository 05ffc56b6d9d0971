"""A parameter of the user's own, with the range that they gave it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from smfi.model.parameters import Linear
from smfi.numerics.arrays import Array
from smfi.numerics.scales import FAR, Log, Range
from smfi.numerics.surface import Surface


class _Edge(Surface):
    """Where a parameter is at its bound. That is too far off for the others to follow it."""

    def project(self, x: Array, metric: Array | None = None) -> Array | None:
        return super().project(x)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounded(Linear):
    scale: Range

    @property
    def search_limit(self) -> float:
        return self.scale.search_limit if self.kind == "coef" else Log.search_limit / self.unit

    def fixed_at(self, working: float) -> Surface:
        kind = _Edge if working in self.bounds else Surface
        return kind(self.row[None], np.array([working]))

    def snapped_to_boundary(self, x: Array, start: float, information: Array) -> "Bounded":
        """With its bound at x, if a search has run that way until nothing was left to gain."""
        working = self.working(x)[0]
        travel, precision = working - self.unreport(start), self.row @ information @ self.row
        bound = self.scale.high if travel > 0 else self.scale.low
        if math.isinf(bound) or abs(travel) < 3 or abs(precision) > 1e-3 * self.unit**4:
            return self
        ends = (-FAR, working) if travel > 0 else (working, FAR)
        return replace(self, scale=replace(self.scale, ends=ends))
