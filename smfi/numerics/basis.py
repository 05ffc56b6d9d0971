"""Well-scaled bases for design matrices, and the columns that add nothing to them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Basis:
    """`matrix @ transform` has orthogonal columns with a mean square of one."""

    transform: Array  # (columns, rank); the rows of aliased columns are zero
    kept: Array  # (columns,), bool
    relations: Array  # (columns, aliased): `matrix @ relations` is zero
    sizes: Array  # (columns,): root mean squares

    @property
    def rank(self) -> int:
        return self.transform.shape[1]

    def spans(self, matrix: Array) -> Array:
        """Which rows of a new matrix obey the relations, so that their fit is estimable."""
        slack = 1e-8 * (np.abs(matrix) + self.sizes) @ np.abs(self.relations)
        return (np.abs(matrix @ self.relations) <= slack).all(axis=1)


def qr_triangle(matrix: Array) -> Array:
    """The triangle R of a QR decomposition, so that R'R is matrix'matrix."""
    rows = max(2**16 // max(matrix.shape[1], 1), 8 * matrix.shape[1])
    if len(matrix) > 2 * rows:  # in parts that fit the cache
        parts = [qr_triangle(matrix[first : first + rows]) for first in range(0, len(matrix), rows)]
        return qr_triangle(np.vstack(parts))
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def find_basis(matrix: Array, weights: Array | None = None) -> Basis:
    """Orthogonalise from left to right, so that of aliased columns the first are kept."""
    n, p = matrix.shape
    shares = np.full(n, 1 / max(n, 1)) if weights is None else weights / weights.sum()
    upper = qr_triangle(matrix * np.sqrt(shares)[:, None]) if n and p else matrix
    sizes = np.linalg.norm(upper, axis=0)
    axes, triangle = np.zeros((p, len(upper))), np.zeros((p, p))
    kept = np.zeros(p, bool)
    relations = [np.empty((p, 0))]
    for j in range(p):
        rank = int(kept.sum())
        rest, along = upper[:, j], np.zeros(rank)
        for _ in range(2):  # the second pass restores orthogonality lost to rounding
            part = axes[:rank] @ rest
            rest, along = rest - part @ axes[:rank], along + part
        combination = solve_triangular(triangle[:rank, :rank], along) if rank else along
        length = np.linalg.norm(rest)
        # What rounding alone would leave: it grows with the terms that cancel.
        if length > 1e-12 * (sizes[j] + np.abs(combination) @ sizes[kept]):
            axes[rank], triangle[:rank, rank], triangle[rank, rank] = (rest / length, along, length)
            kept[j] = True
        else:
            relation = np.zeros(p)
            relation[kept], relation[j] = -combination, 1
            relations.append(relation[:, None])
    rank = int(kept.sum())
    transform = np.zeros((p, rank))
    if rank:
        transform[kept] = solve_triangular(triangle[:rank, :rank], np.eye(rank))
    return Basis(transform, kept, np.hstack(relations), sizes)


def null_space(matrix: Array, tolerance: float = 1e-8) -> Array:
    """An orthonormal basis of the directions that a well-scaled matrix sends to zero."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, singular, right = np.linalg.svd(qr_triangle(matrix))
    return right[np.sum(singular > tolerance * max(singular[0], 1.0)) :].T


def contains(large: Array, small: Array) -> bool:
    """Whether the columns of `small` lie in the span of the well-scaled columns of `large`."""
    rest = small - large @ np.linalg.lstsq(large, small, rcond=None)[0]
    return bool((np.linalg.norm(rest, axis=0) <= 1e-6 * np.linalg.norm(small, axis=0)).all())
