"""What the results of every kind of fit have."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smfi.analysis.hypotheses import hypothesis_about, term_parameters
from smfi.analysis.prediction import residuals
from smfi.analysis.ratios import coefficient_names, exponentiated, wants_ratios
from smfi.api.design import DesignMembers, Names, no_formula
from smfi.errors import SmfiError
from smfi.fitting.fit import Fit, LikelihoodFit
from smfi.fitting.fitted import FittedModel
from smfi.fitting.likelihood import Likelihood
from smfi.inference import testing
from smfi.inference.hypothesis import read_restrictions
from smfi.inference.t_tests import TTests, t_tests
from smfi.inference.testing import HypothesisTest
from smfi.numerics.arrays import Array, numerical_work
from smfi.spelling import Public


def no_likelihood(member: str, method: str) -> SmfiError:
    tests = "lr_test or wald_test" if method == "empirical" else "wald_test"
    return SmfiError(
        f"{member} is not available. A fit by method={method!r} has no model for the distribution "
        "of the data, and so no likelihood on a scale that other fits share. Test terms with "
        f"{tests}, or fit by likelihood."
    )


class BaseResults(Public, ABC):
    """A view of one `Fit`, which never changes."""

    _public_name = "Results"
    _fit: Fit[Any]
    _model: DesignMembers | None

    def __init__(self, fit: Fit[Any], model: DesignMembers | None) -> None:
        vars(self).update(_fit=fit, _model=model)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results cannot be changed, so {name} cannot be set.")

    @cached_property
    def _points(self) -> pd.DataFrame:
        return self._fit.estimates.table()

    @cached_property
    def _tests(self) -> pd.DataFrame:
        with numerical_work():
            return self._fit.estimates.tests(self._fit.df())

    def _places(self, which: str) -> Array:
        places = {name: k for k, name in enumerate(self._fit.estimates.names)}
        return np.array([places[name] for name in self._fit.names(which)], int)

    def _series(self, table: pd.DataFrame, column: str, which: str) -> pd.Series:
        places = self._places(which)
        return pd.Series(table[column].to_numpy()[places], table.index[places])

    def _fitted(self) -> FittedModel:
        if self._fit.fitted is None:
            raise SmfiError(
                "This fit has no response. Only a regression given by a formula has predictions "
                "and random effects. Fit one with lm or glm."
            )
        return self._fit.fitted()

    @property
    def params(self) -> pd.Series:
        """The regression's coefficients; NaN for one that cannot be estimated."""
        return self._series(self._points, "estimate", "coef")

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._series(self._points, "std_error", "coef")

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._series(self._tests, "statistic", "coef")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values: from t for a Gaussian response, else from the normal."""
        return self._series(self._tests, "pvalue", "coef")

    @property
    def all_params(self) -> pd.Series:
        """Every parameter: coefficients, standard deviations, correlations and the dispersion."""
        return self._series(self._points, "estimate", "all")

    @property
    def all_bse(self) -> pd.Series:
        """Every parameter's standard error; NaN on the boundary."""
        return self._series(self._points, "std_error", "all")

    @property
    def mc_error(self) -> pd.Series:
        """Every parameter's Monte Carlo standard error; zero where nothing was drawn."""
        return self._series(self._points, "mc_error", "all")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        places = self._places("coef")
        names = self._points.index[places]
        return pd.DataFrame(self._fit.covariance()[np.ix_(places, places)], names, names)

    @property
    def nobs(self) -> int | float:
        """The rows that contribute to the likelihood, with their frequency weights."""
        count = self._fit.description.nobs
        return int(count) if count.is_integer() else count

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._fit.converged

    @property
    def method(self) -> str:
        """The one used: "closed_form", "laplace", "quadrature", "importance" and so on."""
        return self._fit.method

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's warnings and remarks, as the summary prints them."""
        return tuple(note.text for note in self._fit.notes)

    @property
    def cov_type(self) -> str:
        """The kind of standard errors, such as "observed", "HC3" or "cluster"."""
        return self._fit.cov_type

    @property
    def model(self) -> Any:
        """The `Model`. Without a formula, only its `endog_names` and `exog_names`."""
        about = self._fit.description
        return self._model or Names(about.response or about.label, self._fit.names("coef"))

    @property
    def k_constant(self) -> int:
        """That of `model`, where statsmodels' Breusch-Godfrey test looks for it."""
        return int(self.model.k_constant)

    @numerical_work()
    def update(self, formula: str | None = None, data: Any = None, **changes: Any) -> Any:
        """Fit again, with some changes. All else stays as it was, but for `start` and `check`.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for that side of the old formula, and a minus removes a fixed
            term, a random term or an offset: ``". ~ . + x - (1|g)"``.
        data : optional
            Other data. Weights, a subset or clusters that were arrays must then be given again.
        **changes
            Any arguments of `glm` and of `Model.fit`.

        Returns
        -------
        Results

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Temp ~ Wind + Day", smfi.datasets.load("airquality")).fit()
        >>> fit.update(". ~ . - Day + Month").model.formula
        'Temp ~ Wind + Month'
        """
        if self._model is None:
            raise no_formula("update")
        changes |= {} if data is None else {"data": data}
        return self._model._updated(self._fit, formula, changes)

    @abstractmethod
    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", which: str | Sequence[str] = "coef"
    ) -> pd.DataFrame: ...

    @abstractmethod
    def predict(
        self, new: Any = None, effects: str = "group", scale: str = "response", *, which: Any = None
    ) -> pd.Series | pd.DataFrame: ...

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` on the training data."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; for proportional hazards, martingale residuals.

        A binomial response counts as a proportion, a censored one as its bound, and one with
        levels as an indicator of each.
        """
        with numerical_work():
            return residuals(self._fitted(), self.fittedvalues)

    def _wald_test(self, hypothesis: Any, as_f: bool) -> HypothesisTest:
        found = self._fit.estimate()
        parsed = hypothesis_about(self._fit, hypothesis, found.space)
        return testing.wald_test(parsed, found.x, found.covariance, found.degrees, as_f)

    @numerical_work()
    def wald_test(self, hypothesis: Any) -> HypothesisTest:
        """As `f_test` where there are denominator degrees of freedom, and else by chi-square."""
        return self._wald_test(hypothesis, as_f=False)

    @numerical_work()
    def f_test(self, hypothesis: Any) -> HypothesisTest:
        """The joint Wald test of linear equations, with the fit's covariance.

        Parameters
        ----------
        hypothesis : str, list of str, matrix or pair
            Equations such as ``"a = b, c = 0"``, in which a term's name stands for each of its
            coefficients. Or a matrix R with a column for each of `params`, or ``(R, q)``, for
            ``R @ params = q``. A data frame may name just the columns that it uses.

        Returns
        -------
        HypothesisTest
            With `fvalue`, `pvalue`, `df_num` and `df_denom`. The last is infinite where the
            summary has z tests, and then `pvalue` is that of Wald's chi-square.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Temp ~ Wind + factor(Month)", smfi.datasets.load("airquality")).fit()
        >>> fit.f_test("factor(Month)").distribution
        'F(4, 147)'
        """
        return self._wald_test(hypothesis, as_f=True)

    @numerical_work()
    def t_test(self, hypothesis: Any) -> TTests:
        """A t or z test of each equation of a hypothesis, which is given as for `f_test`."""
        found = self._fit.estimate()
        terms = term_parameters(self._fit, found.space)
        text, restrictions = read_restrictions(hypothesis, found.space, terms)
        return t_tests(restrictions, text, found)

    def _with_caveats(self, ends: pd.DataFrame) -> pd.DataFrame:
        """Intervals from a refit, with its differences from the saved fit among their notes."""
        if caveats := [note.text for note in self._fit.find_estimate().caveats]:
            ends.attrs["notes"] = [*ends.attrs.get("notes", []), *caveats]
        return ends

    def _more_columns(self, table: pd.DataFrame) -> dict[str, Any]:
        """Those that this kind of fit adds to `tidy`."""
        return {}

    def _table(self, names: list[str], ci: str, alpha: float, exponentiate: bool) -> pd.DataFrame:
        as_ratios = wants_ratios(exponentiate, self._fit)
        ends = self.conf_int(alpha, ci, names)
        table = self._points.loc[names, ["estimate", "std_error"]].join(self._tests)
        table = table.assign(lower=ends[0], upper=ends[1], mc_error=self._points.mc_error)
        table = table.assign(**self._more_columns(table))
        if ci == "profile":
            table[["lower_status", "upper_status"]] = list(ends.attrs["status"].values())
        table.attrs["notes"] = ends.attrs.get("notes", [])
        return exponentiated(table, coefficient_names(self._fit)) if as_ratios else table

    def tidy(
        self, ci: str = "wald", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The summary's figures, with a row for every parameter.

        `exponentiate` turns the coefficients and their intervals into odds, rate or other ratios,
        with standard errors by the delta method. A column `exponentiated` marks those rows.
        """
        return self._table(self._fit.names("all"), ci, alpha, exponentiate)

    @numerical_work()
    def save(self, path: Any) -> None:
        """Write the fit to a file that `smfi.load` opens, in this release or any later one.

        The file holds every column of the data, and no code. If writing fails, an older file of
        that name stays as it was.

        Parameters
        ----------
        path : str or path
            By custom it ends in ``.smfi``.

        Examples
        --------
        >>> import pathlib, tempfile, smfi
        >>> fit = smfi.lm("Reaction ~ Days + (1|Subject)", smfi.datasets.load("sleepstudy")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "sleep.smfi"))
        ...     smfi.load(pathlib.Path(folder, "sleep.smfi")).params.equals(fit.params)
        True
        """
        from smfi.storage.files import write_fit

        write_fit(self._fit, path)


def likelihood_of(results: BaseResults, member: str) -> Likelihood:
    """The likelihood behind some results, for the member or function of this name."""
    if not isinstance(fit := results._fit, LikelihoodFit):
        raise no_likelihood(member, fit.method)
    if member == "lrt" or (member == "compare" and fit.sampling is not None):
        fit.estimate().mle.caveats()
    return fit.estimate()
