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
from smfi.integration.nested.copies import STEP
from smfi.integration.nested.integral import NestedIntegral
from smfi.integration.nested.placement import Effort, Placement
from smfi.integration.options import Options
from smfi.integration.posterior import GroupPosterior
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array, summing

_EXACT = 1e-12  # on a mode's squared error, in posterior standard deviations


@dataclass(frozen=True)
class _Entries:
    """What the copies of one bundle hold of one kind, at their modes."""

    copy: Array  # (entries,), within the bundle
    group: Array
    values: Array  # (entries * q,)
    derivatives: Any  # of those in the upper variables, sparse


@dataclass(frozen=True)
class _Mixture:
    """A bundle's upper variables: in each block, a mixture over its copies of normal densities."""

    placement: Placement
    shares: Array  # (copies,)
    copy: Array  # (values,): that of each value of its `_Entries`
    values: Array
    derivatives: Any
    to_copies: Any  # sparse (size, values): puts each in its copy's entry
    to_groups: Any  # the same for its group's entry

    def averaged(self, values: Array) -> Array:
        """(size, k), from figures (values, k) for the copies."""
        weighted = self.shares[self.copy, None] * values
        return np.asarray(self.to_copies @ values + self.to_groups @ weighted)

    @property
    def deviations(self) -> Array:
        """Of the values from their means over the copies."""
        means = self.to_groups @ (self.shares[self.copy] * self.values)
        return np.nan_to_num(self.values - self.to_groups.T @ means)

    def jacobian(self) -> Array:
        """The values move with x, and so do the copies' shares."""
        scores = self.placement.expansion.scores[self.copy]
        by_shares = self.to_groups @ ((self.shares[self.copy] * self.deviations)[:, None] * scores)
        return np.asarray(self.averaged(self.derivatives @ self.placement.jacobian) + by_shares)

    def variances(self, matrix: Any) -> Array:
        factor, block = self.placement.factor, self.placement.copies.block
        roots = np.sqrt(self.shares[self.copy])
        by_copy = summing(self.copy, len(block), self.deviations * roots).T
        total = (matrix @ (self.to_groups @ by_copy)).power(2).sum(axis=1)
        total += factor.variances((matrix @ (self.to_copies @ self.derivatives)).tocsr())
        ordinal = (np.arange(len(block)) - np.searchsorted(block, block))[self.copy]
        for k in range(ordinal.max() + 1):  # one copy of each block at a time
            own = self.to_groups @ sparse.diags_array(roots * (ordinal == k))
            total += factor.variances((matrix @ (own @ self.derivatives)).tocsr())
        return np.asarray(total)


class NestedPosterior(GroupPosterior):
    """Modes with the rows' missing values integrated out, averaged over the listed values.

    Where a block misses too many continuous tied values to list, they are at their mode too.
    """

    def __init__(self, chain: Chain, seed: int, x: Array) -> None:
        super().__init__(chain, x)
        self.chain, self.seed = chain, seed

    def __getstate__(self) -> dict[str, object]:
        large = "_bundles", "_entries", "_mixtures"
        return {name: each for name, each in self.__dict__.items() if name not in large}

    @cached_property
    def _bundles(self) -> list[Bundle]:
        blocks = Blocks(Units.of_likelihood(self.chain), for_posterior=True)
        effort, options = Effort(_EXACT, fine=True, seed=self.seed), Options(seed=self.seed)
        return [
            each.moderate() for each in NestedIntegral.first(blocks, self.x, options, effort).levels
        ]

    def _kinds(self, placement: Placement) -> Iterator[_Entries]:
        copies, mode = placement.copies, placement.mode
        local, jacobian = copies.local(mode[:, None]), copies.local_jacobian(mode)
        units, moved = (copies.units_at(self.x, local + each) for each in (0, STEP))
        # For each kind: its local variables, its values (q, units), and their rates in those.
        every = np.arange(copies.n_local)
        kinds = [(every[s], local[s, :, 0], np.ones(local[s, :, 0].shape)) for s in copies.spans]
        n_means, tied = len(self.chain.means), every[len(copies.effect_index) :]
        # The tied local variables, by their place among the group means and then the steps.
        places = np.r_[n_means + copies.value_steps, copies.moving_means]
        values, ahead = (np.vstack([each.means, each.y]) for each in (units, moved))
        for k in (*range(n_means), *(n_means + j for j in self.steps)):
            own = np.r_[tied[places == k], 0][:1]  # a listed value has no variable, and no rate
            kinds.append((own, values[[k]], np.nan_to_num(ahead - values)[[k]] / STEP))
        codes = [each[copies.source] for each in copies.blocks.codes]
        codes += [level.codes[units.rows] for level in self.levels]
        for (own, values, rates), group, levels in zip(kinds, codes, self.groupings, strict=True):
            met = np.flatnonzero((group >= 0) & (group < len(levels)))
            unit = met[np.unique((copies.copy * len(levels) + group)[met], return_index=True)[1]]
            rows = jacobian[(copies.n_local * unit[:, None] + own).ravel()]
            derivatives = sparse.diags_array(rates[:, unit].T.ravel()) @ rows
            yield _Entries(copies.copy[unit], group[unit], values[:, unit].T.ravel(), derivatives)

    @cached_property
    def _entries(self) -> list[list[_Entries]]:
        """By bundle and kind."""
        return [list(self._kinds(each.placement)) for each in self._bundles]

    @property
    def _first_copies(self) -> Array:
        return np.cumsum([0, *(len(each.copies.block) for each in self._bundles)])

    @cached_property
    def copies(self) -> list[pd.MultiIndex]:
        found = []
        for kind in zip(*self._entries, strict=True):
            pairs = zip(self._first_copies, kind, strict=False)
            both = np.hstack([[first + each.copy, each.group] for first, each in pairs])
            found.append(pd.MultiIndex.from_arrays(list(both), names=["copy", "group"]))
        return found

    def _mixture(self, bundle: Bundle, kinds: list[_Entries], first: int) -> _Mixture:
        def placing(given: bool) -> Any:
            places = [
                self.positions(k, each.group, first + each.copy if given else None).T.ravel()
                for k, each in enumerate(kinds)
            ]
            return summing(np.concatenate(places), self.firsts[-1])

        count = len(bundle.copies.block)
        is_copied = count > len(bundle.members)
        return _Mixture(
            bundle.placement,
            bundle.sums(self.x).weights.sum(axis=1) if is_copied else np.ones(count),
            np.concatenate([e.copy.repeat(q) for e, q in zip(kinds, self.widths, strict=True)]),
            np.concatenate([each.values for each in kinds]),
            sparse.vstack([each.derivatives for each in kinds], format="csr"),
            placing(True),
            placing(False),
        )

    @cached_property
    def _mixtures(self) -> list[_Mixture]:
        return list(map(self._mixture, self._bundles, self._entries, self._first_copies))

    @property
    def shares(self) -> Array:
        return np.concatenate([each.shares for each in self._mixtures])

    @property
    def scores(self) -> Array:
        return np.vstack([each.placement.expansion.scores for each in self._mixtures])

    @cached_property
    def _mode(self) -> Array:
        return np.sum([each.averaged(each.values[:, None])[:, 0] for each in self._mixtures], 0)

    def _jacobian(self) -> Array:
        return sum((each.jacobian() for each in self._mixtures), np.zeros(1))

    def _variances(self, matrix: Any) -> Array:
        """An effect that no row meets keeps its prior's."""
        unmet = sum((each.to_groups + each.to_copies).sum(axis=1) for each in self._mixtures) == 0
        unmet &= np.arange(self.firsts[-1]) < self.firsts[len(self.chain.terms)]
        return sum((each.variances(matrix) for each in self._mixtures), matrix.power(2) @ unmet)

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
        sums = [np.zeros((2, len(each.level.grouping))) for each in self.chain.means]
        for bundle in self._bundles if sums else ():
            weights, *found = np.sum(list(self._weighted_means(bundle)), axis=0)
            for total, mean, values in zip(sums, self.chain.means, found, strict=True):
                np.add.at(
                    total.T, mean.level.codes[bundle.copies.units.rows], np.c_[weights, values]
                )
        return [total[1] / total[0] for total in sums]
