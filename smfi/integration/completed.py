"""A fit's completed rows, with or without random effects, in one shape for the results."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from smfi.integration.clusters.blocks import Blocks
from smfi.integration.clusters.cells import tilted
from smfi.integration.clusters.copies import Depth
from smfi.integration.clusters.integral import Clusters, copy_batches
from smfi.integration.missing.batch import Points
from smfi.integration.missing.completion import check_size, complete
from smfi.integration.missing.units import Units
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.options import Options
from smfi.numerics.arrays import Array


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


class CompletedClusters(Completed):
    units: Units

    def __init__(self, units: Units, x: Array, draws: int, seed: int) -> None:
        check_size(units, draws)
        blocks, options = Blocks(units), Options(seed=seed)
        depth = Depth(row_draws=max(draws, 32), completes=True)
        self.clusters = Clusters.first(blocks, x, options, depth).moderate()
        self.batches = copy_batches(self.clusters.fine)
        parts = [(each.copies.source, each.layout.cells.batch.points) for each in self.batches]
        self.points = Points.joined([replace(own, unit=source[own.unit]) for source, own in parts])
        self.units = units = blocks.units
        self.filled = units.integrated | (blocks.slot >= 0)
        self.is_row = units.is_row
        self.block, self.block_counts = (np.arange(len(blocks)).repeat(blocks.sizes), blocks.counts)
        self.work = self.clusters.work(self.clusters.depth)

    def weights(self, x: Array) -> Array:
        return np.concatenate([each.row_weights(x) for each in self.batches])

    def linearised(self, x: Array, values: Array) -> tuple[Array, Array]:
        """A total is the log-likelihood's derivative in t, once t times the values is added."""
        jacobian = np.zeros((len(values), len(x)))
        centred = values - values.mean(axis=1, keepdims=True)
        steps = 1e-4 / np.maximum(centred.std(axis=1), 1e-300)
        ends = np.cumsum([len(each.layout.cells.batch.points.unit) for each in self.batches])[:-1]
        for batch, own in zip(self.batches, np.split(centred, ends, axis=1), strict=True):
            plain = batch.evaluate(x)[1]
            for row, each, step in zip(jacobian, own, steps, strict=True):
                row += (
                    batch.on(tilted(batch.layout.cells, step * each)).evaluate(x)[1] - plain
                ) / step
        return jacobian, self.clusters.scores(x)[0]


def completed(units: Unobserved, x: Array, draws: int, seed: int) -> Completed:
    if isinstance(units, Units) and units.chain.has_random:
        return CompletedClusters(units, x, draws, seed)
    return CompletedRows(units, x, draws, seed)
