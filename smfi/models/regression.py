"""`lm` and `glm`."""

from collections import ChainMap
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, NoReturn

from smfi.data.table import Table
from smfi.engines.options import Options
from smfi.errors import SmfiError, caller, warn
from smfi.families.base import Family
from smfi.families.censored import Censored
from smfi.families.lookup import find_family
from smfi.formula.expression import Scope
from smfi.formula.parse import parse_formula
from smfi.joint.chain import Chain
from smfi.joint.sample import read_weights
from smfi.joint.spec import Spec
from smfi.models.calls import formula_call
from smfi.models.options import (
    check_apart,
    list_models,
    read_auxiliary,
    read_missingness,
    read_models,
)
from smfi.numerics.arrays import numerical_work
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.results.call import Call
from smfi.results.estimate import Estimate, estimate
from smfi.results.results import Results
from smfi.results.sensitivity import Sensitivity, sensitivity


def announced(found: Estimate, call: Call | None = None) -> Results:
    """The results, after their warnings."""
    for note in found.notes:
        if note.warns:
            warn(note.text)
    return Results(found, call)


def _refuse_given(options: dict[str, Any], method: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise SmfiError(f"{name} has no meaning for method={method!r}. Leave it out.")


class Model:
    """A formula checked against its data, as `lm` and `glm` return it."""

    def __init__(self, chain: Chain, call: Call | None = None) -> None:
        self._chain, self._call = chain, call

    def __repr__(self) -> str:
        family = self._chain.spec.family
        return f"<smfi.Model: {self._chain.text}, {family.name}, {family.link.name} link>"

    def __getattr__(self, name: str) -> NoReturn:
        hint = f" Its results have: write .fit().{name}." * hasattr(Results, name)
        raise AttributeError(f"A model has no {name!r}.{hint}")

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
        shared_draws: bool | None = None,
        bandwidth: Any = None,
        n_boot: int | None = None,
        calibration: str | None = None,
        n_jobs: int | None = None,
        maxiter: int = MAX_ITERATIONS,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "laplace", "quadrature", "importance", "monte_carlo", "empirical", "ipw"}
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
        shared_draws : bool, optional
            For method="monte_carlo", which draws the effects from their own distribution (10,000
            times by default): whether all clusters use the same draws, as they do by default.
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
            from smfi.models.empirical import fit_empirical

            others = {
                "reml": reml,
                "nodes": nodes,
                "proposal": proposal,
                "shared_draws": shared_draws,
            }
            _refuse_given(
                others | {"cov_type": None if cov_type == "observed" else cov_type}, method
            )
            return fit_empirical(
                self._chain, self._call, method, draws=draws, seed=seed, maxiter=maxiter, **free
            )
        _refuse_given(free, method)
        options = Options(method, nodes, draws, proposal, seed, maxiter, shared_draws)
        call = self._call and self._call.fitted(**asdict(options), reml=reml, cov_type=cov_type)
        return announced(estimate(self._chain, options, reml, cov_type), call)

    @numerical_work()
    def sensitivity(
        self, name: str, values: Iterable[float], alpha: float = 0.05, seed: int = 0
    ) -> Sensitivity:
        """Refit with a coefficient of `missingness` held at each of some values.

        Parameters
        ----------
        name : str
            Such as ``"observed ~ y"`` or ``"ranef(id)"``. At zero the gaps are at random.
        values : list of float
        alpha : float
            One less the level of the Wald intervals.
        seed : int

        Returns
        -------
        Sensitivity
            With a `table` of estimates and intervals, and each coefficient's `tipping_point`.

        Examples
        --------
        >>> import smfi
        >>> air = smfi.datasets.load("airquality")
        >>> model = smfi.lm("log(Ozone) ~ Wind", air, missingness="~ log(Ozone)")
        >>> model.sensitivity("log(Ozone)", [-1, 0, 1]).table.shape
        (6, 8)
        """
        return sensitivity(self._chain, name, values, alpha, Options(seed=seed))


@numerical_work()
def _build(text: str, data: Any, family: Family, scope: Scope | None = None, **given: Any) -> Model:
    table, frame = Table(data).snapshot(), caller()[0]
    variables = {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
    scope, missing = scope or Scope(dict.fromkeys(table.names), variables), given["missing"]
    helpers = read_auxiliary(given["auxiliary"], scope)
    given["covariate_models"] = list_models(given["covariate_models"])
    models = read_models(given["covariate_models"], scope)
    options = ("freq_weights", "var_weights")
    reserved = [given[name] for name in options if isinstance(given[name], str)]
    formula = parse_formula(text, scope, [*reserved, *helpers])
    check_apart(helpers, formula)
    missingness = read_missingness(given["missingness"], given["dropout"], scope, formula)
    if (helpers or models or missingness) and missing in ("drop", "raise"):
        raise SmfiError(
            "auxiliary, covariate_models and missingness inform about gaps. Use missing='model'."
        )
    counts, weights = (read_weights(name, given[name], table) for name in options)
    family = family if formula.censoring is None else Censored(family)
    parts = missing, models, helpers, missingness, given["dropout"]
    spec = Spec(formula, family, table, counts, weights, *parts)
    return Model(Chain.of(spec), formula_call(text, spec, scope, given))


def lm(
    formula: str,
    data: Any,
    *,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "model",
    covariate_models: Any = None,
    auxiliary: Any = None,
    missingness: Any = None,
    dropout: str | None = None,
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
        freq_weights=freq_weights,
        var_weights=var_weights,
        missing=missing,
        covariate_models=covariate_models,
        auxiliary=auxiliary,
        missingness=missingness,
        dropout=dropout,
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
    missingness: Any = None,
    dropout: str | None = None,
) -> Model:
    """A generalised linear model, with or without random terms.

    Parameters
    ----------
    formula : str
        In R's or patsy's spelling, such as ``"y ~ x + factor(g) + (x|school)"``.
    data : pandas or polars frame, Arrow table, dict of columns, or path of a file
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
    missingness : str or `Regression`, optional
        A logistic model for the response being observed, for gaps that are not at random. It may
        hold the response itself, or its random effects: ``"~ week + ranef(id)"``.
    dropout : str, optional
        The column that orders a subject's visits. `missingness` then models staying in the study.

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
    if isinstance(data, str) and hasattr(family, "columns"):
        raise SmfiError("The data comes before the family: glm(formula, data, family).")
    return _build(
        formula,
        data,
        find_family(family, link),
        freq_weights=freq_weights,
        var_weights=var_weights,
        missing=missing,
        covariate_models=covariate_models,
        auxiliary=auxiliary,
        missingness=missingness,
        dropout=dropout,
    )
