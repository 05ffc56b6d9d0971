"""`lm` and `glm`."""

from collections import ChainMap
from typing import Any

from smfi.data.table import Table
from smfi.engines.solve import Options
from smfi.errors import caller, warn
from smfi.families.base import Family
from smfi.families.lookup import find_family
from smfi.formula.design import Design
from smfi.formula.expression import Scope
from smfi.formula.parse import parse_formula
from smfi.joint.regression import Regression
from smfi.joint.response import read_response
from smfi.joint.sample import draw_sample
from smfi.numerics.arrays import numerical_work
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.results.estimate import estimate
from smfi.results.results import Results


class Model:
    """A formula checked against its data, as `lm` and `glm` return it."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression

    def __repr__(self) -> str:
        design, family = self._regression.design, self._regression.family
        return f"<smfi.Model: {design.formula.text}, {family.name}, {family.link.name} link>"

    @numerical_work()
    def fit(
        self,
        method: str = "auto",
        reml: bool | None = None,
        cov_type: str = "observed",
        nodes: int | None = None,
        draws: int | None = None,
        seed: int = 0,
        *,
        proposal: str | None = None,
        maxiter: int = MAX_ITERATIONS,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "laplace", "quadrature", "importance"}
            How to integrate over the random effects. "auto" takes a closed form if there is
            one, else quadrature, else importance sampling, with nodes or draws added until the
            answer is stable. A model without random terms needs no integral.
        reml : bool, optional
            By default, REML for a linear model in closed form and maximum likelihood for all
            others. `llf`, criteria, likelihood-ratio tests and profiles always use the latter.
        cov_type : {"observed", "sandwich"}
            The inverse observed information, or a covariance that is robust to a wrong model.
        nodes : int, optional
            Quadrature nodes for each random effect. Implies method="quadrature".
        draws : int, optional
            Draws for each block, rounded up to a multiple of 32. Implies method="importance".
        seed : int
            Fixes the draws.
        proposal : {"normal", "t"}, optional
            What to draw from. By default, the one that gives the smaller error.
        maxiter : int
            The most Newton steps in one search.

        Returns
        -------
        Results
        """
        options = Options(method, nodes, draws, proposal, seed, maxiter)
        found = estimate(self._regression, options, reml, cov_type)
        for note in found.notes:
            if note.warns:
                warn(note.text)
        return Results(found)


@numerical_work()
def _build(
    text: str, data: Any, family: Family, freq_weights: Any, var_weights: Any, missing: str
) -> Model:
    table, frame = Table(data), caller()[0]
    variables = {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
    reserved = [each for each in (freq_weights, var_weights) if isinstance(each, str)]
    formula = parse_formula(text, Scope(dict.fromkeys(table.names), variables), reserved)
    sample = draw_sample(formula, table, freq_weights, var_weights, missing)
    response, sample = read_response(formula, sample, family)
    return Model(Regression(Design.learn(formula, sample.training), family, sample, response))


def lm(
    formula: str,
    data: Any,
    *,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "model",
) -> Model:
    """A linear model, with or without random terms.

    This is `glm` with the Gaussian family and the identity link, and takes the same options.

    Examples
    --------
    >>> import smfi
    >>> fit = smfi.lm("Temp ~ Wind", smfi.datasets.load("airquality")).fit()
    >>> fit.params.round(3).to_dict()
    {'Intercept': 90.135, 'Wind': -1.23}
    """
    return _build(formula, data, find_family("gaussian"), freq_weights, var_weights, missing)


def glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    *,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "model",
) -> Model:
    """A generalised linear model, with or without random terms.

    Parameters
    ----------
    formula : str
        In R's or patsy's spelling, such as ``"y ~ x + factor(g) + (x|school)"``.
    data : pandas or polars frame, Arrow table, or dict of columns
        It is never changed.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "negative_binomial", "gamma" or "exponential".
    link : {"identity", "log", "logit", "probit", "cloglog", "inverse"}, optional
        By default identity for the Gaussian family, logit for the binomial and log for the
        others. A statsmodels family keeps its own.
    freq_weights : str or array, optional
        How often each row is repeated.
    var_weights : str or array, optional
        The trials of a binomial proportion, or a Gaussian or gamma precision.
    missing : {"model", "drop", "raise"}
        "model" integrates over missing responses, "drop" leaves out every row with a gap, and
        "raise" refuses gaps.

    Returns
    -------
    Model

    Examples
    --------
    >>> import smfi
    >>> herds = smfi.datasets.load("cbpp")
    >>> formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    >>> fit = smfi.glm(formula, herds, family="binomial").fit()
    >>> fit.method, round(fit.llf, 2)
    ('quadrature', -91.98)
    """
    return _build(formula, data, find_family(family, link), freq_weights, var_weights, missing)
