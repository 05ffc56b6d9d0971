"""A row's sum over its gaps as a product of matrices.

A completed row's density has two sides: one that depends on the response's random effects, and one
on those of the other regressions. On a grid of A by B nodes that keeps them apart, a row with P
points needs (A + B) P densities and a product of (A, P) by (P, B), in place of A B P densities.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from smfi.families.base import Density
from smfi.integration.clusters.cells import Cells, averager, expected_slopes
from smfi.integration.missing.rows import Part, RowBatch
from smfi.integration.missing.units import Units
from smfi.numerics.arrays import Array, padded_runs

_MOST_CORRELATION = 0.35  # to ignore r costs a rule of n nodes about 2 (r^2 / 2)^n


def response_side(units: Units) -> set[int]:
    """The steps that read the response's effects. None do, if the sides cannot be kept apart."""
    own, loadings = len(units.chain.main.random), units.features.effect_maps
    first, rest = ({e.step for e in loadings if (e.term < own) == side} for side in (True, False))
    return first if rest and first.isdisjoint(rest) else set()


def are_loose(covariance: Array, cut: int) -> Array:
    """Whether the first `cut` effects of each cell are only weakly correlated with the rest."""
    whitened = covariance[:, :cut, cut:]
    for side in (slice(cut), slice(cut, None)):
        variances, axes = np.linalg.eigh(covariance[:, side, side])
        least = 1e-9 * variances[:, -1:] + 1e-300
        whitened = whitened.transpose(0, 2, 1) @ (axes / np.sqrt(abs(variances) + least)[:, None])
    return np.linalg.norm(np.nan_to_num(whitened, nan=1), 2, axis=(1, 2)) < _MOST_CORRELATION


@dataclass(frozen=True)
class _Class:
    """Units with about equally many points."""

    points: Array  # (units, P), padded with the position after the last
    cell: Array  # (units,)
    counts: Array  # (units,)
    summing: csr_array  # (cells, units), with the counts


class Sides:
    """Cells, laid out for the products."""

    def __init__(self, cells: Cells) -> None:
        batch, self.cells = cells.batch, cells
        self.first, counts = response_side(batch.units), batch.units.counts[batch.members]
        sizes = np.diff(cells.unit_starts, append=len(counts))
        cell, self.classes = np.arange(len(sizes)).repeat(sizes), []
        self.lone = ((batch.sizes == 1) * counts).repeat(batch.sizes)  # the weights of whole rows
        for units, points in padded_runs(batch.starts, len(self.lone), lambda _: len(counts)):
            if len(points) > 1:
                places = cell[units], np.arange(len(units))
                summing = csr_array((counts[units], places), shape=(len(sizes), len(units)))
                self.classes.append(_Class(points.T.copy(), cell[units], counts[units], summing))
        self.counts = counts * (batch.sizes > 1)


def _density(batch: RowBatch, part: Part, x: Array, effects: Sequence[Array]) -> Density:
    """One regression's, without the sum over all that would fill the whole grid."""
    alone = copy.copy(batch)
    alone.parts = [part]
    return alone.given(x, 1, effects)[1][0]


def _padded(values: Array) -> Array:
    """(..., K, points) as (K, points + 1, the rest), with zeros for the point that pads."""
    result = np.zeros((values.shape[-2], values.shape[-1] + 1, values[..., 0, 0].size))
    result[:, :-1] = values.reshape(-1, *values.shape[-2:]).transpose(1, 2, 0)
    return result


class Sided:
    """As `Given`, where the first `cut` axes are the response's effects' alone."""

    def __init__(
        self, sides: Sides, x: Array, effects: Sequence[Array], shape: tuple[int, ...], cut: int
    ) -> None:
        cells, batch = sides.cells, sides.cells.batch
        self.sides, self.effects = sides, [cells.by_point(each) for each in effects]
        self.densities = [_density(batch, part, x, self.effects) for part in batch.parts]
        *nodes, count, n_cells = shape
        ones, tail = [1] * len(nodes), (count, len(sides.lone))
        self.shapes = (*nodes[:cut], *ones[cut:], *tail), (*ones[:cut], *nodes[cut:], *tail)

        # For each side (1 + its effects, nodes, K, points): the log-density, and its slopes.
        own = len(batch.units.chain.main.random)
        starts = np.cumsum([0, *map(len, effects)])
        widths = starts[own], starts[-1] - starts[own]
        stacks = [np.zeros((1 + q, *each)) for q, each in zip(widths, self.shapes, strict=True)]
        stacks[1][0] = batch.points.log_weights
        for j, k in cells.parts.items():
            stacks[j not in sides.first][0] += self.densities[k].value
        for loading, columns in cells.loadings:
            slope = self.densities[cells.parts[loading.step]].gradient[loading.output]
            scale, side = (
                1.0 if loading.position is None else x[loading.position],
                loading.term >= own,
            )
            for k, column in enumerate(columns, 1 + starts[loading.term] - side * starts[own]):
                stacks[side][k] += slope * (scale * column)
        first, rest = (each.reshape(len(each), -1, *tail) for each in stacks)
        a, b = first.shape[1], rest.shape[1]

        # A row with one point is a plain sum of its two sides.
        whole = [
            cells.sums(np.where(sides.lone > 0, each, 0) * sides.lone) for each in (first, rest)
        ]
        # Each point is scaled by its best node and each unit by its best point, against underflow.
        level = np.maximum(rest[0].max(axis=0), -1e300)
        tops = np.maximum.reduceat(first[0].max(axis=0) + level, batch.starts, axis=-1)
        tops = np.maximum(tops, -1e300)
        whole[1][0] += np.add.reduceat(tops * sides.counts, cells.unit_starts, axis=-1)
        for stack, shift in ((first, level - tops.repeat(batch.sizes, axis=-1)), (rest, -level)):
            np.exp(stack[0] + shift, out=stack[0])
            stack[1:] *= stack[0]

        left, right, self.kept = _padded(first), _padded(rest), []
        logs, in_first, in_rest = (np.zeros((n_cells, count * q * a * b)) for q in (1, *widths))
        for each in sides.classes:
            lefts, rights = (
                side.take(each.points, axis=1).swapaxes(0, 1) for side in (left, right)
            )
            across = lefts.swapaxes(2, 3)  # (units, K, (1 + q) A, P)
            totals = np.maximum(across[:, :, :a] @ rights[..., :b], 1e-300)
            inverse, flat = 1 / totals, (len(totals), -1)
            logs += each.summing @ np.log(totals, out=totals).reshape(flat)
            pulled = (across[:, :, a:] @ rights[..., :b]).reshape(-1, count, widths[0], a, b)
            pulled *= inverse[:, :, None]
            in_first += each.summing @ pulled.reshape(flat)
            pulled = (across[:, :, :a] @ rights[..., b:]).reshape(-1, count, a, widths[1], b)
            pulled *= inverse[:, :, :, None]
            in_rest += each.summing @ pulled.reshape(flat)
            self.kept.append((lefts[..., :a], rights[..., :b], inverse))

        values = logs.reshape(n_cells, count, a, b).transpose(2, 3, 1, 0)
        self.values = (values + whole[0][0][:, None] + whole[1][0]).reshape(shape)
        in_first = in_first.reshape(n_cells, count, -1, a, b).transpose(2, 3, 4, 1, 0)
        in_rest = in_rest.reshape(n_cells, count, a, -1, b).transpose(3, 2, 4, 1, 0)
        both = in_first + whole[0][1:, :, None], in_rest + whole[1][1:, None]
        self.slopes = [each.reshape(-1, *shape) for each in both]
        self.sizes = a, b

    def expected(self, weights: Array) -> Array:
        sides, cells = self.sides, self.sides.cells
        weights = weights.reshape(*self.sizes, *weights.shape[-2:])
        masses = [_padded(cells.by_point(weights.sum(axis=k)) * sides.lone) for k in (1, 0)]
        by_cell = np.ascontiguousarray(weights.transpose(3, 2, 0, 1))
        for each, (lefts, rights, inverse) in zip(sides.classes, self.kept, strict=True):
            ratios, counts = by_cell[each.cell] * inverse, each.counts[:, None, None, None]
            masses[0][:, each.points] = (
                lefts * (rights @ ratios.swapaxes(2, 3)) * counts
            ).swapaxes(0, 1)
            masses[1][:, each.points] = (rights * (lefts @ ratios) * counts).swapaxes(0, 1)
        means = [
            averager(np.ascontiguousarray(mass[:, :-1].transpose(2, 0, 1)).reshape(shape))
            for mass, shape in zip(masses, self.shapes, strict=True)
        ]
        return expected_slopes(
            cells, self.densities, self.effects, lambda j: means[j not in sides.first]
        )
