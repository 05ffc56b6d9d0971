"""Maximise the likelihood of a chain of regressions."""

from dataclasses import replace
from typing import cast

import numpy as np

from smfi.engines.climb import Solution, climb, sharpen
from smfi.engines.clusters.integral import Clusters
from smfi.engines.clusters.linear import LinearEffects, LinearMixed, is_linear_mixed
from smfi.engines.clusters.modes import ChainEffects, JointEffects
from smfi.engines.gaps.following import Following
from smfi.engines.gaps.integral import NEAR, Gaps, distance_from
from smfi.engines.gaps.louis import RowGaps
from smfi.engines.options import Options
from smfi.engines.patterns import Patterns, is_linear_gaussian
from smfi.engines.start import chain_start
from smfi.errors import Note, SmfiError, listing
from smfi.joint.chain import Chain
from smfi.joint.clusters import Blocks
from smfi.joint.units import Units
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum, maximize
from smfi.numerics.objective import Objective
from smfi.numerics.surface import Surface

Placed = Gaps | Clusters
_STARTS = (-2.5, -1.0, 1.0, 2.5)  # of a selection coefficient, for a standard deviation of y


def separated_in(chain: Chain, information: Array) -> Array:
    """Directions in which a regression has run to certainty about some of its rows."""
    found = [np.empty((chain.size, 0))]
    for step in chain.steps:
        if (
            step.regression.family.edge(step.regression.data).any()
            or step.regression.family.is_discrete
        ):
            own = np.eye(chain.size)[:, step.first : step.first + step.regression.n_coef]
            curvature, axes = np.linalg.eigh(own.T @ information @ own)
            found.append(own @ axes[:, np.abs(curvature) < 1e-7])
    return np.hstack(found)


def approach(
    objective: Placed, start: Array, maxiter: int, surface: Surface | None = None
) -> tuple[Placed, Optimum]:
    """A few steps at a time, since points that are centred far away would mislead a long climb."""
    information: Array | None = None
    steps = 3 if isinstance(objective, Gaps) else 8
    if isinstance(objective, Clusters) and len(objective.blocks) > 5 * len(start):
        scores = objective.scores(start)[0]  # their spread is a free estimate of the information
        information = np.cov(scores.T) * len(scores) if np.isfinite(scores).all() else None
    for _ in range(40):
        if distance_from(objective.joint, objective.centre, start) > NEAR:
            objective = objective.centred(start)
        limit = min(steps, maxiter)
        rough = maximize(
            objective,
            start,
            information,
            surface=surface,
            tolerance=1e-3,
            confirm=False,
            maxiter=limit,
        )
        if not np.isfinite(rough.value):
            raise SmfiError(
                "The fit cannot start: some rows are impossible under a link that bounds the "
                "mean, or have terms that overflow. Use each family's default link."
            )
        start, information = (
            rough.x,
            None if isinstance(objective, RowGaps) else rough.information,
        )
        near = distance_from(objective.joint, objective.centre, start) < steps * NEAR
        if (rough.converged and near) or maxiter < steps:
            break
    return objective, rough


def finish(
    objective: Placed, rough: Optimum, maxiter: int, surface: Surface | None = None
) -> tuple[Objective, Optimum]:
    """From where `approach` ended to the maximum, under an accurate integral."""
    final: Objective = objective
    if isinstance(objective, Gaps) and objective.is_sharp():
        final = Following(objective)
    if not isinstance(final, Gaps):  # while it is cheap, and to save steps once it is not
        rough = replace(rough, information=final.information(rough.x))
    return sharpen(final, objective.joint.space, rough, maxiter, surface)


def _best_start(
    chain: Chain, objective: Placed, start: Array, maxiter: int
) -> tuple[Placed, Optimum, list[Note]]:
    """A selection model may have several maxima, so climb from both sides of gaps at random."""
    found, step = [approach(objective, start, maxiter)], chain.steps[-1]
    if step.role != "missingness" or not (tied := chain.reads_response(step)).any():
        return *found[0], []
    rows = np.zeros((tied.sum(), chain.size))
    rows[:, step.first : step.first + step.regression.n_coef] = step.regression.transform[tied]
    sizes = np.linalg.norm(rows, axis=1) * (np.arange(len(rows)) == 0)
    for value in _STARTS:
        surface = Surface(rows, value * sizes * np.sqrt(step.regression.data.y.mean()))
        held = approach(objective, np.asarray(surface.project(start)), min(maxiter, 20), surface)
        found.append(approach(held[0], held[1].x, maxiter))
    peaks: list[tuple[Placed, Optimum]] = []
    for each, optimum in sorted(found, key=lambda pair: -pair[1].value):
        if optimum.converged and all(np.abs(optimum.x - p[1].x).max() > 0.2 for p in peaks):
            peaks.append((each, optimum))
    if len(peaks) > 1:  # their heights must be compared under accurate integrals
        sharp = [sharpen(each, chain.space, optimum, maxiter) for each, optimum in peaks]
        peaks = sorted(cast(list[tuple[Placed, Optimum]], sharp), key=lambda pair: -pair[1].value)
        peaks = [
            p
            for k, p in enumerate(peaks)
            if all(np.abs(p[1].x - o[1].x).max() > 0.2 for o in peaks[:k])
        ]
    if len(peaks) < 2:
        return *(peaks or found)[0], []
    name = np.array([each.name for each in chain.parameters_of(step)])[: len(tied)][tied][0]
    others = listing(
        f"{(rows @ p[1].x)[0]:.3g} (lower by {peaks[0][1].value - p[1].value:.2f})"
        for p in peaks[1:]
    )
    text = (
        f"The likelihood has several maxima. This is the highest found; others have {name} at "
        f"{others}. Wald errors and intervals describe this one alone: see sensitivity()."
    )
    return *peaks[0], [Note(text, warns=peaks[0][1].value - peaks[1][1].value < 3)]


def _check(chain: Chain, units: Units, options: Options) -> None:
    hidden = units.open.any() or chain.has_random
    if hidden and options.engine == "monte_carlo":
        raise SmfiError(
            "method='monte_carlo' draws random effects alone, so it cannot be combined with gaps "
            "in covariates, auxiliary, missingness or a multinomial response. Use method='auto'."
        )
    if hidden and (options.engine == "laplace" or (options.nodes or 3) < 3):
        raise SmfiError(
            "A joint model of several regressions has no Laplace approximation here, and needs "
            "at least 3 nodes. Use method='auto', 'quadrature' or 'importance'."
        )


def solve_chain(
    chain: Chain, options: Options, surface: Surface | None = None, start: Array | None = None
) -> Solution:
    """The maximum, on a surface and from a point of it if those are given."""
    units, space, maxiter = Units.of_likelihood(chain), chain.space, options.maxiter
    _check(chain, units, options)
    start, notes = chain_start(chain) if start is None else start, list[Note]()
    effects: ChainEffects | None = None
    objective: Objective
    closed = options.engine == "auto" or not (units.open.any() or chain.has_random)
    if closed and chain.has_random and is_linear_mixed(units):
        objective = LinearMixed(units)
        optimum, effects = (
            climb(objective, space, start, None, maxiter),
            LinearEffects(objective.layout),
        )
    elif closed and not chain.has_random and is_linear_gaussian(units):
        objective = Patterns(units, start)
        optimum = climb(objective, space, start, None, maxiter)
    else:
        first: Placed
        if chain.has_random:
            first = Clusters.first(Blocks(units), start, options)
        else:
            first = RowGaps.first(Units.of_likelihood(chain, merge=True), start, options)
        if surface is None:
            objective, rough, notes = _best_start(chain, first, start, maxiter)
        else:
            objective, rough = approach(first, start, maxiter, surface)
        objective, optimum = finish(objective, rough, maxiter, surface)
        if isinstance(objective, Clusters):
            effects = JointEffects(chain, optimum.x, objective.blocks.depth)
    complete = objective.complete_information(optimum.x)
    separated = separated_in(chain, optimum.information if complete is None else complete)
    return Solution(objective, optimum, separated, effects, tuple(notes))
