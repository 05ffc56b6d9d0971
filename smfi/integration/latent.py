"""The integrals over a user's own log-density, whose derivatives are taken by differences."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import log_expit, ndtr

from smfi.data.ranks import content_ranks
from smfi.integration.missing.batch import Batch, Points, make_batch
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.random.monte_carlo import CELLS, MonteCarlo
from smfi.model.latent import Latent
from smfi.numerics.arrays import Array
from smfi.numerics.scales import Range

_STEP = 1e-4  # in x, for central differences


class LatentUnits(Unobserved):
    joint: Latent

    has_centred_batches = True

    def __init__(self, joint: Latent) -> None:
        self.joint, self.counts, self.rows = joint, joint.counts, joint.rows
        self.is_discrete = np.array([hasattr(each, "pmf") for each in joint.proposals])
        ends = np.array([each.support() for each in joint.proposals], float).T - joint.origins
        self.low, self.high = ends[:, :, None] + np.zeros(len(self.counts))
        self.trials = np.ones(self.low.shape)

    @property
    def integrated(self) -> Array:
        return np.ones(self.low.shape, bool)

    @cached_property
    def keys(self) -> Array:
        frame = self.joint.frame
        ranks = content_ranks([frame.iloc[:, k].astype(object) for k in range(frame.shape[1])])
        return np.argsort(np.argsort(ranks, kind="stable"))

    @property
    def point_cells(self) -> float:
        return self.joint.frame.shape[1] + 2.0 * self.joint.size + len(self.low)

    def stand_ins(self, which: Array) -> Array:
        medians = [each.median() for each in self.joint.proposals] - self.joint.origins
        return np.where(self.is_discrete, np.floor(medians), medians)[:, None] + np.zeros(
            len(which)
        )

    def spread(self, slot: int, which: Array) -> tuple[float, float]:
        low, high = self.low[slot, 0], self.high[slot, 0]
        line = Range(low, high)
        below, above = map(line.unreport, self.joint.proposals[slot].ppf([0.16, 0.84]))
        sign = -1 if math.isinf(low) and math.isfinite(high) else 1
        return sign * (below + above) / 2, (above - below) / 2

    def largest(self, slot: int) -> float | None:
        if self.high[slot, 0] < 1000:
            return None
        return float(self.joint.proposals[slot].ppf(0.999) - self.joint.origins[slot])

    def shapes(self, which: Array) -> tuple[Array, Array]:
        return np.full(len(which), not self.is_discrete.all()), np.zeros(len(which), bool)


class SoftUnits(LatentUnits):
    """A value with a lower bound is integrated on the log scale only near that bound.

    Elsewhere the scale is linear, which suits a value that the data measure with an additive error.
    """

    @cached_property
    def _knees(self) -> Array:
        """For each slot, the distance from the bound at which the scale turns; else NaN."""
        medians = np.array([each.median() for each in self.joint.proposals])
        soft = np.isfinite(self.low[:, 0]) & np.isinf(self.high[:, 0]) & ~self.is_discrete
        return np.where(soft, (medians - self.low[:, 0]) / 4, np.nan)

    @property
    def differs(self) -> bool:
        return bool(np.isfinite(self._knees).any())

    def spread(self, slot: int, which: Array) -> tuple[float, float]:
        return super().spread(slot, which) if np.isnan(self._knees[slot]) else (4.0, 4.0)

    def from_line(self, slots: Array, which: Array, t: Array) -> tuple[Array, Array | float]:
        y, stretch = super().from_line(slots, which, t)
        knee, inside = self._knees[slots], np.maximum(t, -300)
        soft = np.isfinite(knee)
        y = np.where(soft, self.low[slots, which] + knee * np.logaddexp(0, inside), y)
        return y, np.where(soft, np.log(knee) + log_expit(inside), stretch)


def _differenced(joint: Latent, frame: pd.DataFrame, y: Array, x: Array) -> Array:
    steps = _STEP * np.eye(len(x))
    changes = [
        joint.log_density(frame, y, x + h) - joint.log_density(frame, y, x - h) for h in steps
    ]
    return np.nan_to_num(np.array(changes) / (2 * _STEP), posinf=0, neginf=0)


class LatentBatch(Batch):
    units: LatentUnits

    def __init__(self, units: LatentUnits, points: Points, centre: Array) -> None:
        super().__init__(units, points)
        self.frame, self.centre = units.joint.frame.take(points.unit), centre

    def densities(self, x: Array, order: int) -> tuple[Array, Array | None]:
        joint, y = self.units.joint, self.points.y
        # A search may try parameters that make no sense, but the points' own must.
        values = joint.log_density(self.frame, y, x, strict=np.array_equal(x, self.centre))
        return values + self.points.log_weights, _differenced(
            joint, self.frame, y, x
        ) if order else None


@make_batch.register
def _(units: LatentUnits, points: Points, x: Array, pending: Array | None = None) -> Batch:
    return LatentBatch(units, points, x)


class ProposalDraws(MonteCarlo):
    """Latent values from the user's proposal."""

    def __init__(self, units: LatentUnits, draws: int, shared: bool, seed: int) -> None:
        self.order, self.joint = np.argsort(units.keys), units.joint
        super().__init__(units.counts[self.order], draws, shared, seed)

    def _terms(self, x: Array) -> Iterator[tuple[slice, slice, Array, Array]]:
        joint, n = self.joint, len(self.order)
        width = min(n, 2**10)
        size = max(1, CELLS // 4 // width)
        for start, first in (
            (a, b) for a in range(0, n, width) for b in range(0, self.draws, size)
        ):
            rows, count = (self.order[start : start + width], min(size, self.draws - first))
            shape = len(joint.proposals), count, 1 if self.shared else len(rows)
            levels = ndtr(self.normals(0 if self.shared else start, first, shape))
            latent = np.array([h.ppf(u) for h, u in zip(joint.proposals, levels, strict=True)])
            logs = sum(
                (h.logpmf if hasattr(h, "pmf") else h.logpdf)(z)
                for h, z in zip(joint.proposals, latent, strict=True)
            )
            y = np.broadcast_to(latent, (*shape[:2], len(rows))).reshape(shape[0], -1)
            y, frame = (y - joint.origins[:, None], joint.frame.take(np.tile(rows, count)))
            values = joint.log_density(frame, y, x).reshape(count, -1) - logs
            scores = _differenced(joint, frame, y, x).T.reshape(count, len(rows), -1)
            yield (slice(first, first + count), slice(start, start + width), values, scores)
