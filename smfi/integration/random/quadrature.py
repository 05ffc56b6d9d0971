"""Adaptive Gauss-Hermite quadrature, nested where the groups are."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from smfi import limits
from smfi.errors import counted
from smfi.integration.random.adaptive import (
    LARGEST_ARRAY,
    NODE_SEQUENCE,
    Adaptive,
    StandardPoints,
    work_budget,
)
from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.mode import ModeFinder
from smfi.integration.targets import STEADY, node_bound
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective, is_near
from smfi.numerics.points import hermite_grid


def dimension(layout: Layout) -> int:
    """The largest number of effects that one product grid must cover."""
    return int(layout.dimensions[-1]) + layout.q


def is_possible(layout: Layout, nodes: int) -> bool:
    return (
        dimension(layout) * np.log(nodes) <= np.log(limits.GRID_POINTS + 0.5)
        and layout.block_rows.max() * nodes**layout.q <= LARGEST_ARRAY
    )


def is_affordable(layout: Layout, nodes: int) -> bool:
    if not is_possible(layout, nodes):
        return False
    work = layout.block_rows @ float(nodes) ** (layout.dimensions + layout.q)
    return bool(work <= work_budget(layout.block_rows.sum()))


class Quadrature(Adaptive):
    """With `automatic`, `refined` adds nodes; without, the user's number stands."""

    method, tolerance = "quadrature", 1e-7

    def __init__(self, modes: ModeFinder, nodes: int, automatic: bool) -> None:
        super().__init__(modes, nodes)
        self.automatic = automatic
        self._checked: tuple[Array, float, Array] | None = None

    def _points(self, piece: Piece) -> Iterable[StandardPoints]:
        grid, log_weights = hermite_grid(self.nodes, piece.pattern.d)
        return [StandardPoints(grid.T[None], log_weights[None])]

    def _with(self, nodes: int) -> "Quadrature":
        return Quadrature(self.modes, nodes, self.automatic)

    @cached_property
    def _finer(self) -> "Quadrature | None":
        more = [nodes for nodes in NODE_SEQUENCE if nodes >= 1.25 * self.nodes]
        return self._with(more[0]) if more and is_affordable(self.layout, more[0]) else None

    @property
    def _bound(self) -> float:
        return node_bound(self.layout.counts.sum())

    def _differences(self, x: Array) -> tuple[float, Array]:
        """How the value and the gradient differ under the next rule, or else the last."""
        if self._checked is None or not is_near(self._checked[0], x):
            fewer = [nodes for nodes in NODE_SEQUENCE if nodes < self.nodes]
            other = self._finer or (self._with(fewer[-1]) if fewer else None)
            if other is None:
                return np.nan, np.zeros(len(x))
            (values, gradient), (others, other_gradient) = (self.by_block(x), other.by_block(x))
            # Summed in size, so that blocks' errors of opposite sign cannot pass for stability.
            self._checked = (
                x.copy(),
                self.layout.counts @ np.abs(values - others),
                gradient - other_gradient,
            )
        return self._checked[1:]

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        description, error = counted(self.nodes, "node"), float(self._differences(x)[0])
        remedy = "That is the most that is tried unasked; try method='importance'"
        shortfall = (
            f"With {description} the log-likelihood is stable only to {error:.2g}. "
            f"{remedy if self.automatic else 'Leave out nodes to have enough chosen'}."
        )
        return Accuracy(description, error, shortfall=shortfall if error > self._bound else "")

    def refined(self, x: Array, covariance: Array | None) -> "Quadrature":
        current = self
        while self.automatic and (finer := current._finer) is not None:
            error, change = current._differences(x)
            steady = covariance is None or change @ covariance @ change <= STEADY**2
            if error <= self._bound / 2 and steady:
                break
            current = finer
        return current

    def matched(self, other: Objective) -> Objective:
        if isinstance(other, Quadrature) and self.automatic and other.nodes > self.nodes:
            return self._with(other.nodes) if is_affordable(self.layout, other.nodes) else self
        return self
