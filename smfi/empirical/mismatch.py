"""The bias that comes from donors being only like the rows that they fill.

A kernel draws more donors from the crowded side of a row, which pulls slopes towards zero. The
theory lets that vanish, but with several continuous variables it can exceed the standard error.
To size it, each imputed value is moved by what the difference between its row and its donor
predicts, much as a regression corrects a matching estimator. The move is made in normal scores,
so it suits skewed and discrete variables and always lands on an observed value.
"""

import numpy as np
from scipy import special

from smfi.data.table import Table
from smfi.empirical.completion import Completion
from smfi.numerics.arrays import Array

_SWEEPS = 25


def _spans(values: Array) -> Array:
    """(2, rows): the shares of the observed values that are below each, and at most as large."""
    observed = np.sort(values[~np.isnan(values)])
    return np.array([observed.searchsorted(values), observed.searchsorted(values, "right")]) / len(
        observed
    )


def _within(values: Array, strata: Array) -> Array:
    """Values less their stratum's mean."""
    return values - np.bincount(strata, values)[strata] / np.bincount(strata)[strata]


def _between(ends: Array, means: Array, sd: float, rng: np.random.Generator) -> Array:
    """Normal draws, each held between its two ends."""
    low, high = special.ndtr((ends - means) / sd)
    shares = np.clip(low + (high - low) * rng.random(len(means)), 1e-15, 1 - 1e-15)
    return np.clip(means + sd * special.ndtri(shares), *ends)


def _moved(
    values: Array,
    observed: Array,
    strata: Array,
    places: Array,
    moves: Array,
    rng: np.random.Generator,
) -> Array:
    """The donors whose values those at `places` would have, with `moves` added to `observed`."""
    ends, means, sd = special.ndtri(_spans(values)), np.zeros(len(values)), 1.0
    centred = np.column_stack([_within(column, strata) for column in observed.T])
    solver = np.linalg.pinv(centred)
    # Tied values only bound their scores, which are drawn in turn with the regression's fit.
    for _ in range(_SWEEPS if len(np.unique(values)) < len(values) else 1):
        scores = _between(ends, means, sd, rng)
        slopes = solver @ scores
        residuals = _within(scores, strata) - centred @ slopes
        means, sd = scores - residuals, max(float(residuals.std()), 1e-3)
    scores = _between(ends[:, places], means[places], sd, rng) + moves @ slopes
    ranks = np.minimum(special.ndtr(scores) * len(values), len(values) - 1).astype(int)
    return np.argsort(values, kind="stable")[ranks]


def matched_points(imputation: Completion) -> Table:
    """The points as they might be if each donor had agreed exactly with its row."""
    rows, rng = imputation.rows, np.random.default_rng(0)
    sources = {name: imputation.donors.copy() for name in rows.needed}
    smoothed = {name for pattern in rows.patterns for name in pattern.smoothed}
    scores = {name: special.ndtri(_spans(rows.numbers[name]).mean(axis=0)) for name in smoothed}
    points, changed = imputation.stack.points, {name: np.zeros(0, int) for name in rows.needed}
    for pattern, names in zip(rows.patterns, imputation.uncorrected(), strict=True):
        if not names:
            continue
        own = np.flatnonzero(np.isin(imputation.receivers, pattern.receivers))
        receivers, donors = imputation.receivers[own], imputation.donors[own]
        observed = np.column_stack([scores[name] for name in pattern.smoothed])
        among = observed[rows.donors], pattern.strata[rows.donors]
        places, moves = np.searchsorted(rows.donors, donors), observed[receivers] - observed[donors]
        for name in names:
            found = _moved(rows.numbers[name][rows.donors], *among, places, moves, rng)
            sources[name][own] = rows.donors[found]
            changed[name] = np.r_[changed[name], own]
    matched = rows.completed(imputation.receivers, sources)
    for name, own in changed.items():
        marked = np.isin(np.arange(len(points)), own)
        points = points.assign({name: points.column(name).mask(marked, matched.column(name))})
    return points
