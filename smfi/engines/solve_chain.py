"""Maximise the likelihood of a chain of regressions."""

import numpy as np

from smfi.engines.climb import Solution, climb, sharpen
from smfi.engines.gaps.integral import NEAR, Gaps
from smfi.engines.independent import Independent
from smfi.engines.options import Options
from smfi.engines.patterns import Patterns, is_linear_gaussian
from smfi.errors import SmfiError
from smfi.joint.chain import Chain
from smfi.joint.units import Units
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum, maximize
from smfi.numerics.objective import Objective


def _start(chain: Chain) -> Array:
    """Each regression on its own rows, with typical values in the gaps, and not to the very top."""
    x = np.zeros(chain.size)
    for step in chain.steps:
        plain = Independent(step.regression)
        x[step.span] = maximize(plain, plain.start(), tolerance=0.05, confirm=False).x
    return x


def _separated(chain: Chain, complete: Array) -> Array:
    """Directions in which a discrete variable's regression has run to certainty."""
    found = [np.empty((chain.size, 0))]
    for step in chain.steps:
        if step.regression.family.is_discrete:
            own = np.eye(chain.size)[:, step.first : step.first + step.regression.n_coef]
            curvature, axes = np.linalg.eigh(own.T @ complete @ own)
            found.append(own @ axes[:, np.abs(curvature) < 1e-7])
    return np.hstack(found)


def _approach(objective: Gaps, start: Array, maxiter: int) -> tuple[Gaps, Optimum]:
    """A few steps at a time, since points that are centred far away would mislead a long climb."""
    for _ in range(40):
        rough = maximize(objective, start, tolerance=1e-3, confirm=False, maxiter=min(3, maxiter))
        if not np.isfinite(rough.value):
            raise SmfiError(
                "The fit cannot start: some rows are impossible under a link that bounds the "
                "mean, or have terms that overflow. Use each family's default link."
            )
        start = rough.x
        if np.abs(start - objective.centre).max() > NEAR:
            objective = objective.centred(start)
        if (rough.converged and rough.iterations < 3) or maxiter < 3:
            break
    return objective, rough


def solve_chain(chain: Chain, options: Options) -> Solution:
    if chain.has_random:
        raise SmfiError(
            "Random terms cannot be combined with gaps in covariates, auxiliary variables or a "
            "multinomial response. For gaps, missing='drop' leaves those rows out."
        )
    units = Units.of_likelihood(chain, merge=False)
    if units.open.any() and (options.engine == "laplace" or (options.nodes or 3) < 3):
        raise SmfiError(
            "Gaps have no Laplace approximation here, and need at least 3 nodes. Use "
            "method='auto', 'quadrature' or 'importance'."
        )
    start, space = _start(chain), chain.space
    objective: Objective
    if (options.engine == "auto" or not units.open.any()) and is_linear_gaussian(units):
        objective = Patterns(units, start)
        optimum = climb(objective, space, start, None, options.maxiter)
    else:
        first = Gaps.first(Units.of_likelihood(chain), start, options)
        objective, rough = _approach(first, start, options.maxiter)
        objective, optimum = sharpen(objective, space, rough, options.maxiter)
    complete = objective.complete_information(optimum.x)
    assert complete is not None
    return Solution(objective, optimum, _separated(chain, complete))
