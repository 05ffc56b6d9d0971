"""Maximise the likelihood of a user's own log-density."""

import copy

import numpy as np

from smfi.errors import SmfiError
from smfi.fitting.search import Solution, find_maximum
from smfi.fitting.start import given_start
from smfi.fitting.warm_start import Placed, finish, warm_start
from smfi.integration.latent import LatentUnits, ProposalDraws, SoftUnits
from smfi.integration.missing.integral import MissingIntegral
from smfi.integration.options import Options
from smfi.model.latent import Latent
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum
from smfi.numerics.objective import Objective


def _row_information(objective: MissingIntegral, x: Array) -> Array:
    """One row's complete-data and observed information, from the spread of its scores."""
    total = np.zeros((2, len(x), len(x)))
    for batch in objective.batches():
        _, weights, scores = batch.weigh(x, 1)
        means = batch.unit_sums(scores * weights)
        total[0] += (scores * weights * batch.counts) @ scores.T
        total[1] += (means * objective.units.counts[batch.members]) @ means.T
    return total / objective.joint.nobs


def _check_possible(first: MissingIntegral, joint: Latent) -> None:
    if (lost := ~np.isfinite(first.by_unit(joint.start)[0])).any():
        raise SmfiError(
            f"The log-density is -inf in row {joint.frame.index[lost.argmax()]} at the starting "
            "values, for every latent value tried. Check that row, the starts and the proposal."
        )


def _warm_started(joint: Latent, options: Options) -> tuple[Latent, Placed, Optimum]:
    """Near the maximum, in coordinates that suit the parameters and the latent values there."""
    first = MissingIntegral.first(LatentUnits(joint), joint.start, options)
    _check_possible(first, joint)
    placed, rough = warm_start(first, joint.start, options.maxiter)
    assert isinstance(placed, MissingIntegral)
    better = joint.conditioned(rough.x, *_row_information(placed, rough.x))
    x, soft = rough.x if better is joint else better.start, SoftUnits(better)
    if better is joint and not soft.differs:
        return joint, placed, rough
    tried = [
        MissingIntegral.first(each, x, options)
        for each in (LatentUnits(better), *[soft] * soft.differs)
    ]
    first = min(tried, key=lambda each: each.accuracy(x, np.zeros((len(x), len(x)))).error)
    return better, *warm_start(first, x, options.maxiter)


def solve_latent(joint: Latent, options: Options) -> tuple[Latent, Solution]:
    """The maximum, and the model in the coordinates that it was found in."""
    if options.engine == "laplace" or (options.nodes or 3) < 3:
        raise SmfiError("A LatentModel has no Laplace approximation, and needs at least 3 nodes.")
    if options.start:
        joint = copy.copy(joint)
        joint.start = joint.given_start = given_start(joint, joint.start, options.start)
    units, maxiter = LatentUnits(joint), options.maxiter
    objective: Objective
    if options.engine == "monte_carlo":
        assert options.draws is not None
        objective = ProposalDraws(units, options.draws, bool(options.shared_draws), options.seed)
        optimum = find_maximum(objective, joint.space, joint.start, None, maxiter)
        if not np.isfinite(optimum.value):
            raise SmfiError(
                "In some row every draw is impossible at the starting values. Choose a proposal "
                "that covers the likely latent values, or use method='auto'."
            )
    else:
        joint, placed, rough = _warm_started(joint, options)
        objective, optimum = finish(placed, rough, maxiter)
        if any(
            p.on_boundary(optimum.x)
            for p in joint.snapped_to_boundary(optimum.x, optimum.information).space
        ):
            # A bound is a plateau, on to which the error of a rough rule may have led the search.
            start = joint.given_start
            again = finish(*warm_start(placed.refined(start, None), start, maxiter), maxiter)
            if again[1].converged and again[1].value > optimum.value + 0.002:
                objective, optimum = again
    if optimum.converged:
        joint = joint.snapped_to_boundary(optimum.x, optimum.information)
    return joint, Solution(objective, optimum, np.empty((joint.size, 0)))
