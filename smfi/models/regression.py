"""`lm` and `glm`."""

from collections import ChainMap
from typing import Any

from smfi.data.table import Table
from smfi.engines.options import Options
from smfi.errors import SmfiError, caller, warn
from smfi.families.base import Family
from smfi.families.lookup import find_family
from smfi.formula.expression import Scope
from smfi.formula.parse import parse_formula
from smfi.joint.chain import Chain
from smfi.joint.sample import read_weights
from smfi.joint.spec import Spec
from smfi.models.empirical import fit_empirical
from smfi.models.options import check_apart, read_auxiliary, read_models
from smfi.numerics.arrays import numerical_work
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.results.estimate import estimate
from smfi.results.results import Results


def _refuse_given(options: dict[str, Any], method: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise SmfiError(f"{name} has no meaning for method={method!r}. Leave it out.")


class Model:
    """A formula checked against its data, as `lm` and `glm` return it."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def __repr__(self) -> str:
        family = self._chain.spec.family
        return f"<smfi.Model: {self._chain.text}, {family.name}, {family.link.name} link>"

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
        bandwidth: Any = None,
        n_boot: int | None = None,
        calibration: str | None = None,
        n_jobs: int | None = None,
        maxiter: int = MAX_ITERATIONS,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "laplace", "quadrature", "importance"}
            How to integrate over random effects and gaps. "auto" takes a closed form if there is
            one, else quadrature, else importance sampling, with nodes or draws added until the
            answer is stable. A model with nothing unobserved needs no integral.
        reml : bool, optional
            By default, REML for a linear model in closed form and maximum likelihood for all
            others. `llf`, criteria, likelihood-ratio tests and profiles always use the latter.
        cov_type : {"observed", "sandwich"}
            The inverse observed information, or a covariance that is robust to a wrong model.
        nodes : int, optional
            Quadrature nodes for each effect or gap. Implies method="quadrature".
        draws : int, optional
            Draws for each block, rounded up to a multiple of 32. Implies method="importance".
        seed : int
            Fixes the draws.
        proposal : {"normal", "t"}, optional
            What to draw from. By default, the one that gives the smaller error.
        bandwidth, n_boot, calibration, n_jobs : optional
            For method="empirical" (empirical likelihood with kernel imputation) and "ipw" (inverse
            probability weighting), which need no model for the distribution. See
            `estimating_equations`.
        maxiter : int
            The most Newton steps in one search.

        Returns
        -------
        Results
        """
        free = {
            "bandwidth": bandwidth,
            "n_boot": n_boot,
            "calibration": calibration,
            "n_jobs": n_jobs,
        }
        if method in ("empirical", "ipw"):
            others = {"reml": reml, "nodes": nodes, "proposal": proposal}
            _refuse_given(
                others | {"cov_type": None if cov_type == "observed" else cov_type}, method
            )
            return fit_empirical(
                self._chain, method, draws=draws, seed=seed, maxiter=maxiter, **free
            )
        _refuse_given(free, method)
        options = Options(method, nodes, draws, proposal, seed, maxiter)
        found = estimate(self._chain, options, reml, cov_type)
        for note in found.notes:
            if note.warns:
                warn(note.text)
        return Results(found)


@numerical_work()
def _build(
    text: str,
    data: Any,
    family: Family,
    freq_weights: Any,
    var_weights: Any,
    missing: str,
    covariate_models: Any,
    auxiliary: Any,
) -> Model:
    table, frame = Table(data).snapshot(), caller()[0]
    variables = {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
    scope = Scope(dict.fromkeys(table.names), variables)
    helpers, models = read_auxiliary(auxiliary, scope), read_models(covariate_models, scope)
    reserved = [each for each in (freq_weights, var_weights) if isinstance(each, str)]
    formula = parse_formula(text, scope, [*reserved, *helpers])
    check_apart(helpers, formula)
    if (helpers or models) and missing in ("drop", "raise"):
        raise SmfiError("auxiliary and covariate_models inform about gaps. Use missing='model'.")
    counts = read_weights("freq_weights", freq_weights, table)
    weights = read_weights("var_weights", var_weights, table)
    return Model(Chain.of(Spec(formula, family, table, counts, weights, missing, models, helpers)))


def lm(
    formula: str,
    data: Any,
    *,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "model",
    covariate_models: Any = None,
    auxiliary: Any = None,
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
    return _build(
        formula,
        data,
        find_family("gaussian"),
        freq_weights,
        var_weights,
        missing,
        covariate_models,
        auxiliary,
    )


def glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    *,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "model",
    covariate_models: Any = None,
    auxiliary: Any = None,
) -> Model:
    """A generalised linear model, with or without random terms.

    Parameters
    ----------
    formula : str
        In R's or patsy's spelling, such as ``"y ~ x + factor(g) + (x|school)"``.
    data : pandas or polars frame, Arrow table, or dict of columns
        It is never changed.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "exponential" or
        "multinomial".
    link : {"identity", "log", "logit", "probit", "cloglog", "inverse"}, optional
        By default identity for the Gaussian family, logit for the binomial and log for the
        others. A statsmodels family keeps its own.
    freq_weights : str or array, optional
        How often each row is repeated.
    var_weights : str or array, optional
        The trials of a binomial proportion, or a Gaussian or gamma precision.
    missing : {"model", "drop", "raise"}
        "model" integrates over gaps in the response and the covariates, "drop" leaves out every
        row with a gap, and "raise" refuses gaps.
    covariate_models : list of str or `Regression`, optional
        Replaces the default model of an incomplete covariate or an auxiliary variable.
    auxiliary : list of str, optional
        Columns that inform about the gaps without entering the regression.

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
    return _build(
        formula,
        data,
        find_family(family, link),
        freq_weights,
        var_weights,
        missing,
        covariate_models,
        auxiliary,
    )
