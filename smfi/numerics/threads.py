"""Independent pieces of work on all cores. The results do not depend on how many there are."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from smfi.numerics.progress import tick

T = TypeVar("T")
R = TypeVar("R")
_MOST = 4  # past this, threads wait for the interpreter more than they work
_own = threading.local()  # `stop` is set when nobody waits for this thread's work any more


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


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """With all its threads started, so that none can fail to start when work is under way.

    A forked process has none of its parent's threads, and so needs its own.
    """
    pool, started = ThreadPoolExecutor(count, "smfi"), threading.Event()
    try:
        for _ in range(count):
            pool.submit(started.wait)
    except RuntimeError:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    finally:
        started.set()
    return pool


def _working_pool(count: int) -> ThreadPoolExecutor | None:
    """None where threads cannot run: in a browser, at a process limit, or as Python exits."""
    try:
        pool = _pool(count, os.getpid())
        pool.submit(int)
    except RuntimeError:
        return None
    return pool


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """The results in order. Only a few are ever under way, so an interrupt stops them at once."""
    items, stop = iter(items), getattr(_own, "stop", None)
    first = list(islice(items, 2))
    if len(first) < 2 or (count := thread_count()) == 1 or not (pool := _working_pool(count)):
        for item in chain(first, items):
            if stop is not None and stop.is_set():
                raise CancelledError
            tick()
            yield work(item)
        return

    def quietly(item: T) -> R:
        _own.stop = ended
        with np.errstate(all="ignore"):
            return work(item)

    def answer() -> R:
        while not wait([running[0]], timeout=0.5).done:
            tick()
        tick()
        return running.popleft().result()

    running, ended = deque[Future[R]](), threading.Event()
    try:
        for item in chain(first, items):
            running.append(pool.submit(quietly, item))
            if len(running) > count:
                yield answer()
        while running:
            yield answer()
    finally:  # work that has started may share state with whatever the caller does next
        ended.set()
        wait([each for each in running if not each.cancel()])
