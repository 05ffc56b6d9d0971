"""Many independent tasks, with the same answers on one core, on several, or on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np

from smfi.errors import SmfiError, check_count
from smfi.numerics.arrays import numerical_work
from smfi.numerics.progress import watching, with_bar

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    results: list[T | None]  # in task order; None where a task failed
    failures: dict[int, str]  # the message of each task that failed


def check_jobs(n_jobs: Any) -> None:
    whole = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs != 0):
        raise SmfiError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")


def _attempt(
    work: Callable[[int, np.random.SeedSequence], T], index: int, seed: int
) -> tuple[T | None, str | None]:
    try:
        with watching(visible=False), numerical_work():
            return work(index, np.random.SeedSequence(seed, spawn_key=(index,))), None
    except SmfiError as error:
        return None, str(error)
    except Exception as error:  # whatever one task meets must not lose the others
        return None, f"{type(error).__name__}: {error}"


def run_tasks(
    work: Callable[[int, np.random.SeedSequence], T],
    count: int,
    *,
    seed: int,
    n_jobs: int | None,
    label: str,
) -> Outcome[T]:
    """Run `work(index, seed_sequence)` for each index below `count`.

    A task's seed is the index-th child of `seed`, whichever worker runs it. `n_jobs=None` leaves
    the choice to `joblib.parallel_config`, and is one worker outside of that. `label` names the
    progress bar. The caller must report the failures.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    check_count("seed", seed, 0)
    check_jobs(n_jobs)
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    # Held here as well, since tasks on threads would restore one another's BLAS setting.
    with numerical_work():
        running = parallel(delayed(_attempt)(work, index, int(seed)) for index in range(count))
        answers = list(with_bar(running, count, label))
    failures = {index: text for index, (_, text) in enumerate(answers) if text is not None}
    return Outcome([result for result, _ in answers], failures)
