"""The estimate from completed rows, and its covariance (the paper's Theorem 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.empirical.completion import Completion, Imputation, Weighting
from smfi.empirical.corrected import CorrectedImputation
from smfi.empirical.equations import ONE, Equations, Whitened, whitener
from smfi.empirical.kernel import imputing_kernel, read_bandwidths
from smfi.empirical.likelihood import Distance, EmpiricalLikelihood
from smfi.empirical.mismatch import matched_points
from smfi.empirical.rows import EmpiricalSample
from smfi.empirical.working import Accepts, working_regressions
from smfi.errors import SmfiError, check_choice, check_count
from smfi.numerics.arrays import Array
from smfi.numerics.basis import null_space
from smfi.numerics.newton import Optimum, maximize
from smfi.numerics.resample import check_jobs

METHODS = ("empirical", "ipw", "doubly_robust")
# What a donor gives: its residuals about a working regression, or its values as in Wang and Chen.
DONORS = ("residuals", "values")


@dataclass(frozen=True)
class Settings:
    """Resolved options. A `bandwidth` of None is cross-validated."""

    method: str
    draws: int
    donors: str
    bandwidth: Any
    n_boot: int
    calibration: str
    n_jobs: int | None
    seed: int
    maxiter: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("donors", self.donors, DONORS)
        check_choice("calibration", self.calibration, ("bootstrap", "chi2"))
        check_count("draws", self.draws, 1, limits.DRAWS)
        check_count("n_boot", self.n_boot, 19, limits.DRAWS)
        check_count("seed", self.seed, 0)
        check_count("maxiter", self.maxiter, 0)
        check_jobs(self.n_jobs)


@dataclass(frozen=True)
class Solution:
    equations: Equations
    completion: Completion
    whitening: Array
    objective: EmpiricalLikelihood
    optimum: Optimum
    covariance: Array  # Sigma / n
    nominal: Array  # V / n, which the likelihood's Hessian would suggest
    noise: Array  # the part of `covariance` that comes from the draws
    bias: Array  # roughly, what x owes to imputing from donors that are only alike
    surplus: Array  # the chi-square weights of the test of over-identifying equations


def complete(rows: EmpiricalSample, settings: Settings, accepts: Accepts) -> Completion:
    fixed = read_bandwidths(settings.bandwidth, rows)
    if settings.method == "ipw":
        return Weighting(rows, fixed)
    corrects = settings.donors == "residuals"
    workings = [working_regressions(rows, p, accepts) if corrects else [] for p in rows.patterns]
    is_random = any(each.is_random for own in workings for each in own)
    points = settings.draws if is_random else min(settings.draws, len(rows.donors))
    cells = rows.lacks.sum() * points * len(rows.needed)
    limits.enforce(cells, limits.IMPUTED_CELLS, "That is {} imputed values", "Lower draws.")
    kernels = [
        imputing_kernel(rows, pattern, fixed, {each.name: each.targets for each in own})
        for pattern, own in zip(rows.patterns, workings, strict=True)
    ]
    matches = Imputation(rows, kernels, settings.draws, settings.seed)
    return CorrectedImputation(matches, workings, settings.seed) if any(workings) else matches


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

    def spread(values: Array) -> Array:
        """GMM's best weights are the inverse variance of the weighted equations."""
        return completion.influence(values, evaluate) if weighted else stack.matrix @ values

    def evaluate(points: Table) -> Array:
        return equations.at_points(points, x) @ whitened.matrix

    whitening = whitener(spread(at_points(x)), equations.degenerate)
    whitened = Whitened(moments, whitening)
    objective = (
        Distance(whitened) if weighted else EmpiricalLikelihood(whitened, equations.is_linear)
    )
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
    if any(completion.uncorrected()):
        moves = evaluate(matched_points(completion)) - values
        # A moved point at which the equations are undefined stays where it was.
        shortfall = stack.matrix.sum(axis=0) @ np.where(np.isfinite(moves), moves, 0)
    jacobian = whitened.jacobian(x[None], ONE)[0]
    lever = np.linalg.pinv(jacobian, rcond=1e-13)
    influence = completion.influence(values, evaluate)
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
