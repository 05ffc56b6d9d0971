"""Completed rows with their design: the fractionally imputed data, and the likelihood on it.

The points do not move with the parameters, only their weights do (Yang and Kim, section 3). So a
term is computed once for each point, whatever function it calls, and needs no derivative.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from smfi.engines.independent import row_scores, summed_curvature
from smfi.families.base import Density, Observations
from smfi.joint.chain import Step
from smfi.joint.units import Units
from smfi.numerics.arrays import Array, run_shares, run_starts

SHARED = -1  # the replicate of a point that no draw chose


def batch_size(units: Units) -> int:
    """Points in a batch, so that its arrays stay in the cache."""
    return int(np.clip(2**19 // (units.features.size + len(units.steps)), 2**10, 2**15))


@dataclass(frozen=True)
class Points:
    """Completed rows, sorted by unit and replicate. Their weighted densities sum to an integral."""

    unit: Array  # (points,)
    y: Array  # (steps, points)
    log_weights: Array
    replicate: Array

    def take(self, which: Array | slice) -> Self:
        parts: dict[str, Any] = {
            each.name: getattr(self, each.name)[..., which] for each in fields(self)
        }
        return replace(self, **parts)


@dataclass(frozen=True)
class _Part:
    """One regression on the points at which it is active."""

    step: Step
    map: Array  # (features, rank)
    where: Array | slice
    data: Observations
    offset: Array | None


class Batch:
    """Some whole units. `pending` marks variables whose gaps hold stand-ins, with no density."""

    def __init__(self, units: Units, points: Points, pending: Array | None = None) -> None:
        self.units, self.points = units, points
        self.features = units.features_at(points.unit, points.y)  # (features, points)
        self.starts = run_starts(points.unit)
        self.members = points.unit[self.starts]
        self.sizes = np.diff(self.starts, append=len(points.unit))
        active = units.active[:, self.members]
        if pending is not None:
            active = active & ~(pending[:, None] & units.missing[:, self.members])
        self.parts = []
        for j in np.flatnonzero(active.any(axis=1)):
            step, one = units.steps[j], np.ones(1)
            where = slice(None) if active[j].all() else np.flatnonzero(active[j].repeat(self.sizes))
            owner = points.unit[where]
            weights = (
                one if (units.weights[j, self.members] == 1).all() else units.weights[j, owner]
            )
            offset = units.offsets[j, owner] if step.regression.design.offsets else None
            data = Observations(points.y[j, where], weights, one)
            self.parts.append(_Part(step, units.features.maps[j], where, data, offset))

    def densities(self, x: Array, order: int) -> tuple[Array, list[Density]]:
        """The weighted log-density of each point, and each part's share with its derivatives."""
        rows = [part.step.regression.slopes(x[part.step.span]) @ part.map.T for part in self.parts]
        etas = np.vstack([np.empty((0, len(self.features))), *rows]) @ self.features
        total, found, first = self.points.log_weights.copy(), [], 0
        for part in self.parts:
            regression = part.step.regression
            eta = etas[first : first + regression.family.width, part.where]
            first += regression.family.width
            eta = eta if part.offset is None else eta + part.offset
            found.append(
                regression.family.density(part.data, eta, regression.phi(x[part.step.span]), order)
            )
            total[part.where] += found[-1].value
        return total, found

    def weigh(self, x: Array, order: int) -> tuple[Array, Array, list[Density]]:
        """Each unit's log-likelihood, each point's fractional weight, and the densities."""
        total, densities = self.densities(x, order)
        if len(self.starts) == len(total):
            return total, np.ones(len(total)), densities
        return *run_shares(total, self.starts), densities

    def gradient(self, weights: Array, densities: list[Density]) -> Array:
        """The weighted sum of the points' scores."""
        result = np.zeros(self.units.chain.size)
        widths = [part.step.regression.family.width for part in self.parts]
        pulls, first = np.zeros((sum(widths), len(weights))), 0
        for part, density, width in zip(self.parts, densities, widths, strict=True):
            own = weights[part.where]
            for k in range(width):
                pulls[first + k, part.where] = own * density.slopes[k]
            if len(density.slopes) > width:
                result[part.step.span.stop - 1] = own @ density.slopes[-1]
            first += width
        pulled = np.split(pulls @ self.features.T, np.cumsum(widths))
        for part, each in zip(self.parts, pulled, strict=False):
            result[part.step.first :][: part.step.regression.n_coef] = (each @ part.map).ravel()
        return result

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and the gradient of their total."""
        values, weights, densities = self.weigh(x, 1)
        counts = self.units.counts[self.members].repeat(self.sizes)
        return values, self.gradient(weights * counts, densities)

    def _columns(self) -> Iterator[tuple[_Part, Array, int]]:
        for part in self.parts:
            yield part, part.map.T @ self.features[:, part.where], part.step.regression.family.width

    def scores(self, densities: list[Density]) -> Array:
        """Each point's complete-data score, (size, points)."""
        result = np.zeros((self.units.chain.size, len(self.points.unit)))
        for (part, columns, width), density in zip(self._columns(), densities, strict=True):
            result[part.step.span, part.where] = row_scores(columns, width, density.slopes)
        return result

    def unit_sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def complete_information(self, weights: Array, densities: list[Density]) -> Array:
        """The mean, over the fractional weights, of the complete-data information."""
        result = np.zeros((self.units.chain.size,) * 2)
        mass = weights * self.units.counts[self.members].repeat(self.sizes)
        for (part, columns, width), density in zip(self._columns(), densities, strict=True):
            span = part.step.span
            result[span, span] = summed_curvature(columns, width, density, mass[part.where])
        return result

    def missing_information(self, weights: Array, densities: list[Density]) -> Array:
        """The variance of the score, which Louis' formula takes from the above."""
        if len(self.starts) == len(weights):
            return np.zeros((self.units.chain.size,) * 2)
        scores = self.scores(densities)
        scores -= self.unit_sums(scores * weights).repeat(self.sizes, axis=1)
        scores *= np.sqrt(weights * self.units.counts[self.members].repeat(self.sizes))
        return scores @ scores.T
