"""A line that shows long work to be alive, for someone who is watching."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
QUIET_SECONDS = 3.0  # work that ends sooner shows nothing


def _is_watched() -> bool:
    """Whether a person would see a bar: on a terminal or in a notebook, but not in a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    def __init__(self, visible: bool) -> None:
        self.visible, self.start, self.steps, self.state = visible, time.monotonic(), 0, ""
        self.bar: Any = None

    def refresh(self) -> None:
        if not self.visible or (seconds := time.monotonic() - self.start) < QUIET_SECONDS:
            return
        text = f"smfi: {seconds:.0f} s{self.state}"
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(desc=text, bar_format="{desc}", leave=False, miniters=0)
        self.bar.set_description_str(text, refresh=False)
        self.bar.update(0)


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def watching(visible: bool = True) -> Iterator[None]:
    """Work within this shares one line. Without `visible` it has none, having a bar of its own."""
    if visible and _line.get() is not None:
        yield
        return
    line = _Line(visible and _is_watched())
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line.bar is not None:
            line.bar.close()


def tick(value: float | None = None) -> None:
    """Some work is done; with a value, a step of a search."""
    if (line := _line.get()) is not None:
        if value is not None:
            line.steps += 1
            line.state = f", step {line.steps}, log-likelihood {value:.3f}"
        line.refresh()


def with_bar(answers: Iterable[T], count: int, label: str) -> Iterator[T]:
    if not _is_watched():
        return iter(answers)
    from tqdm import tqdm

    return iter(tqdm(answers, label, count, leave=False, delay=QUIET_SECONDS))
