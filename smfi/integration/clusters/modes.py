"""The random effects of a chain, given all the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smfi.integration.clusters.blocks import Blocks
from smfi.integration.clusters.copies import CopyBatch, Depth
from smfi.integration.clusters.integral import copy_batches
from smfi.integration.missing.integral import MissingIntegral
from smfi.integration.missing.units import Units
from smfi.integration.options import Options
from smfi.integration.random.effects import Effects, by_group
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array


def prior_effects(chain: Chain, x: Array) -> Effects:
    """What is known of a group that shows nothing."""
    zeros = [np.zeros((len(term.design.grouping), term.cholesky.q)) for term in chain.terms]
    return [(z, z + t.variances(x)) for z, t in zip(zeros, chain.terms, strict=True)]


@dataclass(frozen=True)
class Fillings:
    """Copies of blocks, with values in their group-level gaps. Frames are by copy and group."""

    shares: Array  # (copies,): they sum to one in a block
    values: dict[int, pd.Series]  # y, for each group-level step
    effects: list[pd.DataFrame]  # internal modes for each random term, if they differ by copy


def by_copy(copies: Array, groups: Array, values: Array) -> pd.DataFrame:
    frame = pd.DataFrame(
        values, pd.MultiIndex.from_arrays([copies, groups], names=["copy", "group"])
    )
    return frame[~frame.index.duplicated()]


class ChainEffects(ABC):
    @abstractmethod
    def __call__(self, x: Array, spread: bool = True) -> Effects: ...

    @abstractmethod
    def fillings(self, x: Array) -> Fillings:
        """The distribution of the group-level gaps, given all the data."""


class JointEffects(ChainEffects):
    """Modes with the rows' gaps integrated out, averaged over the values of tied gaps."""

    def __init__(self, chain: Chain, centre: Array, depth: Depth) -> None:
        self.chain, self.centre, self.depth = chain, centre, depth

    def __getstate__(self) -> dict[str, object]:
        return {name: each for name, each in self.__dict__.items() if name != "_copies"}

    @cached_property
    def _copies(self) -> list[tuple[CopyBatch, Array]]:
        blocks = Blocks(Units.of_likelihood(self.chain)).at(self.depth)
        batches = copy_batches(
            MissingIntegral.first(blocks, self.centre, Options(seed=self.depth.seed))
        )
        return [(each, each.weigh(self.centre, 0)[1]) for each in batches]

    def __call__(self, x: Array, spread: bool = True) -> Effects:
        terms, found = self.chain.terms, prior_effects(self.chain, x)
        sums = [np.zeros((3, *each[0].shape)) for each in found]
        ends = np.cumsum([term.cholesky.q for term in terms])[:-1]
        for batch, shares in self._copies:
            copies = batch.copies
            modes, variances = by_group([t.transform for t in terms], *batch.effects_at(x, spread))
            parts = shares[copies.copy, None] * np.array(
                [0 * modes + 1, modes, variances + modes**2]
            )
            first = copies.source[np.unique(copies.cell, return_index=True)[1]]
            for total, part, codes in zip(
                sums, np.split(parts, ends, 2), batch.units.groups, strict=True
            ):
                known = codes[first] < total.shape[1]
                np.add.at(total.swapaxes(0, 1), codes[first][known], part[:, known].swapaxes(0, 1))
        for (modes, variances), (mass, first, second) in zip(found, sums, strict=True):
            seen = mass > 0
            modes[seen] = first[seen] / mass[seen]
            variances[seen] = np.maximum(second[seen] / mass[seen] - modes[seen] ** 2, 0)
        return found

    def fillings(self, x: Array) -> Fillings:
        levels = {j: step.level for j, step in enumerate(self.chain.steps) if step.level}
        ends = np.cumsum([term.cholesky.q for term in self.chain.terms])[:-1]
        parts, first = [], 0
        for batch, shares in self._copies:
            copies, units = batch.copies, batch.copies.units
            number, modes = first + copies.copy[copies.cell], batch.effects_at(x, False)[0]
            values = [by_copy(number, e.codes[units.rows], units.y[j]) for j, e in levels.items()]
            pairs = zip(batch.units.groups, np.split(modes[:, copies.cell], ends), strict=True)
            parts.append(values + [by_copy(number, g[copies.source], e.T) for g, e in pairs])
            first += len(shares)
        frames = [pd.concat(each) for each in zip(*parts, strict=True)]
        return Fillings(
            np.concatenate([shares for _, shares in self._copies]),
            {j: each[0] for j, each in zip(levels, frames, strict=False)},
            frames[len(levels) :],
        )

    def means(self) -> list[Array]:
        """For each group mean that gaps enter, its expected value in each group."""
        sums = [np.zeros((2, len(each.level.grouping))) for each in self.chain.means]
        for batch, shares in self._copies:
            units, mass = (batch.copies.units, shares[batch.copies.copy[batch.copies.cell]])
            for total, mean, values in zip(sums, self.chain.means, units.means, strict=True):
                np.add.at(total.T, mean.level.codes[units.rows], np.c_[mass, mass * values])
        return [total[1] / total[0] for total in sums]
