"""REML, and the linear mixed model that complete data would give."""

from dataclasses import replace

import numpy as np

from smfi.engines.climb import Solution, climb
from smfi.engines.gaussian import Restricted
from smfi.families.base import Observations
from smfi.families.lookup import find_family
from smfi.joint.blocks import Layout
from smfi.joint.chain import Chain
from smfi.joint.rows import Effect, Rows
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum
from smfi.numerics.objective import Objective


def complete_design(chain: Chain, x: Array) -> Layout:
    """The response's regression on all rows of the fit, linearised, with a response of zero."""
    main, table = chain.main, chain.filled
    known = ~table.gaps([*main.design.formula.covariates, *main.design.formula.groups])
    marked = chain.rows & known & (np.nan_to_num(main.response.weights, nan=1) > 0)
    columns = main.design.fixed.matrix(table, marked) @ main.transform
    eta = columns @ x[: main.n_coef] + np.nan_to_num(main.design.offset(table, marked))
    weights = (
        np.nan_to_num(main.response.weights[marked], nan=1) * main.family.link.mean(eta, 1)[1] ** 2
    )
    random = []
    for term in main.random:
        codes = np.unique(term.design.grouping.codes(table, marked), return_inverse=True)[1]
        own = term.design.matrix(table, marked) @ term.transform
        random.append(Effect(own, codes, term.root, term.transform))
    data = Observations(0 * eta, weights, chain.counts[marked])
    return Layout(Rows(find_family("gaussian"), data, columns, 0 * eta, random, main.size))


class Adjusted(Objective):
    """A log-likelihood less log det(X' inv(V) X) / 2 of the complete design.

    That is the adjusted profile likelihood of the fractional imputation paper, section 3.
    """

    def __init__(self, objective: Objective, chain: Chain, x: Array) -> None:
        self.objective, self.method, self.main = objective, objective.method, chain.main
        self.layout = complete_design(chain, x) if self.main.random else None

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(x)
        own, p = x[: self.main.size].copy(), self.main.n_coef
        if self.layout is None:
            gradient[len(own) - 1] += p
            return value + p * own[-1], gradient
        term, slope = Restricted(self.layout).adjustment(own)
        gradient[: len(own)] += slope
        return value + term, gradient

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self.objective.scores(x)


def solve_reml(chain: Chain, solution: Solution, maxiter: int) -> Optimum:
    """The REML fit of a joint model or a plain linear one, from its maximum likelihood fit."""
    optimum, objective, space = solution.optimum, solution.objective, chain.space
    start = space.off_boundary(optimum.x, optimum.information)
    if chain.is_joint:
        for _ in range(2):  # the second time on points that suit the new estimate
            optimum = climb(
                Adjusted(objective, chain, start), space, start, optimum.information, maxiter
            )
            objective, start = objective.sharpened(optimum.x, None), optimum.x
        return optimum
    x = optimum.x.copy()
    x[-1] += np.log(chain.nobs / (chain.nobs - chain.main.n_coef)) / 2
    return replace(optimum, x=x, information=objective.information(x))
