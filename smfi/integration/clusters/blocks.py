"""A chain's independent blocks of groups, with the gaps that tie a block's rows together.

Those are the gaps in group-level variables, and in variables of which a group mean is taken. To
fill them a block is copied, once for each set of values, and the copies are blocks like any other.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from smfi import limits
from smfi.data.ranks import content_ranks
from smfi.integration.missing.units import Units, largest_count, observed_spread
from smfi.integration.missing.unobserved import Unobserved
from smfi.numerics.arrays import Array, spread_out


def _blocks(codes: list[Array]) -> Array:
    """The connected block of each unit, numbered by the first factor's levels."""
    offsets = np.cumsum([0, *(each.max() + 1 for each in codes)])
    others = np.concatenate([each + offset for each, offset in zip(codes, offsets, strict=False)])
    edges = np.tile(codes[0], len(codes)), others
    graph = coo_array((np.ones(len(others), bool), edges), shape=(offsets[-1],) * 2)
    labels = connected_components(graph, directed=False)[1][codes[0]]
    return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True)
class Copies:
    """Copies of blocks, with their units sorted by copy and cell."""

    units: Units
    source: Array  # (units,): the unit that each is a copy of
    cell: Array  # (units,)
    codes: list[Array]  # for each random term, the group of each cell, apart in each copy
    copy: Array  # (cells,)


class Blocks(Unobserved):
    """A variable has as many slots as it has gaps in any one block."""

    least_batch = 1
    depth: Any = None  # how the engine is to integrate within a copy

    def __init__(self, units: Units) -> None:
        self.joint = self.chain = chain = units.chain
        self.constant = units.constant
        groups = units.group_codes()
        tying = [each.level.codes[units.rows] for each in chain.means]
        tying += [step.level.codes[units.rows] for step in chain.steps if step.level is not None]
        block = _blocks(groups + tying)
        order = np.lexsort((units.keys, content_ranks(groups), block))
        self.units, block = units.take(order), block[order]
        self.groups = [each[order] for each in groups]
        self.sizes = np.bincount(block)
        self.starts, self.counts = (np.cumsum(self.sizes) - self.sizes, np.ones(len(self.sizes)))
        self.cost = float(self.sizes.mean())
        self._lay_out_slots(block)
        # Where the search for each unit's effects starts. It is the end of the last search.
        self.warm = np.zeros((sum(term.cholesky.q for term in chain.terms), len(order)))

    def _lay_out_slots(self, block: Array) -> None:
        units = self.units
        self.slot = np.full(units.y.shape, -1)  # (steps, units): where a tied gap's value is
        steps, opened = list[int](), [np.zeros((0, len(self)), bool)]
        for j in np.flatnonzero(self.chain.ties_rows & units.integrated.any(axis=1)):
            holders = np.flatnonzero(units.integrated[j])
            counts = np.bincount(block[holders], minlength=len(self))
            self.slot[j, holders] = len(steps) + spread_out(counts)[1]
            if (level := units.steps[j].level) is not None:
                codes, by_group = (level.codes[units.rows], np.full(len(level.grouping), -1))
                by_group[codes[holders]] = self.slot[j, holders]
                self.slot[j] = by_group[codes]
            steps += [int(j)] * counts.max()
            opened.append(np.arange(counts.max())[:, None] < counts)
        self.steps, self._open = np.array(steps, int), np.vstack(opened)
        self.is_discrete = units.is_discrete[self.steps]
        limits.enforce(
            self._open.sum(axis=0).max(),
            limits.BLOCK_MISSING_VALUES,
            "One connected block of groups has {} missing values in group-level variables or in "
            "group means",
            "Fill in some of them, or use missing='drop'.",
        )
        self.low, self.high, self.trials = (
            each[self.steps, :1] + np.zeros(len(self))
            for each in (units.low, units.high, units.trials)
        )

    def at(self, depth: Any) -> "Blocks":
        other = copy.copy(self)
        other.depth = depth
        return other

    @property
    def integrated(self) -> Array:
        return self._open

    @property
    def keys(self) -> Array:
        return np.arange(len(self))

    @property
    def point_cells(self) -> float:
        return float(self.sizes.mean() * self.units.point_cells)

    def stand_ins(self, which: Array) -> Array:
        return self.units.features.typical[self.steps, None] + np.zeros(len(which))

    def spread(self, slot: int, which: Array) -> tuple[float, float]:
        return observed_spread(self.chain.steps[self.steps[slot]])

    def largest(self, slot: int) -> float | None:
        return largest_count(self.chain.steps[self.steps[slot]])

    def shapes(self, which: Array) -> tuple[Array, Array]:
        smooth = self._open[:, which] & ~self.is_discrete[:, None]
        by_step = np.equal.outer(np.arange(len(self.chain.steps)), self.steps) @ smooth
        by_mean = [by_step[list(each.reads)].any(axis=0) for each in self.chain.means]
        curved, jumps = self.units.features.shapes(np.vstack([by_step, *by_mean]))
        return curved | (smooth & np.isfinite(self.low[:, which])).any(axis=0), jumps

    def copies(self, block: Array, y: Array) -> Copies:
        """A copy of each of these blocks, with its tied gaps set to y (slots, copies)."""
        number, place = spread_out(self.sizes[block])
        source = self.starts[block][number] + place
        units, slot = self.units.take(source), self.slot[:, source]
        units.keys[:] += len(self.units) * (number - np.searchsorted(block, block)[number])
        step, unit = np.nonzero(slot >= 0)
        units.y[step, unit], units.missing[step, unit] = (y[slot[step, unit], number[unit]], False)
        rows = units.is_row * units.counts
        for mean, found in zip(self.chain.means, units.means, strict=True):
            names = mean.variable.expression.columns
            table = self.chain.table.select(self.chain.filling.sources_of(names) | set(names)).take(
                units.rows
            )
            filled = units.stand_ins(np.arange(len(units)))
            outcomes = [(self.chain.steps[j].outcome, filled[j]) for j in mean.reads]
            table = table.assign(
                {outcome.column: outcome.values(each) for outcome, each in outcomes}
            )
            table = self.chain.filling.with_sums(table, names)
            values = mean.variable.numbers(table, np.ones(len(table), bool))
            found[:] = mean.within(
                values, content_ranks([number, mean.level.codes[units.rows]]), rows
            )
        keys = np.vstack([number, *(each[source] for each in self.groups)])
        is_first = np.r_[True, (np.diff(keys) != 0).any(axis=0)]
        firsts = keys[:, is_first]
        codes = [
            np.unique(firsts[0] * (each.max() + 1) + each, return_inverse=True)[1]
            for each in firsts[1:]
        ]
        return Copies(units, source, np.cumsum(is_first) - 1, codes, firsts[0])
