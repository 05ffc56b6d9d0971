"""One integral over some independent blocks, as the accuracy controller sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import numpy as np

from smfi.integration.options import Options
from smfi.integration.targets import REPLICATES
from smfi.numerics.arrays import Array
from smfi.numerics.objective import is_near

T = TypeVar("T")


@dataclass(frozen=True)
class Noise:
    """Monte Carlo variances of the log-likelihood and of its gradient."""

    value: float
    gradient: Array
    effective: float = np.inf  # the fewest effective draws in a block

    @classmethod
    def none(cls, size: int) -> "Noise":
        return cls(0.0, np.zeros((size, size)))

    @classmethod
    def of_replicates(
        cls, shares: Array, sums: Array, means: Array, counts: Array, replicates: int = REPLICATES
    ) -> "Noise":
        """By the delta method, from independent replicates of some blocks' integrals.

        Each has its share (m,) of its block's integral, and its part (m, p) of the block's score,
        which is in `means` (m, p). A block that counts several times repeats its error too.
        """
        unbiased = replicates / (replicates - 1)
        spread = (sums - shares[:, None] * means) * counts[:, None]
        value = ((counts * (shares - 1 / replicates)) ** 2).sum()
        return cls(unbiased * value, unbiased * spread.T @ spread)

    def __add__(self, other: "Noise") -> "Noise":
        fewest = min(self.effective, other.effective)
        return Noise(self.value + other.value, self.gradient + other.gradient, fewest)


class Level(ABC):
    """It may hold other levels. A refined copy must be cheap to make until it is evaluated."""

    members: Array  # its blocks
    has_nodes: bool  # whether any part of it is by quadrature
    has_draws: bool  # or by sampling
    is_trimmed = False  # whether it leaves out values that were negligible where it was placed
    n_points: int
    work: float  # numbers computed in one evaluation

    def __init__(self) -> None:
        self._checks: dict[Any, tuple[Array, object]] = {}

    def remembered(self, name: Any, x: Array, work: Callable[[], T]) -> T:
        """What `work` gave at this x, or so near it that errors are the same."""
        if name not in self._checks or not is_near(self._checks[name][0], x):
            self._checks[name] = x.copy(), work()
        return cast(T, self._checks[name][1])

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Each member's log-likelihood, and the gradient of their total."""

    @abstractmethod
    def node_error(self, x: Array) -> tuple[float, Array]:
        """How far the value is from that under other grids, and how the gradient differs."""

    def value_node_error(self, x: Array) -> float:
        """The first of those alone, where that saves work."""
        return self.node_error(x)[0]

    @abstractmethod
    def noise(self, x: Array) -> Noise: ...

    def value_noise(self, x: Array) -> Noise:
        """The same for a caller that does not read the gradient's, where that saves work."""
        return self.noise(x)

    @abstractmethod
    def with_more_nodes(self, x: Array, options: Options) -> Self | None:
        """With the next grid, or with draws in place of one; None if the options allow neither."""

    @abstractmethod
    def with_more_draws(self, x: Array, options: Options, factor: int) -> Self | None: ...

    def centred(self, x: Array) -> Self:
        """With its points placed for x, unless they follow x by themselves."""
        return self


def value_difference(first: Array, second: Array, counts: Array) -> float:
    """Between two grids. Blocks add in size, so opposite errors cannot pass for stability."""
    return float(np.nan_to_num(counts @ np.abs(first - second), nan=np.inf))


def node_difference(
    first: tuple[Array, Array], second: tuple[Array, Array], counts: Array
) -> tuple[float, Array]:
    """Between two evaluations, in the value and in the gradient."""
    return value_difference(first[0], second[0], counts), np.nan_to_num(first[1] - second[1])
