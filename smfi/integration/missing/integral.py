"""The likelihood of independent rows with missing values, and the choice of each row's integral."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Self, TypeVar, cast

import numpy as np

from smfi import limits
from smfi.errors import SmfiError, counted
from smfi.integration.missing.batch import Batch
from smfi.integration.missing.stratum import MANY, Noise, Rule, Shape, Stratum, sort_units
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.options import Options
from smfi.integration.random.adaptive import NODE_SEQUENCE
from smfi.integration.targets import SHARE_OF_SE, STEADY, draw_bound, node_bound, sampling_excess
from smfi.model.joint import Joint
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective, is_near

T = TypeVar("T")
_GRID_DIMENSIONS, _GRID_POINTS = (3, 11_000)  # past these, draws cost less than a product grid
_MOST_DRAWS = 2**16
_CONCENTRATED = 12.0  # conditional sds that a missing value moves for a unit step in x
NEAR = 0.05  # in x: points that are centred this close serve as well as new ones


def first_rule(shape: Shape, count: int, options: Options, cost: float = 1) -> Rule:
    """The cheapest rule that may do for this many units; a finer one while that costs little."""
    d, engine = shape.d, options.engine
    smooth = d <= (1 if shape.many else _GRID_DIMENSIONS) and not shape.jumps
    nodes = options.nodes or 0
    if d and not nodes and (engine == "quadrature" or (engine == "auto" and smooth)):
        least = (16, 9, 7, 5)[min(d, 4) - 1] if shape.curved else 5 if d < 3 else 3
        cheap = [n for n in NODE_SEQUENCE if n <= 16 and cost * count * n**d <= 4000]
        nodes = max([least, *cheap])
    if d and nodes and d * math.log(nodes) > math.log(limits.GRID_POINTS + 0.5):
        raise SmfiError(
            f"Quadrature would need a grid in {d} dimensions, past the limit of "
            f"{limits.GRID_POINTS:,} points. Use method='importance' or method='auto'."
        )
    draws = 16 * math.ceil((options.draws or 64) / 16)
    width = int(np.clip(2**16 // (count * max(nodes**d, 2 * (d > 0))), MANY, 4096))
    if options.draws:
        width = min(max(MANY, options.draws // (4 if d else 1)), _MOST_DRAWS)
    proposal = options.proposal or ("t" if shape.curved else "normal")
    return Rule(nodes, draws, width, proposal, options.seed)


def distance_from(joint: Joint, centre: Array, x: Array) -> float:
    """How far x has moved, but for what is already far out."""
    return float(np.abs(x - centre).max(initial=0, where=~joint.runaways(centre)))


def _remembered(stratum: Stratum, name: str, x: Array, work: Callable[[], T]) -> T:
    if name not in stratum.checks or not is_near(stratum.checks[name][0], x):
        stratum.checks[name] = x.copy(), work()
    return cast(T, stratum.checks[name][1])


def next_nodes(stratum: Stratum) -> int | None:
    nodes, d = stratum.rule.nodes, stratum.shape.d
    more = [n for n in (*NODE_SEQUENCE, 4) if n >= 1.25 * nodes and (n != 4 or d > 2)]
    return min(more) if more and min(more) ** d <= max(_GRID_POINTS, 5**d) else None


def _node_error(stratum: Stratum, x: Array) -> tuple[float, Array]:
    """How the value and the gradient differ under the next grid, or else the last."""

    def work() -> tuple[float, Array]:
        nodes = next_nodes(stratum) or max(n for n in NODE_SEQUENCE if n < stratum.rule.nodes)
        values, gradient = stratum.evaluate(x)
        others, other_gradient = stratum.with_nodes(nodes).evaluate(x, keep=False)
        error = stratum.units.counts[stratum.members] @ np.abs(values - others)
        return float(np.nan_to_num(error, nan=np.inf)), np.nan_to_num(gradient - other_gradient)

    on_grid = stratum.shape.d and stratum.rule.nodes
    return _remembered(stratum, "nodes", x, work) if on_grid else (0.0, np.zeros(len(x)))


def _noise(stratum: Stratum, x: Array) -> Noise:
    return _remembered(stratum, "noise", x, lambda: stratum.noise(x))


class MissingIntegral(Objective):
    """Enumerates discrete missing values; quadrature for few continuous ones, draws for many."""

    centre: Array
    tolerance = 1e-9

    def __init__(
        self, units: Unobserved, strata: Sequence[Stratum], x: Array, options: Options
    ) -> None:
        self.units, self.strata, self.centre, self.options = units, strata, x, options
        self.joint, self.n_points = units.joint, sum(each.n_points for each in strata)
        self._draws = any(each.is_drawn or each.is_thinned for each in strata)
        on_grid = any(each.shape.d for each in strata)
        forced = options.engine == "importance" and units.integrated.any()
        self.method = (
            "importance" if self._draws or forced else "quadrature" if on_grid else "closed_form"
        )
        self._last: tuple[Array, Array, Array] | None = None

    @classmethod
    def first(cls, units: Unobserved, x: Array, options: Options) -> Self:
        strata = [
            Stratum(units, some, shape, first_rule(shape, len(some), options, units.cost), x)
            for shape, some in sort_units(units, np.arange(len(units)))
        ]
        return cls(units, strata, x, options)

    def batches(self) -> Iterator[Batch]:
        return (batch for each in self.strata for batch in each.batches())

    def by_unit(self, x: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and the gradient of their total."""
        if self._last is None or not np.array_equal(self._last[0], x):
            values, gradient = np.empty(len(self.units)), np.zeros(len(x))
            for each in self.strata:
                values[each.members], part = each.evaluate(x)
                gradient += part
            self._last = x.copy(), values, gradient
        return self._last[1], self._last[2].copy()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        values, gradient = self.by_unit(x)
        return float(values @ self.units.counts + self.units.constant), gradient

    def unit_scores(self, x: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood and its gradient."""
        values, scores = np.empty(len(self.units)), np.empty((len(self.units), len(x)))
        for batch in self.batches():
            values[batch.members], weights, derivatives = batch.weigh(x, 1)
            scores[batch.members] = batch.unit_sums(batch.scores(derivatives) * weights).T
        return values, scores

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self.unit_scores(x)[1], self.units.counts

    def _with(self, strata: Sequence[Stratum], x: Array | None = None) -> Self:
        return type(self)(strata[0].units, strata, self.centre if x is None else x, self.options)

    def centred(self, x: Array) -> Self:
        strata = [each.centred(x) for each in self.strata]
        return self if strata == self.strata else self._with(strata, x)

    def under(self, units: Unobserved) -> Self:
        """The same points, for units that differ only in how their density is computed."""
        return self._with([each.on(units) for each in self.strata])

    @property
    def _bounds(self) -> tuple[float, float]:
        """On the errors of quadrature and of sampling. Beside sampling, the first matters less."""
        blocks = self.units.counts.sum()
        sampling = draw_bound(blocks, max(each.shape.d for each in self.strata))
        return max(node_bound(blocks), self._draws * sampling / 4), sampling

    def _node_excess(self, x: Array, covariance: Array | None) -> tuple[float, Array]:
        """The ratio of the grids' error to its bound, and each stratum's part in it."""
        errors, changes = map(np.array, zip(*(_node_error(s, x) for s in self.strata), strict=True))
        parts = errors / (self._bounds[0] / 2)
        if covariance is None:
            return float(parts.sum()), parts
        steady = SHARE_OF_SE / 2 if self._draws else STEADY
        changes = np.vstack([changes, changes.sum(axis=0)])
        moves = np.sqrt(np.einsum("sp,sp->s", changes @ covariance, changes)) / steady
        return max(parts.sum(), moves[-1]), np.maximum(parts, moves[:-1])

    def _draw_excess(self, x: Array, covariance: Array | None) -> tuple[float, Array]:
        """The same for the Monte Carlo errors; the parts are squares, and so add up."""
        if not self._draws:
            return 0.0, np.zeros(len(self.strata))
        noises = [(each.value, each.gradient) for each in (_noise(s, x) for s in self.strata)]
        return sampling_excess(noises, self._bounds[1], self.joint.space, x, covariance)

    def _finer(self, stratum: Stratum, factor: int) -> Rule | None:
        """The next rule: with more nodes for a factor of 1, else with that many times the draws."""
        rule, options = stratum.rule, self.options
        if factor == 1:
            if options.nodes is None and (nodes := next_nodes(stratum)):
                return replace(rule, nodes=nodes)
            return replace(rule, nodes=0, draws=256) if options.engine == "auto" else None
        width = rule.width * (factor if stratum.is_thinned else 1)
        draws = factor * max(rule.draws, stratum.n_points // len(stratum.members) // 2)
        within = draws <= _MOST_DRAWS or not stratum.is_drawn
        if options.draws is None and within and width <= _MOST_DRAWS:
            return replace(rule, draws=draws if stratum.is_drawn else rule.draws, width=width)
        return None

    def next_finer(self, x: Array, covariance: Array | None, work: float = 0) -> Self | None:
        """With finer rules where they gain most; None if none is needed, or none is possible.

        `work` is what an evaluation costs now, if that is more than its points show.
        """
        cells = np.array([each.cells for each in self.strata])
        budget = max(2e8, 300.0 * len(self.units) * cells.sum() / self.n_points)
        budget *= min(1, 0.3 * cells.sum() / max(work, 1))
        if self.joint.runaways(x).any():  # separation can make a step of the integrand
            budget /= 50
        for measure in (self._node_excess, self._draw_excess):
            excess, parts = measure(x, covariance)
            if excess <= 1:
                continue
            factor = 1 if measure == self._node_excess else 2 if excess < 2 else 4
            gains = parts if factor == 1 else parts / cells
            strata, spent, least = list(self.strata), cells.sum(), 0.0
            for k in np.argsort(-gains):
                old, rule = strata[k], self._finer(strata[k], factor)
                if rule is None or gains[k] <= least or parts[k] < 0.1 / len(parts):
                    continue
                growth = (rule.nodes / old.rule.nodes) ** old.shape.d if factor == 1 else factor
                if spent + cells[k] * (growth - 1) <= budget:
                    strata[k], spent = old.under(rule), spent + cells[k] * (growth - 1)
                    least = least or gains[k] / 5
            if strata != self.strata:
                return self._with(strata)
        return None

    def refined(self, x: Array, covariance: Array | None) -> Self:
        current, distance = self, distance_from(self.joint, self.centre, x)
        if distance > NEAR:
            # Values that were left out as negligible may matter here, and no check would show it.
            trimmed = any(each.shape.many for each in self.strata)
            rough = covariance is not None or trimmed or distance > 10 * NEAR
            if rough or max(self._node_excess(x, None)[0], self._draw_excess(x, None)[0]) > 1:
                current = self.centred(x)
        while (finer := current.next_finer(x, covariance)) is not None:
            current = finer
        return current

    def is_concentrated(self) -> bool:
        """Whether the data all but determine the continuous missing values of a typical unit."""
        variances, counts = [np.empty((len(self.centre), 0))], [np.empty(0)]
        for batch in (next(each.batches()) for each in self.strata if each.shape.d):
            _, weights, derivatives = batch.weigh(self.centre, 1)
            scores = batch.scores(derivatives)
            means, squares = (batch.unit_sums(each * weights) for each in (scores, scores**2))
            variances.append(squares - means**2)
            counts.append(self.units.counts[batch.members])
        mass = np.concatenate(counts)  # equal rows are merged, and the rare ones are no guide
        return bool(((np.hstack(variances) > _CONCENTRATED**2) @ mass > mass.sum() / 2).any())

    def _description(self) -> str:
        sizes = {
            "node": [s.rule.nodes for s in self.strata if s.shape.d and s.rule.nodes],
            "draw": [s.rule.draws for s in self.strata if s.is_drawn]
            + [s.rule.width for s in self.strata if s.is_thinned],
        }
        if found := sizes["draw"] or sizes["node"]:
            noun = "node" if not sizes["draw"] else "draw"
            if any(s.is_drawn and s.rule.proposal == "t" for s in self.strata):
                noun = "t draw"
            return "up to " * (len(set(found)) > 1) + counted(max(found), noun)
        return "missing values enumerated" if self.units.integrated.any() else ""

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        node_error = sum(_node_error(each, x)[0] for each in self.strata)
        description, shortfall, error, variance = self._description(), "", 0.0, None
        if self._draws:
            noises = [_noise(each, x) for each in self.strata]
            variance = np.sum([each.gradient for each in noises], axis=0)
            # The second term is what the error in the estimates costs the maximum.
            error = math.sqrt(sum(each.value for each in noises)) + np.sum(covariance * variance)
            if (fewest := min(each.effective for each in noises)) < 3:
                shortfall = (
                    f"The importance weights have collapsed: in one unit {description} count as "
                    f"{fewest:.1f}, so the results and their errors are unreliable. Raise draws, "
                    "or try proposal='t'."
                )
            elif self.options.draws is None and self._draw_excess(x, covariance)[0] > 1:
                shortfall = (
                    f"The budget ended at {description}, with an error of {error:.2g} in the "
                    "log-likelihood; see mc_error for the estimates. Set draws for more."
                )
        if node_error > self._bounds[0] and not shortfall:
            shortfall = (
                f"With {description} the log-likelihood is stable only to {node_error:.2g}. "
                "Try more nodes, or method='importance'."
            )
        if shortfall and self.is_concentrated():
            shortfall += (
                " The data all but determine the unobserved values, so the search may have stalled "
                "far from the maximum: do not trust the estimates or their errors."
            )
        return Accuracy(description, error + node_error, error, variance, shortfall)
