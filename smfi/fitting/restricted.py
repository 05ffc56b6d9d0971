"""REML, and the linear mixed model that complete data would give."""

from dataclasses import replace

import numpy as np

from smfi.families.distributions import Gaussian
from smfi.families.links import LINKS
from smfi.families.observations import Observations
from smfi.fitting.search import Solution, find_maximum
from smfi.integration.random.blocks import Layout
from smfi.integration.random.cross_products import WeightedPrecision
from smfi.integration.random.gaussian import Restricted, precision_at
from smfi.integration.random.rows import MixedRows
from smfi.model.chain import Chain
from smfi.model.effects import Effect
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array
from smfi.numerics.newton import Optimum
from smfi.numerics.objective import Objective


def complete_design(chain: Chain, x: Array) -> MixedRows:
    """The response's regression on all rows of the fit, linearised. Only its design counts."""
    main, table = chain.main, chain.filled
    if main.family.is_linear and not chain.is_joint:  # these are the regression's own rows
        return MixedRows.of(main)
    known = ~table.missing([*main.design.formula.covariates, *main.design.formula.groups])
    marked = chain.rows & known & (np.nan_to_num(main.response.weights, nan=1) > 0)
    matrix = main.predictors[0].on(table, marked)
    eta = replace(matrix, offset=np.nan_to_num(main.design.offset(table, marked))).eta(x)
    weights = (
        np.nan_to_num(main.response.weights[marked], nan=1) * main.family.link.mean(eta, 1)[1] ** 2
    )
    random = []
    for term in main.random:
        codes = np.unique(term.design.grouping.codes(table, marked), return_inverse=True)[1]
        own = term.columns_on(table, marked)
        random.append(Effect(own, codes, term.cholesky, term.transform))
    data = Observations(0 * eta, weights, chain.counts[marked])
    mean = ModelMatrix(matrix.jacobian.T, matrix.coefficients)
    family, log_sigma = Gaussian(LINKS["identity"]), main.ancillary[0].on(table, marked)
    return MixedRows(family, data, mean, [log_sigma], random, main.size)


class Adjusted(Objective):
    """A log-likelihood less log det(X' inv(V) X) / 2 of the complete design.

    That is the adjusted profile likelihood of the fractional imputation paper, section 3.
    """

    def __init__(self, objective: Objective, chain: Chain, x: Array) -> None:
        self.objective, self.method, self.main = objective, objective.method, chain.main
        self.rows = complete_design(chain, x)
        self.mixed = Restricted(Layout(self.rows)) if self.main.random else None

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(x)
        own = x[: self.main.size].copy()
        products = self.mixed.products(own) if self.mixed else precision_at(self.rows, own)
        try:
            term, term_gradient = products.adjustment
        except np.linalg.LinAlgError:
            return -np.inf, gradient
        gradient[: len(own)] += term_gradient
        return value + term, gradient

    def information(self, x: Array) -> Array:
        information, size = self.objective.information(x).copy(), self.main.size
        if self.mixed is not None:
            information[:size, :size] += self.mixed.adjustment_information(x[:size])
        elif not self.main.has_constant_phi:  # or else the term is linear in log(sigma)
            p = self.main.n_coef
            information[p:size, p:size] += WeightedPrecision(
                self.rows, x[:size]
            ).adjustment_information()
        return information

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self.objective.scores(x)


def solve_reml(chain: Chain, solution: Solution, maxiter: int) -> Optimum:
    """The REML fit of a joint model or of one without random terms, from its ML fit."""
    optimum, objective, space = solution.optimum, solution.objective, chain.space
    start = space.off_boundary(optimum.x, optimum.information)
    if chain.is_joint or not chain.main.has_constant_phi:
        for _ in range(2):  # the second time on points that suit the new estimate
            optimum = find_maximum(
                Adjusted(objective, chain, start), space, start, optimum.information, maxiter
            )
            objective, start = objective.refined(optimum.x, None), optimum.x
        return optimum
    x = optimum.x.copy()
    x[-1] += np.log(chain.nobs / (chain.nobs - chain.main.n_coef)) / 2
    return replace(optimum, x=x, information=objective.information(x))
