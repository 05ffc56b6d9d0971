"""Models whose likelihood has no maximum: how a search shows that, and what to call the cause."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smfi.errors import SmfiError, listing
from smfi.model.grouping import determines
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.newton import MAX_ITERATIONS, Optimum
from smfi.numerics.objective import Objective

# Residual spreads, as shares of the spread that the fixed terms leave. Real data can lie under the
# first, but then a search converges. The second is rounding error.
NEGLIGIBLE_SPREAD, _ROUNDING = 1e-4, 1e-13
_LEVEL = 1e-4  # a loss in log-likelihood that no result shows


def was_cut_short(optimum: Optimum, maxiter: int) -> bool:
    """Whether the user's own limit ended a search. The default is more than a sound one needs."""
    return not optimum.converged and optimum.iterations >= maxiter and maxiter < MAX_ITERATIONS


def relative_spread(
    regression: Regression, x: Array, over_rows: Callable[[Array], float] = np.max
) -> float:
    """The residual spread over the size of a step in eta; infinite if the family has none."""
    data, sd = regression.data, regression.family.residual_sd(regression.phi(x))
    if sd is None:
        return np.inf
    return float(over_rows(sd) / regression.unit / np.sqrt(data.mass.sum() / data.counts.sum()))


def with_least_spread(regression: Regression, objective: Objective, optimum: Optimum) -> Optimum:
    """A linear model's maximum at sigma = 0, moved out to where sigma is only negligible.

    The search goes on down log(sigma) until rounding spoils the information about all the rest.
    """
    shortfall = NEGLIGIBLE_SPREAD / 2 / relative_spread(regression, optimum.x)
    if shortfall <= 1 or not regression.family.is_linear or not optimum.converged:
        return optimum
    x = optimum.x.copy()
    x[regression.ancillary[0].coefficients] += np.log(shortfall) * regression.ancillary[0].constant
    value, gradient = objective.evaluate(x)
    if not value > optimum.value - _LEVEL:
        return optimum
    return replace(
        optimum, x=x, value=value, gradient=gradient, information=objective.information(x)
    )


def is_bounded(regression: Regression) -> bool:
    """Whether some values of the linear predictor give impossible means."""
    return bool(np.isfinite(regression.family.domain).any())


def edge_remedy(regression: Regression) -> str:
    family = regression.family
    return (
        f"under the {family.link.name} link, the best means for some rows of "
        f"{regression.response.name} lie at or past the edge of what a {family} response allows. "
        f"Try link='{family.default_link}'"
    )


def check_spread(regression: Regression, optimum: Optimum, maxiter: int) -> None:
    """Refuse a mixed model in which a search has sent the residual spread to zero."""
    spread = relative_spread(regression, optimum.x)
    stalled = not optimum.converged and not was_cut_short(optimum, maxiter)
    if spread > (NEGLIGIBLE_SPREAD if stalled else _ROUNDING):
        return
    name, values = regression.response.name, np.unique(regression.data.y, return_inverse=True)[1]
    consequence = "so its residual variance runs to zero and the likelihood has no maximum"
    for term in regression.random:
        if determines(term.codes, values):
            group = term.design.grouping.name
            raise SmfiError(
                f"{name} is constant within each level of {group}, {consequence}. Keep one row "
                f"for each level of {group}, and remove that random term."
            )
    groups = listing(dict.fromkeys(term.design.grouping.name for term in regression.random))
    raise SmfiError(
        f"The regression {regression.design.formula.text} fits {name} exactly, given the random "
        f"effects of {groups}, {consequence}. Check whether {name} was computed from those "
        "terms, and give its regression fewer."
    )
