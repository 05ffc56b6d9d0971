"""The odds that a value is missing, by a logistic regression on what else is known."""

import numpy as np
from scipy.special import expit, logit

from smfi.numerics.arrays import Array

_PENALTY = 4.0  # a normal prior with a standard deviation of a half on each standardised slope
_STEPS, _SETTLED = 20, 1e-3


def missing_odds(columns: Array, missing: Array) -> Array:
    """From columns (rows, k), and the share of each row's values that are missing.

    Any weights leave the check valid, so these are shrunk and trimmed to keep its variance low.
    """
    if not 0 < (share := float(missing.mean())) < 1:
        return np.zeros(len(missing))
    sds = columns.std(axis=0)
    varies = sds > 1e-9 * np.abs(columns).max(axis=0)
    design = np.c_[np.ones(len(missing)), (columns - columns.mean(axis=0))[:, varies] / sds[varies]]
    penalty = np.r_[0, np.full(varies.sum(), _PENALTY)]
    slopes = np.r_[logit(share), np.zeros(varies.sum())]
    for _ in range(_STEPS):
        chances = expit(design @ slopes)
        information = (design.T * (chances * (1 - chances))) @ design + np.diag(penalty)
        gradient = (missing - chances) @ design - penalty * slopes
        slopes += (step := np.linalg.solve(information, gradient)) / max(1, np.abs(step).max() / 2)
        if step @ gradient < _SETTLED * len(missing) ** 0.5:
            break
    most = share / (1 - share) * max(np.sqrt(len(missing)) / 3, 2)
    return np.asarray(np.exp(np.minimum(design @ slopes, np.log(most))))
