"""The independent blocks of a regression's random effects, stacked into pieces for the engines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from smfi import limits
from smfi.families.base import Phi
from smfi.families.observations import Observations
from smfi.integration.random.rows import MixedRows
from smfi.model.effects import Effect
from smfi.model.grouping import same_groups
from smfi.model.predictor import ModelMatrix, fill_scores, gradient_of
from smfi.numerics.arrays import Array, run_starts, stack_rows
from smfi.numerics.blocked import Pattern


@dataclass(frozen=True)
class PieceScores:
    """A piece's log-likelihood by block, and its derivatives by row."""

    values: Array  # (blocks,)
    eta: Array  # (rows,), in the fixed part of the linear predictor
    loadings: Array  # (width, rows)
    phi: Array  # (ancillary, rows)


@dataclass(frozen=True, eq=False)
class Piece:
    """Some whole blocks with equally many outer effects. Rows are along the last axis."""

    pattern: Pattern
    rows: Array  # positions among the regression's rows
    data: Observations
    mean: ModelMatrix
    ancillary: Sequence[ModelMatrix]
    random: Array  # (width, rows)
    blocks: slice  # its place among all blocks, inner groups and outer effects
    groups: slice
    outer: slice

    def phi(self, x: Array) -> Phi:
        return [each.eta(x) for each in self.ancillary]

    @cached_property
    def has_level_loadings(self) -> bool:
        """Whether each inner effect moves all of its group's rows alike."""
        inner, pattern = self.random[: self.pattern.q], self.pattern
        return bool((inner == inner[:, pattern.group_starts][:, pattern.group]).all())


class Layout:
    """Rows sorted by block and inner group.

    The inner grouping factor is the one with the most effects, which leaves the smallest dense
    part. Blocks are ordered by size and then by level, never by the order of the rows.
    """

    def __init__(self, rows: MixedRows, repeats: Array | None = None) -> None:
        """`repeats` says, for each row, how many blocks its own stands for."""
        self.rows, terms = rows, rows.random
        peers = [[b for b in terms if a is b or same_groups(a.codes, b.codes)] for a in terms]
        inner = max(peers, key=lambda group: sum(t.n_levels * t.cholesky.q for t in group))
        outer = [term for term in terms if not any(term is each for each in inner)]
        self.terms = [*inner, *outer]
        self.q = sum(term.cholesky.q for term in inner)
        self.n_groups = inner[0].n_levels
        block_of_group, effects, block_of_effect = _connect(inner[0], outer)

        dimensions = np.bincount(block_of_effect, minlength=block_of_group.max() + 1)
        limits.enforce(
            dimensions.max(),
            limits.DENSE_BLOCK,
            "The crossed factors other than the largest tie {} random effects together",
            "Remove a random term, or split the data.",
        )
        ranks = np.argsort(np.argsort(dimensions, kind="stable"))
        block_of_group, block_of_effect = ranks[block_of_group], ranks[block_of_effect]
        self.dimensions = np.sort(dimensions)  # (blocks,): outer effects in each
        self.outer_starts = np.r_[0, np.cumsum(self.dimensions)]
        place = np.argsort(np.argsort(block_of_effect, kind="stable"))
        place -= self.outer_starts[block_of_effect]
        group = np.argsort(np.argsort(block_of_group, kind="stable"))[inner[0].codes]
        self._order = np.argsort(group, kind="stable")
        self._group = group[self._order]
        self.block_of_row = block_of_group[inner[0].codes]
        self._block = self.block_of_row[self._order]
        self._outer = place[effects][:, self._order]
        self._starts = np.r_[run_starts(self._block), len(group)]
        self.sizes = self.dimensions + self.q * np.bincount(block_of_group)  # all effects
        self.counts = (
            np.ones(self.n_blocks) if repeats is None else repeats[self._order[self._starts[:-1]]]
        )
        self._pieces: dict[int, list[Piece]] = {}

        # Where each entry of x's Cholesky factors stands in the block diagonal matrix of all.
        ends = np.cumsum([term.cholesky.q for term in self.terms])
        self.spans = [
            slice(end - t.cholesky.q, end) for t, end in zip(self.terms, ends, strict=True)
        ]
        self.entries = [
            (position, span.start + i, span.start + j)
            for term, span in zip(self.terms, self.spans, strict=True)
            for position, (i, j) in enumerate(
                np.transpose(np.tril_indices(term.cholesky.q)), term.cholesky.first
            )
        ]

    @property
    def n_blocks(self) -> int:
        return len(self.dimensions)

    @property
    def block_rows(self) -> Array:
        return np.diff(self._starts)

    def pieces(self, rows: int) -> list[Piece]:
        """The blocks, in pieces of about this many rows."""
        rows = min(1 << max(rows, 1).bit_length() - 1, len(self._order))
        if rows not in self._pieces:
            if len(self._pieces) > 2:  # each list holds a copy of the data
                del self._pieces[next(iter(self._pieces))]
            self._pieces[rows] = [self._piece(*bounds) for bounds in self._cuts(rows)]
        return self._pieces[rows]

    def _cuts(self, rows: int) -> Iterator[tuple[int, int]]:
        first = 0
        while first < self.n_blocks:
            alike = np.searchsorted(self.dimensions, self.dimensions[first], side="right")
            fitting = np.searchsorted(self._starts, self._starts[first] + rows, side="right") - 1
            last = int(max(first + 1, min(alike, fitting)))
            yield first, last
            first = last

    def _piece(self, first: int, last: int) -> Piece:
        span, source = slice(self._starts[first], self._starts[last]), self.rows
        rows, group, d = (self._order[span], self._group[span], int(self.dimensions[first]))
        return Piece(
            Pattern(self._block[span] - first, group - group[0], self._outer[:, span], self.q, d),
            rows,
            source.data.take(rows),
            source.mean.take(rows),
            [each.take(rows) for each in source.ancillary],
            np.ascontiguousarray(np.vstack([term.columns[rows].T for term in self.terms])),
            slice(first, last),
            slice(group[0], group[-1] + 1),
            slice(self.outer_starts[first], self.outer_starts[last]),
        )

    def cholesky(self, x: Array) -> Array:
        """The Cholesky factors of all terms, as one block diagonal matrix."""
        result = np.zeros((self.spans[-1].stop,) * 2)
        for position, i, j in self.entries:
            result[i, j] = x[position]
        return result

    def predictor(self, piece: Piece, x: Array) -> tuple[Array, Array]:
        """The fixed part of eta (rows,), and the loadings (width, rows) of the standard effects."""
        return piece.mean.fixed(x), self.cholesky(x).T @ piece.random

    def completed(self, piece: Piece, derivatives: PieceScores, x: Array) -> PieceScores:
        """With the part of the density that is free of eta."""
        constant, in_phi = self.rows.family.kept_constant(piece.data, piece.phi(x))
        values = derivatives.values + piece.pattern.block_sums(constant)
        return PieceScores(
            values,
            derivatives.eta,
            derivatives.loadings,
            derivatives.phi + stack_rows(in_phi, len(constant)),
        )

    def gradient(self, piece: Piece, derivatives: PieceScores) -> Array:
        """The chain rule from rows to x, with each block as often as it counts."""
        if (self.counts[piece.blocks] != 1).any():
            return self.counts[piece.blocks] @ self.scores(piece, derivatives)
        matrices = [piece.mean, *piece.ancillary]
        result = gradient_of(matrices, [derivatives.eta, *derivatives.phi], self.rows.size)
        for position, i, j in self.entries:
            result[position] = piece.random[i] @ derivatives.loadings[j]
        return result

    def scores(self, piece: Piece, derivatives: PieceScores) -> Array:
        """The same for each block, (blocks, size)."""
        by_row = np.zeros((self.rows.size, len(piece.rows)))
        fill_scores(by_row, [piece.mean, *piece.ancillary], [derivatives.eta, *derivatives.phi])
        for position, i, j in self.entries:
            by_row[position] += piece.random[i] * derivatives.loadings[j]
        return piece.pattern.block_sums(by_row).T


def _connect(inner: Effect, outer: list[Effect]) -> tuple[Array, Array, Array]:
    """The block of each inner group, each row's outer effects (w, rows), and their blocks."""
    n, n_groups = len(inner.codes), inner.n_levels
    if not outer:
        return np.arange(n_groups), np.empty((0, n), int), np.empty(0, int)
    effects, count = [], 0
    for term in outer:
        effects.append(count + term.codes * term.cholesky.q + np.arange(term.cholesky.q)[:, None])
        count += term.n_levels * term.cholesky.q
    touched = np.vstack(effects)
    edges = np.tile(inner.codes, len(touched)), n_groups + touched.ravel()
    graph = coo_array((np.ones(touched.size, bool), edges), shape=(n_groups + count,) * 2)
    labels = connected_components(graph, directed=False)[1].astype(int)
    return labels[:n_groups], touched, labels[n_groups:]
