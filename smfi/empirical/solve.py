"""The estimate from completed rows, and its covariance (the paper's Theorem 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smfi import limits
from smfi.empirical.completion import Completion, Imputation, Weighting
from smfi.empirical.equations import ONE, Equations, Whitened, whitener
from smfi.empirical.kernel import read_bandwidths
from smfi.empirical.likelihood import Distance, Likelihood
from smfi.empirical.mismatch import matched_points
from smfi.empirical.rows import Rows
from smfi.errors import SmfiError, check_choice, check_count
from smfi.numerics.arrays import Array
from smfi.numerics.basis import null_space
from smfi.numerics.newton import Optimum, maximize
from smfi.numerics.resample import check_jobs


@dataclass(frozen=True)
class Settings:
    method: str
    draws: int
    bandwidth: Any
    n_boot: int
    calibration: str
    n_jobs: int | None
    seed: int
    maxiter: int

    @classmethod
    def of(cls, method: str, **given: Any) -> "Settings":
        """Checked options, with a default for each that is None."""
        check_choice("method", method, ("empirical", "ipw"))
        defaults: dict[str, Any] = {"draws": 20, "n_boot": 1000, "calibration": "bootstrap"}
        for name in (*defaults, "n_jobs"):
            if method == "ipw" and given[name] is not None:
                raise SmfiError(f"{name} has no meaning for method='ipw'. Leave it out.")
        own = cls(method, **given | {k: v for k, v in defaults.items() if given[k] is None})
        check_choice("calibration", own.calibration, ("bootstrap", "chi2"))
        if own.calibration == "chi2" and given["n_boot"] is not None:
            raise SmfiError("n_boot has no meaning for calibration='chi2'. Leave it out.")
        check_count("draws", own.draws, 1, limits.DRAWS)
        check_count("n_boot", own.n_boot, 19, limits.DRAWS)
        check_count("seed", own.seed, 0)
        check_count("maxiter", own.maxiter, 0)
        check_jobs(own.n_jobs)
        return own


@dataclass(frozen=True)
class Solution:
    equations: Equations
    completion: Completion
    whitening: Array
    objective: Likelihood
    optimum: Optimum
    covariance: Array  # Sigma / n
    nominal: Array  # V / n, which the likelihood's curvature would suggest
    noise: Array  # the part of `covariance` that comes from the draws
    bias: Array  # roughly, what x owes to imputing from donors that are only alike
    surplus: Array  # the chi-square weights of the test of over-identifying equations


def complete(rows: Rows, settings: Settings) -> Completion:
    fixed = read_bandwidths(settings.bandwidth, rows)
    if settings.method == "ipw":
        return Weighting(rows, fixed)
    cells = rows.lacks.sum() * min(settings.draws, len(rows.donors)) * len(rows.needed)
    limits.enforce(cells, limits.IMPUTED_CELLS, "That is {} imputed values", "Lower draws.")
    return Imputation(rows, fixed, settings.draws, settings.seed)


def solve(equations: Equations, completion: Completion, maxiter: int) -> Solution:
    stack, weighted = completion.stack, isinstance(completion, Weighting)
    x = equations.start(stack.points, stack.matrix.sum(axis=0), maxiter)
    moments = equations.on(stack)

    def at_points(x: Array) -> Array:
        values = equations.at_points(stack.points, x)
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise SmfiError(
                "The equations are NaN or infinite at the estimate, in "
                f"{completion.rows.named(completion.receivers[bad])}. Check those rows, or "
                "choose a link or equations that are defined for all of them."
            )
        return values

    # GMM's best weights are the inverse variance of the weighted equations.
    spread = completion.influence if weighted else stack.matrix.dot
    whitening = whitener(spread(at_points(x)), equations.degenerate)
    whitened = Whitened(moments, whitening)
    objective = Distance(whitened) if weighted else Likelihood(whitened, equations.is_linear)
    optimum = maximize(objective, x, maxiter=maxiter)
    x, exact = optimum.x, len(whitening) == len(x)
    if objective.is_zero(x) or not np.isfinite(optimum.value) or (exact and optimum.value < -1e-7):
        raise SmfiError(
            "No solution of the estimating equations was found, under any weights on the rows. "
            "Check that they can hold together, try another start or link, or raise maxiter."
        )
    values = at_points(x) @ whitening
    if not weighted:  # Theorem 2 takes the mean square at the estimate
        again = whitener(spread(values), equations.degenerate)
        values, whitened = values @ again, Whitened(moments, whitening @ again)
    shortfall = np.zeros(len(whitening))
    if isinstance(completion, Imputation) and any(k.bandwidths for k in completion.kernels):
        moves = equations.at_points(matched_points(completion), x) @ whitened.matrix - values
        # A moved point at which the equations are undefined stays where it was.
        shortfall = stack.matrix.sum(axis=0) @ np.where(np.isfinite(moves), moves, 0)
    jacobian = whitened.jacobian(x[None], ONE)[0]
    lever = np.linalg.pinv(jacobian, rcond=1e-13)
    influence = completion.influence(values)
    spare = influence @ null_space(jacobian.T / np.linalg.norm(jacobian, axis=0)[:, None], 1e-13)
    return Solution(
        equations,
        completion,
        whitening,
        objective,
        optimum,
        covariance=lever @ influence.T @ influence @ lever.T,
        nominal=stack.n * lever @ lever.T,
        noise=lever @ completion.noise(values) @ lever.T,
        bias=lever @ shortfall,
        surplus=np.linalg.eigvalsh(spare.T @ spare / stack.n),
    )
