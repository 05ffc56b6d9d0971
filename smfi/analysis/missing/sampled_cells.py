"""Imputations and their errors from weighted points, for any model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from smfi.analysis.groups import group_effects, place_in_groups
from smfi.analysis.missing.cells import WORK, Cells, Errors, parameter_draws
from smfi.analysis.missing.parameter_draws import error_factor
from smfi.fitting.likelihood import Likelihood
from smfi.integration.completed import Completed
from smfi.integration.missing.batch import Points
from smfi.integration.missing.cases import Search
from smfi.integration.missing.completion import enough_draws
from smfi.integration.missing.proposal import find_modes
from smfi.integration.missing.stratum import sort_units
from smfi.integration.missing.units import Units
from smfi.integration.posterior import RowUnits
from smfi.numerics.arrays import Array, run_starts, summing

_FEWEST = 32  # draws for one cell
# Rows, and observed values of each variable, from which imputations are close to linear in the
# parameters over their error.
_MANY_ROWS, _MANY_OBSERVED = 500, 100


def _best_values(unit: Array, y: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """For each unit, the most probable of its discrete values, and that probability."""
    pairs, inverse = np.unique(np.array([unit, y]), axis=1, return_inverse=True)
    totals = np.bincount(inverse.ravel(), weights)
    order = np.argsort(totals, kind="stable")
    best = np.full((2, count), np.nan)
    best[:, pairs[0, order].astype(int)] = pairs[1, order], totals[order]
    return best[0], best[1]


def _quantiles(
    unit: Array, values: Array, weights: Array, levels: Sequence[float], smooth: bool
) -> Array:
    """For each level, and each unit that occurs, in order."""
    order = np.lexsort((values, unit))
    unit, values = unit[order], values[order]
    distinct = np.flatnonzero(np.r_[True, (np.diff(unit) != 0) | (np.diff(values) != 0)])
    starts, values = run_starts(unit[distinct]), values[distinct]
    weights, sizes = np.add.reduceat(weights[order], distinct), np.diff(starts, append=len(values))
    weights = weights / np.add.reduceat(weights, starts).repeat(sizes)
    ends, wanted = np.cumsum(weights), np.add.outer(levels, np.arange(len(starts)))
    if not smooth:
        return values[np.clip(np.searchsorted(ends, wanted), starts, starts + sizes - 1)]
    middles = ends - weights / 2
    return np.interp(np.clip(wanted, middles[starts], middles[starts + sizes - 1]), middles, values)


class SampledCells(Cells):
    def __init__(
        self, likelihood: Likelihood, units: RowUnits, draws: int | None, seed: int
    ) -> None:
        budget = 2e5 if likelihood.joint.groups else 1e6
        self.likelihood, self.seed = likelihood, seed
        self.given = units
        self.draws = max(draws or enough_draws(units, budget, 4096, 128), _FEWEST)
        self.found = likelihood.posterior.completed(units, self.draws, seed)
        assert isinstance(self.found.units, RowUnits)
        self.units, self.weights = self.found.units, self.found.weights(likelihood.x)
        self.filled, self.is_row = self.found.filled, self.found.is_row
        self.y, self.chances = self._modes(self.found)

    def _modes(self, found: Completed) -> tuple[Array, Array]:
        """Each row's missing values at their joint mode, but a label at its most probable level."""
        units, x, points = self.units, self.likelihood.x, found.points
        y, chances = (units.stand_ins(np.arange(len(units))), np.full(found.filled.shape, np.nan))
        for j in np.flatnonzero(found.filled.any(axis=1)).tolist():
            if units.is_discrete[j]:
                y[j], chances[j] = _best_values(points.unit, points.y[j], self.weights, len(units))
            else:
                y[j] = np.bincount(points.unit, self.weights * points.y[j], len(units))
        if isinstance(units, Units) and units.chain.is_by_subject:
            return y, chances  # a row has no density of its own, so the means stand for the modes
        if units.joint.groups:  # effects and group-level values stay fixed
            assert isinstance(units, Units)
            units, group_level = units.take(np.arange(len(units))), units.chain.ties_rows[:, None]
            units.y, units.missing = np.where(group_level, y, units.y), units.missing & ~group_level
            fitted = self.likelihood.fitted
            place_in_groups(units, fitted, group_effects(fitted, units.table))
        for shape, members in sort_units(units, np.flatnonzero(units.integrated.any(axis=0))):
            cases = Search(units, x, shape.curved, 1024, 1, self.seed).cases(members, fitted=True)
            order = np.lexsort((-cases.evidence, cases.unit))
            best = find_modes(units, cases.take(order[run_starts(cases.unit[order])]), x)
            for j in (j for j in range(len(y)) if not self.is_labelled(j)):
                y[j, members] = np.where(units.integrated[j, members], best.y[j], y[j, members])
        return y, chances

    def _placed_anew(self, x: Array, marked: Array, seed: int) -> tuple[Points, Array]:
        """New completions of the marked units under these parameters, and their weights."""
        units, which = self.given, np.arange(len(marked))
        if isinstance(units, Units) and not units.chain.groups:
            units, which = units.take(which[marked]), which[marked]
        found = self.likelihood.posterior.completed(units, max(self.draws // 32, _FEWEST), seed, x)
        points = replace(found.points, unit=which[found.points.unit])
        return points.take(marked[points.unit]), found.weights(x)[marked[points.unit]]

    def _numbers(self, j: int, points: Points) -> Array:
        return self.column(j, points.y[j], points.unit)[1].astype(float)

    def _is_well_informed(self, slots: list[int]) -> bool:
        steps = [self.units.steps[j] for j in slots] if isinstance(self.units, Units) else []
        observed = (step.regression.data.counts.sum() for step in steps if step.level is None)
        is_large = self.units.joint.nobs >= _MANY_ROWS
        return bool(is_large and min(observed, default=np.inf) >= _MANY_OBSERVED)

    def _predictive(self, slots: list[int]) -> tuple[Points, Array, dict[int, Array]]:
        """The predictive distribution, with the parameters' error, as weighted points.

        Also each slot's prediction variance: that at the estimate, plus how far its mean moves.
        """
        found, unit, count = self.found, self.found.points.unit, len(self.units)
        values = {j: self._numbers(j, found.points) for j in slots}
        means = {j: np.bincount(unit, self.weights * values[j], count) for j in slots}
        deviations = {j: values[j] - means[j][unit] for j in slots}
        variances: dict[int, Array] = {
            j: np.bincount(unit, self.weights * deviations[j] ** 2, count) for j in slots
        }
        if not slots:
            return found.points, self.weights, variances
        if found.work * len(self.likelihood.x) > WORK and self._is_well_informed(slots):
            return self._linearised(deviations, variances)
        return self._over_draws(values, means, variances)

    def _linearised(
        self, deviations: dict[int, Array], variances: dict[int, Array]
    ) -> tuple[Points, Array, dict[int, Array]]:
        """By the delta method. A cell's points are spread about their mean to the new variance."""
        found, units, count = self.found, self.units, len(self.units)
        unit, y, covariance = found.points.unit, found.points.y.copy(), self.likelihood.covariance
        cells = {j: np.flatnonzero(found.filled[j]) for j in deviations}
        parts = [summing(unit, count, deviations[j])[own] for j, own in cells.items()]
        gradients = found.covariances(self.likelihood.x, sparse.vstack(parts, format="csc"))
        errors = ((gradients @ error_factor(covariance.matrix)[0]) ** 2).sum(axis=1)
        for j, own in cells.items():
            added, errors = np.bincount(own, errors[: len(own)], count), errors[len(own) :]
            growth = np.sqrt(1 + added / np.maximum(variances[j], 1e-300)) - 1
            moves = growth[unit] * (y[j] - np.bincount(unit, self.weights * y[j], count)[unit])
            trials = units.trials[j, unit]
            moves = np.round(moves * trials) / trials if units.is_discrete[j] else moves
            y[j] = np.clip(y[j] + moves, units.low[j, unit], units.high[j, unit] / trials)
            variances[j] += added
        return replace(found.points, y=y), self.weights, variances

    def _over_draws(
        self, values: dict[int, Array], means: dict[int, Array], variances: dict[int, Array]
    ) -> tuple[Points, Array, dict[int, Array]]:
        """By reweighting for draws of the parameters, which also gives heavier tails."""
        found, unit, count, slots = self.found, self.found.points.unit, len(self.units), [*values]
        draws = parameter_draws(self.likelihood, found.work, self.seed)
        wanted = found.filled[slots].any(axis=0) & found.is_row
        parts, masses = [found.points], [np.zeros(len(unit))]
        for k, x in enumerate(draws, 1):
            weights = found.weights(x)
            weights = np.where(np.isfinite(weights), weights, self.weights)
            moved: dict[int, Array] = dict.fromkeys(slots, np.zeros(count))
            # New weights cannot carry a distribution far past its points, as extrapolation needs.
            losses = np.bincount(unit, weights**2 / np.maximum(self.weights, 1e-300), count)
            if (far := wanted & (losses > 2)).any():
                points, own = self._placed_anew(x, far, self.seed + k)
                far &= np.isfinite(np.bincount(points.unit, own, count))
                points, own = points.take(far[points.unit]), own[far[points.unit]]
                parts, masses, weights = [*parts, points], [*masses, own], weights * ~far[unit]
                moved = {
                    j: np.bincount(points.unit, own * self._numbers(j, points), count)
                    for j in slots
                }
            masses[0] += weights
            for j in slots:
                mean = moved[j] + np.bincount(unit, weights * values[j], count)
                variances[j] += (mean - means[j]) ** 2 / len(draws)
        return Points.joined(parts), np.concatenate(masses), variances

    def errors(self, alpha: float) -> dict[int, Errors]:
        own = self.found.points
        slots = [j for j in self.slots if self.column(j, own.y[j], own.unit)[1].dtype.kind in "fiu"]
        points, mixture, variances = self._predictive(slots)
        found, levels = {}, (alpha / 2, 1 - alpha / 2)
        for j in slots:
            cells = self.members(j)
            at = np.isin(points.unit, cells)
            sample = points.unit[at], self._numbers(j, points)[at], mixture[at]
            ends = _quantiles(*sample, levels, smooth=not self.units.is_discrete[j])
            found[j] = Errors(np.sqrt(variances[j][cells]), *ends)
        return found
