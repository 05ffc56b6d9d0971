"""Nodes for a row's gaps that serve at every likely value of its random effects.

A gap's distribution moves with the effects, and its nodes do not. If it moves by r of its own
standard deviations, the nodes must span the whole range and still resolve one of them. A rule that
is sqrt(r) times as wide, with r times the nodes, does both.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from smfi.integration.missing.proposal import Cases, gradients_at_centres
from smfi.integration.missing.units import Units
from smfi.numerics.arrays import Array, run_starts

_GROWTH = 1.35  # of the nodes, in one step up their ladder
_FARTHEST = 50.0


def widened(
    units: Units, cases: Cases, x: Array, moved: list[list[Array]]
) -> Iterator[tuple[Cases, int]]:
    """The cases in classes, each with the steps up the ladder of nodes that it needs.

    `moved` holds the units' effects, one standard deviation away along each of their axes.
    """
    other, centre = copy.copy(units), gradients_at_centres(units, cases, x)
    covariance = np.eye(len(cases.slots)) + np.zeros((len(centre), 1, 1))
    for other.effects in moved:
        shift = np.nan_to_num(gradients_at_centres(other, cases, x) - centre)
        shift = np.clip(shift, -_FARTHEST, _FARTHEST)
        covariance += shift[:, :, None] * shift[:, None]
    variances, axes = np.linalg.eigh(covariance)
    change = np.linalg.cholesky((axes * np.sqrt(variances)[:, None]) @ axes.transpose(0, 2, 1))
    cases = replace(cases, cholesky=np.einsum("abc,cbd->adc", cases.cholesky, change))
    starts = run_starts(cases.unit)
    ratios = np.sqrt(np.maximum.reduceat(variances[:, -1], starts))
    steps = (np.log(ratios) / np.log(_GROWTH) + 0.4).astype(int)
    steps = steps.repeat(np.diff(starts, append=len(centre)))
    for each in np.unique(steps):
        yield cases.take(steps == each), int(each)
