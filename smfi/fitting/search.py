"""Maximising a likelihood whose integral is refined along the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smfi.errors import Note
from smfi.integration.posterior import Posterior
from smfi.integration.targets import runaway_variances
from smfi.model.parameters import Space
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum, covariance_factor, maximize
from smfi.numerics.objective import Objective
from smfi.numerics.surface import Surface

_FAILURES = 4  # stages that gain nothing


@dataclass(frozen=True)
class Solution:
    objective: Objective
    optimum: Optimum
    separated: Array  # (size, count): directions in which the likelihood rises for ever
    posterior: Callable[[Array], Posterior] | None = None  # at an x, if there are random effects
    notes: tuple[Note, ...] = ()


def rough_covariance(optimum: Optimum) -> Array:
    factor = covariance_factor(optimum.information)
    return factor @ factor.T


def snap_to_boundary(objective: Objective, space: Space, optimum: Optimum) -> Optimum:
    """Put on the boundary, exactly, variances that are zero to the accuracy of the search."""
    x, scale = optimum.x.copy(), np.sqrt(np.abs(np.diag(optimum.information)))
    near = 0.04 if objective.method == "importance" else 1e-3  # in standard errors
    for cholesky in space.choleskys:
        small = np.abs(x * scale) < near
        if small[cholesky.diagonal].any():
            x[cholesky.positions] *= ~small[cholesky.positions]
    if np.array_equal(x, optimum.x):
        return optimum
    value, gradient = objective.evaluate(x)
    if not value >= optimum.value - near**2:
        return optimum
    moved = np.abs(x - optimum.x).max() > 1e-4
    information = objective.information(x) if moved else optimum.information
    return replace(optimum, x=x, value=value, gradient=gradient, information=information)


def find_maximum(
    objective: Objective,
    space: Space,
    start: Array,
    information: Array | None,
    maxiter: int,
    surface: Surface | None = None,
) -> Optimum:
    """Maximise one objective to the end."""
    tolerance = Objective.tolerance if objective.cheap_information else objective.tolerance
    found = maximize(
        objective, start, information, surface=surface, tolerance=tolerance, maxiter=maxiter
    )
    return snap_to_boundary(objective, space, found)


def _is_on_ridge(space: Space, optimum: Optimum) -> bool:
    """Whether a variance is running off with next to no gain, at an ever greater cost in nodes."""
    factor = covariance_factor(optimum.information, floor=1e-6)
    loose = any(
        each.kind == "sd"
        and each.is_loose(optimum.x, np.linalg.norm(each.working(optimum.x)[1] @ factor))
        for each in space
    )
    return loose and bool(np.sum((optimum.gradient @ factor) ** 2) < 0.02)


class Progress:
    """Of a search whose points are placed anew between stages.

    Under separation the integrand is a step, and each stage only fits the noise of its own points.
    """

    def __init__(self) -> None:
        self._best, self._failures = -np.inf, 0

    def has_stalled(self, objective: Objective, x: Array) -> bool:
        value = objective.evaluate(x)[0]
        self._best, self._failures = max(self._best, value), self._failures + (value <= self._best)
        return self._failures >= _FAILURES


def maximise_refining(
    objective: Objective,
    space: Space,
    optimum: Optimum,
    maxiter: int,
    surface: Surface | None = None,
) -> tuple[Objective, Optimum]:
    """From a rougher optimum: maximise, adding nodes or draws until they suffice at the MLE."""
    start = space.off_boundary(optimum.x, optimum.information)
    left, progress = maxiter, Progress()
    for _ in range(30):
        # In short stages, since a long search under too rough a rule can run away.
        steps, was_away = min(left, 8), runaway_variances(space, start)
        optimum = maximize(
            objective,
            start,
            optimum.information,
            surface=surface,
            tolerance=max(1e-7, objective.tolerance),
            confirm=False,
            maxiter=steps,
            cautious=True,
        )
        covariance, left, start = rough_covariance(optimum), left - optimum.iterations, optimum.x
        if not optimum.converged and _is_on_ridge(space, optimum):
            exact = replace(optimum, information=objective.information(start), converged=True)
            if _is_on_ridge(space, exact) and objective.accuracy(start, covariance).error < 0.01:
                return objective, exact
        if not optimum.converged and was_away and runaway_variances(space, start):
            return objective, replace(optimum, information=objective.information(start))
        finer = objective.refined(start, covariance)
        if finer is objective and (optimum.converged or optimum.iterations < steps or not left):
            optimum = find_maximum(objective, space, start, optimum.information, maxiter, surface)
            # The exact information is the yardstick of the stated errors, and may ask for more.
            if optimum.converged:
                finer = objective.refined(optimum.x, rough_covariance(optimum))
            if finer is objective:
                return objective, optimum
            start = space.off_boundary(optimum.x, optimum.information)
        objective = finer
        if (
            finer.centre is not None
            and not optimum.converged
            and progress.has_stalled(finer, start)
        ):
            value, gradient = finer.evaluate(start)
            information = finer.information(start)
            return finer, replace(optimum, value=value, gradient=gradient, information=information)
    return objective, find_maximum(
        objective, space, optimum.x, optimum.information, maxiter, surface
    )
