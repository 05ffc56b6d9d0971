"""A chain's rows as the integrand of the engines for random effects.

A *cell* is the rows that share all their groups. Given its effects e they are independent, so each
row's gaps are summed inside it, and its log-likelihood is a function g(e) of a few numbers.

The engines place their points by the mode of a linear model. So g is matched by a quadratic, and
that is written as a few stand-in rows for each cell. Those only place the points, and move them
with the parameters. What is integrated at the points is g itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smfi.engines.gaps.batch import Points
from smfi.engines.gaps.rows import RowBatch
from smfi.families.base import Observations
from smfi.families.distributions import Working
from smfi.families.links import LINKS
from smfi.joint.blocks import Layout, Local, Piece, Slopes
from smfi.joint.rows import Effect, Rows
from smfi.numerics.arrays import Array, run_shares, run_starts, spread_out

_STEP = 1e-4  # in e, for the differences that give the quadratic


class Cells:
    """A batch whose units are sorted by cell. `cell` (units,) numbers them from zero."""

    def __init__(self, batch: RowBatch, cell: Array) -> None:
        self.batch, self.cell = batch, cell
        self.unit_starts = run_starts(cell[batch.members])
        self.starts = batch.starts[self.unit_starts]
        self.sizes = np.diff(self.starts, append=len(batch.points.unit))
        self.parts = {part.index: k for k, part in enumerate(batch.parts)}
        self.loadings = [pair for pair in batch.loadings if pair[0].step in self.parts]
        self.is_counted = bool((batch.units.counts[batch.members] != 1).any())

    def points_of(self, cells: Array) -> Array:
        item, place = spread_out(self.sizes[cells])
        return self.starts[cells][item] + place

    def take(self, cells: Array) -> "Cells":
        batch, chosen = self.batch, self.points_of(cells)
        taken = RowBatch(batch.units, batch.points.take(chosen), None, batch.features[:, chosen])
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
            slope = self.densities[cells.parts[each.step]].slopes[each.output]
            scale = 1.0 if each.position is None else x[each.position]
            for found, column in zip(self.slopes[each.term], columns, strict=True):
                found += cells.sums(self.weights * (slope * (scale * column)))

    def expected(self, weights: Array) -> Array:
        """Over the effects, with these weights (..., cells): points' slopes, then weights."""
        cells = self.cells
        mass = cells.by_point(weights) * self.weights
        sums: dict[tuple[int, ...], Array] = {}

        def mean(values: Array) -> Array:
            shape = (1,) * (mass.ndim - values.ndim) + values.shape
            if shape not in sums:  # a slope that is constant along an axis needs only its sum
                axes = tuple(k for k, size in enumerate(shape[:-1]) if size < mass.shape[k])
                sums[shape] = mass.sum(axis=axes) if axes else mass
            count = mass.shape[-1]
            return np.einsum("kn,kn->n", sums[shape].reshape(-1, count), values.reshape(-1, count))

        found = [mean(slope) for density in self.densities for slope in density.slopes]
        for each, columns in cells.loadings:
            if each.position is not None:
                slope = self.densities[cells.parts[each.step]].slopes[0]
                found.append(mean(slope * sum(map(np.multiply, columns, self.effects[each.term]))))
        return np.array([*found, mean(np.ones(mass.shape[-1]))])


def point_scores(cells: Cells, expected: Array) -> Array:
    """(size, points), from what `Given.expected` gives."""
    rows, slopes = iter(expected), []
    for part in cells.batch.parts:
        slopes.append(
            [next(rows) for _ in range(part.width + bool(part.step.regression.family.dispersion))]
        )
    scores = cells.batch.scores_of(slopes)
    for each, _ in cells.loadings:
        if each.position is not None:
            scores[each.position] = next(rows)
    return scores


@dataclass(frozen=True)
class Quadratic:
    """g(e, x) is about -|target - root @ e - drift @ (x - centre)|^2 / 2 and a constant."""

    centre: Array
    root: Array  # (cells, width, width)
    target: Array  # (cells, width)
    drift: Array  # (cells, width, size)

    @classmethod
    def at(cls, cells: Cells, x: Array, effects: Array, ends: Array, drifts: bool) -> "Quadratic":
        """Around the effects (width, cells), of which each term's end at one of `ends`."""
        width, count = effects.shape
        moved = effects[:, None] + _STEP * np.eye(width, width + 1)[:, :, None]
        given = Given(cells, x, np.split(moved, ends[:-1]), (width + 1, count))
        slopes = np.nan_to_num(np.concatenate(given.slopes)).T  # (cells, width + 1, width)
        hessian = (slopes[:, -1:] - slopes[:, :-1]) / _STEP
        curvature, axes = np.linalg.eigh((hessian + hessian.transpose(0, 2, 1)) / 2)
        sizes = np.sqrt(np.maximum(curvature, 1e-7 * np.maximum(curvature[:, -1:], 1)))
        root, unroot = (axes.transpose(0, 2, 1) * each[:, :, None] for each in (sizes, 1 / sizes))
        target = np.einsum("cab,bc->ca", root, effects) + np.einsum(
            "cab,cb->ca", unroot, slopes[:, -1]
        )
        crossed = np.zeros((count, width, len(x)))
        for k in range(width * drifts):
            change = (np.eye(width + 1)[k] - np.eye(width + 1)[-1])[:, None] + np.zeros(count)
            crossed[:, k] = cells.sums(point_scores(cells, given.expected(change / _STEP))).T
        return cls(x, root, target, -unroot @ np.nan_to_num(crossed))


class CellLayout(Layout):
    """The stand-in rows. `codes` has, for each of the chain's terms, the group of each cell."""

    def __init__(self, cells: Cells, codes: Sequence[Array], quadratic: Quadratic) -> None:
        terms, root = cells.batch.units.chain.terms, quadratic.root
        self.cells, self.quadratic, self.width = cells, quadratic, root.shape[1]
        self.ends = np.cumsum([term.root.q for term in terms])
        columns = np.split(root.reshape(-1, self.width), self.ends[:-1], axis=1)
        random = [
            Effect(own, each.repeat(self.width), term.root, term.transform)
            for own, each, term in zip(columns, codes, terms, strict=True)
        ]
        drift, ones = (
            quadratic.drift.reshape(-1, len(quadratic.centre)),
            np.ones(quadratic.target.size),
        )
        data = Observations(quadratic.target.ravel(), ones, ones)
        family, offset = Working(LINKS["identity"]), -drift @ quadratic.centre
        super().__init__(Rows(family, data, drift, offset, random, len(quadratic.centre)))
        self.cost = len(cells.batch.points.unit) / len(ones)
        self._parts: dict[tuple[int, int], tuple[Cells, Array]] = {}

    def node_counts(self, nodes: int) -> tuple[int, ...]:
        """An effect in a linear regression is all but normal, and needs about half as many."""
        features = self.cells.batch.units.features
        bent = {
            e.term
            for e in features.loadings
            if not features.steps[e.step].regression.family.is_linear
        }
        places = {id(term): k for k, term in enumerate(self.rows.random)}
        counts = [
            nodes if places[id(t)] in bent else min(nodes, nodes // 2 + 2)
            for t in self.terms
            for _ in range(t.root.q)
        ]
        return tuple(counts[: self.q])

    def cells_of(self, piece: Piece) -> Array:
        return piece.rows[:: self.width] // self.width

    def part(self, piece: Piece) -> tuple[Cells, Array]:
        """A piece's cells, and the inverse (width, width, cells) of their roots."""
        if (key := (piece.blocks.start, piece.blocks.stop)) not in self._parts:
            chosen = self.cells_of(piece)
            inverse = np.linalg.inv(self.quadratic.root[chosen]).transpose(1, 2, 0)
            self._parts[key] = self.cells.take(chosen), np.ascontiguousarray(inverse)
        return self._parts[key]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_parts": {}, "_pieces": {}}

    def local(self, piece: Piece, x: Array, random: Array, nodes: int) -> Local:
        (cells, inverse), width = self.part(piece), self.width
        shape = (*self.node_counts(nodes), random.shape[1], len(cells.starts))
        by_row = random.reshape(*shape, width)
        effects = []
        for term, last in zip(self.rows.random, self.ends, strict=True):
            # The grid's root is triangular, so a term's effects ignore the axes before its own.
            own = next(span for t, span in zip(self.terms, self.spans, strict=True) if t is term)
            some = by_row[(slice(1),) * min(own.start, self.q)]
            effects.append(np.einsum("abc,...cb->a...c", inverse[last - term.root.q : last], some))
        given = Given(cells, x, effects, shape)
        values = np.zeros(by_row.shape)
        values[..., 0] = given.values
        slopes = np.einsum("abc,a...c->...cb", inverse, np.concatenate(given.slopes))
        return Local(
            values.reshape(random.shape),
            slopes.reshape(random.shape),
            lambda weights: given.expected(weights[..., ::width].reshape(shape)),
        )

    def owners(self, piece: Piece) -> Array:
        return self.part(piece)[0].by_point(piece.pattern.block[:: self.width])

    def held(self, slopes: Array) -> Array:
        return np.zeros_like(slopes)

    def completed(self, piece: Piece, slopes: Slopes, x: Array) -> Slopes:
        return slopes

    def scores(self, piece: Piece, slopes: Slopes) -> Array:
        cells = self.part(piece)[0]
        starts = cells.starts[piece.pattern.block_starts // self.width]
        direct = np.add.reduceat(point_scores(cells, slopes.phi), starts, axis=1).T
        return super().scores(piece, slopes) + direct

    def gradient(self, piece: Piece, slopes: Slopes) -> Array:
        return self.scores(piece, slopes).sum(axis=0)


def sorted_by_unit(parts: list[Points]) -> Points:
    points = Points.joined(parts)
    return points.take(np.argsort(points.unit, kind="stable"))


def tilted(cells: Cells, change: Array) -> Cells:
    """With this added to the log-density of each point."""
    batch = cells.batch
    points = replace(batch.points, log_weights=batch.points.log_weights + change)
    return Cells(RowBatch(batch.units, points, None, batch.features), cells.cell)
