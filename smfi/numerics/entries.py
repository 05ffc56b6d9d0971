"""Symmetric matrices on the pattern of the blocked H, as vectors of their distinct non-zeros.

H itself, its derivatives, and the part of inv(H) that rows touch are all of this kind. The letters
are those of `blocked.py`.
"""

from functools import cached_property

import numpy as np

from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Factor, Pattern, SummedFactor
from smfi.numerics.products import Shape, Sparse
from smfi.numerics.threads import in_threads

_THREADED = 2**14, 2**22  # cells of S, for which threads gain, and each can afford its own copies


class Entries:
    """Where each entry of the lower triangle is kept: first those of D, then B's, then E's."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, q = pattern, pattern.q
        width, n = pattern.index.shape
        triangle = np.zeros((q, q), int)
        triangle[np.tril_indices(q)] = np.arange(q * (q + 1) // 2)
        firsts = (triangle.max() + 1) * np.arange(pattern.n_groups)
        self._inner = firsts[:, None, None] + np.maximum(triangle, triangle.T)  # (groups, q, q)
        self.places = np.empty((n, width, width), int)  # of the pairs of effects in each row
        self.places[:, :q, :q] = self._inner[pattern.group]

        pairs = len(pattern.pair_group) if pattern.d else 0
        first = self._inner.max() + 1
        self._coupling = first + np.arange(q * pairs).reshape(q, pairs)
        self._outer = slice(first + q * pairs, None)
        self._cells = np.empty(0, int)  # of E's entries, in (blocks, d, d)
        if pattern.d:
            coupling = self._coupling[:, pattern.pair]  # (q, w, rows)
            self.places[:, :q, q:] = coupling.transpose(2, 0, 1)
            self.places[:, q:, :q] = coupling.T
            lower = np.maximum(pattern.cells, pattern.cells.transpose(1, 0, 2))
            self._cells, which = np.unique(lower, return_inverse=True)
            self.places[:, q:, q:] = self._outer.start + which.reshape(lower.shape).T
        self.count = int(self._outer.start + len(self._cells))

        self.diagonal = np.empty(pattern.n_inner + pattern.n_outer, int)
        self.diagonal[pattern.index] = np.einsum("nww->wn", self.places)
        self._repeats = np.full(self.count, 2.0)  # how often each stands in the whole matrix
        self._repeats[self.diagonal] = 1

    def summed(self, matrices: Array) -> Array:
        """The sum of the rows' own symmetric matrices (rows, width, width)."""
        return np.bincount(self.places.ravel(), matrices.ravel(), self.count) / self._repeats

    @cached_property
    def _by_place(self) -> Shape:
        starts = np.arange(0, self.places.size + 1, self.places.shape[-1])
        return Shape(self.places.ravel(), starts, self.count)

    def symmetric_products(self, left: Array, right: Array) -> Array:
        """Sums over rows of l r' + r l', (count, k).

        `left` is (rows, width), and `right` holds k vectors for each row, (rows, width, k).
        """
        values = np.broadcast_to(left[:, None], self.places.shape).ravel()
        sums = Sparse(self._by_place, values).T @ right.reshape(left.size, -1)
        return sums * (2 / self._repeats[:, None])

    def _lower(self, entries: Array) -> Array:
        """The lower triangle of E, (blocks, d, d)."""
        result = np.zeros((self.pattern.n_blocks, self.pattern.d, self.pattern.d))
        result.reshape(-1)[self._cells] = entries[self._outer]
        return result

    def factor(self, entries: Array) -> Factor:
        parts = entries[self._inner], entries[self._coupling], self._lower(entries)
        return SummedFactor(self.pattern, *parts)

    def inverse(self, factor: Factor) -> Array:
        """The entries of inv(H)."""
        sensitivity, result = factor.log_det_sensitivity, np.empty(self.count)
        result[self._inner] = -2 * sensitivity.inner.transpose(2, 0, 1)
        if sensitivity.coupling is not None and sensitivity.outer is not None:
            result[self._coupling] = -sensitivity.coupling
            result[self._outer] = -2 * sensitivity.outer.take(self._cells)
        return result

    def traces(self, factor: Factor, changes: Array) -> Array:
        """tr(inv(H) H_a inv(H) H_b) for every two of some changes in H (count, k), as (k, k).

        With R_a = B_a - D_a F, and S_a the change in the Schur complement, it is::

            tr(inv(D) D_a inv(D) D_b) + 2 tr(inv(S) R_a' inv(D) R_b) + tr(inv(S) S_a inv(S) S_b)
        """
        inner = changes.T[:, self._inner]  # (k, groups, q, q)
        upper = factor.inner_inverse_cholesky
        whitened = (upper.transpose(0, 2, 1) @ inner @ upper).reshape(len(inner), -1)
        result = whitened @ whitened.T
        if self.pattern.d:
            result += self._outer_traces(factor, changes.T, inner)
        return (result + result.T) / 2

    def _outer_traces(self, factor: Factor, changes: Array, inner: Array) -> Array:
        """The last two of those terms. Few S_a are held at a time, since each is dense."""
        products, group = self.pattern.products, self.pattern.pair_group
        multipliers, half_inverse = factor.multipliers, factor.log_det_sensitivity.outer
        assert half_inverse is not None
        inverse = -2 * half_inverse
        moved = np.array([np.einsum("pab,bp->ap", each[group], multipliers) for each in inner])
        remainders = changes[:, self._coupling] - moved  # R_a, (k, q, pairs)
        halves = remainders + moved / 2  # N_a, with S_a = E_a - N_a' F - F' N_a
        inner_inverse = factor.inner_inverse.take(group, axis=-1)
        outer = changes[:, self._outer] * self._repeats[self._outer]

        def row(a: int) -> Array:
            schur = self._lower(changes[a])
            schur -= products.crossed(halves[a], multipliers)
            schur -= products.crossed(multipliers, halves[a])
            schur = np.tril(schur) + np.tril(schur, -1).transpose(0, 2, 1)
            sandwich = inverse @ schur @ inverse
            solved = np.einsum("abp,bp->ap", inner_inverse, products.times(remainders[a], inverse))
            result = outer @ sandwich.take(self._cells)
            result -= 2 * np.tensordot(halves, products.times(multipliers, sandwich))
            return np.asarray(result + 2 * np.tensordot(remainders, solved))

        each = in_threads if _THREADED[0] < inverse.size < _THREADED[1] else map
        return np.array(list(each(row, range(len(changes)))))

    @cached_property
    def _to_effects(self) -> Sparse:
        index = self.pattern.index.T.ravel()
        shape = Shape(index, np.arange(len(index) + 1), len(self.diagonal))
        return Sparse(shape, np.ones(len(index)))

    def effect_sums(self, values: Array) -> Array:
        """Sum (rows, width, k) to (effects, k)."""
        return self._to_effects.T @ values.reshape(self.pattern.index.size, -1)
