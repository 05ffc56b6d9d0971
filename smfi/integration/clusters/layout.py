"""Cells as the integrand of the engines for random effects.

The engines place their points by the mode of a linear model. So a cell's log-likelihood g is
matched by a quadratic, and that is written as a few stand-in rows. Those only place the points,
and move them with the parameters. What is integrated at the points is g itself.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from smfi.families.base import Observations
from smfi.families.distributions import Working
from smfi.families.links import LINKS
from smfi.integration.clusters.cells import Cells, Given, point_scores
from smfi.integration.clusters.sides import Sided, Sides
from smfi.integration.random.blocks import Layout, Local, Piece, PieceScores
from smfi.integration.random.rows import MixedRows
from smfi.model.effects import Effect
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array

_STEP = 1e-4  # in e, for the differences that give the quadratic


@dataclass(frozen=True)
class Quadratic:
    """g(e, x) is about -|target - root @ e - drift @ (x - centre)|^2 / 2 and a constant."""

    centre: Array
    root: Array  # (cells, width, width)
    target: Array  # (cells, width)
    drift: Array  # (cells, width, size)
    apart: Array  # (cells,), bool: the root does not join the response's effects to the others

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
        return cls(x, root, target, -unroot @ np.nan_to_num(crossed), np.zeros(count, bool))

    def parted(self, apart: Array, cut: int, modes: Array, moves: Array) -> "Quadratic":
        """In the marked cells, with no curvature between the first `cut` effects and the rest.

        The modes (cells, width) stay, and so do their slopes in x (cells, width, size).
        """
        across = self.root.transpose(0, 2, 1)
        own = np.zeros_like(self.root)
        for side in (slice(cut), slice(cut, None)):
            own[:, side, side] = np.linalg.qr(self.root[:, :, side], mode="r")
        carry = np.linalg.solve(own.transpose(0, 2, 1), across)
        rest = self.target[:, :, None] - self.root @ modes[:, :, None]
        target = (own @ modes[:, :, None] + carry @ rest)[:, :, 0]
        drift = carry @ (self.drift + self.root @ moves) - own @ moves
        return Quadratic(
            self.centre,
            np.where(apart[:, None, None], own, self.root),
            np.where(apart[:, None], target, self.target),
            np.where(apart[:, None, None], drift, self.drift),
            apart,
        )


@dataclass(frozen=True)
class _Part:
    """The cells of a piece."""

    cells: Cells
    inverse: Array  # (width, width, cells): of their roots
    kinds: list[tuple[Array, Cells, Sides | None]]  # the joined cells, and those that are apart

    def joined(self, parts: list[Array]) -> Array:
        """The kinds' expected slopes, in the order of the points."""
        result = np.empty((len(parts[0]), len(self.cells.batch.points.unit)))
        for (some, *_), each in zip(self.kinds, parts, strict=True):
            result[:, self.cells.points_of(some)] = each
        return result


class CellLayout(Layout):
    """The stand-in rows. `codes` has, for each of the chain's terms, the group of each cell."""

    def __init__(self, cells: Cells, codes: Sequence[Array], quadratic: Quadratic) -> None:
        terms, root = cells.batch.units.chain.terms, quadratic.root
        self.cells, self.quadratic, self.width = cells, quadratic, root.shape[1]
        self.ends = np.cumsum([term.cholesky.q for term in terms])
        columns = np.split(root.reshape(-1, self.width), self.ends[:-1], axis=1)
        random = [
            Effect(own, each.repeat(self.width), term.cholesky, term.transform)
            for own, each, term in zip(columns, codes, terms, strict=True)
        ]
        drift, ones = (
            quadratic.drift.reshape(-1, len(quadratic.centre)),
            np.ones(quadratic.target.size),
        )
        data = Observations(quadratic.target.ravel(), ones, ones)
        family, offset = Working(LINKS["identity"]), -drift @ quadratic.centre
        mean = ModelMatrix(drift, slice(0, drift.shape[1]), offset)
        super().__init__(MixedRows(family, data, mean, (), random, len(quadratic.centre)))
        self.cost = len(cells.batch.points.unit) / len(ones)
        self._parts: dict[tuple[int, int], _Part] = {}
        spans = {id(term): span for term, span in zip(self.terms, self.spans, strict=True)}
        self._axes = [min(spans[id(term)].start, self.q) for term in random]  # each term's first
        self._own = len(cells.batch.units.chain.main.random)
        self._cut = min(self._axes[self._own :], default=self.q)  # the response's axes come first
        self._own_nodes = 0
        self.has_two_sides = 0 < self._cut < self.q

    def _sides(self, nodes: int) -> tuple[int, int, bool]:
        """The nodes on each side, and whether they are enough for a matrix product to pay."""
        counts = self.node_counts(nodes)
        first, rest = math.prod(counts[: self._cut]), math.prod(counts[self._cut :])
        return first, rest, first * rest > 2 * (first + rest)

    def work(self, nodes: int) -> Array:
        """Each cell's for one outer point, in densities of a completed row at a node."""
        (first, rest, pays), cells = self._sides(nodes), self.cells
        summed = np.add.reduceat(cells.batch.sizes > 1, cells.unit_starts, dtype=int)
        by_node = 0.03 * cells.sizes + 0.3 * summed + self.width
        sided = cells.sizes * float(first + rest) + by_node * float(first * rest)
        return np.where(self.quadratic.apart & pays, sided, cells.sizes * float(first * rest))

    def priced(self, nodes: int, own_nodes: int = 0) -> "CellLayout":
        """With the `cost` by which the engines size their pieces for this many nodes.

        The response's effects get at least `own_nodes`.
        """
        other = copy.copy(self)
        other._parts, other._pieces, other._own_nodes = self._parts, self._pieces, own_nodes
        first, rest, pays = other._sides(nodes)
        other.cost = other.work(nodes).sum() / (first * rest * len(self.rows))
        if pays:  # the products take many calls on small arrays, so larger pieces suit them
            other.cost /= 1 + 2 * self.quadratic.apart.mean()
        return other

    def split(self, piece: Piece, hard: Array) -> list[tuple[Piece, bool]]:
        """In parts, so that each block with a `hard` cell is alone, and is marked."""
        alone = np.unique(self.block_of_row[:: self.width][hard])
        ends = np.r_[piece.blocks.start, piece.blocks.stop]
        ends = np.unique(np.clip(np.r_[ends, alone, alone + 1], *ends)).tolist()
        return [(self._piece(first, last), first in alone) for first, last in pairwise(ends)]

    def node_counts(self, nodes: int) -> tuple[int, ...]:
        """An effect in a linear regression is all but normal, and needs about half as many."""
        features = self.cells.batch.units.features
        bent = {
            e.term
            for e in features.effect_maps
            if not features.steps[e.step].regression.family.is_linear
        }
        places = {id(term): k for k, term in enumerate(self.rows.random)}
        counts = [
            nodes if places[id(t)] in bent else min(nodes, nodes // 2 + 2)
            for t in self.terms
            for _ in range(t.cholesky.q)
        ]
        own = [max(each, self._own_nodes) for each in counts[: self._cut]]
        return (*own, *counts[self._cut : self.q])

    def cells_of(self, piece: Piece) -> Array:
        return piece.rows[:: self.width] // self.width

    def part(self, piece: Piece) -> _Part:
        if (key := (piece.blocks.start, piece.blocks.stop)) not in self._parts:
            chosen = self.cells_of(piece)
            cells, apart, kinds = self.cells.take(chosen), self.quadratic.apart[chosen], []
            for some in filter(len, map(np.flatnonzero, (~apart, apart))):
                own = cells if len(some) == len(chosen) else cells.take(some)
                kinds.append((some, own, Sides(own) if apart[some[0]] else None))
            inverse = np.linalg.inv(self.quadratic.root[chosen]).transpose(1, 2, 0)
            self._parts[key] = _Part(cells, np.ascontiguousarray(inverse), kinds)
        return self._parts[key]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_parts": {}, "_pieces": {}}

    def _effects(self, inverse: Array, by_row: Array, apart: bool) -> list[Array]:
        """Each term's, (q, nodes..., points, cells), with only the axes on which they depend."""
        found = []
        for k, (term, first) in enumerate(zip(self.rows.random, self._axes, strict=True)):
            # The grid's root is triangular, so a term's effects ignore the axes before its own.
            last = self._cut if apart and k < self._own else self.q
            some = by_row[tuple(slice(None if first <= a < last else 1) for a in range(self.q))]
            rows = inverse[self.ends[k] - term.cholesky.q : self.ends[k]]
            found.append(np.einsum("abc,...cb->a...c", rows, some))
        return found

    def local(self, piece: Piece, x: Array, random: Array, nodes: int) -> Local:
        part, width = self.part(piece), self.width
        grid = (*self.node_counts(nodes), random.shape[1])
        by_row = random.reshape(*grid, -1, width)
        values, slopes = np.zeros(by_row.shape), np.empty(by_row.shape)
        found: list[tuple[Array | slice, Given | Sided]] = []
        for some, cells, sides in part.kinds:
            chosen, shape = some if len(part.kinds) > 1 else slice(None), (*grid, len(some))
            inverse = part.inverse[:, :, chosen]
            effects = self._effects(inverse, by_row[..., chosen, :], sides is not None)
            given = (
                Given(cells, x, effects, shape)
                if sides is None or not self._sides(nodes)[2]
                else Sided(sides, x, effects, shape, self._cut)
            )
            values[..., chosen, 0] = given.values
            slopes[..., chosen, :] = np.einsum(
                "abc,a...c->...cb", inverse, np.concatenate(given.slopes)
            )
            found.append((chosen, given))

        def expected(weights: Array) -> Array:
            by_cell = weights[..., ::width].reshape(*grid, -1)
            parts = [given.expected(by_cell[..., chosen]) for chosen, given in found]
            return parts[0] if len(parts) == 1 else part.joined(parts)

        return Local(values.reshape(random.shape), slopes.reshape(random.shape), expected)

    def owners(self, piece: Piece) -> Array:
        return self.part(piece).cells.by_point(piece.pattern.block[:: self.width])

    def fixed_gradient(self, slopes: Array) -> Array:
        return np.zeros_like(slopes)

    def completed(self, piece: Piece, slopes: PieceScores, x: Array) -> PieceScores:
        return slopes

    def scores(self, piece: Piece, slopes: PieceScores) -> Array:
        cells = self.part(piece).cells
        starts = cells.starts[piece.pattern.block_starts // self.width]
        direct = np.add.reduceat(point_scores(cells, slopes.phi), starts, axis=1).T
        return super().scores(piece, replace(slopes, phi=slopes.phi[:0])) + direct

    def gradient(self, piece: Piece, slopes: PieceScores) -> Array:
        return self.scores(piece, slopes).sum(axis=0)
