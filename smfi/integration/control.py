"""The accuracy controller: a likelihood that is a sum of levels, refined where that gains most."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

import numpy as np

from smfi.errors import warn
from smfi.integration.level import Level, Noise
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.options import Options
from smfi.integration.targets import SHARE_OF_SE, STEADY, node_bound, sampling_excess, work_budget
from smfi.model.joint import Joint
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective

L = TypeVar("L", bound=Level)
T = TypeVar("T")
NEAR = 0.05  # in x: points that are centred this close serve as well as new ones
_PASSES = 15  # over the points, in a typical search
_SQUARES = 5000  # squared parameters that make the information cost one more pass
_WORK_PER_MINUTE = 2e9  # on one core of a laptop
_VERY_COSTLY = 3 * _WORK_PER_MINUTE
_MISLED = 10  # times the bound on the error: a value that was this much too high has misled


def warn_of_work(work: float, cause: str, remedy: str) -> bool:
    """Whether it is very costly. The estimate is in counted work, so it is the same anywhere."""
    if work > _VERY_COSTLY:
        minutes = f"{work / _WORK_PER_MINUTE:,.0f} minutes or more"
        warn(f"This fit is large, and may take {minutes}: {cause}. {remedy}")
    return work > _VERY_COSTLY


def distance_from(joint: Joint, centre: Array, x: Array) -> float:
    """How far x has moved, but for what is already far out."""
    return float(np.abs(x - centre).max(initial=0, where=~joint.runaways(centre)))


class Integral(Objective, Generic[L]):
    """Its levels share out some independent units, each of which counts so many times."""

    tolerance = 1e-9
    constant = 0.0  # added to the log-likelihood
    fewest_effective = 3.0  # draws in a unit, under which even the stated errors mean nothing
    collapse_remedy = "Raise draws, or try proposal='t'."
    node_remedy = "Try more nodes, or method='importance'."

    def __init__(self, joint: Joint, counts: Array, levels: Sequence[L], options: Options) -> None:
        self.joint, self.counts, self.levels, self.options = joint, counts, levels, options
        self.n_points = sum(each.n_points for each in levels)
        self.has_draws = any(each.has_draws for each in levels)
        self.method = "quadrature" if any(each.has_nodes for each in levels) else "closed_form"
        if self.has_draws:
            self.method = "importance"
        self._last: tuple[Array, Array, Array] | None = None

    @abstractmethod
    def with_levels(self, levels: Sequence[L]) -> Self:
        """Itself, if these are its own."""

    @property
    @abstractmethod
    def draw_bound(self) -> float:
        """On the Monte Carlo error of the log-likelihood."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many there are, for the budget."""

    @abstractmethod
    def description(self) -> str:
        """The nodes or draws that are used."""

    def each_level(self, work: Callable[[L], T]) -> list[T]:
        """In turn: each level uses the cores within itself."""
        return [work(each) for each in self.levels]

    def by_unit(self, x: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and the gradient of their total."""
        if self._last is None or not np.array_equal(self._last[0], x):
            values, gradient = np.empty(len(self.counts)), np.zeros(len(x))
            found = self.each_level(lambda each: each.evaluate(x))
            for each, (own, part) in zip(self.levels, found, strict=True):
                values[each.members] = own
                gradient += part
            self._last = x.copy(), values, gradient
        return self._last[1], self._last[2].copy()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        values, gradient = self.by_unit(x)
        return float(values @ self.counts + self.constant), gradient

    def mc_error(self, x: Array) -> float:
        """The Monte Carlo standard error of the value."""
        return math.sqrt(sum(self.each_level(lambda each: each.value_noise(x).value)))

    def has_collapsed(self, x: Array) -> bool:
        """Whether a few draws carry all the weight in some unit."""
        return not all(e.value_noise(x).effective >= self.fewest_effective for e in self.levels)

    def warn_if_costly(self, remedy: str) -> bool:
        """Before a search starts."""
        size = self.joint.size
        work = sum(each.work * (_PASSES + size**2 / _SQUARES) for each in self.likely_levels())
        cause = f"it integrates over {self.rows:,} rows for {size:,} parameters"
        return warn_of_work(work, cause, remedy)

    def likely_levels(self) -> Sequence[L]:
        """The least that the search will end with."""
        return self.levels

    def budget(self, x: Array) -> float:
        """The most work that refinement may bring one evaluation to."""
        budget = work_budget(self.rows, sum(each.work for each in self.levels) / self.n_points)
        return budget / 50 if self.has_step(x) else budget

    @abstractmethod
    def has_step(self, x: Array) -> bool:
        """Whether estimates that run away make a step of the integrand, which wastes points."""

    @property
    def _node_bound(self) -> float:
        """Beside sampling, the error of quadrature matters less."""
        return max(node_bound(self.counts.sum()), self.has_draws * self.draw_bound / 4)

    def _node_excess(self, x: Array, covariance: Array | None) -> tuple[float, Array]:
        """The ratio of the grids' error to its bound, and each level's part in it."""
        allowed = self._node_bound / 2
        if covariance is None:
            parts = np.array(self.each_level(lambda e: e.value_node_error(x))) / allowed
            return float(parts.sum()), parts
        errors, changes = map(
            np.array, zip(*self.each_level(lambda e: e.node_error(x)), strict=True)
        )
        parts = errors / allowed
        steady = SHARE_OF_SE / 2 if self.has_draws else STEADY
        changes = np.vstack([changes, changes.sum(axis=0)])
        moves = np.sqrt(np.einsum("sp,sp->s", changes @ covariance, changes)) / steady
        return max(parts.sum(), moves[-1]), np.maximum(parts, moves[:-1])

    def _draw_excess(self, x: Array, covariance: Array | None) -> tuple[float, Array]:
        """The same for the Monte Carlo errors; the parts are squares, and so add up."""
        if not self.has_draws:
            return 0.0, np.zeros(len(self.levels))
        found = self.each_level(lambda e: e.value_noise(x) if covariance is None else e.noise(x))
        noises = [(each.value, each.gradient) for each in found]
        return sampling_excess(noises, self.draw_bound, self.joint.space, x, covariance)

    def finer(
        self, x: Array, covariance: Array | None, by_nodes: bool, aim: float = 1
    ) -> Self | None:
        """With more nodes, or more draws, where they gain most; None if needless or impossible.

        They are needless once the errors are within `aim` times their bounds.
        """
        excess, parts = (self._node_excess if by_nodes else self._draw_excess)(x, covariance)
        if excess <= aim:
            return None
        work, budget = np.array([each.work for each in self.levels]), self.budget(x)
        gains, factor = parts if by_nodes else parts / work, 2 if excess < 2 else 4
        levels, spent, least = list(self.levels), work.sum(), 0.0
        for k in np.argsort(-gains):
            if gains[k] <= least or parts[k] < 0.1 / len(parts):
                continue
            old, options = levels[k], self.options
            if by_nodes:
                new = old.with_more_nodes(x, options)
            else:
                new = old.with_more_draws(x, options, factor)
            if new is not None and spent + new.work - old.work <= budget:
                levels[k], spent, least = new, spent + new.work - old.work, least or gains[k] / 5
        found = self.with_levels(levels)
        return None if found is self else found

    def next_finer(self, x: Array, covariance: Array | None) -> Self | None:
        return self.finer(x, covariance, by_nodes=True) or self.finer(x, covariance, by_nodes=False)

    def refined(self, x: Array, covariance: Array | None) -> Self:
        current = self
        while (finer := current.next_finer(x, covariance)) is not None:
            current = finer
        return current

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        node_error = sum(each.node_error(x)[0] for each in self.levels)
        description, shortfall, error, variance = self.description(), "", 0.0, None
        if self.has_draws:
            noise = sum((each.noise(x) for each in self.levels), Noise.none(len(x)))
            # The second term is what the error in the estimates costs the maximum.
            variance = noise.gradient
            error = math.sqrt(noise.value) + float(np.sum(covariance * variance))
            if self.has_collapsed(x):
                shortfall = (
                    f"The importance weights have collapsed: in one unit {description} count as "
                    f"{noise.effective:.1f}, so the results and their errors are unreliable. "
                    f"{self.collapse_remedy}"
                )
            elif self.options.draws is None and self._draw_excess(x, covariance)[0] > 1:
                shortfall = (
                    f"The budget ended at {description}, with an error of {error:.2g} in the "
                    "log-likelihood; see mc_error for the estimates. Set draws for more."
                )
        if node_error > self._node_bound and not shortfall:
            shortfall = (
                f"With {description} the log-likelihood is stable only to {node_error:.2g}. "
                f"{self.node_remedy}"
            )
        return Accuracy(description, error + node_error, error, variance, shortfall)


class PlacedIntegral(Integral[L]):
    """Its points are placed for one x, the `centre`, and serve only near it."""

    centre: Array
    rough_tolerance = 1e-3  # the gain at which a warm start ends
    has_louis = False  # whether its information takes one pass over the points

    def __init__(self, units: Unobserved, levels: Sequence[L], x: Array, options: Options) -> None:
        super().__init__(units.joint, units.counts, levels, options)
        self.units, self.centre, self.constant = units, x, units.constant
        if options.engine == "importance" and units.integrated.any():
            self.method = "importance"

    def with_levels(self, levels: Sequence[L], x: Array | None = None) -> Self:
        if list(levels) == list(self.levels):
            return self
        return type(self)(self.units, levels, self.centre if x is None else x, self.options)

    def centred(self, x: Array) -> Self:
        return self.with_levels(self.each_level(lambda each: each.centred(x)), x)

    def has_step(self, x: Array) -> bool:
        return bool(self.joint.runaways(x).any())

    def has_left(self, x: Array) -> bool:
        """Whether x is so far from the centre that new points would be better."""
        return distance_from(self.joint, self.centre, x) > NEAR

    def _is_stale(self, x: Array, covariance: Array | None) -> bool:
        """Whether the points are better placed anew than added to."""
        if not self.has_left(x):
            return False
        distance = distance_from(self.joint, self.centre, x)
        # Values that were left out as negligible may matter here, and no check would show it.
        if covariance is not None or distance > 10 * NEAR or any(e.is_trimmed for e in self.levels):
            return True
        return max(self._node_excess(x, None)[0], self._draw_excess(x, None)[0]) > 1

    def refined(self, x: Array, covariance: Array | None) -> Self:
        current = self.centred(x) if self._is_stale(x, covariance) else self
        if current is not self and covariance is not None:
            # A search that has climbed the rule's own error would do so again from the new centre.
            lost = self.evaluate(x)[0] - current.evaluate(x)[0]
            if lost > self._node_bound * _MISLED + 3 * current.mc_error(x):
                current = finer.centred(x) if (finer := self.next_finer(x, None)) else current
        return Integral.refined(current, x, covariance)
