"""The normal density whose precision is the negative Hessian in the copies' upper variables.

Inner groups meet only the outer variables of their own copy, so they are eliminated one by one.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from smfi.integration.nested.copies import Copies
from smfi.numerics.arrays import Array, block_diagonal

_LEAST_PRECISION = 0.1  # of a standardised variable, where the integrand is flat or convex


def _diagonal_blocks(matrix: sparse.csr_array, count: int, size: int) -> Array:
    entries, blocks = matrix.tocoo(), np.zeros((count * size, size))
    blocks[entries.row, entries.col % max(size, 1)] = entries.data
    return blocks.reshape(count, size, size)


def _covariance_factors(precisions: Array) -> Array:
    """For each matrix P, the upper triangular T with T T' = inv(P)."""
    identity = np.eye(precisions.shape[1])
    if not precisions.size:
        return precisions
    try:
        np.linalg.cholesky(precisions - _LEAST_PRECISION * identity)
    except np.linalg.LinAlgError:
        spectrum, axes = np.linalg.eigh(precisions)
        least = np.maximum(_LEAST_PRECISION, 1e-12 * np.abs(spectrum).max(axis=1, keepdims=True))
        precisions = (axes * np.maximum(np.abs(spectrum), least)[:, None]) @ axes.swapaxes(1, 2)
    lower = np.linalg.cholesky(precisions)
    if len(identity) > 100:  # few and large, so the triangle's saving counts
        return np.array([solve_triangular(each, identity, lower=True).T for each in lower])
    return np.linalg.inv(lower).swapaxes(1, 2)


class Factor:
    def __init__(self, copies: Copies, precision: sparse.csr_array) -> None:
        self.copies, first = copies, copies.n_outer
        count, groups = len(copies.block), len(copies.group_copy)
        blocks = _diagonal_blocks(precision[first:, first:], groups, copies.q)
        self.inner = _covariance_factors(blocks)  # (groups, q, q), given the outer variables
        self._inner = block_diagonal(self.inner)
        coupling = self._inner.T @ precision[first:, :first]
        self._regression = -(self._inner @ coupling)  # of the inner variables on the outer
        schur = precision[:first, :first] - coupling.T @ coupling
        self.outer = _covariance_factors(_diagonal_blocks(schur, count, copies.d))

    @property
    def log_volumes(self) -> tuple[Array, Array]:
        """Half the log-determinant of each copy's outer covariance, and each group's inner."""
        outer, inner = (np.log(np.einsum("gaa->ga", e)).sum(1) for e in (self.outer, self.inner))
        return outer, inner

    def solve(self, right: Array) -> Array:
        """The covariance times `right` (size, k)."""
        outer, inner = np.split(right, [self.copies.n_outer])
        outer = (outer + self._regression.T @ inner).reshape(*self.outer.shape[:2], right.shape[1])
        outer = (self.outer @ (self.outer.swapaxes(1, 2) @ outer)).reshape(-1, right.shape[1])
        return np.vstack([outer, self._inner @ (self._inner.T @ inner) + self._regression @ outer])

    def deviations(self, outer: Array, inner: Array) -> Array:
        """(size, K * J), from standard normal points (copies, d, K) and (groups, q, K * J)."""
        count = inner.shape[2]
        outer = (self.outer @ outer).reshape(-1, outer.shape[2]).repeat(count // outer.shape[2], 1)
        return np.vstack(
            [outer, (self.inner @ inner).reshape(-1, count) + self._regression @ outer]
        )

    def variances(self, matrix: sparse.csr_array) -> Array:
        """Of each entry of `matrix @ v`."""
        first, factor = self.copies.n_outer, block_diagonal(self.outer)
        step = max(1, 2**22 // max(self.copies.d, 1))  # rows, so that the products stay small
        found = [np.empty(0)]
        for rows in (matrix[k : k + step] for k in range(0, matrix.shape[0], step)):
            inner = rows[:, first:]
            parts = inner @ self._inner, (rows[:, :first] + inner @ self._regression) @ factor
            found.append(parts[0].power(2).sum(axis=1) + parts[1].power(2).sum(axis=1))
        return np.concatenate(found)
