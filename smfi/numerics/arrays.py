"""The array type, and the setting in which numerical work runs."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import ThreadpoolController

from smfi.numerics.progress import watching

Array = NDArray[Any]


@cache
def _controller() -> Any:
    # Freeing one large block makes glibc keep smaller ones for reuse, in place of handing them
    # back to the system and faulting them in again. It is never touched, so it costs nothing.
    np.empty(30 * 2**20, np.uint8)
    return ThreadpoolController()


def _set_thread_counts(counts: Sequence[tuple[Any, int]]) -> None:
    for library, count in counts:
        library.set_num_threads(count)
    # threadpoolctl lets no other thread set a count until this one has left a `limit` block.
    with _controller().limit(limits=None):
        pass


class _OneBlasThread:
    """For work that may overlap in threads. The counts to restore are those that the first met."""

    def __init__(self) -> None:
        self._depths: Counter[int] = Counter()  # by thread
        self._before: list[tuple[Any, int]] = []
        self._lock = threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def _forget_other_threads(self) -> None:
        own, self._lock = threading.get_ident(), threading.Lock()
        self._depths = +Counter({own: self._depths[own]})

    def __enter__(self) -> None:
        with self._lock:
            if not self._depths:
                libraries = _controller().select(user_api="blas").lib_controllers
                self._before = [(each, each.num_threads) for each in libraries]
            if threading.get_ident() not in self._depths:
                _set_thread_counts([(each, 1) for each, _ in self._before])
            self._depths[threading.get_ident()] += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depths -= Counter([threading.get_ident()])
            if threading.get_ident() in self._depths:
                return
            # A pthreads pool serves the whole process. Other counts may be each thread's own.
            in_use = "pthreads" if self._depths else "nothing"
            _set_thread_counts(
                [pair for pair in self._before if getattr(pair[0], "threading_layer", "") != in_use]
            )


_one_blas_thread = _OneBlasThread()


@contextmanager
def numerical_work() -> Iterator[None]:
    """One BLAS thread, no floating-point warnings, and a line of progress if it lasts.

    Small stacked matrices lose from threads, and the last digits would depend on their number.
    Trial points may overflow; the optimiser reads a non-finite value as a refusal.
    """
    with _one_blas_thread, np.errstate(all="ignore"), watching():
        yield


def run_starts(labels: Array) -> Array:
    """Where each run of equal labels starts."""
    return np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])


def spread_out(counts: Array) -> tuple[Array, Array]:
    """For items repeated `counts` times: each copy's item, and its place among that item's."""
    items = np.repeat(np.arange(len(counts)), counts)
    return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


def padded_runs(
    starts: Array, count: int, most: Callable[[int], int]
) -> Iterator[tuple[Array, Array]]:
    """Runs of like length, at most `most(length)` at a time, and their positions (length, runs).

    The runs share `count` positions. A shorter one is padded with the position `count`.
    """
    sizes = np.diff(starts, append=count)
    classes = np.ceil(np.log(sizes) / np.log(1.2)).astype(int)
    for each in np.flatnonzero(np.bincount(classes)):
        runs = np.flatnonzero(classes == each)
        places = np.arange(sizes[runs].max())[:, None]
        step = max(1, most(len(places)))
        for some in (runs[first : first + step] for first in range(0, len(runs), step)):
            yield some, np.where(places < sizes[some], starts[some] + places, count)


def run_shares(logs: Array, starts: Array) -> tuple[Array, Array]:
    """For each run of the last axis, the log of its sum of exponentials; and each one's share."""
    sizes = np.diff(starts, append=logs.shape[-1])
    top = np.maximum(np.maximum.reduceat(logs, starts, axis=-1), -1e300)
    shares = np.exp(logs - np.repeat(top, sizes, axis=-1))
    totals = np.add.reduceat(shares, starts, axis=-1)
    shares /= np.repeat(np.maximum(totals, 1e-300), sizes, axis=-1)
    return top + np.log(totals), shares


def cuts(sizes: Array, most: int) -> Iterator[slice]:
    """Consecutive items in slices whose sizes add up to at most `most`, or to a single item's."""
    ends, first = np.cumsum(sizes), 0
    while first < len(sizes):
        last = max(
            first + 1, int(np.searchsorted(ends, ends[first] - sizes[first] + most, "right"))
        )
        yield slice(first, last)
        first = last


def stack_rows(parts: Sequence[Array], length: int) -> Array:
    """(parts, length), also if there are none or some are single numbers."""
    result = np.empty((len(parts), length))
    for row, each in zip(result, parts, strict=True):
        row[:] = each
    return result


def block_diagonal(blocks: Array) -> sparse.csr_array:
    count, size, _ = blocks.shape
    if not size:
        return sparse.csr_array((0, 0))
    layout = blocks, np.arange(count), np.arange(count + 1)
    return sparse.bsr_array(layout, shape=(count * size,) * 2).tocsr()


def summing(codes: Array, count: int, weights: Array | float = 1.0) -> Any:
    """The sparse matrix (count, items) that adds each item, times its weight, to its code's sum."""
    layout = weights * np.ones(len(codes)), codes, np.arange(len(codes) + 1)
    return sparse.csc_array(layout, shape=(count, len(codes))).tocsr()


@cache
def lower_triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of its entries. NumPy is slow to make them, and they are much used."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def times(matrix: Array, values: Array) -> Array:
    """`matrix` applied to the first axis of `values`."""
    if matrix.shape == (1, 1):
        return matrix[0, 0] * values
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])
