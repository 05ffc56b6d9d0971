"""The density of completed rows under a chain of regressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smfi.engines.gaps.batch import Batch, Points, make_batch
from smfi.engines.independent import summed_curvature
from smfi.families.base import Density, Observations
from smfi.joint.features import Loading
from smfi.joint.step import Step
from smfi.joint.units import Units
from smfi.numerics.arrays import Array
from smfi.numerics.points import log_sum_exp


@dataclass(frozen=True)
class Part:
    """One regression on a batch's points. Its counts are zero where it is not active."""

    index: int
    step: Step
    map: Array  # (features, rank)
    data: Observations
    offset: Array | None

    @property
    def width(self) -> int:
        return self.step.regression.family.width


class RowBatch(Batch):
    units: Units

    def __init__(
        self,
        units: Units,
        points: Points,
        pending: Array | None = None,
        features: Array | None = None,
    ) -> None:
        super().__init__(units, points)
        unit = points.unit
        self.features = units.features_at(unit, points.y) if features is None else features
        active = units.active[:, self.members]
        if pending is not None:
            active = active & ~(pending[:, None] & units.missing[:, self.members])

        def by_point(values: Array, usual: float) -> Array:
            return np.full(1, usual) if (values == usual).all() else values.repeat(self.sizes)

        self.parts = []
        for j in map(int, np.flatnonzero(active.any(axis=1))):
            step, sides = units.steps[j], units.sides[j, self.members] * active[j]
            weights = by_point(np.where(active[j], units.weights[j, self.members], 1), 1.0)
            side = sides.repeat(self.sizes) if sides.any() else 0
            data = Observations(points.y[j], weights, by_point(1.0 * active[j], 1.0), side)
            offset = (
                np.nan_to_num(units.offsets[j, unit]) if step.regression.design.offsets else None
            )
            self.parts.append(Part(j, step, units.features.maps[j], data, offset))

    @cached_property
    def loadings(self) -> list[tuple[Loading, Array]]:
        """Each way in which random effects enter, with its columns (q, points)."""
        return [(each, each.map.T @ self.features) for each in self.units.features.loadings]

    def predictor(self, j: int, x: Array, effects: Sequence[Array] | None) -> Array:
        """A step's eta without its offset, (width, ..., points), given effects (q, ..., points)."""
        step = self.units.steps[j]
        rows = step.regression.slopes(x[step.span]) @ self.units.features.maps[j].T
        fixed = rows @ self.features
        if effects is None:
            return fixed
        etas = list(fixed)
        for each, columns in self.loadings:
            if each.step == j:
                scale = 1.0 if each.position is None else x[each.position]
                for column, effect in zip(columns, effects[each.term], strict=True):
                    etas[each.output] = etas[each.output] + scale * column * effect
        return etas[0][None] if len(etas) == 1 else np.stack(np.broadcast_arrays(*etas))

    def given(
        self, x: Array, order: int, effects: Sequence[Array] | None
    ) -> tuple[Array, list[Density]]:
        """The weighted log-density of each point given random effects, and each part's share."""
        found = []
        for part in self.parts:
            regression, eta = (part.step.regression, self.predictor(part.index, x, effects))
            eta = eta if part.offset is None else eta + part.offset
            found.append(
                regression.family.density(part.data, eta, regression.phi(x[part.step.span]), order)
            )
        # The smaller arrays first, so that few sums are of the full size.
        return sum(
            sorted((each.value for each in found), key=np.size), self.points.log_weights
        ), found

    @property
    def own_effects(self) -> list[Array] | None:
        """The units' stand-ins for their effects, (q, stand-ins, points)."""
        effects = self.units.effects
        return (
            None if effects is None else [each.take(self.points.unit, axis=-1) for each in effects]
        )

    def densities(self, x: Array, order: int) -> tuple[Array, list[Density]]:
        total, found = self.given(x, order, self.own_effects)
        if total.ndim > 1:  # these serve only to place points
            total = total[0] if len(total) == 1 else log_sum_exp(total)[0] - np.log(len(total))
        return total, found

    def scores_of(self, slopes: Sequence[Sequence[Array]]) -> Array:
        """(size, points), from each part's slopes in its linear predictors and its phi."""
        result = np.zeros((self.units.chain.size, len(self.points.unit)))
        for part, own in zip(self.parts, slopes, strict=True):
            columns, first = part.map.T @ self.features, part.step.first
            for k in range(part.width):
                np.multiply(columns, own[k], out=result[first + k * len(columns) :][: len(columns)])
            if len(own) > part.width:
                result[part.step.span.stop - 1] = own[-1]
        return result

    def scores(self, derivatives: list[Density]) -> Array:
        return self.scores_of([each.slopes for each in derivatives])

    def gradient(self, weights: Array, derivatives: list[Density]) -> Array:
        result, weighted = np.zeros(self.units.chain.size), self.features * weights
        for part, density in zip(self.parts, derivatives, strict=True):
            pulled = [(weighted @ each) @ part.map for each in density.slopes[: part.width]]
            result[part.step.first :][: part.step.regression.n_coef] = np.ravel(pulled)
            if len(density.slopes) > part.width:
                result[part.step.span.stop - 1] = weights @ density.slopes[-1]
        return result

    def complete_information(self, weights: Array, densities: list[Density]) -> Array:
        """The mean, over the fractional weights, of the complete-data information."""
        result, mass = np.zeros((self.units.chain.size,) * 2), weights * self.counts
        for part, density in zip(self.parts, densities, strict=True):
            columns, span = part.map.T @ self.features, part.step.span
            result[span, span] = summed_curvature(columns, part.width, density, mass)
        return result

    def missing_information(self, weights: Array, densities: list[Density]) -> Array:
        """The variance of the score, which Louis' formula takes from the above."""
        if len(self.starts) == len(weights):
            return np.zeros((self.units.chain.size,) * 2)
        scores = self.scores(densities)
        scores -= self.unit_sums(scores * weights).repeat(self.sizes, axis=1)
        scores *= np.sqrt(weights * self.counts)
        return scores @ scores.T


@make_batch.register
def _(units: Units, points: Points, x: Array, pending: Array | None = None) -> Batch:
    return RowBatch(units, points, pending)
