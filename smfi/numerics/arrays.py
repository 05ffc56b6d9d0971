"""The array type, and the setting in which numerical work runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def numerical_work() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings.

    Small stacked matrices lose from threads, and the last digits would depend on their number.
    Trial points may overflow; the optimiser reads a non-finite value as a refusal.
    """
    with _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def run_starts(labels: Array) -> Array:
    """Where each run of equal labels starts."""
    return np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
