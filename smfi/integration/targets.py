"""The accuracy that every integral aims for (see docs/methods.md)."""

import math
from collections.abc import Sequence

import numpy as np

from smfi.model.parameters import Space
from smfi.numerics.arrays import Array

STEADY = 0.002  # how far more nodes may move the estimates, in standard errors
SHARE_OF_SE = 0.02  # the most Monte Carlo error in an estimate, in standard errors
OTHERS_SHARE_OF_SE = 0.1  # the same, in a covariate's or an auxiliary's regression
REPLICATES = 8  # independent sets of draws, whose spread shows the Monte Carlo error
# A standard deviation on the internal scale, such as that of log odds, at which the integrand is a
# step that no rule resolves. A search that goes on from there follows the rule's error.
_RUNAWAY = 50.0


def runaway_variances(space: Space, x: Array) -> list[str]:
    """The standard deviations that are on their way to infinity."""
    return [p.name for p in space if p.kind == "sd" and p.working(x)[0] > _RUNAWAY * p.unit]


def work_budget(rows: int, cells: float) -> float:
    """The most numbers that one evaluation computes unasked, if a point takes so many cells."""
    return max(2e8, 300.0 * rows * cells)


def node_bound(blocks: float) -> float:
    """On the quadrature error of the log-likelihood."""
    return 0.001 * max(1, blocks / 1000)


def draw_bound(blocks: float, dimension: int, has_missing_in_groups: bool = False) -> float:
    """On its Monte Carlo error."""
    is_large = dimension > 100 or has_missing_in_groups
    return (0.1 if is_large else 0.02) * math.sqrt(max(1, blocks / 1000))


def sampling_excess(
    noises: Sequence[tuple[float, Array]],
    bound: float,
    space: Space,
    x: Array,
    covariance: Array | None,
) -> tuple[float, Array]:
    """The largest ratio of a Monte Carlo error to its bound, and each source's part of its square.

    A source gives the variances of the log-likelihood and of its gradient. Without a covariance x
    is no estimate, and only the first matters.
    """
    parts = np.array([[value] for value, _ in noises])
    if covariance is None:  # an error of 0.04 moves a 95% end by 2% of a standard error
        parts /= max(bound, 2 * SHARE_OF_SE) ** 2
    else:
        rows = np.nan_to_num([each.working(x)[1] for each in space])
        cross_covariance = rows @ covariance
        main = set(space.printed or (each.name for each in space))
        shares = np.where([each.name in main for each in space], SHARE_OF_SE, OTHERS_SHARE_OF_SE)
        allowed = shares**2 * np.maximum((cross_covariance * rows).sum(axis=1), 1e-300)
        ratios = [
            ((cross_covariance @ variance) * cross_covariance).sum(axis=1) / allowed
            for _, variance in noises
        ]
        bound -= min(bound / 2, sum(np.sum(covariance * variance) for _, variance in noises))
        parts = np.hstack([parts / bound**2, ratios])
    parts = np.nan_to_num(parts, nan=1e6)
    worst = parts[:, parts.sum(axis=0).argmax()]
    return math.sqrt(worst.sum()), worst
