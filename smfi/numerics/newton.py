"""Newton's method with a line search, free or along a surface."""

from dataclasses import dataclass

import numpy as np

from smfi.numerics.arrays import Array
from smfi.numerics.objective import SLIGHT, Objective
from smfi.numerics.progress import tick
from smfi.numerics.surface import Surface

MAX_ITERATIONS = 200
_FIRST_RADIUS = 2.0
_HALVINGS = 6  # of a step that would leave the trusted region
_CRAWLING = 20  # steps, more than any well-shaped likelihood needs
_CLOSE = 1e-6  # a predicted gain this small passes where rounding stops further progress
_ROUGH_SHARE = 0.8  # a step by an estimate of the information is rarely under this of the true one
# Steps in a row that the edge of the possible values cuts to under this share. Towards a maximum
# inside, the edge cuts steps ever less; towards one on it, ever more.
_BLOCKED_STEPS, _BLOCKED_SHARE = 3, 0.01


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    x: Array
    value: float
    gradient: Array
    information: Array  # exact at x if the search was asked to `confirm`, else an estimate
    converged: bool
    iterations: int
    blocked: bool = False  # it ended, unconverged, against values that are impossible


def updated(information: Array, step: Array, decrease: Array) -> Array | None:
    """The BFGS update for a step and the gradient's decrease over it; None if not concave."""
    image = information @ step
    expected, actual = step @ image, step @ decrease
    if not (expected > 0 and actual > 0):
        return None
    return information - np.outer(image, image) / expected + np.outer(decrease, decrease) / actual


def covariance_factor(information: Array, floor: float = 1e-2) -> Array:
    """M with M M' = inv(information), with flat and convex directions given finite length."""
    eigenvalues, axes = np.linalg.eigh(information)
    return axes / np.sqrt(np.maximum(np.abs(eigenvalues), floor))


def _direction(
    gradient: Array, information: Array, radius: float, tangents: Array | None
) -> tuple[Array, Array | None]:
    """An uphill Newton step, and a direction of upward curvature if there is one."""
    if tangents is not None:
        information = tangents.T @ information @ tangents
    eigenvalues, axes = np.linalg.eigh(information)
    if tangents is not None:
        axes = tangents @ axes
    lengths = axes.T @ gradient / np.maximum(np.abs(eigenvalues), 1e-14)
    convex = len(eigenvalues) > 0 and eigenvalues[0] < -1e-4
    return axes @ np.clip(lengths, -radius, radius), axes[:, 0] if convex else None


def _line_search(
    objective: Objective, surface: Surface | None, x: Array, value: float, step: Array, gain: float
) -> tuple[tuple[Array, float, Array, float] | None, bool]:
    """Shorten a step until it gains.

    Returns the point, value, gradient and share taken, if it does; and whether even a small share
    of the step was impossible.
    """
    share, blocked = 1.0, False
    for _ in range(25):
        trial = x + share * step if surface is None else surface.project(x + share * step)
        if trial is not None:
            new_value, gradient = objective.evaluate(trial)
            if np.isfinite(new_value) and np.isfinite(gradient).all():
                if new_value > value + 1e-4 * share * gain + (1e-9 if gain == 0 else 0):
                    return (trial, new_value, gradient, share), blocked
                # Close to the maximum, rounding hides the gain, but the gradient still shows it.
                if gain < 1e-5 and new_value > value - 1e-5 and abs(gradient @ step) < 0.9 * gain:
                    return (trial, new_value, gradient, share), blocked
            else:
                blocked |= share < _BLOCKED_SHARE
        share *= 0.35
        if share * gain < 1e-13 and share < 1e-3:
            break
    return None, blocked


def _along_valley(
    objective: Objective, x: Array, value: float, step: Array, gain: float, information: Array
) -> tuple[Array, float, Array, float] | None:
    """A step that follows a narrow, bent ridge, by stepping back on to it from the side.

    One arises where an early variance of a Cholesky factor is small beside a later one.
    """
    eigenvalues, axes = np.linalg.eigh(information)
    stiff = eigenvalues > max(1.0, 1e-3 * eigenvalues[-1])
    if stiff.all():
        return None
    across = (axes[:, stiff] / eigenvalues[stiff]) @ axes[:, stiff].T
    for share in 0.35 ** np.arange(4):
        trial = x + share * step
        for _ in range(5):
            new_value, new_gradient = objective.evaluate(trial)
            if not np.isfinite(new_value + new_gradient.sum()):
                break
            if new_value > value and new_gradient @ across @ new_gradient < 1e-6 * gain:
                return trial, new_value, new_gradient, 0.0  # which asks for new information
            trial = trial + across @ new_gradient
    return None


def maximize(
    objective: Objective,
    start: Array,
    information: Array | None = None,
    *,
    surface: Surface | None = None,
    tolerance: float = 1e-12,
    confirm: bool = True,
    maxiter: int = MAX_ITERATIONS,
    cautious: bool = False,
) -> Optimum:
    """Maximise from `start`, which must lie on `surface` if one is given.

    Where the information is costly, a rough one steers at first. It is then updated by BFGS, and
    recomputed only when a step disappoints. The search ends when the predicted gain is under
    `tolerance`; with `confirm`, only when the exact information says so and shows no saddle.
    A `cautious` search also ends at the edge of the region where the objective trusts its points.
    """
    x = start
    value, gradient = objective.evaluate(x)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Optimum(x, -np.inf, np.zeros_like(x), np.eye(len(x)), False, 0)
    if objective.cheap_information:
        information = None
    radius, age, iteration, converged, exact = _FIRST_RADIUS, 0, 0, False, False
    roughly, blocked_steps = information is None, 0
    while True:
        if information is None and roughly:
            information = objective.rough_information(x)
            roughly = information is not None and bool(np.isfinite(information).all())
            information = information if roughly else None
        if information is None:
            information, exact, age = np.nan_to_num(objective.information(x)), True, 0
        if surface is None:
            step, convex = _direction(gradient, information, radius, None)
        else:
            lagrangian = information + surface.constraint_hessian(x, gradient)
            step, convex = _direction(gradient, lagrangian, radius, surface.tangents(x))
        gain = float(gradient @ step)
        sure = exact and age == 0 and iteration
        level = gain < (max(tolerance, min(100 * tolerance, _CLOSE)) if sure else tolerance)
        if gain < objective.last_gain and surface is None:
            level |= bool(np.abs(step).max() < SLIGHT * (1 if exact else _ROUGH_SHARE))
        if level and not exact and (confirm or convex is not None):
            information, roughly = None, False
            continue
        if level and convex is None:
            converged = True
            if confirm and objective.cheap_information and surface is None and gain > 1e-20:
                # One more step doubles the digits, so that plain fits print as R's do.
                new_value, new_gradient = objective.evaluate(x + step)
                if abs(new_gradient @ step) < gain / 100:
                    x, value, gradient, exact = x + step, new_value, new_gradient, False
            elif confirm and surface is None and np.abs(step).max(initial=0) < SLIGHT:
                x, value, gradient = x + step, value + gain / 2, 0 * gradient  # as the model says
            break
        if iteration >= maxiter or blocked_steps >= _BLOCKED_STEPS:
            break
        if level and convex is not None:  # a saddle, such as a variance that sits at zero
            step, gain = convex / 2, 0.0
        for _ in range(_HALVINGS if cautious else 0):
            if objective.trusts(x + step):
                break
            step, gain, maxiter = step / 2, gain / 2, iteration + 1
        found = None
        if iteration >= _CRAWLING and surface is None and exact and gain < 1:
            found = _along_valley(objective, x, value, step, gain, information)
        if found is None:
            found, blocked = _line_search(objective, surface, x, value, step, gain)
            blocked_steps = blocked_steps + 1 if blocked else 0
        if found is None:
            if exact:
                converged = gain < _CLOSE
                break
            information, roughly = None, False
            continue
        trial, new_value, new_gradient, share = found
        length = float(np.abs(trial - x).max())
        radius = max(_FIRST_RADIUS, 2 * length)
        iteration, age, exact = iteration + 1, age + 1, False
        stale = objective.cheap_information or share < 0.3 or age > len(x) + 8
        roughly = roughly and gain > 0.5 and share > 0.1 and iteration < 15
        stale |= roughly
        information = None if stale else updated(information, trial - x, gradient - new_gradient)
        x, value, gradient = trial, new_value, new_gradient
        tick(value)
    if confirm and not exact:
        information = np.nan_to_num(objective.information(x))
    blocked = blocked_steps > 0 and not converged
    return Optimum(x, value, gradient, information, converged, iteration, blocked)
