"""The engines, on a user's own log-density. Its derivatives are taken by differences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from smfi.engines.approach import Placed, approach, finish
from smfi.engines.climb import Solution, climb
from smfi.engines.gaps.batch import Batch, Points, make_batch
from smfi.engines.gaps.integral import Gaps
from smfi.engines.monte_carlo import CELLS, DRAWS, MonteCarlo
from smfi.engines.options import Options
from smfi.errors import SmfiError
from smfi.joint.latent import Latent, LatentUnits, SoftUnits
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum
from smfi.numerics.objective import Objective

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


def _row_information(objective: Gaps, x: Array) -> Array:
    """One row's complete-data and observed information, from the spread of its scores."""
    total = np.zeros((2, len(x), len(x)))
    for batch in objective.batches():
        _, weights, scores = batch.weigh(x, 1)
        means = batch.unit_sums(scores * weights)
        total[0] += (scores * weights * batch.counts) @ scores.T
        total[1] += (means * objective.units.counts[batch.members]) @ means.T
    return total / objective.joint.nobs


def _check_possible(first: Gaps, joint: Latent) -> None:
    if (lost := ~np.isfinite(first.by_unit(joint.start)[0])).any():
        raise SmfiError(
            f"The log-density is -inf in row {joint.frame.index[lost.argmax()]} at the starting "
            "values, for every latent value tried. Check that row, the starts and the proposal."
        )


def _approached(joint: Latent, options: Options) -> tuple[Latent, Placed, Optimum]:
    """Near the maximum, in coordinates that suit the parameters and the latent values there."""
    first = Gaps.first(LatentUnits(joint), joint.start, options)
    _check_possible(first, joint)
    placed, rough = approach(first, joint.start, options.maxiter)
    assert isinstance(placed, Gaps)
    better = joint.conditioned(rough.x, *_row_information(placed, rough.x))
    x, soft = rough.x if better is joint else better.start, SoftUnits(better)
    if better is joint and not soft.differs:
        return joint, placed, rough
    tried = [Gaps.first(each, x, options) for each in (LatentUnits(better), *[soft] * soft.differs)]
    first = min(tried, key=lambda each: each.accuracy(x, np.zeros((len(x), len(x)))).error)
    return better, *approach(first, x, options.maxiter)


def solve_latent(joint: Latent, options: Options) -> tuple[Latent, Solution]:
    """The maximum, and the model in the coordinates that it was found in."""
    if options.engine == "laplace" or (options.nodes or 3) < 3:
        raise SmfiError("A LatentModel has no Laplace approximation, and needs at least 3 nodes.")
    units, maxiter = LatentUnits(joint), options.maxiter
    objective: Objective
    if options.engine == "monte_carlo":
        objective = ProposalDraws(
            units, options.draws or DRAWS, options.shared_draws is not False, options.seed
        )
        optimum = climb(objective, joint.space, joint.start, None, maxiter)
        if not np.isfinite(optimum.value):
            raise SmfiError(
                "In some row every draw is impossible at the starting values. Choose a proposal "
                "that covers the likely latent values, or use method='auto'."
            )
    else:
        joint, placed, rough = _approached(joint, options)
        objective, optimum = finish(placed, rough, maxiter)
        if any(
            p.on_boundary(optimum.x) for p in joint.settled(optimum.x, optimum.information).space
        ):
            # A bound is a plateau, on to which the error of a rough rule may have led the search.
            start = joint.given_start
            again = finish(*approach(placed.sharpened(start, None), start, maxiter), maxiter)
            if again[1].converged and again[1].value > optimum.value + 0.002:
                objective, optimum = again
    if optimum.converged:
        joint = joint.settled(optimum.x, optimum.information)
    return joint, Solution(objective, optimum, np.empty((joint.size, 0)))
