"""`Model`: a formula that is checked against its data and ready to be fitted."""

import inspect
from collections.abc import Iterable
from typing import Any

from smfi.analysis.sensitivity import Sensitivity, sensitivity
from smfi.api import defaults
from smfi.api.covariance import read_covariance
from smfi.api.design import DesignMembers
from smfi.api.results.kinds import announced
from smfi.api.results.likelihood import Results
from smfi.api.start import read_start
from smfi.api.update import MODEL_OPTIONS, updated_options, updated_spec
from smfi.errors import SmfiError
from smfi.fitting.driver import maximise_likelihood, with_check
from smfi.fitting.fit import Fit, likelihood_fit
from smfi.fitting.kenward_roger import check_ddf
from smfi.integration.options import Options
from smfi.model.chain import Chain
from smfi.model.definition import Definition, FormulaDefinition
from smfi.model.description import describe
from smfi.model.planner import planned_chain
from smfi.model.spec import Spec
from smfi.numerics.arrays import numerical_work
from smfi.numerics.lazy import Lazy
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.spelling import unknown_keyword


def _refuse_given(options: dict[str, Any], method: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise SmfiError(f"{name} has no meaning for method={method!r}. Leave it out.")


class Model(DesignMembers):
    """A formula checked against its data, as `lm` and `glm` return it."""

    def __init__(self, definition: Definition, chain: Lazy[Chain]) -> None:
        self._definition, self._find_chain = definition, chain

    @property
    def _chain(self) -> Chain:
        return self._find_chain()

    def __repr__(self) -> str:
        family = self._chain.spec.family
        return f"<smfi.Model: {describe(self._chain).label}, {family}, {family.link.name} link>"

    def _lacking(self, name: str) -> Any:
        if hasattr(Results, name) and not name.startswith("_"):
            raise AttributeError(f"A model has no {name!r}. Its results have: write .fit().{name}.")
        return super()._lacking(name)

    def _updated(self, fit: Fit[Any], formula: str | None, changes: dict[str, Any]) -> Results:
        known = [*MODEL_OPTIONS, *inspect.signature(self.fit).parameters]
        for name in (each for each in changes if each not in known):
            raise TypeError(unknown_keyword(name, "update", known))
        chain = self._regression("update")
        options = updated_options(fit, chain, changes)
        return planned(updated_spec(chain.spec, formula, changes)).fit(**options)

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
        start: Any = None,
        donors: str | None = None,
        check: bool = True,
        groups: Any = None,
        strata: Any = None,
        cov_kwds: Any = None,
        ddf: str | None = None,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        method : str
            How to integrate over random effects and missing values: "auto", "laplace",
            "quadrature", "importance" or "monte_carlo". "auto" takes a closed form if there is one,
            else quadrature, else importance sampling, with nodes or draws added until the answer is
            stable. A model with nothing unobserved needs no integral. "empirical", "ipw" and
            "doubly_robust" solve estimating equations, for a GLM without random terms. The last is
            for missing values when the family is only a working model.
        reml : bool, optional
            By default, REML for a linear model without censoring or `missingness`, and maximum
            likelihood for all others. `llf`, criteria, likelihood-ratio tests and profiles always
            use the latter.
        cov_type : {"observed", "HC0", "HC1", "HC2", "HC3", "cluster", "sandwich"}
            The inverse observed information, or errors that allow for a wrong variance. "HC1" has
            a small-sample factor, and "HC2" and "HC3" correct for leverage. "cluster" is "HC1" with
            `groups`, and "sandwich" is "HC0". Where covariates are modelled, a wrong model also
            biases the estimates, which no covariance mends: see `check`, and
            method="doubly_robust".
        groups : str or array, optional
            Clusters within which rows may be dependent. They imply cov_type="cluster", unless
            another robust kind is named, and must hold whole groups of any random term. In a
            survey they are the primary sampling units.
        strata : str or array, optional
            A survey's strata, within which `groups` are nested. With these or with
            `sampling_weights`, the errors and degrees of freedom are those of the design.
        cov_kwds : dict, optional
            statsmodels' spelling of `groups`: ``{"groups": ...}``.
        ddf : {"satterthwaite", "kenward-roger"}, optional
            The degrees of freedom of a linear model with random terms, a dispersion formula or
            incomplete covariates. The default is Satterthwaite's. Kenward and Roger's method needs
            REML, and also adjusts the coefficients' covariance in every Wald test and interval.
        nodes : int, optional
            Quadrature nodes for each random effect or missing value. Implies method="quadrature".
        draws : int, optional
            Draws for each block, rounded up to a multiple of 32. Implies method="importance".
        seed : int
            Fixes the draws.
        proposal : {"normal", "t"}, optional
            What to draw from. By default, the one that gives the smaller error.
        shared_draws : bool, optional
            For method="monte_carlo", which draws the effects from their own distribution (10,000
            times by default): whether all clusters use the same draws, as they do by default.
        donors, bandwidth, n_boot, calibration, n_jobs : optional
            For method="empirical" (empirical likelihood with kernel imputation) and "ipw" (inverse
            probability weighting), which need no model for the distribution. See
            `estimating_equations`.
        maxiter : int
            The most Newton steps in one search.
        start : dict, Series or Results, optional
            Starting values for any of the parameters in `all_params`, by name and on the scale
            on which they are reported. An earlier fit gives those that it shares with this model.
        check : bool
            Whether a likelihood fit that models a covariate or an auxiliary tests those models
            against the data, and warns if they bias a coefficient. See `Results.check_missing`.

        Returns
        -------
        Results
        """
        chain = self._chain
        if check not in (True, False):
            raise SmfiError(f"check must be True or False, not {check!r}.")
        empirical = {
            "donors": donors,
            "bandwidth": bandwidth,
            "n_boot": n_boot,
            "calibration": calibration,
            "n_jobs": n_jobs,
        }
        if method in ("empirical", "ipw", "doubly_robust"):
            from smfi.empirical.fit import fit_regression

            unused = {
                "reml": reml,
                "nodes": nodes,
                "proposal": proposal,
                "shared_draws": shared_draws,
                "start": start,
                "groups": groups,
                "strata": strata,
                "sampling_weights": chain.spec.sampling_weights,
                "cov_kwds": cov_kwds,
                "ddf": ddf,
            }
            _refuse_given(
                unused | {"cov_type": None if cov_type == "observed" else cov_type}, method
            )
            settings = defaults.empirical_settings(
                method, draws=draws, seed=seed, maxiter=maxiter, **empirical
            )
            return announced(fit_regression(self._definition, chain, settings), self)
        _refuse_given(empirical, method)
        options = defaults.likelihood_options(
            method,
            nodes,
            draws,
            proposal,
            seed,
            maxiter,
            shared_draws,
            read_start(start, chain.space),
            ddf,
        )
        reml = defaults.wants_reml(reml, chain, options)
        cov_type, sampling = read_covariance(chain, cov_type, groups, strata, cov_kwds)
        if options.ddf is not None:
            check_ddf(options.ddf, chain, reml, cov_type)
        likelihood = maximise_likelihood(chain, options, reml, cov_type, sampling)
        likelihood = with_check(likelihood) if check else likelihood
        return announced(likelihood_fit(self._definition, likelihood), self)

    @numerical_work()
    def sensitivity(
        self, name: str, values: Iterable[float], alpha: float = 0.05, seed: int = 0
    ) -> Sensitivity:
        """Refit with a coefficient of `missingness` held at each of some values.

        Parameters
        ----------
        name : str
            Such as ``"observed ~ y"`` or ``"ranef(id)"``. At zero values are missing at random.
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


def planned(spec: Spec) -> Model:
    """With the regressions that the planner adds."""
    chain = planned_chain(spec)
    return Model(FormulaDefinition(spec, Lazy.known(chain.plan)), Lazy.known(chain))
