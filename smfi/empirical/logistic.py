"""Logistic regression with a weak ridge, for working models that must survive separation."""

import numpy as np
from scipy.special import expit, log_expit

from smfi.numerics.arrays import Array

# The precision of a normal prior on each coefficient, for columns with a mean square of one. It
# is worth under half a row, so it only matters where the maximum would be infinite.
_RIDGE = 0.1
_MOST_STEPS = 100
_TOLERANCE = 1e-10  # the gain in log-likelihood after which one more Newton step is exact enough


def logistic_information(design: Array, counts: Array, coefficients: Array) -> Array:
    chances = expit(design @ coefficients)
    weighted = design.T * (counts * chances * (1 - chances))
    return weighted @ design + _RIDGE * np.eye(design.shape[1])


def fit_logistic(design: Array, events: Array, counts: Array, start: Array | None = None) -> Array:
    """The coefficients, by Newton's method with halved steps. `events` is boolean."""

    def penalised(at: Array) -> float:
        eta = design @ at
        return float(counts @ log_expit(np.where(events, eta, -eta)) - _RIDGE * at @ at / 2)

    coefficients = np.zeros(design.shape[1]) if start is None else start
    value = penalised(coefficients)
    for _ in range(_MOST_STEPS):
        score = (counts * (events - expit(design @ coefficients))) @ design - _RIDGE * coefficients
        step = np.linalg.solve(logistic_information(design, counts, coefficients), score)
        if score @ step < _TOLERANCE * (1 + abs(value)):
            return coefficients + step
        while (reached := penalised(coefficients + step)) < value:
            step = step / 2
        coefficients, value = coefficients + step, reached
    return coefficients


def logistic_influence(design: Array, events: Array, counts: Array, coefficients: Array) -> Array:
    """The coefficients' derivatives in each row's count, (rows, coefficients)."""
    scores = design * (events - expit(design @ coefficients))[:, None]
    return np.linalg.solve(logistic_information(design, counts, coefficients), scores.T).T


def orthonormal(columns: Array, counts: Array) -> Array:
    """Centred columns with the same span and a mean square of one, on the rows that count."""
    shares = counts / counts.sum()
    columns = columns[:, np.ptp(columns[counts > 0], axis=0) > 0]
    centred = columns - shares @ columns
    centred = centred / np.sqrt(shares @ centred**2)
    _, singular, axes = np.linalg.svd(centred * np.sqrt(shares)[:, None], full_matrices=False)
    kept = singular > 1e-7
    return centred @ (axes[kept].T / singular[kept])
