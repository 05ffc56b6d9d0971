"""A user's `g(data, theta)`, called as `Results.estimate` calls an equation."""

from typing import Any

import numpy as np
import pandas as pd

from smfi.data.rowwise import values_on
from smfi.errors import SmfiError
from smfi.formula.own import Own, snapshot
from smfi.numerics.arrays import Array


class UserFunction:
    """theta reaches the function in the shape of `start`: a number, an array or a Series."""

    def __init__(self, own: Own, start: Any) -> None:
        if not callable(function := own.function):
            raise SmfiError("g must be a function, such as lambda d, theta: d.y - theta.")
        # The bootstrap calls it later, when the caller's variables may have changed.
        self.own = Own(own.name, snapshot(function, getattr(function, "__module__", None), {}))
        self.named = isinstance(start, dict | pd.Series)
        self.lone = not self.named and np.ndim(start) == 0
        given = pd.Series([start] if self.lone or np.ndim(start) > 1 else start)
        if (
            not len(given)
            or not pd.api.types.is_numeric_dtype(given)
            or not np.isfinite(given).all()
        ):
            raise SmfiError("start must be a number, or a list or dict with one for each unknown.")
        self.labels = given.index
        names = [str(each) if self.named else f"theta[{each}]" for each in given.index]
        if len(set(names)) < len(names):
            raise SmfiError("start names an unknown twice. Give each its own name.")
        self.first = pd.Series(given.to_numpy(float), ["theta"] if self.lone else names)

    @property
    def start(self) -> Any:
        """In the shape that the user gave it, as plain values."""
        if self.named:
            return self.first.set_axis(self.labels)
        return float(self.first.iloc[0]) if self.lone else self.first.tolist()

    def __call__(self, frame: pd.DataFrame, theta: Array) -> Array:
        """(rows, equations)"""
        argument = float(theta[0]) if self.lone else theta.copy()
        if self.named:
            argument = pd.Series(argument, self.labels)
        return values_on(frame, self.own.function, argument)[0].T
