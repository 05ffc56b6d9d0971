"""Where the searches begin."""

import numpy as np

from smfi.families.base import UnivariateFamily
from smfi.integration.independent import Independent
from smfi.integration.random.blocks import Layout
from smfi.integration.random.gaussian import LinearMixedModel
from smfi.integration.random.laplace import Laplace
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.rows import MixedRows
from smfi.model.chain import Chain
from smfi.model.regression import Regression
from smfi.model.step import Step
from smfi.numerics.arrays import Array
from smfi.numerics.newton import maximize
from smfi.numerics.surface import Surface


def first_point(regression: Regression, plain: Array) -> Array:
    """The plain fit, with about half of its noise handed to the random effects."""
    x, p = np.zeros(regression.size), regression.n_coef
    x[:p] = plain[:p]
    width = sum(term.cholesky.q for term in regression.random) / regression.family.width
    for term in regression.random:
        x[term.cholesky.diagonal] = 0.7 / np.sqrt(width)
    phi = regression.family.phi_beside_effects(list(plain[p:])) if width else plain[p:]
    x[regression.size - len(phi) :] = phi
    if regression.random and regression.family.is_linear:
        _share_by_moments(regression, x, plain[p])
    return x


def _share_by_moments(regression: Regression, x: Array, phi: float) -> None:
    """For a linear model, each effect's share from the spread of its groups' own regressions."""
    data, total = regression.data, np.exp(2 * phi)
    rest = data.y - regression.predictors[0].fitted.eta(x)
    places, variances, sizes = [], [], []
    for term in regression.random:
        for place, column in zip(term.cholesky.diagonal, term.columns.T, strict=True):
            squares = np.bincount(term.codes, data.mass * column**2)
            sums = np.bincount(term.codes, data.mass * column * rest)[squares > 0]
            explained = np.sum(sums**2 / squares[squares > 0]) - len(sums) * total
            places.append(place)
            sizes.append(squares.sum() / data.counts.sum())
            variances.append(explained / max(data.counts.sum() - len(sums), 1))
    shares = np.maximum(np.array(variances) / total, 0.02)
    shares *= min(1, 0.9 / shares.sum())
    x[places], x[-1] = np.sqrt(shares * total / sizes), phi + np.log1p(-shares.sum()) / 2


def _alone(chain: Chain, step: Step) -> Array:
    regression = step.regression
    plain, surface = Independent(regression), None
    start = plain.start()
    if step.role == "missingness" and (on_response := chain.reads_response(step)).any():
        surface = Surface.flat(regression.transform[on_response])  # start from missing at random
        start = np.zeros(len(start))
    if not (regression.family.is_linear and (regression.data.weights == 1).all()):
        start = maximize(plain, start, surface=surface, tolerance=0.05, confirm=False).x
    x = first_point(regression, start)
    if (
        not regression.random
        or not isinstance(regression.family, UnivariateFamily)
        or step.role == "missingness"
    ):
        return x
    layout = Layout(MixedRows.of(regression))
    objective = (
        LinearMixedModel(layout) if regression.family.is_linear else Laplace(ModeFinder(layout))
    )
    x = maximize(objective, x, tolerance=0.01, confirm=False, maxiter=20).x
    for term in regression.random:  # off zero, where the gradient vanishes
        x[term.cholesky.diagonal] = np.copysign(
            np.maximum(np.abs(x[term.cholesky.diagonal]), 0.05), x[term.cholesky.diagonal]
        )
    return x


def chain_start(chain: Chain) -> Array:
    """Each regression on its own rows, fitted roughly, with typical values imputed."""
    x = np.zeros(chain.size)
    for step in chain.steps:
        x[step.span] = _alone(chain, step)
    return x
