"""The blocked Cholesky factor of H = I + A' W A, where A loads random effects on rows.

The effects of one grouping factor, the *inner* one, never meet in a row, so their part of H is
block diagonal and is eliminated first. The rest, the *outer* effects, leave a dense Schur
complement in each independent block::

    H = [D  B]      F = inv(D) B      S = E - B' F
        [B' E]

B and F stay sparse. An effect vector holds the inner effects, (q, groups) flattened, and then
the outer ones, (blocks, d) flattened.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from smfi.numerics.arrays import Array, block_diagonal, padded_runs, run_starts
from smfi.numerics.products import Shape, Sparse, products_for

_LARGE = 24  # from this order up, LAPACK is called on one matrix at a time
_FEW = 12  # and so it is on fewer matrices than this


class Pattern:
    """Which effects each row touches, for blocks that all have `d` outer effects.

    Rows are sorted by block and then by inner group, both numbered from zero. `outer` (w, rows)
    holds positions within the row's block.
    """

    def __init__(self, block: Array, group: Array, outer: Array, q: int, d: int) -> None:
        self.block, self.group, self.q, self.d = block, group, q, d
        self.group_starts, self.block_starts = run_starts(group), run_starts(block)
        self.n_groups, self.n_blocks = len(self.group_starts), len(self.block_starts)
        self.block_of_group = block[self.group_starts]
        self.first_groups = run_starts(self.block_of_group)
        self.n_inner, self.n_outer = q * self.n_groups, d * self.n_blocks
        self.outer = outer + block * d
        inner = group + self.n_groups * np.arange(q)[:, None]
        self.index = np.vstack([inner, self.n_inner + self.outer])  # (q + w, rows)
        self.block_of_effect = np.r_[
            np.tile(self.block_of_group, q), np.repeat(np.arange(self.n_blocks), d)
        ]
        width, n = self.index.shape
        self._rows = Shape(
            self.index.T.ravel(), np.arange(0, width * n + 1, width), self.n_inner + self.n_outer
        )
        self._padded: dict[int, list[tuple[Array | slice, Array]]] = {}
        if d:
            # A pair is an inner group and an outer effect that share a row: a non-zero of B.
            keys, pair = np.unique(group * self.n_outer + self.outer, return_inverse=True)
            self.pair = pair.reshape(outer.shape)
            self.pair_group, self.pair_outer = np.divmod(keys, self.n_outer)
            self.pair_starts = run_starts(self.pair_group)
            self.cells = self.outer[:, None] * d + outer  # (w, w, rows), into (blocks, d, d)
            self.products = products_for(self.pair_group, self.pair_outer, self.first_groups, q, d)
            starts = (self.pair_starts + len(keys) * np.arange(q)[:, None]).ravel()
            self._pairs = Shape(
                np.tile(self.pair_outer, q), np.r_[starts, q * len(keys)], self.n_outer
            )

    def group_sums(self, values: Array) -> Array:
        """Sum the last axis from rows to inner groups."""
        return np.add.reduceat(values, self.group_starts, axis=-1)

    def block_sums(self, values: Array) -> Array:
        """Sum the last axis from rows to blocks."""
        return np.add.reduceat(values, self.block_starts, axis=-1)

    def groups_to_blocks(self, values: Array) -> Array:
        """Sum the last axis from inner groups to blocks."""
        return np.add.reduceat(values, self.first_groups, axis=-1) if self.d else values

    def block_squares(self, effects: Array) -> Array:
        """The sum of squared effects in each block."""
        return np.bincount(self.block_of_effect, effects**2, self.n_blocks)

    def padded(self, rows: int) -> list[tuple[Array | slice, Array]]:
        """Inner groups in chunks of about this many rows, as `padded_runs` gives them."""
        rows = 1 << rows.bit_length() - 1
        if rows not in self._padded:
            chunks = padded_runs(self.group_starts, len(self.group), lambda size: rows // size)
            self._padded[rows] = [
                (slice(runs[0], runs[-1] + 1) if np.ptp(runs) < len(runs) else runs, places)
                for runs, places in chunks
            ]
        return self._padded[rows]

    @cached_property
    def _groups(self) -> Shape:
        n = len(self.group)
        return Shape(np.arange(n), np.r_[self.group_starts, n], n)

    def summing(self, weights: Array) -> Sparse:
        """The matrix that takes weighted sums from rows to inner groups."""
        return Sparse(self._groups, weights)

    def matrix(self, loadings: Array) -> Sparse:
        """A, from its non-zeros (q + w, rows)."""
        return Sparse(self._rows, loadings.T.ravel())

    def coupling(self, values: Array) -> Sparse:
        """A matrix shaped as B, from its non-zeros (q, pairs)."""
        return Sparse(self._pairs, values.ravel())


def _stacked(matrices: list[Array]) -> Array:
    return matrices[0][None] if len(matrices) == 1 else np.stack(matrices)


def _inverse_cholesky(matrix: Array) -> Array:
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=len(matrix) >= _LARGE)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return np.asarray(lapack.dtrtri(upper, overwrite_c=True)[0])


def _inverse_choleskys(matrices: Array) -> Array:
    """Upper triangular M with M M' = inv(matrix), from lower triangles, which are used up."""
    k = matrices.shape[-1]
    if k >= _LARGE or (k > 2 and len(matrices) < _FEW):
        return _stacked([_inverse_cholesky(each) for each in matrices])
    if k > 2:
        return np.linalg.inv(np.linalg.cholesky(matrices)).transpose(0, 2, 1)
    result = np.zeros_like(matrices)
    result[:, 0, 0] = matrices[:, 0, 0] ** -0.5
    if k == 2:
        multiplier = matrices[:, 1, 0] / matrices[:, 0, 0]
        result[:, 1, 1] = (matrices[:, 1, 1] - multiplier * matrices[:, 1, 0]) ** -0.5
        result[:, 0, 1] = -multiplier * result[:, 1, 1]
    if not np.isfinite(result).all():
        raise np.linalg.LinAlgError("not positive definite")
    return result


def _squared(inverse_cholesky: Array, factor: float) -> Array:
    """A multiple of M M', for a large upper triangular M."""
    upper = lapack.dlauum(inverse_cholesky)[0]
    upper *= factor
    whole = np.add(upper, upper.T, order="C")
    whole[np.diag_indices(len(inverse_cholesky))] /= 2
    return np.asarray(whole)


def _cholesky_pullback(inverse_cholesky: Array, change: Array | None) -> Array:
    """The derivative in a matrix, from that in its inverse Cholesky factor M, with log det M."""
    transposed = inverse_cholesky.transpose(0, 2, 1)
    if change is None and inverse_cholesky.shape[-1] >= _LARGE:
        return _stacked([_squared(each, -0.5) for each in inverse_cholesky])
    if change is None and inverse_cholesky.shape[-1] == 1:
        return -0.5 * inverse_cholesky**2
    if change is not None and inverse_cholesky.shape[-1] == 1:
        return -0.5 * inverse_cholesky**2 * (inverse_cholesky * change + 1)
    if change is None:
        return -0.5 * (inverse_cholesky @ transposed)
    moment = transposed @ change + np.eye(inverse_cholesky.shape[-1])
    places = np.arange(moment.shape[-1])
    half = np.where(places[:, None] <= places, moment, moment.transpose(0, 2, 1))
    return -0.5 * (inverse_cholesky @ half @ transposed)


@dataclass(frozen=True)
class Sensitivity:
    """A derivative with respect to H, at the entries that rows touch."""

    pattern: Pattern
    inner: Array  # (q, q, groups)
    coupling: Array | None = None  # (q, pairs), for B and B' together
    outer: Array | None = None  # (blocks, d, d)

    def times(self, loadings: Array) -> Array:
        """Twice the derivative times each row's loadings, (q + w, rows)."""
        pattern = self.pattern
        inner, outer = loadings[: pattern.q], loadings[pattern.q :]
        first = 2 * np.einsum("abn,bn->an", self.inner.take(pattern.group, axis=-1), inner)
        if self.coupling is None or self.outer is None:
            return first
        coupling = self.coupling[:, pattern.pair]  # (q, w, rows)
        first += np.einsum("awn,wn->an", coupling, outer)
        second = 2 * np.einsum("vwn,wn->vn", self.outer.ravel()[pattern.cells], outer)
        return np.vstack([first, second + np.einsum("awn,an->wn", coupling, inner)])


class Factor:
    """H, factored. Raises `LinAlgError` if it is not positive definite."""

    def __init__(self, pattern: Pattern, loadings: Array, weights: Array) -> None:
        self.pattern = pattern
        q, d = pattern.q, pattern.d
        inner, outer = loadings[:q], loadings[q:]
        weighted = inner * weights
        diagonal = pattern.group_sums(weighted[:, None] * inner).transpose(2, 0, 1) + np.eye(q)
        self.inner_inverse_cholesky = _inverse_choleskys(diagonal)  # (groups, q, q)
        self.inner_inverse = np.einsum(
            "gac,gbc->abg", self.inner_inverse_cholesky, self.inner_inverse_cholesky
        )
        logs = np.log(np.einsum("gaa->ga", self.inner_inverse_cholesky)).sum(axis=1)
        self.neg_half_log_det = pattern.groups_to_blocks(logs)  # -log det(H) / 2, by block
        if not d:
            return
        pairs = pattern.pair.ravel()
        coupling = np.stack([np.bincount(pairs, (row * outer).ravel()) for row in weighted])
        self.multipliers = self._inner_times(self.inner_inverse, coupling)  # F, (q, pairs)
        self.multiplier_matrix = pattern.coupling(self.multipliers)
        products = outer[:, None] * (outer * weights)
        schur = pattern.products.crossed(-self.multipliers, coupling)
        np.add.at(schur.reshape(-1), pattern.cells.ravel(), products.ravel())
        schur.reshape(-1, d * d)[:, :: d + 1] += 1
        self.outer_inverse_cholesky = _inverse_choleskys(schur)  # (blocks, d, d)
        self.neg_half_log_det = self.neg_half_log_det + np.log(
            np.einsum("bii->bi", self.outer_inverse_cholesky)
        ).sum(1)

    def _inner_times(self, matrices: Array, by_pair: Array) -> Array:
        return np.einsum("abp,bp->ap", matrices.take(self.pattern.pair_group, axis=-1), by_pair)

    def _times_multipliers(self, by_pair: Array) -> Array:
        """X F' within each group, (q, q, groups), for X on the pattern of B."""
        return np.add.reduceat(
            by_pair[:, None] * self.multipliers, self.pattern.pair_starts, axis=-1
        )

    def solve(self, right: Array) -> Array:
        """inv(H) @ right, for a vector or a matrix."""
        pattern = self.pattern
        columns = right.reshape(len(right), -1)
        m = columns.shape[1]
        first = columns[: pattern.n_inner]
        by_group = first.reshape(pattern.q, pattern.n_groups, m)
        if pattern.q == 1:
            inner = self.inner_inverse[0, 0, :, None] * first
        else:
            inner = np.einsum("abg,bgm->agm", self.inner_inverse, by_group).reshape(first.shape)
        if not pattern.d:
            return inner.reshape(right.shape)
        rest = columns[pattern.n_inner :] - self.multiplier_matrix.T @ first
        half = self.outer_inverse_cholesky.transpose(0, 2, 1) @ rest.reshape(
            pattern.n_blocks, pattern.d, m
        )
        outer = (self.outer_inverse_cholesky @ half).reshape(rest.shape)
        return np.concatenate([inner - self.multiplier_matrix @ outer, outer]).reshape(right.shape)

    def variances(self, matrix: Any) -> Array:
        """a' inv(H) a for each row a of a sparse matrix."""
        pattern, total = self.pattern, np.zeros(matrix.shape[0])
        by_group = np.arange(pattern.n_inner).reshape(pattern.q, -1).T.ravel()
        inner = block_diagonal(self.inner_inverse_cholesky)
        total += (matrix[:, by_group] @ inner).power(2).sum(axis=1)
        if not pattern.d:
            return total
        outer = self.outer_inverse_cholesky
        outer = outer[0] if len(outer) == 1 else block_diagonal(outer)  # dense is far quicker
        multipliers = self.multiplier_matrix.T.T
        met = np.flatnonzero(np.diff(matrix.indptr))
        for some in np.array_split(met, 1 + len(met) * pattern.d // 2**22):  # to bound the memory
            rows = matrix[some]
            rest = rows[:, pattern.n_inner :] - rows[:, : pattern.n_inner] @ multipliers
            total[some] += ((rest @ outer) ** 2).sum(axis=1)
        return total

    @cached_property
    def log_det_sensitivity(self) -> Sensitivity:
        """The derivative of `neg_half_log_det`, which is -inv(H) / 2."""
        return self.sensitivity()

    def sensitivity(
        self,
        inner_inverse_cholesky: Array | None = None,
        outer_inverse_cholesky: Array | None = None,
        multipliers: Array | None = None,
    ) -> Sensitivity:
        """The derivative in H of `neg_half_log_det` plus a function of the factor's parts.

        The arguments are that function's derivatives in the attributes of the same names.
        """
        inner = _cholesky_pullback(self.inner_inverse_cholesky, inner_inverse_cholesky).transpose(
            1, 2, 0
        )
        if not self.pattern.d:
            return Sensitivity(self.pattern, inner)
        outer = _cholesky_pullback(self.outer_inverse_cholesky, outer_inverse_cholesky)
        through_outer = self.pattern.products.times(self.multipliers, outer)
        direct = 0.0 if multipliers is None else self._inner_times(self.inner_inverse, multipliers)
        extra = self._times_multipliers(through_outer - direct)
        inner = inner + (extra + extra.transpose(1, 0, 2)) / 2
        return Sensitivity(self.pattern, inner, direct - 2 * through_outer, outer)


class SummedFactor(Factor):
    """The factor of an H that is given by its parts, with whatever prior they hold.

    `inner` is D (groups, q, q), `coupling` is B (q, pairs), and `outer` is the lower triangle
    of E (blocks, d, d), which is used up.
    """

    def __init__(self, pattern: Pattern, inner: Array, coupling: Array, outer: Array) -> None:
        self.pattern = pattern
        upper = self.inner_inverse_cholesky = _inverse_choleskys(inner)
        self.inner_inverse = (upper @ upper.transpose(0, 2, 1)).transpose(1, 2, 0)
        logs = np.log(np.einsum("gaa->ga", upper)).sum(axis=1)
        self.neg_half_log_det = pattern.groups_to_blocks(logs)
        if not pattern.d:
            return
        self.multipliers = self._inner_times(self.inner_inverse, coupling)
        self.multiplier_matrix = pattern.coupling(self.multipliers)
        outer -= pattern.products.crossed(self.multipliers, coupling)
        self.outer_inverse_cholesky = _inverse_choleskys(outer)
        logs = np.log(np.einsum("bii->bi", self.outer_inverse_cholesky)).sum(axis=1)
        self.neg_half_log_det = self.neg_half_log_det + logs
