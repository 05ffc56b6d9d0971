"""The caller's own functions, kept as they were when the model was made."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Own:
    """One of the caller's functions. It is pickled by value, so that a fit opens anywhere."""

    name: str  # as a formula calls it, and as `load` asks for it
    function: Callable[..., Any] = field(compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Own":
        """One that no formula names."""
        return cls(str(getattr(function, "__name__", type(function).__name__)), function)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restore, (self.name, cloudpickle.dumps(self.function))


def _restore(name: str, stored: bytes) -> Own:
    import cloudpickle

    return Own(name, cloudpickle.loads(stored))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def snapshot(value: Any, module: Any, copies: dict[int, Any]) -> Any:
    """A function of the caller's module, with its own copy of the variables that it reads.

    Otherwise a loop over `power` would change the predictions of every earlier fit.
    """
    if isinstance(value, list | dict | set | np.ndarray | pd.Series):
        return copy.copy(value)
    if not isinstance(value, FunctionType) or value.__globals__.get("__name__") != module:
        return value
    if id(value) not in copies:
        originals = value.__closure__ or ()
        cells = tuple(CellType() for _ in originals)
        space: dict[str, Any] = {}
        made = FunctionType(value.__code__, space, value.__name__, value.__defaults__, cells)
        made.__kwdefaults__ = value.__kwdefaults__
        vars(made).update(vars(value))
        copies[id(value)] = made
        for name in value.__globals__.keys() & {"__name__", "__builtins__", *_names(made.__code__)}:
            space[name] = snapshot(value.__globals__[name], module, copies)
        for cell, original in zip(cells, originals, strict=True):
            if original != CellType():  # its variable has been given a value
                cell.cell_contents = snapshot(original.cell_contents, module, copies)
    return copies[id(value)]
