"""Everything that fitting produced, on the internal scale."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smfi.engines.effects import working_precision
from smfi.engines.mode import ModeFinder
from smfi.engines.options import Options
from smfi.engines.solve import solve, solve_reml
from smfi.errors import Note, SmfiError, check_choice
from smfi.inference.covariance import Covariance, conditional_on_variances, invert, sandwich
from smfi.inference.degrees import Degrees, Satterthwaite
from smfi.inference.diagnostics import diagnose
from smfi.inference.peak import Peak
from smfi.joint.base import Joint
from smfi.joint.chain import Chain
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy


@dataclass(frozen=True)
class Estimate:
    joint: Joint
    options: Options
    peak: Peak  # always by maximum likelihood
    x: Array  # the reported estimate: the peak's, or REML's
    reml: bool
    converged: bool
    cov_type: str
    covariance: Covariance
    observed: Covariance  # the same, or the model-based one beside a sandwich
    degrees: Degrees
    accuracy: Accuracy
    mc_covariance: Array
    modes: ModeFinder | None
    notes: tuple[Note, ...]

    @property
    def chain(self) -> Chain:
        if not isinstance(self.joint, Chain):
            raise SmfiError("This needs a model that was given by a formula.")
        return self.joint

    @property
    def response(self) -> Regression | None:
        """The main regression, if the model has one."""
        return self.joint.response if isinstance(self.joint, Chain) else None


def _wants_reml(chain: Chain, options: Options, reml: bool | None) -> bool:
    if reml not in (None, True, False):
        raise SmfiError(f"reml must be True, False or None, not {reml!r}.")
    possible = not chain.is_joint and chain.main.family.is_linear
    possible &= options.engine == "auto" or not chain.has_random
    if reml and not possible:
        raise SmfiError(
            "REML needs a Gaussian response with the identity link, complete covariates, no "
            "auxiliary, and method='auto'. Leave out reml for maximum likelihood."
        )
    return possible if reml is None else bool(reml)


def estimate(chain: Chain, options: Options, reml: bool | None, cov_type: str) -> Estimate:
    """Fit a model, and work out what its results will need."""
    check_choice("cov_type", cov_type, ("observed", "sandwich"))
    reml = _wants_reml(chain, options, reml)
    solution = solve(chain, options)
    space, objective = chain.space, solution.objective
    peak = Peak(objective, space, solution.optimum)
    optimum = solve_reml(chain.main, space, solution, options.maxiter) if reml else solution.optimum
    complete = objective.complete_information(optimum.x)
    covariance = observed = invert(
        optimum.information, space, solution.separated, complete, chain.nobs
    )
    if reml:
        covariance = conditional_on_variances(observed, optimum.information, chain.main.n_coef)
    accuracy = objective.accuracy(solution.optimum.x, peak.covariance)
    noise = accuracy.gradient_variance
    mc_covariance = (
        0 * observed.matrix if noise is None else observed.matrix @ noise @ observed.matrix
    )

    converged = optimum.converged and solution.optimum.converged
    notes = [*chain.notes, *solution.notes]
    notes += diagnose(chain, optimum.x, covariance, converged, options.maxiter)
    notes += [Note(accuracy.shortfall)] if accuracy.shortfall else []
    blocks, model_based = np.inf, covariance
    if cov_type == "sandwich":
        covariance, blocks, remarks = sandwich(covariance, objective, optimum.x)
        notes += remarks

    degrees = Degrees()
    if (regression := chain.response) is None:
        degrees = Degrees(max(chain.nobs - 1, 1))
    elif regression.family.name == "gaussian":
        degrees = Degrees(chain.nobs - regression.n_coef)
        if solution.modes is not None:
            degrees = Satterthwaite(
                blocks - 1,
                precision=partial(working_precision, solution.modes),
                x=optimum.x,
                covariance=observed.matrix,
            )
        fewest = min([regression.sample.nobs, *(term.n_levels for term in regression.random)])
        if not reml and fewest < 30:
            text = (
                f"With only {fewest:g} rows or groups, maximum likelihood understates variances, "
                "so tests and intervals may be too narrow. A bootstrap from simulate() can check."
            )
            notes.append(Note(text, warns=False))
    return Estimate(
        chain,
        options,
        peak,
        optimum.x,
        reml,
        converged,
        cov_type,
        covariance,
        model_based,
        degrees,
        accuracy,
        mc_covariance,
        solution.modes,
        tuple(notes),
    )
