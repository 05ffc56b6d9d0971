"""A chain's rows given their random effects.

A *cell* is the rows that share all their groups. Given its effects e they are independent, so each
row's gaps are summed inside it, and its log-likelihood is a function g(e) of a few numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from smfi.families.base import Density
from smfi.integration.missing.batch import Points
from smfi.integration.missing.rows import RowBatch
from smfi.numerics.arrays import Array, run_shares, run_starts, spread_out


class Cells:
    """A batch whose units are sorted by cell. `cell` (units,) numbers them from zero."""

    def __init__(self, batch: RowBatch, cell: Array) -> None:
        self.batch, self.cell = batch, cell
        self.unit_starts = run_starts(cell[batch.members])
        self.starts = batch.starts[self.unit_starts]
        self.sizes = np.diff(self.starts, append=len(batch.points.unit))
        self.parts = {part.index: k for k, part in enumerate(batch.parts)}
        self.loadings = [pair for pair in batch.effect_columns if pair[0].step in self.parts]
        self.is_counted = bool((batch.units.counts[batch.members] != 1).any())

    def points_of(self, cells: Array) -> Array:
        item, place = spread_out(self.sizes[cells])
        return self.starts[cells][item] + place

    def take(self, cells: Array) -> "Cells":
        """These cells. They keep every regression, so that their slopes line up with the rest."""
        batch, chosen = self.batch, self.points_of(cells)
        taken = RowBatch(batch.units, batch.points.take(chosen), None, batch.features[:, chosen])
        taken.parts = [replace(part, data=part.data.take(chosen)) for part in batch.parts]
        return Cells(taken, self.cell)

    def by_point(self, values: Array) -> Array:
        return values.repeat(self.sizes, axis=-1)

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)


class Given:
    """g and its slopes, at each term's effects (q, ..., cells)."""

    def __init__(
        self, cells: Cells, x: Array, effects: Sequence[Array], shape: tuple[int, ...]
    ) -> None:
        batch = cells.batch
        self.cells, self.shape = cells, shape
        self.effects = [cells.by_point(each) for each in effects]
        total, self.densities = batch.given(x, 1, self.effects)
        self.weights = np.ones(total.shape[-1])
        if len(batch.starts) < total.shape[-1]:
            total, self.weights = run_shares(total, batch.starts)
        if cells.is_counted:
            total, self.weights = (
                total * batch.units.counts[batch.members],
                self.weights * batch.counts,
            )
        self.values = np.broadcast_to(np.add.reduceat(total, cells.unit_starts, axis=-1), shape)
        self.slopes = [np.zeros((len(each), *shape)) for each in effects]
        for each, columns in cells.loadings:
            slope = self.densities[cells.parts[each.step]].gradient[each.output]
            scale = 1.0 if each.position is None else x[each.position]
            for found, column in zip(self.slopes[each.term], columns, strict=True):
                found += cells.sums(self.weights * (slope * (scale * column)))

    def expected(self, weights: Array) -> Array:
        """Over the effects, with these weights (..., cells): points' slopes, then weights."""
        mean = averager(self.cells.by_point(weights) * self.weights)
        return expected_slopes(self.cells, self.densities, self.effects, lambda _: mean)


def averager(mass: Array) -> Callable[[Array], Array]:
    """A function that sums values (..., points), times this mass, over all axes but the last."""
    sums: dict[tuple[int, ...], Array] = {}

    def mean(values: Array) -> Array:
        shape = (1,) * (mass.ndim - values.ndim) + values.shape
        if shape not in sums:  # a slope that is constant along an axis needs only its sum
            axes = tuple(k for k, size in enumerate(shape[:-1]) if size < mass.shape[k])
            sums[shape] = mass.sum(axis=axes) if axes else mass
        count = mass.shape[-1]
        return np.einsum("kn,kn->n", sums[shape].reshape(-1, count), values.reshape(-1, count))

    return mean


def expected_slopes(
    cells: Cells,
    densities: Sequence[Density],
    effects: Sequence[Array],
    mean_for: Callable[[int], Callable[[Array], Array]],
) -> Array:
    """The points' mean slopes, then their weights. `mean_for` gives each step's `averager`."""
    found = [mean_for(j)(slope) for j, k in cells.parts.items() for slope in densities[k].gradient]
    for each, columns in cells.loadings:
        if each.position is not None:
            slope = densities[cells.parts[each.step]].gradient[0]
            shared = sum(map(np.multiply, columns, effects[each.term]))
            found.append(mean_for(each.step)(slope * shared))
    return np.array([*found, mean_for(0)(np.ones(len(cells.batch.points.unit)))])


def point_scores(cells: Cells, expected: Array) -> Array:
    """(size, points), from what `Given.expected` gives."""
    rows, slopes = iter(expected), []
    for part in cells.batch.parts:
        slopes.append([next(rows) for _ in part.step.regression.predictors])
    scores = cells.batch.scores_of(slopes)
    for each, _ in cells.loadings:
        if each.position is not None:
            scores[each.position] = next(rows)
    return scores


def sorted_by_unit(parts: list[Points]) -> Points:
    points = Points.joined(parts)
    return points.take(np.argsort(points.unit, kind="stable"))


def tilted(cells: Cells, change: Array) -> Cells:
    """With this added to the log-density of each point."""
    batch = cells.batch
    points = replace(batch.points, log_weights=batch.points.log_weights + change)
    return Cells(RowBatch(batch.units, points, None, batch.features), cells.cell)
