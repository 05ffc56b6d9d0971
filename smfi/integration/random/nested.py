"""Adaptive quadrature for three or more nested grouping factors, one level at a time.

Given the effects of the levels above, the groups of a level are independent. So all of them can
share one axis of a grid, whose dimension is the number of effects that one row meets, and not
the number in a block.

The outer effects are eliminated from the finest level up. Their Cholesky factor then moves each
effect by its own standard point and its ancestors' alone, as that sharing needs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from smfi.integration.random.adaptive import LARGEST_ARRAY
from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.placement import PointWeights, StandardPoints
from smfi.integration.random.quadrature import Quadrature
from smfi.model.grouping import determines
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Pattern
from smfi.numerics.points import hermite_grid, log_sum_exp


def dimension(layout: Layout) -> int:
    """The number of effects that one row meets."""
    return layout.spans[-1].stop


def nested_layout(layout: Layout) -> Layout | None:
    """With its terms from the finest level up; None unless they nest, and that saves dimensions."""
    if dimension(layout) >= layout.dimensions[-1] + layout.q:
        return None
    terms = sorted(layout.terms, key=lambda term: -term.n_levels)
    if terms[0] is not layout.terms[0] or not all(
        determines(finer.codes, coarser.codes) for finer, coarser in pairwise(terms)
    ):
        return None
    return Layout(replace(layout.rows, random=terms), layout.counts[layout.block_of_row])


@dataclass(frozen=True)
class _Level:
    """One outer effect of every row. Its children are the level below, or the inner groups."""

    effects: Array  # (groups,): positions among a piece's outer effects
    parents: Array  # (children,): the group of each
    sums: csr_array  # (groups, children)


def _levels(pattern: Pattern) -> list[_Level]:
    levels, rows = [], pattern.group_starts  # one row of each child
    for positions in pattern.outer:
        effects, first, parents = np.unique(positions[rows], return_index=True, return_inverse=True)
        sums = csr_array((np.ones(len(rows)), (parents, np.arange(len(rows)))))
        levels.append(_Level(effects, parents, sums))
        rows = rows[first]
    return levels


@dataclass(frozen=True, eq=False, kw_only=True)
class _NestedPoints(StandardPoints):
    """A grid on which the finest level's node changes fastest. `log_weights` are the top's."""

    levels: list[_Level]
    node_weights: Array  # (nodes,): the log-weights of each level below the top

    def batches(self, size: int) -> Iterator[StandardPoints]:
        """Only the top level's nodes can be taken apart."""
        below = self.outer.shape[-1] // self.log_weights.shape[-1]
        step = max(1, size // below)
        for first in range(0, self.log_weights.shape[-1], step):
            yield replace(
                self,
                outer=self.outer[..., first * below : (first + step) * below],
                log_weights=self.log_weights[:, first : first + step],
            )

    def weigh(self, pattern: Pattern, by_group: Array, outer: Array, even: bool) -> PointWeights:
        count = outer.shape[-1]
        values, logs, shares = outer.reshape(-1, count), by_group, []
        for level in self.levels:  # upwards: integrate each level out, given those above
            rule = self.log_weights[0] if level is self.levels[-1] else self.node_weights
            own = values[level.effects, :: count // logs.shape[1]]
            by_node = (level.sums @ logs - own**2 / 2).reshape(len(own), -1, len(rule)) + rule
            logs, share = log_sum_exp(np.ascontiguousarray(by_node.transpose(2, 0, 1)))
            shares.append(share.transpose(1, 2, 0))  # (groups, points above, nodes)
        weights, by_effect = np.ones_like(logs), np.empty_like(values)
        for level, share in zip(self.levels[::-1], shares[::-1], strict=True):
            weights = (weights[:, :, None] * share).reshape(len(share), -1)
            copies = count // weights.shape[1]
            by_effect[level.effects] = np.repeat(weights / copies, copies, axis=1)
            weights = weights.take(level.parents, axis=0)
        return PointWeights(logs[:, 0], by_node[:, 0], weights, by_effect.reshape(outer.shape))


class NestedQuadrature(Quadrature):
    """Its `modes` must be on a `nested_layout`."""

    @staticmethod
    def _outer_axes(layout: Layout) -> Array:
        return np.full(layout.n_blocks, dimension(layout) - layout.q)

    @property
    def is_possible(self) -> bool:
        rows = int(self.layout.block_rows.max())
        return bool(rows * self.nodes ** (self.dimension - 1) <= LARGEST_ARRAY)

    def _points(self, piece: Piece) -> Iterable[StandardPoints]:
        pattern, levels = piece.pattern, _levels(piece.pattern)
        grid, log_weights = hermite_grid(self.nodes, len(levels))[0], hermite_grid(self.nodes, 1)[1]
        by_effect = np.empty((pattern.n_outer, len(grid)))
        for level, axis in zip(levels, grid.T[::-1], strict=True):
            by_effect[level.effects] = axis
        outer = by_effect.reshape(pattern.n_blocks, pattern.d, -1)
        return [_NestedPoints(outer, log_weights[None], levels=levels, node_weights=log_weights)]
