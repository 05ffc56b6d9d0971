"""The response's score, averaged over hidden values under the chain's maximum likelihood fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from smfi.families.base import Family
from smfi.families.observations import Observations
from smfi.integration.missing.batch import SHARED
from smfi.integration.missing.integral import first_rule
from smfi.integration.missing.rows import RowBatch
from smfi.integration.missing.stratum import Stratum, sort_units
from smfi.integration.missing.units import Units
from smfi.integration.options import Options
from smfi.integration.targets import REPLICATES
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array, run_starts

_LEAST_WEIGHT = 1e-14  # a point with less adds nothing, and its score may overflow


def _strata(units: Units, seed: int, x: Array) -> list[Stratum]:
    return [
        Stratum(units, members, shape, first_rule(shape, len(members), Options(seed=seed)), x)
        for shape, members in sort_units(units, np.arange(len(units)))
    ]


def _batches(units: Units, strata: list[Stratum]) -> Iterator[RowBatch]:
    return (RowBatch(units, points) for stratum in strata for points in stratum.points())


def _chain_scores(batch: RowBatch, x: Array) -> tuple[Array, Array]:
    """The points' fractional weights, and their scores (size, points) in all of the chain's x."""
    _, weights, densities = batch.weigh(x, 1)
    return weights, np.where(weights > _LEAST_WEIGHT, batch.scores(densities), 0)


def likelihood_scores(units: Units, x: Array, seed: int) -> Array:
    """Each unit's score (units, size), by Fisher's identity."""
    found, used = np.zeros((len(units), len(x))), np.flatnonzero(units.active.any(axis=0))
    units = units.take(used)
    for batch in _batches(units, _strata(units, seed, x)):
        weights, scores = _chain_scores(batch, x)
        found[used[batch.members]] = batch.unit_sums(scores * weights).T
    return found


@dataclass(frozen=True)
class _Completed:
    """What the response's score needs of one batch."""

    family: Family
    members: Array
    shares: sparse.csr_array  # (members, points): the fractional weights
    matrices: list[ModelMatrix]
    data: Observations

    @classmethod
    def of(cls, batch: RowBatch, response: int, x: Array) -> "_Completed":
        family = batch.units.steps[response].regression.family
        weights, matrices = batch.weigh(x, 0)[1], batch.matrices(response)
        columns = np.ascontiguousarray(matrices[0].jacobian.T)
        means = [replace(m, columns=columns, transform=None) for m in matrices[: family.width]]
        cells = weights, np.arange(len(weights)), np.r_[batch.starts, len(weights)]
        data = next(part.data for part in batch.parts if part.index == response)
        data = replace(data, y=data.y.copy())  # a view would keep all the batch's variables
        shares = sparse.csr_array(cells)
        return cls(family, batch.members, shares, [*means, *matrices[family.width :]], data)

    def in_eta(self, x: Array) -> list[Array]:
        """Each point's score in each of the formula's predictors."""
        eta, width = [each.eta(x) for each in self.matrices], self.family.width
        density = self.family.density(self.data, eta[:width], eta[width:], 1)
        counts = self.shares.data > _LEAST_WEIGHT
        possible = np.where(np.isfinite(density.value), 1, np.nan)
        return [np.where(counts, each * possible, 0) for each in density.gradient[:width]]

    def scores(self, x: Array) -> Array:
        """(points, coefficients)"""
        return np.hstack([self.matrices[0].columns * each[:, None] for each in self.in_eta(x)])

    def means(self, x: Array) -> Array:
        """(members, coefficients)"""
        shares, columns = self.shares, self.matrices[0].columns
        cells = ((shares.data * each, shares.indices, shares.indptr) for each in self.in_eta(x))
        return np.hstack([sparse.csr_array(each, shares.shape) @ columns for each in cells])


class ExpectedScores:
    """At one stage. The points and their weights stay at `fitted`, while the score's x moves."""

    def __init__(
        self, units: Units, reached: Array, response: int, fitted: Array, seed: int
    ) -> None:
        self.units, self.fitted, self.size = units, fitted, len(reached)
        self.rows, self.strata = np.flatnonzero(reached), _strata(units, seed, fitted)
        self.parts = [_Completed.of(b, response, fitted) for b in _batches(units, self.strata)]

    def at(self, x: Array) -> Array:
        """(all rows, coefficients), with zeros in the rows that do not reach the stage."""
        found = np.zeros((self.size, self.units.chain.main.n_coef))
        for part in self.parts:
            found[self.rows[part.members]] = part.means(x)
        return found

    def sensitivity(self, x: Array, effect: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """For a sum (p,) that is linear in the means: its derivatives (size, p) in `fitted`, and
        its variance (p, p) from drawing the points.

        `effect(rows, changes)` gives what the sum gains when those rows' means change so.
        """
        count = self.units.chain.main.n_coef
        gradient, noise = np.zeros((len(self.fitted), count)), np.zeros((count, count))
        for part, batch in zip(self.parts, _batches(self.units, self.strata), strict=True):
            (weights, chain_scores), points = _chain_scores(batch, self.fitted), batch.points
            deviations = part.scores(x) - part.means(x).repeat(batch.sizes, axis=0)
            gains = effect(self.rows[points.unit], deviations * weights[:, None])
            gradient += chain_scores @ gains  # the derivative of a mean is a covariance
            starts = run_starts(points.unit * 2**8 + points.replicate)
            sums = np.add.reduceat(gains, starts)[points.replicate[starts] != SHARED]
            noise += sums.T @ sums * REPLICATES / (REPLICATES - 1)
        return gradient, noise
