"""Everything that fitting produced, on the internal scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from smfi.engines.climb import Solution, climb
from smfi.engines.effects import Effects
from smfi.engines.gaussian import Gaussian
from smfi.engines.options import Options
from smfi.engines.restricted import complete_design, solve_reml
from smfi.engines.solve import solve
from smfi.errors import Note, SmfiError, check_choice
from smfi.families.censored import Censored
from smfi.inference.covariance import Covariance, conditional_on_variances, invert, sandwich
from smfi.inference.degrees import Degrees, Satterthwaite
from smfi.inference.diagnostics import diagnose
from smfi.inference.peak import DeferredPeak, Peak
from smfi.joint.base import Joint
from smfi.joint.chain import Chain
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum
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
    effects: Callable[..., Effects] | None
    notes: tuple[Note, ...]

    @cached_property
    def modes(self) -> Effects:
        """The random effects at the estimate."""
        return [] if self.effects is None else self.effects(self.x)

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
    roles = {step.role for step in chain.steps}
    possible = (
        "response" in roles and roles <= {"response", "missingness"} and chain.main.family.is_linear
    )
    possible &= options.engine == "auto" or not chain.has_random or chain.is_joint
    if reml and not possible:
        raise SmfiError(
            "REML needs a Gaussian response with the identity link, complete covariates, no "
            "censoring or auxiliary, and method='auto'. Leave out reml for maximum likelihood."
        )
    return possible and not chain.is_joint if reml is None else bool(reml)


def degrees_for(chain: Chain, x: Array, covariance: Array, blocks: float = np.inf) -> Degrees:
    """For a Gaussian response, the degrees of freedom that complete data would give."""
    if chain.response is None:
        return Degrees(max(chain.nobs - 1, 1))
    main = chain.main
    if main.family.name != "gaussian":
        return Degrees()
    if not main.random:
        return Degrees(chain.nobs - main.n_coef)
    own = slice(main.size)
    precision = partial(_precision, chain, x, [])
    return Satterthwaite(blocks - 1, precision=precision, x=x[own], covariance=covariance[own, own])


def _precision(chain: Chain, centre: Array, kept: list[Gaussian], x: Array) -> Array:
    if not kept:
        kept.append(Gaussian(complete_design(chain, centre)))
    return kept[0].precision(x)


def assemble(
    joint: Joint,
    options: Options,
    solution: Solution,
    cov_type: str,
    restricted: Optimum | None = None,
) -> Estimate:
    """Work out what the results of a maximised likelihood will need."""
    space, objective, optimum = (joint.space, solution.objective, restricted or solution.optimum)
    peak = Peak(objective, space, solution.optimum)
    complete = objective.complete_information(optimum.x)
    model_based = invert(optimum.information, space, solution.separated, complete, joint.nobs)
    chain, observed = joint if isinstance(joint, Chain) else None, model_based
    if restricted is not None and chain is not None and not chain.is_joint:
        observed = conditional_on_variances(observed, optimum.information, chain.main.n_coef)
    accuracy = objective.accuracy(solution.optimum.x, peak.covariance)
    noise = accuracy.gradient_variance
    mc_covariance = (
        0 * observed.matrix if noise is None else observed.matrix @ noise @ observed.matrix
    )

    converged = optimum.converged and solution.optimum.converged
    notes = [*joint.notes, *solution.notes]
    notes += diagnose(joint, optimum.x, observed, converged, options.maxiter)
    notes += [Note(accuracy.shortfall)] if accuracy.shortfall else []
    covariance, blocks = observed, np.inf
    if cov_type == "sandwich":
        covariance, blocks, remarks = sandwich(observed, objective, space, optimum.x)
        notes += remarks
    if objective.method == "monte_carlo":
        text = "The standard errors hold a sampling part and a Monte Carlo part; tidy() shows both."
        if cov_type != "sandwich" and objective.scores(optimum.x)[1].sum() > joint.size:
            covariance, blocks, remarks = sandwich(observed, objective, space, optimum.x)
            notes += [
                replace(each, text=each.text.partition(" Compare")[0], warns=False)
                for each in remarks
            ]
            cov_type = "sandwich"
        covariance = replace(covariance, matrix=covariance.matrix + mc_covariance)
        notes.append(Note(text, warns=False))

    degrees = (
        Degrees() if chain is None else degrees_for(chain, optimum.x, model_based.matrix, blocks)
    )
    if chain is not None and chain.response is not None and chain.main.family.name == "gaussian":
        fewest = min([chain.main.sample.nobs, *(term.n_levels for term in chain.main.random)])
        if restricted is None and fewest < 30:
            text = (
                f"With only {fewest:g} rows or groups, maximum likelihood understates variances, "
                "so tests and intervals may be too narrow. Try conf_int(method='bootstrap')."
            )
            notes.append(Note(text, warns=False))
    return Estimate(
        joint,
        options,
        peak,
        optimum.x,
        restricted is not None,
        converged,
        cov_type,
        covariance,
        observed,
        degrees,
        accuracy,
        mc_covariance,
        solution.effects,
        tuple(notes),
    )


def _restricted(chain: Chain, options: Options, cov_type: str) -> Estimate:
    """A linear mixed model by REML. Its maximum likelihood fit waits until something reads it."""
    solution = solve(chain, options, reml=True)
    assert isinstance(solution.objective, Gaussian)
    objective, space, top = Gaussian(solution.objective.layout), chain.space, solution.optimum
    start = space.off_boundary(top.x, top.information)
    later = partial(climb, objective, space, start, top.information, options.maxiter)
    found = assemble(chain, options, replace(solution, objective=objective), cov_type, top)
    return replace(found, peak=DeferredPeak(objective, space, later, not found.converged))


def estimate(chain: Chain, options: Options, reml: bool | None, cov_type: str) -> Estimate:
    """Fit a chain."""
    check_choice("cov_type", cov_type, ("observed", "sandwich"))
    reml, family = _wants_reml(chain, options, reml), chain.spec.family
    if isinstance(family, Censored) and family.approximate != (options.engine == "laplace"):
        if chain.is_joint:
            raise SmfiError(
                "method='laplace' cannot be combined with other regressions. Use 'auto'."
            )
        chain = Chain.of(replace(chain.spec, family=Censored(family.base, not family.approximate)))
    if reml and chain.has_random and not chain.is_joint:
        return _restricted(chain, options, cov_type)
    solution = solve(chain, options)
    restricted = solve_reml(chain, solution, options.maxiter) if reml else None
    return assemble(chain, options, solution, cov_type, restricted)
