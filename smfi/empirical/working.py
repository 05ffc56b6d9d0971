"""Working regressions, about which a donor gives its residual in place of its value.

A donor only resembles the row that it fills, which pulls slopes towards zero. So its value is moved
by what the difference between the two predicts, as in a bias-corrected matching estimator. A donor
that agrees with its row is not moved, so the regression need not be right.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import boxcox, expit, inv_boxcox

from smfi.data.table import Table
from smfi.empirical.kernel import threshold_targets
from smfi.empirical.logistic import fit_logistic, logistic_influence, logistic_information
from smfi.empirical.quadratic import Quadratic
from smfi.empirical.rows import EmpiricalSample, Pattern
from smfi.numerics.arrays import Array

Accepts = Callable[[Table], bool]  # whether the equations can be computed on these points

_FEW_VALUES = 12  # with no more, each value of a variable is a level of its own
_PILE = 0.05  # the share of donors at an end of the range that marks it as a floor or a ceiling
_BIN_ENDS = np.r_[0.025, 0.05, np.arange(1, 10) / 10, 0.95, 0.975, 0.99]
_POWERS = (1.0, 0.5, 0.0)  # a positive variable is regressed as it is, by its root or by its log
# Each step down that ladder must gain this much log-likelihood per donor. A power that fits the
# bulk only a little better exaggerates the upper tail, where a regression is most sensitive.
_MARGIN = 0.1


def _transformed(values: Array, power: float) -> Array:
    return values if power == 1 else boxcox(values, power)


class Working(ABC):
    """The regression of one variable on a pattern's observed ones, fitted to the donors.

    It has one linear predictor for each of its `stages`.
    """

    name: str
    stages: int
    is_whole: bool  # it has every term of the quadratic
    is_random: bool  # a moved value depends on a uniform draw
    step: float  # of a linear predictor, for differences that span the jumps of a discrete value
    coefficients: Array
    influence: Array  # (donors, coefficients): their derivatives in each donor's count
    leverages: Array  # (donors,)
    targets: Array  # (donors, any): the residuals' distribution function, for cross-validation

    @abstractmethod
    def design(self, stage: int) -> Array:
        """(all rows, coefficients)"""

    @abstractmethod
    def fit(self, counts: Array) -> Array:
        """The coefficients when each donor counts so often."""

    @abstractmethod
    def moved(self, donors: Array, own: Array, wanted: Array, uniforms: Array) -> Array:
        """The donors' values, taken from their `own` predictors (points, stages) to others."""

    def predictors(self, coefficients: Array) -> Array:
        """(samples, all rows, stages), from coefficients (samples, any)."""
        return np.stack([coefficients @ self.design(k).T for k in range(self.stages)], axis=2)


class Linear(Working):
    """Least squares for a variable or a power of it. It gives numbers within `limits`."""

    stages = 1

    def __init__(
        self, rows: EmpiricalSample, name: str, quadratic: Quadratic, terms: list[int], power: float
    ) -> None:
        self.name, self.power, self.donors = name, power, rows.donors
        self.is_whole = quadratic.is_whole(terms)
        values = rows.numbers[name]
        observed = values[~np.isnan(values)]
        self.is_random = bool((observed == np.round(observed)).all())
        self.limits = [float(observed.min()), float(observed.max())]
        self.scores = _transformed(values, power)
        self._design = np.column_stack([np.ones(rows.n), quadratic.basis(terms)])
        design, scores = self._design[rows.donors], self.scores[rows.donors]
        self.coefficients = self.fit(np.ones(len(design)))
        residuals = scores - design @ self.coefficients
        self.influence = design * residuals[:, None] / len(design)
        self.leverages = (design**2).sum(axis=1) / len(design)
        self.targets = threshold_targets(residuals)
        spread = max(float(residuals.std()), 1e-6 * float(scores.std()))
        self.step = max(spread / 4, self.is_random * observed.mean() ** (power - 1) / 2)
        self.criterion = len(design) * math.log(spread) + len(terms)  # half its AIC
        if power != 1:
            self.criterion += (1 - power) * (np.log(values[rows.donors]) + 2 * _MARGIN).sum()

    def outer_limits(self) -> list[float]:
        """How far imputations may pass the observed range. They keep its sign, and (0, 1)."""
        least, most = self.limits
        low, high = 2 * least - most, 2 * most - least
        if least >= 0:
            low = max(low, least / 2)
            high = min(high, (1 + most) / 2) if most <= 1 else high
        if most <= 0:
            high = min(high, most / 2)
        return [math.ceil(low), math.floor(high)] if self.is_random else [low, high]

    def design(self, stage: int) -> Array:
        return self._design

    def fit(self, counts: Array) -> Array:
        design, scores = self._design[self.donors], self.scores[self.donors]
        weighted, centre = design.T * counts, scores.mean()
        ridge = 1e-9 * np.eye(design.shape[1])  # for a term that a resample leaves without rows
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ (scores - centre))
        coefficients[0] += centre
        return coefficients

    def moved(self, donors: Array, own: Array, wanted: Array, uniforms: Array) -> Array:
        values = self.scores[donors] + (wanted - own)[:, 0]
        values = values if self.power == 1 else np.nan_to_num(inv_boxcox(values, self.power))
        if self.is_random:  # rounding up or down at random keeps the mean
            values = np.floor(values + uniforms)
        return np.clip(values, self.limits[0], self.limits[1])


class Sequential(Working):
    """Continuation-ratio logits for levels, or bins of values. It gives rows that hold the values.

    A donor's residual is its place in its own fitted distribution, drawn at random within ties. The
    row gets the value at that place in its distribution. Ordered levels share their slopes.
    """

    is_random, step = True, 0.5

    def __init__(
        self, rows: EmpiricalSample, name: str, bins: Array, basis: Array, ordered: bool
    ) -> None:
        self.name, self.basis, self.ordered = name, basis, ordered
        self.stages, values = int(bins.max()), rows.numbers[name]
        self._sorted = rows.donors[np.argsort(values[rows.donors], kind="stable")]
        self._edges = np.r_[0, np.cumsum(np.bincount(bins))]  # of the bins, among sorted donors
        ranked = values[self._sorted]
        self._ties = ranked.searchsorted(values), ranked.searchsorted(values, "right")
        at_risk = [np.flatnonzero(bins >= k) for k in range(self.stages)]
        self._owners = np.concatenate(at_risk)
        self._events = np.concatenate([bins[own] == k for k, own in enumerate(at_risk)])
        self._stacked = np.vstack(
            [self.design(k)[rows.donors[at_risk[k]]] for k in range(self.stages)]
        )
        ones = np.ones(len(self._owners))
        self.coefficients = fit_logistic(self._stacked, self._events, ones)
        self.influence = np.zeros((len(bins), len(self.coefficients)))
        by_stage = logistic_influence(self._stacked, self._events, ones, self.coefficients)
        np.add.at(self.influence, self._owners, by_stage)
        inverse = np.linalg.inv(logistic_information(self._stacked, ones, self.coefficients))
        chances = expit(self._stacked @ self.coefficients)
        hats = ((self._stacked @ inverse) * self._stacked).sum(axis=1) * chances * (1 - chances)
        self.leverages = np.bincount(self._owners, hats) / np.bincount(self._owners)
        fitted = self._distribution(self.predictors(self.coefficients[None])[0, rows.donors])
        below = bins[:, None] <= np.arange(self.stages)
        self.targets = (below - fitted[:, 1:-1]) / np.sqrt(self.stages)

    def design(self, stage: int) -> Array:
        axis, ones = np.eye(self.stages)[stage], np.ones((len(self.basis), 1))
        if self.ordered:
            return np.hstack([ones * axis, self.basis])
        return np.kron(axis, np.hstack([ones, self.basis]))

    def fit(self, counts: Array) -> Array:
        return fit_logistic(self._stacked, self._events, counts[self._owners], self.coefficients)

    @staticmethod
    def _distribution(predictors: Array) -> Array:
        """The chance below each edge of the bins, (points, stages + 2)."""
        beyond = np.cumprod(expit(-np.clip(predictors, -25, 25)), axis=1)
        return np.column_stack([np.zeros(len(beyond)), 1 - beyond, np.ones(len(beyond))])

    def moved(self, donors: Array, own: Array, wanted: Array, uniforms: Array) -> Array:
        each, edges, sizes = np.arange(len(donors)), self._edges, np.diff(self._edges)
        first, last = self._ties[0][donors], self._ties[1][donors]
        bins = edges.searchsorted(first, "right") - 1
        within = (first + uniforms * (last - first) - edges[bins]) / sizes[bins]
        chances = self._distribution(own)
        places = (1 - within) * chances[each, bins] + within * chances[each, bins + 1]
        chances = self._distribution(wanted)
        bins = (chances[:, 1:-1] < places[:, None]).sum(axis=1)
        low, high = chances[each, bins], chances[each, bins + 1]
        ranks = ((places - low) / np.maximum(high - low, 1e-300) * sizes[bins]).astype(int)
        return self._sorted[edges[bins] + np.clip(ranks, 0, sizes[bins] - 1)]


def _sequential(rows: EmpiricalSample, name: str, quadratic: Quadratic) -> Sequential | None:
    _, bins, sizes = np.unique(
        rows.numbers[name][rows.donors], return_inverse=True, return_counts=True
    )
    dtype = rows.table.column(name).dtype
    ordered = name not in rows.discrete or len(sizes) == 2 or getattr(dtype, "ordered", False)
    if ordered and len(sizes) > _FEW_VALUES:
        middles = (np.cumsum(sizes) - sizes / 2) / len(bins)
        bins = np.unique(_BIN_ENDS.searchsorted(middles), return_inverse=True)[1][bins]
    targets = 1.0 * (bins[:, None] if ordered else bins[:, None] == np.arange(len(sizes)))
    # Donors with the commonest value tell little, as the non-events of a logistic regression do.
    terms = quadratic.terms(targets, len(bins) - sizes.max(), 1 if ordered else len(sizes) - 1)
    if terms is None:
        return None
    working = Sequential(rows, name, bins, quadratic.basis(terms), ordered)
    working.is_whole = quadratic.is_whole(terms)
    return working


def _linear(rows: EmpiricalSample, name: str, quadratic: Quadratic) -> Linear | None:
    values, found = rows.numbers[name][rows.donors, None], []
    for power in _POWERS if np.nanmin(rows.numbers[name]) > 0 else (1.0,):
        terms = quadratic.terms(_transformed(values, power), len(values))
        if terms is not None:
            found.append(Linear(rows, name, quadratic, terms, power))
    return min(found, key=lambda each: each.criterion, default=None)


def working_regressions(rows: EmpiricalSample, pattern: Pattern, accepts: Accepts) -> list[Working]:
    """One for each of the pattern's missing variables that can be moved, and needs to be."""
    if not pattern.smoothed:
        return []
    quadratic, found = Quadratic(rows, pattern), list[Working]()
    strata, firsts = np.unique(pattern.strata[rows.donors], return_index=True)
    donors = rows.donors[firsts[strata.searchsorted(pattern.strata[pattern.receivers])]]
    trial = rows.completed(pattern.receivers, donors)

    def allows(name: str, value: float) -> bool:
        return accepts(trial.assign({name: np.full(len(trial), float(value))}))

    def allows_row(name: str, row: int) -> bool:
        column = rows.table.column(name).take(np.full(len(trial), row))
        return accepts(trial.assign({name: column.reset_index(drop=True)}))

    for name in pattern.absent:
        values = rows.numbers[name][rows.donors]
        _, firsts, sizes = np.unique(values, return_index=True, return_counts=True)
        tried = firsts if len(firsts) <= _FEW_VALUES else firsts[[0, -1]]
        # Where a term such as log(x - z) ties a value to its row, only the donor's own is safe.
        if len(sizes) < 2 or not all(allows_row(name, row) for row in rows.donors[tried]):
            continue
        is_piled = sizes[[0, -1]].max() >= max(3, _PILE * len(values))
        has_levels = len(sizes) <= min(_FEW_VALUES, len(values) / 2)
        if name in rows.discrete or is_piled or has_levels:
            found += filter(None, [_sequential(rows, name, quadratic)])
        elif linear := _linear(rows, name, quadratic):
            ends = zip(linear.outer_limits(), (values.min(), values.max()), strict=True)
            linear.limits = [outer if allows(name, outer) else inner for outer, inner in ends]
            found.append(linear)
    return found
