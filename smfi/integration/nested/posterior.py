"""The random effects and tied missing values of a chain, given all the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smfi.integration.missing.units import Units
from smfi.integration.nested.blocks import Blocks
from smfi.integration.nested.bundle import Bundle
from smfi.integration.nested.integral import NestedIntegral
from smfi.integration.nested.placement import Effort, Placement
from smfi.integration.options import Options
from smfi.integration.random.effects import Effects
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array, run_shares, run_starts, summing
from smfi.numerics.objective import SLIGHT

_EXACT = 1e-12  # on a mode's squared error, in posterior standard deviations


@dataclass(frozen=True)
class GroupLevelImputations:
    """Copies of blocks, with their group-level missing values filled. Frames: by copy and group."""

    shares: Array  # (copies,): they sum to one in a block
    values: dict[int, pd.Series]  # y, for each group-level step
    effects: list[pd.DataFrame]  # for each random term, its modes on the internal scale


def _by_copy(copies: Array, groups: Array, values: Array) -> pd.DataFrame:
    index = pd.MultiIndex.from_arrays([copies, groups], names=["copy", "group"])
    return pd.DataFrame(values, index)[~index.duplicated()]


@dataclass(frozen=True)
class _Mixture:
    """A bundle's upper variables: in each block, a mixture over its copies of normal densities."""

    placement: Placement
    shares: Array  # (copies,)
    picking: Any  # sparse (all the chain's effects, size): one where a variable is that effect

    def at(self, x: Array) -> tuple[Array, Array]:
        """The shares and the modes, to first order about the placement."""
        placement, move = self.placement, x - self.placement.x
        logs = np.log(self.shares) + placement.expansion.scores @ move
        shares = run_shares(logs, run_starts(placement.copies.block))[1]
        return shares, placement.mode + placement.jacobian @ move

    def variances(self, matrix: Any) -> Array:
        """Of each entry of `matrix` times the chain's standard effects."""
        placement, copies = self.placement, self.placement.copies
        shares, picking = self.shares[copies.owner], self.picking
        deviations = placement.mode - picking.T @ (picking @ (shares * placement.mode))
        by_copy = summing(copies.owner, len(copies.block), deviations * np.sqrt(shares)).T
        total = (matrix @ (picking @ by_copy)).power(2).sum(axis=1)
        ordinal = np.arange(len(copies.block)) - np.searchsorted(copies.block, copies.block)
        for k in range(ordinal.max() + 1):  # one copy of each block at a time
            own = picking @ sparse.diags_array(np.sqrt(shares) * (ordinal[copies.owner] == k))
            total += placement.factor.variances((matrix @ own).tocsr())
        return np.asarray(total)


class NestedPosterior:
    """Modes with the rows' missing values integrated out, averaged over the listed values.

    One vector holds all the chain's effects: by term, then by group, then by column.
    """

    def __init__(self, chain: Chain, x: Array, seed: int) -> None:
        self.chain, self.x, self.seed = chain, x, seed
        self._shapes = [(len(term.design.grouping), term.cholesky.q) for term in chain.terms]
        self._firsts = np.cumsum([0, *(levels * q for levels, q in self._shapes)])

    def __getstate__(self) -> dict[str, object]:
        return {k: each for k, each in self.__dict__.items() if k not in ("_bundles", "_mixtures")}

    def _near(self, x: Array) -> "NestedPosterior":
        is_near = np.abs(x - self.x).max() <= 10 * SLIGHT
        return self if is_near else NestedPosterior(self.chain, x, self.seed)

    @cached_property
    def _bundles(self) -> list[Bundle]:
        blocks = Blocks(Units.of_likelihood(self.chain), for_posterior=True)
        effort, options = Effort(_EXACT, fine=True, seed=self.seed), Options(seed=self.seed)
        return [
            each.moderate() for each in NestedIntegral.first(blocks, self.x, options, effort).levels
        ]

    @cached_property
    def _mixtures(self) -> list[_Mixture]:
        found = []
        for bundle in self._bundles:
            copies = bundle.copies
            is_copied = len(copies.block) > len(bundle.members)
            shares = bundle.sums(self.x).weights.sum(1) if is_copied else np.ones(len(copies.block))
            places = np.full(copies.size, -1)
            for k, (span, (levels, q)) in enumerate(zip(copies.spans, self._shapes, strict=True)):
                codes = copies.blocks.codes[k][copies.source]
                own = self._firsts[k] + q * codes + np.arange(q)[:, None]
                places[copies.effect_index[span]] = np.where(codes < levels, own, -1)
            picking = summing(np.maximum(places, 0), self._firsts[-1], 1.0 * (places >= 0))
            found.append(_Mixture(bundle.placement, shares, picking))
        return found

    def _to_internal(self, x: Array, transformed: bool = False) -> Any:
        """From standard effects to the internal scale, or to that of the user's columns."""
        parts = []
        for term, (levels, q) in zip(self.chain.terms, self._shapes, strict=True):
            factor = (term.transform if transformed else np.eye(q)) @ term.cholesky.matrix(x)
            parts.append(sparse.kron(sparse.eye_array(levels), factor))
        return sparse.block_diag(parts, format="csr")

    def _variances(self, matrix: Any) -> Array:
        """Of `matrix` times the standard effects. One that no row meets keeps its prior's."""
        unmet = sum(each.picking.sum(axis=1) for each in self._mixtures) == 0
        return sum((each.variances(matrix) for each in self._mixtures), matrix.power(2) @ unmet)

    def variances(self, matrix: Any) -> Array:
        """Of each entry of a sparse matrix times the first effects, on the internal scale."""
        return self._variances(matrix @ self._to_internal(self.x)[: matrix.shape[1]])

    def __call__(self, x: Array, spread: bool = True) -> Effects:
        near, standard = self._near(x), np.zeros(self._firsts[-1])
        for each in near._mixtures:
            shares, mode = each.at(x)
            standard += each.picking @ (shares[each.placement.copies.owner] * mode)
        matrix = self._to_internal(x, transformed=True)
        both = np.array([matrix @ standard, near._variances(matrix) if spread else 0 * standard])
        parts = zip(np.split(both, self._firsts[1:-1], axis=1), self._shapes, strict=True)
        return [(each[0].reshape(shape), each[1].reshape(shape)) for each, shape in parts]

    def imputations(self, x: Array) -> GroupLevelImputations:
        """Where a block misses too many continuous values to list, they are at their mode."""
        levels = {j: step.level for j, step in enumerate(self.chain.steps) if step.level}
        parts, every = [], list[Array]()
        for each in self._near(x)._mixtures:
            copies, (shares, mode) = each.placement.copies, each.at(x)
            units = copies.units_at(x, copies.local(mode[:, None]))
            number = sum(map(len, every)) + copies.copy
            frames = [_by_copy(number, e.codes[units.rows], units.y[j]) for j, e in levels.items()]
            for codes, effects in zip(copies.blocks.codes, units.effects or (), strict=True):
                frames.append(_by_copy(number, codes[copies.source], effects[:, 0].T))
            parts.append(frames)
            every.append(shares)
        frames = [pd.concat(each) for each in zip(*parts, strict=True)]
        values = {j: each[0] for j, each in zip(levels, frames, strict=False)}
        return GroupLevelImputations(np.concatenate(every), values, frames[len(levels) :])

    def _weighted_means(self, bundle: Bundle) -> Iterator[Array]:
        """For each sheet: its units' weights, and then those times each group mean."""
        copies, outer = bundle.copies, bundle.sums(self.x).weights
        every = np.arange(len(copies.units))

        def work(sheet: Any) -> Array:
            weights = sheet.point_weights(sheet.weigh(self.x, 0), outer[:, sheet.span])[0]
            y = np.empty((len(copies.units.y), len(every), sheet.v.shape[1]))
            means = copies.filled(y, every, copies.local(sheet.v))[1]
            return (np.array([1 + 0 * means[0], *means]) * weights[copies.group]).sum(axis=2)

        return bundle.each_sheet(work)

    def means(self) -> list[Array]:
        """For each group mean that missing values enter, its expected value in each group."""
        sums = [np.zeros((2, len(each.level.grouping))) for each in self.chain.means]
        for bundle in self._bundles:
            weights, *found = np.sum(list(self._weighted_means(bundle)), axis=0)
            for total, mean, values in zip(sums, self.chain.means, found, strict=True):
                np.add.at(
                    total.T, mean.level.codes[bundle.copies.units.rows], np.c_[weights, values]
                )
        return [total[1] / total[0] for total in sums]
