"""The array type, and the setting in which numerical work runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from smfi.numerics.progress import watching

Array = NDArray[Any]


@cache
def _controller() -> Any:
    # Freeing one large block makes glibc keep smaller ones for reuse, in place of handing them
    # back to the system and faulting them in again. It is never touched, so it costs nothing.
    np.empty(30 * 2**20, np.uint8)
    return ThreadpoolController()


@contextmanager
def numerical_work() -> Iterator[None]:
    """One BLAS thread, no floating-point warnings, and a line of progress if it lasts.

    Small stacked matrices lose from threads, and the last digits would depend on their number.
    Trial points may overflow; the optimiser reads a non-finite value as a refusal.
    """
    with _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"), watching():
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
