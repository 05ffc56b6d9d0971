"""The engines, on a user's own log-density. Its derivatives are taken by differences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from smfi.engines.approach import approach, finish
from smfi.engines.climb import Solution, climb
from smfi.engines.gaps.batch import Batch, Points, make_batch
from smfi.engines.gaps.integral import Gaps
from smfi.engines.monte_carlo import CELLS, DRAWS, MonteCarlo
from smfi.engines.options import Options
from smfi.errors import SmfiError
from smfi.joint.latent import Latent, LatentUnits
from smfi.numerics.arrays import Array

_STEP = 1e-4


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
            slopes = _differenced(joint, frame, y, x).T.reshape(count, len(rows), -1)
            yield (slice(first, first + count), slice(start, start + width), values, slopes)


def solve_latent(joint: Latent, options: Options) -> Solution:
    if options.engine == "laplace" or (options.nodes or 3) < 3:
        raise SmfiError("A LatentModel has no Laplace approximation, and needs at least 3 nodes.")
    units, none, maxiter = (LatentUnits(joint), np.empty((joint.size, 0)), options.maxiter)
    if options.engine == "monte_carlo":
        drawn = ProposalDraws(
            units, options.draws or DRAWS, options.shared_draws is not False, options.seed
        )
        return Solution(drawn, climb(drawn, joint.space, joint.start, None, maxiter), none)
    first, rough = approach(Gaps.first(units, joint.start, options), joint.start, maxiter)
    return Solution(*finish(first, rough, maxiter), none)
