"""The fit that users hold. It only delegates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smfi.errors import SmfiError, check_choice, warn
from smfi.inference import testing
from smfi.inference.hypothesis import parse_hypothesis
from smfi.inference.selection import Submodels
from smfi.inference.testing import HypothesisTest
from smfi.joint.chain import Chain
from smfi.numerics.arrays import numerical_work
from smfi.report.table import Summary
from smfi.results import bootstrap, fractional, tables
from smfi.results.bootstrap import N_BOOT
from smfi.results.call import Call
from smfi.results.estimate import Estimate
from smfi.results.interop import Interop
from smfi.results.marginal import Marginal
from smfi.results.summary import summarize
from smfi.results.unseen import Unseen


class Results(Unseen, Marginal, Interop):
    """A fitted model, as `Model.fit` returns it. It never changes.

    Examples
    --------
    >>> import smfi
    >>> sleep = smfi.datasets.load("sleepstudy")
    >>> fit = smfi.lm("Reaction ~ Days + (Days|Subject)", sleep).fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 251.41, 'Days': 10.47}
    """

    _estimate: Estimate
    _call: Call | None
    _profiles: tables.Profiles

    def __init__(self, estimate: Estimate, call: Call | None = None) -> None:
        self.__dict__.update(_estimate=estimate, _call=call, _profiles={})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results cannot be changed, so {name} cannot be set.")

    def __repr__(self) -> str:
        return f"<smfi.Results: {self._estimate.joint.text}, {self.method}, llf={self.llf:.3f}>"

    @cached_property
    def _points(self) -> pd.DataFrame:
        with numerical_work():
            return tables.point_estimates(self._estimate)

    @cached_property
    def _tests(self) -> pd.DataFrame:
        with numerical_work():
            return tables.wald_tests(self._estimate, self._points)

    def _series(self, table: pd.DataFrame, column: str, which: str) -> pd.Series:
        names = [each.name for each in tables.choose(self._estimate, which)]
        places = [table.index.get_loc(name) for name in names]
        return pd.Series(table[column].to_numpy()[places], table.index[places])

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
        return self._covariance("coef")

    def _covariance(self, which: str) -> pd.DataFrame:
        estimate, errors = self._estimate, self._series(self._points, "std_error", which)
        rows = np.array([each.value(estimate.x)[1] for each in tables.choose(estimate, which)])
        rows = rows.reshape(len(errors), len(estimate.x))
        matrix = rows @ estimate.covariance.matrix @ rows.T
        unknown = ~np.isfinite(errors.to_numpy())
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        matrix[unknown, unknown] = errors[unknown]
        return pd.DataFrame(matrix, errors.index, errors.index)

    @property
    def llf(self) -> float:
        """The maximum of the log-likelihood, with every constant. Never the REML criterion."""
        return self._estimate.peak.optimum.value

    @property
    def llf_mc_error(self) -> float:
        """The Monte Carlo standard error of `llf`; zero where nothing was drawn."""
        return self._estimate.accuracy.mc_error

    @property
    def nobs(self) -> int | float:
        """The rows that contribute to the likelihood, with their frequency weights."""
        count = self._estimate.joint.nobs
        return int(count) if count.is_integer() else count

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._estimate.converged

    @property
    def method(self) -> str:
        """The one used: "closed_form", "laplace", "quadrature", "importance" and so on."""
        return self._estimate.peak.objective.method

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's warnings and remarks, as the summary prints them."""
        return tuple(note.text for note in self._estimate.notes)

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, where k counts every free parameter."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """-2 llf + k log(nobs)."""
        return self.info_criteria("bic")

    def info_criteria(self, crit: str = "bic", n: str | float = "rows") -> float:
        """An information criterion; smaller is better.

        Parameters
        ----------
        crit : {"bic", "aic"}
        n : {"rows", "all", "groups"} or float
            BIC's sample size: the rows in the likelihood, every row given, the levels of the
            grouping factor that has the fewest, or a number.
        """
        check_choice("crit", crit, ("aic", "bic"))
        joint = self._estimate.joint
        if isinstance(n, str):
            check_choice("n", n, ("rows", "all", "groups"))
            levels = joint.groups.values()
            if n == "groups" and not levels:
                raise SmfiError("n='groups' needs a random term. Use n='rows'.")
            sizes = {"rows": self.nobs, "all": joint.n_given}
            n = sizes[n] if n in sizes else min(levels)
        elif not isinstance(n, Real) or not 1 <= n < math.inf:
            raise SmfiError(f"n must be 'rows', 'all', 'groups' or at least 1, not {n!r}.")
        return tables.criterion(crit, self.llf, joint.size, n)

    @numerical_work()
    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        which: str | Sequence[str] = "coef",
        *,
        n_boot: int = N_BOOT,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals, with their ends in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : {"wald", "profile", "bootstrap"}
            For profiles, ``attrs["status"]`` says of each end whether it is "found", on the
            "boundary", "infinite" or "failed".
        which : {"coef", "all"} or list of str
            The parameters.
        n_boot, seed, n_jobs : int, optional
            For the parametric bootstrap: the data sets to simulate, their seed, and the workers.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Reaction ~ Days + (1|Subject)", smfi.datasets.load("sleepstudy")).fit()
        >>> fit.conf_int(method="profile", which=["sd(Intercept|Subject)"]).round(1)
                                  0     1
        sd(Intercept|Subject)  26.0  52.9
        """
        chosen = tables.choose(self._estimate, which)
        if method == "bootstrap":
            return bootstrap.intervals(self._estimate, chosen, alpha, n_boot, seed, n_jobs)
        return tables.intervals(self._estimate, chosen, method, alpha, self._profiles)

    @numerical_work()
    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """The profile log-likelihood of one parameter.

        Parameters
        ----------
        name : str
        values : iterable of float, optional
            Where to compute it. The default spans the 99% interval.

        Returns
        -------
        DataFrame
            Columns `value`, `llf`, `statistic` (twice the fall from the maximum) and
            `signed_root` (its root, which is straight where a Wald interval is right).
        """
        return tables.curve(self._estimate, self._estimate.joint.space[name], values)

    @numerical_work()
    def loglike(self, params: Mapping[str, float] | pd.Series | None = None) -> float:
        """The log-likelihood at named values, with the other parameters at their ML estimates."""
        joint, peak = self._estimate.joint, self._estimate.peak
        if not isinstance(params, Mapping | pd.Series | None):
            raise SmfiError("loglike takes values by name, such as {'x': 0.5}.")
        values = {}
        for name, value in dict({} if params is None else params).items():
            parameter = joint.space[name]
            if not (pd.isna(value) is True and math.isnan(self._points.estimate[parameter.name])):
                tables.checked_working(parameter, value)
                values[parameter] = float(value)
        x = joint.with_values(peak.optimum.x, values)
        if not np.isfinite(peak.objective.evaluate(x)[0]):
            return -math.inf
        objective = peak.objective.sharpened(x, peak.covariance)
        if shortfall := objective.accuracy(x, peak.covariance).shortfall:
            warn(shortfall)
        return objective.evaluate(x)[0]

    @numerical_work()
    def lr_test(self, hypothesis: str | Sequence[str]) -> HypothesisTest:
        """The likelihood-ratio test of linear equations in any parameters.

        A variance of zero is referred to the chi-square mixture.

        Examples
        --------
        >>> import smfi
        >>> sleep = smfi.datasets.load("sleepstudy")
        >>> fit = smfi.lm("Reaction ~ Days + (Days|Subject)", sleep).fit()
        >>> test = fit.lr_test("sd(Days|Subject) = 0")
        >>> round(test.statistic, 2), test.df, test.distribution
        (42.14, 2, '0.5 chi2(1) + 0.5 chi2(2)')
        """
        peak = self._estimate.peak
        return testing.lr_test(peak, parse_hypothesis(hypothesis, peak.space))

    @numerical_work()
    def wald_test(self, hypothesis: str | Sequence[str]) -> HypothesisTest:
        """The Wald test of linear equations: F for Gaussian coefficients, else chi-square."""
        estimate = self._estimate
        parsed = parse_hypothesis(hypothesis, estimate.peak.space)
        return testing.wald_test(parsed, estimate.x, estimate.covariance, estimate.degrees)

    @numerical_work()
    def anova(self) -> pd.DataFrame:
        """A likelihood-ratio test for each fixed term, with `statistic`, `df` and `pvalue`.

        A term is tested in the model without the interactions that contain it (type II).
        """
        estimate = self._estimate
        tests = estimate.peak.explore(lambda peak: Submodels(peak, estimate.chain.main).tests())[0]
        rows = [(each.statistic, each.df, each.pvalue) for each in tests.values()]
        return pd.DataFrame(rows, list(tests), ["statistic", "df", "pvalue"])

    @cached_property
    def _missing_information(self) -> pd.Series | None:
        chain = self._estimate.joint
        if not isinstance(chain, Chain) or not chain.has_gaps or chain.has_random:
            return None
        if self.method == "laplace":
            return None
        with numerical_work():
            return pd.Series(fractional.missing_information(self._estimate), chain.space.names)

    def _table(self, names: list[str], ci: str, alpha: float) -> pd.DataFrame:
        ends = self.conf_int(alpha, ci, names)
        table = self._points.loc[names, ["estimate", "std_error"]].join(self._tests)
        table = table.assign(lower=ends[0], upper=ends[1], mc_error=self._points.mc_error)
        if self.method == "monte_carlo":
            table["sampling_error"] = np.sqrt(table.std_error**2 - table.mc_error**2)
        if self._missing_information is not None:
            table["fmi"] = self._missing_information
        if ci == "profile":
            table[["lower_status", "upper_status"]] = list(ends.attrs["status"].values())
        table.attrs["notes"] = ends.attrs.get("notes", [])
        return table

    def tidy(self, ci: str = "wald", alpha: float = 0.05) -> pd.DataFrame:
        """The summary's figures, with a row for every parameter."""
        return self._table(self._estimate.joint.space.names, ci, alpha)

    def summary(self, ci: str = "wald", alpha: float = 0.05) -> Summary:
        """The printable table, with intervals as in `conf_int`. In a notebook it is HTML."""
        space, criteria = self._estimate.joint.space, {"aic": self.aic, "bic": self.bic}
        table = self._table(list(space.shown), ci, alpha)
        return summarize(self._estimate, table, criteria, ci, alpha)

    def _record(self) -> dict[str, Any]:
        from smfi.results import storable  # few fits are saved, and it is slow to import

        return storable.likelihood_record(self)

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
        from smfi.results import storable

        storable.save(self._call, self._record(), path)
