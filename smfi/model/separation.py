"""Directions in which coefficients can run to infinity while the likelihood keeps rising."""

import numpy as np

from smfi.families.base import Phi, UnivariateFamily
from smfi.families.observations import Observations
from smfi.numerics.arrays import Array
from smfi.numerics.basis import null_space


def separated_directions(
    family: UnivariateFamily, data: Observations, columns: Array, eta: Array, phi: Phi, unit: float
) -> Array:
    """An orthonormal basis (coefficients, count) of those directions, given a finished fit's eta.

    The fit shows which rows are predicted all but perfectly. A linear programme then finds those
    that can be driven to certainty without moving any other row (Albert and Anderson, 1984).
    """
    edge = family.edge(data)
    score = unit * family.kernel(data, eta, phi, 1).eta[1]
    suspect = (edge != 0) & (np.abs(score) < 1e-6 * data.mass)
    free = null_space(columns[~suspect]) if suspect.any() else np.empty((columns.shape[1], 0))
    if not free.shape[1]:
        return free
    from scipy.optimize import linprog

    margins = edge[suspect, None] * (columns[suspect] @ free)
    margins[np.abs(margins) < 1e-9] = 0
    driven = np.zeros(len(margins), bool)
    while not driven.all():
        found = linprog(-margins[~driven].sum(0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
        gained = ~driven & (margins @ found.x > 1e-7) if found.success else ~driven
        if not gained.any():
            break
        driven |= gained
    return free @ null_space(margins[~driven])
