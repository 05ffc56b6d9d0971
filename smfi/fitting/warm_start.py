"""Maximising a likelihood whose points are placed near the parameters, and must follow them."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from smfi.errors import Note, SmfiError, listing
from smfi.fitting.search import Progress, maximise_refining
from smfi.integration.control import NEAR, PlacedIntegral, distance_from
from smfi.integration.missing.following import Following
from smfi.integration.missing.integral import MissingIntegral
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum, maximize
from smfi.numerics.objective import Objective
from smfi.numerics.surface import Surface

Placed = PlacedIntegral[Any]
Maximum = tuple[Placed, Optimum]
_MISLED = 0.1  # a round that loses this much has followed the error of too rough an integral
_STEPS = 3  # between two placings of the points
_STARTS = (-2.5, -1.0, 1.0, 2.5)  # of a selection coefficient, for a standard deviation of y


def warm_start(
    objective: Placed, start: Array, maxiter: int, surface: Surface | None = None
) -> Maximum:
    """A few steps at a time, since points centred far away would mislead a long search."""
    information: Array | None = None
    progress = Progress()
    last_value, spare = -np.inf, 3  # refinements: no rule suits a coefficient that runs to infinity
    for _ in range(40):
        if objective.has_left(start):
            objective = objective.centred(start)
        value = objective.evaluate(start)[0]
        if spare and value < last_value - _MISLED - 3 * objective.mc_error(start):
            objective, spare = objective.next_finer(start, None) or objective, spare - 1
        last_value, stalled = objective.evaluate(start)[0], progress.has_stalled(objective, start)
        rough = maximize(
            objective,
            start,
            information,
            surface=surface,
            tolerance=objective.rough_tolerance,
            confirm=False,
            maxiter=min(_STEPS, maxiter),
            cautious=True,
        )
        if not np.isfinite(rough.value):
            raise SmfiError(
                "The fit cannot start: some rows are impossible under a link that bounds the "
                "mean, or have terms that overflow. Use each family's default link."
            )
        start, information = rough.x, None if objective.has_louis else rough.information
        near = distance_from(objective.joint, objective.centre, start) < _STEPS * NEAR
        if (rough.converged and near) or stalled or maxiter < _STEPS:
            break
    return objective, rough


def finish(
    objective: Placed, rough: Optimum, maxiter: int, surface: Surface | None = None
) -> tuple[Objective, Optimum]:
    """From where `warm_start` ended to the maximum, under an accurate integral."""
    final: Objective = objective
    if isinstance(objective, MissingIntegral) and objective.is_concentrated():
        final = Following(objective)
        rough = replace(rough, information=final.information(rough.x))
    return maximise_refining(final, objective.joint.space, rough, maxiter, surface)


def _distinct(found: list[Maximum]) -> list[Maximum]:
    """Highest first."""
    maxima: list[Maximum] = []
    for each, optimum in sorted(found, key=lambda pair: -pair[1].value):
        if all(np.abs(optimum.x - other.x).max() > 0.2 for _, other in maxima):
            maxima.append((each, optimum))
    return maxima


def best_start(
    chain: Chain, objective: Placed, start: Array, maxiter: int, surface: Surface | None
) -> tuple[Placed, Optimum, list[Note]]:
    """A selection model may have several maxima, so start on both sides of missing at random."""
    found, step = [warm_start(objective, start, maxiter, surface)], chain.steps[-1]
    if step.role != "missingness":
        return *found[0], []
    on_response = [
        each
        for each, reads in zip(chain.parameters_of(step), chain.reads_response(step), strict=False)
        if reads and (surface is None or not np.allclose(surface.rows, each.working(start)[1]))
    ]
    if not on_response:
        return *found[0], []
    rows, name, notes = (
        np.array([each.working(start)[1] for each in on_response]),
        on_response[0].name,
        [],
    )
    sizes = np.linalg.norm(rows, axis=1) * (np.arange(len(rows)) == 0)
    for value in _STARTS:
        side = Surface(rows, value * sizes * np.sqrt(step.regression.data.y.mean()))
        side = side if surface is None else side & surface
        constrained = warm_start(objective, np.asarray(side.project(start)), min(maxiter, 20), side)
        found.append(warm_start(constrained[0], constrained[1].x, maxiter, surface))

    # At infinity the integrand has a step, and no grid gives its likelihood.
    is_away = [np.linalg.norm(rows @ top.x / np.linalg.norm(rows, axis=1)) > 15 for _, top in found]
    maxima = _distinct(
        [each for each, away in zip(found, is_away, strict=True) if each[1].converged and not away]
    )
    if maxima and any(is_away):
        text = (
            f"From another start, {name} runs to infinity, where a response is missing exactly "
            "when it is past a threshold. The likelihood may be higher there, as it often is for "
            "a bounded or skewed response. This is the highest finite maximum."
        )
        notes.append(Note("infinite_maximum", text))
    if len(maxima) > 1:  # their likelihoods must be compared under accurate integrals
        refined = [
            maximise_refining(each, chain.space, top, maxiter, surface) for each, top in maxima
        ]
        maxima = _distinct(cast(list[Maximum], refined))
    if len(maxima) > 1:
        shortfalls = [(rows[0] @ top.x, maxima[0][1].value - top.value) for _, top in maxima[1:]]
        others = listing(
            f"{value:.3g} (lower by {shortfall:.2f})" for value, shortfall in shortfalls
        )
        text = (
            f"The likelihood has several maxima. This is the highest found; others have {name} at "
            f"{others}. Wald errors and intervals describe this one alone: see sensitivity()."
        )
        notes.append(Note("several_maxima", text, warns=shortfalls[0][1] < 3))
    return *(maxima or found)[0], notes
