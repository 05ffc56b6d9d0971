"""Adaptive Gauss-Hermite quadrature, nested where the groups are."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np

from smfi import limits
from smfi.errors import counted
from smfi.integration.level import Noise, node_difference
from smfi.integration.options import Options
from smfi.integration.random.adaptive import NODE_SEQUENCE, Adaptive
from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.placement import StandardPoints
from smfi.numerics.arrays import Array
from smfi.numerics.points import hermite_grid


class Quadrature(Adaptive):
    has_nodes, has_draws = True, False

    def __init__(self, modes: ModeFinder, nodes: int) -> None:
        axes = self._outer_axes(modes.layout)
        with np.errstate(over="ignore"):
            super().__init__(modes, nodes, float(nodes) ** axes)
        self.dimension = int(axes.max()) + self.layout.q  # of the largest grid

    @staticmethod
    def _outer_axes(layout: Layout) -> Array:
        """Of each block's grid."""
        return layout.dimensions

    @property
    def is_possible(self) -> bool:
        fits = self.dimension * math.log(self.nodes) <= math.log(limits.GRID_POINTS + 0.5)
        return fits and super().is_possible

    @property
    def description(self) -> str:
        return counted(self.nodes, "node")

    def _points(self, piece: Piece) -> Iterable[StandardPoints]:
        grid, log_weights = hermite_grid(self.nodes, piece.pattern.d)
        return [StandardPoints(grid.T[None], log_weights[None])]

    def with_nodes(self, nodes: int) -> Self:
        return type(self)(self.modes, nodes)

    @cached_property
    def _next(self) -> Self | None:
        more = (self.with_nodes(n) for n in NODE_SEQUENCE if n >= 1.25 * self.nodes)
        found = next(more, None)
        return found if found is not None and found.is_affordable else None

    def node_error(self, x: Array) -> tuple[float, Array]:
        """Against the next rule, or else the last."""

        def work() -> tuple[float, Array]:
            fewer = [nodes for nodes in NODE_SEQUENCE if nodes < self.nodes]
            other = self._next or (self.with_nodes(fewer[-1]) if fewer else None)
            if other is None:
                return np.nan, np.zeros(len(x))
            return node_difference(self.evaluate(x), other.evaluate(x), self.layout.counts)

        return self.remembered("nodes", x, work)

    def noise(self, x: Array) -> Noise:
        return Noise.none(len(x))

    def with_more_nodes(self, x: Array, options: Options) -> Self | None:
        return None if options.nodes else self._next

    def with_more_draws(self, x: Array, options: Options, factor: int) -> None:
        return None

    def matched(self, other: Adaptive, options: Options) -> Self:
        if options.nodes or not isinstance(other, Quadrature) or other.nodes <= self.nodes:
            return self
        return self.with_nodes(other.nodes)
