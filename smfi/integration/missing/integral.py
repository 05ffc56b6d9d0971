"""The likelihood of independent rows with missing values, and the choice of each row's integral."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from smfi import limits
from smfi.errors import SmfiError, counted
from smfi.integration.control import PlacedIntegral
from smfi.integration.missing.batch import Batch
from smfi.integration.missing.stratum import MANY, MOST_DRAWS, Rule, Shape, Stratum, sort_units
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.options import Options
from smfi.integration.random.adaptive import NODE_SEQUENCE
from smfi.integration.targets import draw_bound
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy

_GRID_DIMENSIONS = 3  # past this, draws cost less than a product grid
_CONCENTRATED = 12.0  # conditional sds that a missing value moves for a unit step in x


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
        width = min(max(MANY, options.draws // (4 if d else 1)), MOST_DRAWS)
    proposal = options.proposal or ("t" if shape.curved else "normal")
    return Rule(nodes, draws, width, proposal, options.seed)


class MissingIntegral(PlacedIntegral[Stratum]):
    """Enumerates discrete missing values; quadrature for few continuous ones, draws for many."""

    @classmethod
    def first(cls, units: Unobserved, x: Array, options: Options) -> Self:
        strata = [
            Stratum(units, some, shape, first_rule(shape, len(some), options, units.cost), x)
            for shape, some in sort_units(units, np.arange(len(units)))
        ]
        return cls(units, strata, x, options)

    def batches(self) -> Iterator[Batch]:
        return (batch for each in self.levels for batch in each.batches())

    def unit_scores(self, x: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood and its gradient."""
        values, scores = np.empty(len(self.units)), np.empty((len(self.units), len(x)))
        for batch in self.batches():
            values[batch.members], weights, derivatives = batch.weigh(x, 1)
            scores[batch.members] = batch.unit_sums(batch.scores(derivatives) * weights).T
        return values, scores

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self.unit_scores(x)[1], self.units.counts

    def is_concentrated(self) -> bool:
        """Whether the data all but determine the continuous missing values of a typical unit."""
        variances, counts = [np.empty((len(self.centre), 0))], [np.empty(0)]
        for batch in (next(each.batches()) for each in self.levels if each.shape.d):
            _, weights, derivatives = batch.weigh(self.centre, 1)
            scores = batch.scores(derivatives)
            means, squares = (batch.unit_sums(each * weights) for each in (scores, scores**2))
            variances.append(squares - means**2)
            counts.append(self.units.counts[batch.members])
        mass = np.concatenate(counts)  # equal rows are merged, and the rare ones are no guide
        return bool(((np.hstack(variances) > _CONCENTRATED**2) @ mass > mass.sum() / 2).any())

    def description(self) -> str:
        sizes = {
            "node": [s.rule.nodes for s in self.levels if s.shape.d and s.rule.nodes],
            "draw": [s.rule.draws for s in self.levels if s.is_drawn]
            + [s.rule.width for s in self.levels if s.is_thinned],
        }
        if found := sizes["draw"] or sizes["node"]:
            noun = "node" if not sizes["draw"] else "draw"
            if any(s.is_drawn and s.rule.proposal == "t" for s in self.levels):
                noun = "t draw"
            return "up to " * (len(set(found)) > 1) + counted(max(found), noun)
        return "missing values enumerated" if self.units.integrated.any() else ""

    @property
    def draw_bound(self) -> float:
        return draw_bound(self.units.counts.sum(), max(each.shape.d for each in self.levels))

    @property
    def rows(self) -> int:
        return len(self.units)

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        found = super().accuracy(x, covariance)
        if not (found.shortfall and self.is_concentrated()):
            return found
        stalled = (
            "The data all but determine the unobserved values, so the search may have stalled "
            "far from the maximum: do not trust the estimates or their errors."
        )
        return replace(found, shortfall=f"{found.shortfall} {stalled}")
