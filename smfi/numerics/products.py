"""Products with the coupling B of inner groups and outer effects, given by its non-zeros.

A *pair* is one such non-zero. Pairs are sorted by group, and values on them are (q, pairs).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from smfi.numerics.arrays import Array, cuts, run_starts, spread_out

_CHUNK, _KEPT = 2**16, 2e7  # cells of the groups' squares


class Shape:
    """Where a sparse matrix has its non-zeros. It is checked once, and filled many times."""

    def __init__(self, columns: Array, starts: Array, width: int) -> None:
        zeros = np.broadcast_to(0.0, len(columns))
        self.plain = csr_array((zeros, columns, starts), shape=(len(starts) - 1, width))
        self.transposed = self.plain.T


def _filled(template: Any, values: Array) -> Any:
    matrix = object.__new__(type(template))
    vars(matrix).update(vars(template), data=values)
    return matrix


class Sparse:
    """A matrix that only multiplies."""

    def __init__(self, shape: Shape, values: Array) -> None:
        self._plain, self.T = _filled(shape.plain, values), _filled(shape.transposed, values)

    def __matmul__(self, right: Array) -> Any:
        return self._plain @ right


class Products(ABC):
    @abstractmethod
    def crossed(self, left: Array, right: Array) -> Array:
        """left' right in each block, (blocks, d, d). Only its lower triangle may be read."""

    @abstractmethod
    def times(self, left: Array, symmetric: Array) -> Array:
        """left @ symmetric (blocks, d, d), on the pairs."""


class _Filled(Products):
    """With the zeros written out, for BLAS."""

    def __init__(self, block: Array, place: Array, column: Array, q: int, d: int) -> None:
        self.shape = int(block[-1]) + 1, q * (int(place.max()) + 1), d
        self.cells = (block * self.shape[1] + q * place + np.arange(q)[:, None]) * d + column

    def _whole(self, values: Array) -> Array:
        result = np.zeros(self.shape)
        result.reshape(-1)[self.cells] = values
        return result

    def crossed(self, left: Array, right: Array) -> Array:
        return self._whole(left).transpose(0, 2, 1) @ self._whole(right)

    def times(self, left: Array, symmetric: Array) -> Array:
        return (self._whole(left) @ symmetric).take(self.cells)


class _Triangles:
    """For some whole groups, every two pairs of one group, the later first."""

    def __init__(self, sizes: Array, outer: Array, d: int) -> None:
        place = spread_out(sizes)[1]
        self.counts = place + 1
        starts = np.r_[0, np.cumsum(self.counts)]
        shift = np.arange(len(place)) - place - starts[:-1]
        self.earlier = np.arange(starts[-1]) + shift.repeat(self.counts)
        self.cells = (outer * d).repeat(self.counts) + (outer % d).take(self.earlier)
        self.shape, self.diagonal = Shape(self.earlier, starts, len(place)), starts[1:] - 1


class _ByGroup(Products):
    """Each group's own small square, for sparse designs."""

    def __init__(self, sizes: Array, outer: Array, n_blocks: int, d: int) -> None:
        self.shape, self.sizes, self.outer = (n_blocks, d, d), sizes, outer
        self._kept: list[tuple[slice, _Triangles]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": None}

    def _chunks(self) -> Iterable[tuple[slice, _Triangles]]:
        def made() -> Iterator[tuple[slice, _Triangles]]:
            bounds = np.r_[0, np.cumsum(self.sizes)]
            for some in cuts(self.sizes**2 // 2 + 1, _CHUNK):
                pairs = slice(bounds[some.start], bounds[some.stop])
                yield pairs, _Triangles(self.sizes[some], self.outer[pairs], self.shape[-1])

        if self._kept is None and np.sum(self.sizes**2) < _KEPT:
            self._kept = list(made())
        return self._kept or made()

    def crossed(self, left: Array, right: Array) -> Array:
        result = np.zeros(self.shape)
        for pairs, own in self._chunks():
            for a, b in zip(left[:, pairs], right[:, pairs], strict=True):
                np.add.at(result.reshape(-1), own.cells, a.repeat(own.counts) * b.take(own.earlier))
        return result

    def times(self, left: Array, symmetric: Array) -> Array:
        result = np.empty_like(left)
        for pairs, own in self._chunks():
            values = symmetric.take(own.cells)
            values[own.diagonal] /= 2
            lower = Sparse(own.shape, values)
            result[:, pairs] = [lower @ each + lower.T @ each for each in left[:, pairs]]
        return result


def products_for(group: Array, outer: Array, first_groups: Array, q: int, d: int) -> Products:
    """For pairs in these groups and on these outer effects, numbered across the blocks."""
    block, sizes = outer // d, np.diff(run_starts(group), append=len(group))
    place = group - first_groups[block]
    filled = len(first_groups) * (place.max() + 1.0) * d
    by_group = np.sum(sizes**2.0)
    if filled * (d + 20) <= 20 * by_group + 1e5 and filled * q <= 2e7:
        return _Filled(block, place, outer % d, q, d)
    return _ByGroup(sizes, outer, len(first_groups), d)
