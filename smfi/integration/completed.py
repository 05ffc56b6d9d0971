"""A fit's completed rows, with or without random effects, in one shape for the results."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from smfi.integration.missing.batch import SHARED, Points
from smfi.integration.missing.completion import check_size, complete
from smfi.integration.missing.units import Units
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.nested.blocks import Blocks
from smfi.integration.nested.bundle import Bundle
from smfi.integration.nested.integral import NestedIntegral
from smfi.integration.nested.sheet import Sheet
from smfi.integration.options import Options
from smfi.numerics.arrays import Array
from smfi.numerics.threads import in_threads


class Completed(ABC):
    """`points` need not be sorted by unit. Blocks are independent of one another."""

    units: Unobserved
    points: Points
    filled: Array  # (slots, units), bool: what the points fill in
    is_row: Array  # (units,), bool: false for a unit that only stands for a group
    block: Array  # (units,)
    block_counts: Array
    work: float  # about the cost of one call of `weights`

    @abstractmethod
    def weights(self, x: Array) -> Array:
        """The points' fractional weights under these parameters. They sum to one in a unit."""

    @abstractmethod
    def linearised(self, x: Array, values: Array) -> tuple[Array, Array]:
        """The Jacobian in x of the values' (outputs, points) weighted totals; and block scores."""


class CompletedRows(Completed):
    def __init__(self, units: Unobserved, x: Array, draws: int, seed: int) -> None:
        self.units, self.batches = units, list(complete(units, x, draws, seed))
        self.points = Points.joined([each.points for each in self.batches])
        self.filled, self.is_row = units.integrated, np.ones(len(units), bool)
        self.block, self.block_counts = np.arange(len(units)), units.counts
        self.work = len(self.points.unit)

    def weights(self, x: Array) -> Array:
        return np.concatenate([each.weigh(x, 0)[1] for each in self.batches])

    def linearised(self, x: Array, values: Array) -> tuple[Array, Array]:
        jacobian, scores = (np.zeros((len(values), len(x))), np.zeros((len(self.units), len(x))))
        ends = np.cumsum([len(each.points.unit) for each in self.batches])[:-1]
        for batch, own in zip(self.batches, np.split(values, ends, axis=1), strict=True):
            _, weights, derivatives = batch.weigh(x, 1)
            deviations = own - batch.unit_sums(own * weights).repeat(batch.sizes, axis=1)
            jacobian += [
                batch.gradient(each * weights * batch.counts, derivatives) for each in deviations
            ]
            scores[batch.members] = batch.unit_sums(batch.scores(derivatives) * weights).T
        return jacobian, scores


class CompletedBlocks(Completed):
    """Each point of a row goes with one point of its groups' effects and tied values."""

    units: Units

    def __init__(self, units: Units, x: Array, draws: int, seed: int) -> None:
        check_size(units, draws)
        blocks = Blocks(units, for_posterior=True)
        first = NestedIntegral.first(blocks, x, Options(seed=seed))
        self.bundles = [self._for_imputing(each, draws) for each in first.levels]
        self.sheets = [list(each.each_sheet(lambda e: e, keep=True)) for each in self.bundles]
        self.slabs = [slab for own in self.sheets for sheet in own for slab in sheet.slabs]
        parts = []
        for slab in self.slabs:
            unit, y = slab.copies.source[slab.batch.points.unit], slab.batch.points.y
            parts.append(Points(unit, y, np.zeros(len(unit)), np.full(len(unit), SHARED)))
        self.points, self.units = Points.joined(parts), blocks.units
        self.filled, self.is_row = self.units.integrated | (blocks.holder >= 0), self.units.is_row
        self.block, self.block_counts = blocks.block, blocks.counts
        self.work = sum(each.n_points for each in self.bundles)

    @staticmethod
    def _for_imputing(bundle: Bundle, draws: int) -> Bundle:
        """With draws at every tier, if a continuous value is missing.

        Nodes for the value would show in its quantiles. Nodes above it would leave most of its
        draws with next to no weight, and undo their stratification.
        """
        if not len(bundle.copies.value_steps) + sum(e.shape.d for e in bundle.placement.proposals):
            return bundle.moderate()
        bundle = bundle.under(nodes=0, row_level=None).moderate()
        while bundle.outer_count * bundle.inner_count < draws and len(bundle.copies.value_steps):
            bundle = bundle.under(draws=2 * bundle.rule.draws)
        above = bundle.outer_count * bundle.inner_count
        return bundle.under(row_draws=2 * max(1, round(draws / above / 2)))

    def weights(self, x: Array) -> Array:
        found = []
        for bundle, sheets in zip(self.bundles, self.sheets, strict=True):
            weighed = list(in_threads(lambda each: replace(each.weigh(x, 0), densities=[]), sheets))
            outer = bundle.outer_weights(np.hstack([each.logs for each in weighed]))[1]
            for sheet, own in zip(sheets, weighed, strict=True):
                by_slab = sheet.point_weights(own, outer[:, sheet.span])[1]
                for slab, each in zip(sheet.slabs, by_slab, strict=True):
                    found.append(each.sum(axis=1) if slab.is_shared else each.ravel())
        return np.concatenate(found)

    def linearised(self, x: Array, values: Array) -> tuple[Array, Array]:
        """A total is the log-likelihood's derivative in t, once t times the values is added."""
        scores = np.empty((len(self.block_counts), len(x)))
        for bundle in self.bundles:
            scores[bundle.members] = bundle.sums(x).parts.sum(axis=1)
        ends = np.cumsum([len(each.batch.points.unit) for each in self.slabs])[:-1]
        jacobian = np.zeros((len(values), len(x)))
        for row, own in zip(jacobian, values - values.mean(axis=1, keepdims=True), strict=True):
            step = 1e-5 / max(own.std(), 1e-300)
            extra = dict(zip(self.slabs, np.split(step * own, ends), strict=True))
            for bundle in self.bundles:
                tilted = bundle.sums(x, partial(Sheet.tilted, extra=extra)).parts
                row += (tilted - bundle.sums(x).parts).sum(axis=(0, 1)) / step
        return jacobian, scores


def completed(units: Unobserved, x: Array, draws: int, seed: int) -> Completed:
    if isinstance(units, Units) and units.chain.has_random:
        return CompletedBlocks(units, x, draws, seed)
    return CompletedRows(units, x, draws, seed)
