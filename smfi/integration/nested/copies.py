"""Copies of blocks, each with its listed values filled in, and their upper variables.

The variables of all copies form one vector v: first d for each copy, then q for each inner group.
An effect is standard normal a priori, and so is a variable that only pads. A missing value is held
as a standardised coordinate on the whole line. A unit meets only a few, its *local* variables: the
effects of its groups, then its tied values, then the group means that those enter.
"""

import copy
import itertools
from functools import cached_property

import numpy as np
from scipy import sparse

from smfi.data.ranks import content_ranks
from smfi.integration.missing.units import Units
from smfi.integration.nested.blocks import Blocks
from smfi.numerics.arrays import Array, run_starts, spread_out, summing, times
from smfi.numerics.points import hashed

STEP = 1e-3  # for differences in a standardised value


class Copies:
    def __init__(self, blocks: Blocks, block: Array, y: Array, log_weights: Array) -> None:
        """A copy of each of these blocks, which are sorted, with the listed y (slots, copies)."""
        self.blocks, self.block, self.chain = blocks, block, blocks.chain
        self.y, self.log_weights = y, log_weights
        blocks.check_memory(block)
        self.copy, place = spread_out(blocks.sizes[block])  # each unit's
        self.source = source = blocks.starts[block][self.copy] + place
        self.units = units = blocks.units.take(source)
        ordinal = (np.arange(len(block)) - np.searchsorted(block, block))[self.copy]
        units.keys[:] += len(blocks.units) * ordinal
        self.group = content_ranks([self.copy, blocks.group[source]])  # each unit's inner group
        self.group_copy = self.copy[run_starts(self.group)]

        holder, slot = blocks.holder[:, source], blocks.slot[:, source]
        units.y[holder >= 0] = units.features.typical[np.nonzero(holder >= 0)[0]]
        units.missing &= holder < 0
        step, unit = np.nonzero(slot >= 0)
        units.y[step, unit] = y[slot[step, unit], self.copy[unit]]

        self.d, self.q = int(blocks.outer_sizes[block].max()), int(blocks.inner_sizes[block].max())
        self.n_outer = len(block) * self.d
        self.size = self.n_outer + len(self.group_copy) * self.q
        self.owner = np.r_[np.arange(len(block)).repeat(self.d), self.group_copy.repeat(self.q)]
        self.keys = hashed(np.arange(self.size))
        index = np.empty((len(blocks.upper), len(source)), int)
        for own, kind in zip(index, blocks.upper, strict=True):
            first = self.n_outer + self.group * self.q if kind.is_inner else self.copy * self.d
            own[:] = np.where(met := kind.place[source] >= 0, first + kind.place[source], -1)
            self.keys[own[met]] = hashed(kind.keys[source], ordinal)[met]
        self.effect_index, values = np.split(index, [len(index) - len(blocks.joint_steps)])
        present = (values >= 0).any(axis=1)
        self.value_index = values[present]  # (value_steps, units): in v, or -1
        self.value_steps = np.array(blocks.joint_steps, int)[present]
        self._lay_out_values(holder[self.value_steps])
        self._lay_out_means()

    def _lay_out_values(self, holders: Array) -> None:
        """For each variable that is a missing value: its step, its holder, a centre and a width."""
        self._step, self._holder = np.full((2, self.size), -1)
        self._centre, self._width = np.zeros(self.size), np.ones(self.size)
        for j, index, holder in zip(self.value_steps, self.value_index, holders, strict=True):
            own, held = index[index >= 0], holder[index >= 0]
            self._step[own], self._holder[own] = j, held
            self._centre[own], self._width[own] = self.blocks.units.spread(j, held)
        self.is_value = self._step >= 0

    def _lay_out_means(self) -> None:
        units, every = self.units, np.arange(len(self.units))
        self.moving_means: list[int] = []  # those that the variables enter
        self._averages = []  # for each: its units that move, (units, those), the rest, a scale
        y, weights = units.stand_ins(every), units.is_row * units.counts
        for k, mean in enumerate(self.chain.means):
            codes = content_ranks([self.copy, mean.level.codes[units.rows]])
            values = self._averaged(k, every, y)
            units.means[k] = mean.within(values, codes, weights)
            moving = (self.value_index[np.isin(self.value_steps, mean.reads)] >= 0).any(axis=0)
            if moving.any():
                totals = np.maximum(np.bincount(codes, weights), 1e-300)
                shares = summing(codes[moving], len(totals), (weights / totals[codes])[moving])
                rest = units.means[k] - (shares @ values[moving])[codes]
                self.moving_means.append(k)
                self._averages.append((every[moving], shares[codes], rest, values.std() or 1.0))

    def _averaged(self, k: int, unit: Array, y: Array) -> Array:
        """The variable that group mean k averages, at points y (steps, points) of these units."""
        chain, mean = self.chain, self.chain.means[k]
        names = mean.variable.expression.columns
        table = chain.table.select(chain.filling.sources_of(names) | set(names))
        outcomes = {j: chain.steps[j].outcome for j in mean.reads}
        table = table.take(self.units.rows[unit])
        table = table.assign({each.column: each.values(y[j]) for j, each in outcomes.items()})
        table = chain.filling.with_sums(table, names)
        return mean.variable.numbers(table, np.ones(len(table), bool))

    @property
    def n_local(self) -> int:
        return len(self.effect_index) + len(self.value_index) + len(self.moving_means)

    def _from_line(self, variables: Array, v: Array) -> tuple[Array, Array | float]:
        t = self._centre[variables, None] + self._width[variables, None] * v
        step, holder = self._step[variables, None], self._holder[variables, None]
        return self.blocks.units.from_line(step, holder, t)

    def log_prior(self, v: Array) -> Array:
        """Of each variable (size, points), times root 2 pi. For a value it is only a Jacobian."""
        result = -(v**2) / 2
        if len(own := np.flatnonzero(self.is_value)):
            constant = np.log(self._width[own, None] * np.sqrt(2 * np.pi))
            result[own] = constant + self._from_line(own, v[own])[1]
        return result

    def _with_values(self, y: Array, unit: Array, values: Array) -> Array:
        """y (steps, units, points), once the units' tied values are written into it."""
        for j, index, own in zip(self.value_steps, self.value_index[:, unit], values, strict=False):
            y[j, index >= 0] = self._from_line(index[index >= 0], own[index >= 0])[0]
        return y

    def _averaged_at(self, k: int, unit: Array, values: Array) -> Array:
        count = values.shape[2]
        y = self._with_values(self.units.stand_ins(unit)[:, :, None].repeat(count, 2), unit, values)
        return self._averaged(k, unit.repeat(count), y.reshape(len(y), -1)).reshape(-1, count)

    def local(self, v: Array) -> Array:
        """Each unit's local variables (n_local, units, points), at the points v (size, points)."""
        values = v[self.value_index] * (self.value_index >= 0)[:, :, None]
        means = [
            (rest[:, None] + shares @ self._averaged_at(k, unit, values[:, unit]))[None] / scale
            for k, (unit, shares, rest, scale) in zip(
                self.moving_means, self._averages, strict=True
            )
        ]
        return np.concatenate([v[self.effect_index], values, *means])

    def filled(self, y: Array, unit: Array, local: Array) -> tuple[Array, Array]:
        """y (steps, units, points) with the tied values of `local`, and the group means there."""
        values = local[len(self.effect_index) :]
        means = self.units.means[:, unit, None].repeat(y.shape[2], axis=2)
        for k, own, (*_, scale) in zip(
            self.moving_means, values[len(self.value_steps) :], self._averages, strict=True
        ):
            means[k] = scale * own
        return self._with_values(y, unit, values), means

    def local_jacobian(self, v: Array) -> sparse.csr_array:
        """The derivatives in v (size,) of the local variables, (units * n_local, size)."""

        def picking(index: Array, scale: Array | float = 1.0) -> sparse.csr_array:
            return summing(np.maximum(index, 0), self.size, scale * (index >= 0)).T.tocsr()

        rows = [picking(each) for each in (*self.effect_index, *self.value_index)]
        for k, (unit, shares, _, scale) in zip(self.moving_means, self._averages, strict=True):
            index = self.value_index[:, unit]
            moves = STEP * np.eye(len(index), len(index) + 1)[:, None]
            found = self._averaged_at(k, unit, v[index][:, :, None] + moves)
            slopes = (found[:, :-1] - found[:, -1:]).T / (STEP * scale)
            rows.append(shares @ sum(picking(*pair) for pair in zip(index, slopes, strict=True)))
        by_unit = np.arange(len(rows) * len(self.units)).reshape(len(rows), -1).T.ravel()
        return sparse.vstack(rows, format="csr")[by_unit]

    def units_at(self, x: Array, local: Array) -> Units:
        """Independent rows, given their local variables (n_local, units, 1)."""
        units = copy.copy(self.units)
        y, means = self.filled(units.y[:, :, None].copy(), np.arange(len(units)), local)
        units.y, units.means = y[:, :, 0], means[:, :, 0]
        units.effects = [each.swapaxes(1, 2) for each in self.internal_effects(x, local)]
        return units

    @cached_property
    def spans(self) -> list[slice]:
        """Where each random term's effects are among the local variables."""
        ends = np.cumsum([0, *(term.cholesky.q for term in self.chain.terms)]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def internal_effects(self, x: Array, local: Array) -> list[Array]:
        """For each term, L u (q, ...), from the standard effects u."""
        pairs = zip(self.chain.terms, self.spans, strict=True)
        return [times(term.cholesky.matrix(x), local[span]) for term, span in pairs]
