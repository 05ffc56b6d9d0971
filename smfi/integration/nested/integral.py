"""The likelihood of a chain with random effects, as a sum over bundles of its blocks."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self, TypeVar

import numpy as np

from smfi.errors import counted
from smfi.integration.control import NEAR, PlacedIntegral, distance_from
from smfi.integration.missing.integral import first_rule
from smfi.integration.missing.stratum import Stratum, sort_units
from smfi.integration.nested.blocks import Blocks
from smfi.integration.nested.bundle import LEAST_DRAWS, Bundle, first_bundle
from smfi.integration.nested.placement import Effort
from smfi.integration.options import Options
from smfi.integration.targets import SHARE_OF_SE, draw_bound
from smfi.numerics.arrays import Array, cuts
from smfi.numerics.threads import in_threads

T = TypeVar("T")
_BUNDLE_UNITS = 1024
_INFORMATION_WORK = 1e10  # points times their cost, past which it takes fewer draws
_OVERHEAD = 5000  # a point's cost, besides the square of the number of parameters
_TRUSTED = 0.6  # the farthest move in x, and the largest relative one in a standard deviation
_COSTLY = 1e6  # work, past which a search ends once its steps are well under the draws' error


def _size_class(sizes: Array) -> Array:
    """Blocks of one class are padded to one size. Small ones may take grids, and stay apart."""
    return np.where(sizes <= 4, sizes, 1 + np.ceil(2 * np.log2(np.maximum(sizes, 1))))


def listings(blocks: Blocks, x: Array, seed: int) -> Iterator[Stratum]:
    """The blocks by kind, a few at a time, with the values that copy them."""
    classes = 1000 * _size_class(blocks.outer_sizes) + _size_class(blocks.inner_sizes)
    for shape, alike in sort_units(blocks, np.arange(len(blocks))):
        rule = first_rule(shape, len(alike), Options(seed=seed), blocks.cost * LEAST_DRAWS)
        for members in (alike[classes[alike] == each] for each in np.unique(classes[alike])):
            sizes = blocks.sizes[members]
            even = np.ceil(sizes.sum() / np.ceil(sizes.sum() / _BUNDLE_UNITS)) + sizes.max() - 1
            for some in cuts(sizes, int(even)):
                yield Stratum(blocks, members[some], shape, rule, x)


class NestedIntegral(PlacedIntegral[Bundle]):
    units: Blocks
    has_louis, rough_tolerance = True, 0.1

    def __init__(self, units: Blocks, levels: Sequence[Bundle], x: Array, options: Options) -> None:
        super().__init__(units, levels, x, options)
        if self.has_draws and sum(each.work for each in levels) > _COSTLY:
            self.tolerance = (SHARE_OF_SE / 2) ** 2

    @classmethod
    def first(
        cls, blocks: Blocks, x: Array, options: Options, effort: Effort | None = None
    ) -> Self:
        """With rules that only steer a search: `refined` replaces them."""
        effort = effort or Effort(seed=options.seed)
        found = in_threads(
            lambda each: first_bundle(each, x, options, effort), listings(blocks, x, options.seed)
        )
        return cls(blocks, list(found), x, options)

    def each_level(self, work: Callable[[Bundle], T]) -> list[T]:
        """On all cores, unless one bundle is most of the work and should have them itself."""
        sizes = [each.work for each in self.levels]
        if max(sizes) > 0.6 * sum(sizes):
            return super().each_level(work)
        return list(in_threads(work, self.levels))

    def with_least_draws(self) -> Self:
        """With as many as the user asks for, or as can show their own error."""
        levels = list(self.levels)
        for k, each in enumerate(levels):
            if not each.rule.nodes and each.rule.draws < (least := each.least_draws(self.options)):
                levels[k] = each.under(draws=least)
            if self.options.draws:  # no refinement will follow, so make the most of them
                levels[k] = levels[k].with_skew()
        return self.with_levels(levels)

    def likely_levels(self) -> Sequence[Bundle]:
        return [each.under(draws=each.least_draws(self.options)) for each in self.levels]

    def _departure(self, x: Array) -> float:
        """How far x is from the centre, as a share of the way to the edge of the trusted region.

        The points' motion is linear, so it cannot follow a standard deviation that changes by a
        large factor, once that is large enough for a group's rows to feel it.
        """
        felt, shares = self.units.sizes.max() ** -0.5, [distance_from(self.joint, self.centre, x)]
        for cholesky in self.joint.space.choleskys:
            old, change = (cholesky.matrix(each) for each in (self.centre, x - self.centre))
            shares += list(np.linalg.norm(change, axis=0) / (np.linalg.norm(old, axis=0) + felt))
        return max(shares) / _TRUSTED

    def trusts(self, x: Array) -> bool:
        return self._departure(x) <= 1

    def has_left(self, x: Array) -> bool:
        return self._departure(x) > 1 / 4 or super().has_left(x)

    def _is_stale(self, x: Array, covariance: Array | None) -> bool:
        # The rows of a block lose weight together, so a large one cannot follow x as far.
        distance = distance_from(self.joint, self.centre, x)
        if distance > NEAR / 5 and self._draw_excess(x, covariance)[0] > 1:
            return True
        return super()._is_stale(x, covariance)

    def refined(self, x: Array, covariance: Array | None) -> Self:
        if (enough := self.with_least_draws()) is self:
            return super().refined(x, covariance)
        moved = self.has_left(x) or distance_from(self.joint, self.centre, x) > NEAR / 5
        return (enough.centred(x) if moved else enough).refined(x, covariance)

    def scores(self, x: Array) -> tuple[Array, Array]:
        scores = np.empty((len(self.units), len(x)))
        for each in self.levels:
            scores[each.members] = each.sums(x).parts.sum(axis=1)
        return scores, self.units.counts

    def information(self, x: Array) -> Array:
        saving = self.n_points * (len(x) ** 2 + _OVERHEAD) / _INFORMATION_WORK

        def work(bundle: Bundle) -> Array:
            draws, least = bundle.rule.draws, max(LEAST_DRAWS, bundle.rule.draws // 8)
            while draws >= 2 * least and draws % 32 == 0 and bundle.rule.draws / draws < saving:
                draws //= 2
            same = bundle.rule.nodes or draws == bundle.rule.draws
            other = bundle if same else bundle.under(draws=draws)
            return bundle.remembered("information", x, partial(other.information, x))

        total = np.sum(self.each_level(work), axis=0)
        return (total + total.T) / 2

    @property
    def draw_bound(self) -> float:
        blocks = self.units
        return draw_bound(len(blocks), blocks.dimensions.max(), bool(blocks.units.integrated.any()))

    @property
    def rows(self) -> int:
        return len(self.units.units)

    def description(self) -> str:
        draws = {each.rule.draws for each in self.levels if not each.rule.nodes}
        sizes = draws or {each.rule.nodes for each in self.levels}
        noun = "node" if not draws else "t draw" if self.options.proposal == "t" else "draw"
        text = "up to " * (len(sizes) > 1) + counted(max(sizes), noun)
        if listed := [e.listing for e in self.levels if e.listing.has_draws]:
            most = max(each.n_points // len(each.members) for each in listed)
            text += f", {counted(most, 'draw')} for group-level missing values"
        return text
