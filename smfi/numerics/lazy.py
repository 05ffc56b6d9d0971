"""A value that is costly, and that many users never read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from smfi.numerics.arrays import numerical_work

T = TypeVar("T")


class Lazy(Generic[T]):
    """`function(*arguments)`, computed when it is first called for. It pickles if they do."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self._pending: tuple[Callable[..., T], tuple[Any, ...]] | None = function, arguments

    @classmethod
    def known(cls, value: T) -> "Lazy[T]":
        lazy = cls.__new__(cls)
        lazy._pending, lazy._value = None, value
        return lazy

    def __call__(self) -> T:
        if (pending := self._pending) is not None:
            with numerical_work():
                self._value: T = pending[0](*pending[1])
            self._pending = None
        return self._value
