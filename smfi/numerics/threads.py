"""Independent pieces of work on all cores. The results do not depend on how many there are."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")
_MOST = 4  # past this, threads wait for the interpreter more than they work


def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, and one inside a worker, where the cores are taken already."""
    if (
        multiprocessing.parent_process()
        or threading.current_thread() is not threading.main_thread()
    ):
        return 1
    if (given := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(int(given), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST)


def in_threads(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """The results in order. Only a few are ever under way, so an interrupt stops them at once."""
    if len(items) < 4 or (count := thread_count()) == 1:
        yield from map(work, items)
        return

    def quietly(item: T) -> R:
        with np.errstate(all="ignore"):
            return work(item)

    with ThreadPoolExecutor(count) as pool:
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(pool.submit(quietly, item))
            if len(running) > count:
                yield running.popleft().result()
        yield from (each.result() for each in running)
