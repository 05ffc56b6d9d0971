"""The fit that users hold. It only delegates."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.engines.effects import conditional_effects
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.inference import testing
from smfi.inference.hypothesis import parse_hypothesis
from smfi.inference.selection import Submodels
from smfi.inference.testing import HypothesisTest
from smfi.joint.chain import Chain
from smfi.numerics.arrays import Array, numerical_work
from smfi.report.table import Summary
from smfi.results import fractional, prediction, tables
from smfi.results.estimand import Quantity, estimate_quantity
from smfi.results.estimate import Estimate
from smfi.results.interop import Interop
from smfi.results.summary import summarize


class Results(Interop):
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
    _profiles: tables.Profiles

    def __init__(self, estimate: Estimate) -> None:
        self.__dict__.update(_estimate=estimate, _profiles={})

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
        return table.loc[names, column].rename(None).copy()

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
        estimate, errors = self._estimate, self.bse
        rows = np.array([each.value(estimate.x)[1] for each in tables.choose(estimate, "coef")])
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
        """The one used: "closed_form", "laplace", "quadrature" or "importance"."""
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
        self, alpha: float = 0.05, method: str = "wald", which: str | Sequence[str] = "coef"
    ) -> pd.DataFrame:
        """Confidence intervals, with their ends in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : {"wald", "profile"}
            For profiles, ``attrs["status"]`` says of each end whether it is "found", on the
            "boundary", "infinite" or "failed".
        which : {"coef", "all"} or list of str
            The parameters.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Reaction ~ Days + (1|Subject)", smfi.datasets.load("sleepstudy")).fit()
        >>> fit.conf_int(method="profile", which=["sd(Intercept|Subject)"]).round(1)
                                  0     1
        sd(Intercept|Subject)  26.0  52.9
        """
        chosen = tables.choose(self._estimate, which)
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
    def _effects(self) -> list[tuple[Array, Array]]:
        modes = self._estimate.modes
        with numerical_work():
            return [] if modes is None else conditional_effects(modes, self._estimate.x)

    def _effect_frames(self, part: int) -> dict[str, pd.DataFrame]:
        frames: dict[str, pd.DataFrame] = {}
        for term, found in zip(self._estimate.chain.main.random, self._effects, strict=True):
            grouping = term.design.grouping
            frame = frames.setdefault(grouping.name, pd.DataFrame(index=grouping.index))
            frame[list(term.design.names)] = found[part].copy()
        return frames

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Conditional modes: for each grouping factor, a frame of levels by effects."""
        return self._effect_frames(0)

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, which take the parameters as known."""
        return self._effect_frames(1)

    @numerical_work()
    def predict(
        self, new: Any = None, effects: str = "group", scale: str = "response"
    ) -> pd.Series | pd.DataFrame:
        """The mean response of each row, on the index of the data.

        For a multinomial response it is a frame of probabilities.

        Parameters
        ----------
        new : data frame, optional
            The training data by default. Its response is never read. Gaps are integrated over
            in covariates that the fit models, and give NaN in others.
        effects : {"group", "typical", "average"}
            A known group's random effects, and zero for an unseen one; zero for all; or the
            mean over their distribution.
        scale : {"response", "link"}
        """
        estimate, chain = self._estimate, self._estimate.chain
        table = chain.table if new is None else Table(new)
        modes = [found[0] for found in self._effects]
        values = prediction.predict(chain, estimate.x, modes, table, effects, scale)
        if chain.main.family.name != "multinomial":
            return pd.Series(values[0], table.index)
        return pd.DataFrame(values.T, table.index, list(chain.main.response.levels[-len(values) :]))

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` on the training data."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. A binomial response counts as a proportion."""
        fitted, y = self.fittedvalues, self._estimate.chain.main.response.y
        if isinstance(fitted, pd.DataFrame):
            return np.equal.outer(y, range(fitted.shape[1])) + 0 * y[:, None] - fitted
        return y - fitted

    @numerical_work()
    def simulate(self, n: int = 1, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """New responses for the training rows, with new random effects, in columns 0 to n - 1.

        A `cbind` response gives the successes, and a labelled one its levels' positions.
        """
        chain = self._estimate.chain
        return pd.DataFrame(
            prediction.simulate(chain, self._estimate.x, n, seed), chain.table.index
        )

    @numerical_work()
    def fractional_data(self, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """The data in long form, with each incomplete row completed several times.

        Parameters
        ----------
        draws : int
            The completions of a row with a continuous gap. A row with only discrete gaps gets
            each combination once, unless they are more than this and more than 64.
        seed : int

        Returns
        -------
        DataFrame
            All the data's columns, after `.row` (the row's label, or its position if labels
            repeat) and `.weight`, which sums to one within a row.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Ozone ~ Solar.R + Temp", smfi.datasets.load("airquality")).fit()
        >>> long = fit.fractional_data(draws=10)
        >>> len(long), round(float(long[".weight"].sum()))
        (531, 153)
        """
        check_count("draws", draws, 1, limits.DRAWS)
        check_count("seed", seed, 0)
        return fractional.fractional_data(self._estimate, draws, seed)

    @numerical_work()
    def estimate(
        self,
        function: Callable[..., Any] | None = None,
        *,
        equation: Callable[..., Any] | None = None,
        start: Any = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> Quantity:
        """A population mean, or the root of an estimating equation, from the completed data.

        Parameters
        ----------
        function : callable, optional
            Takes a frame of completed rows, and gives a value for each, or a row of values.
        equation : callable, optional
            ``equation(frame, theta)``, whose population mean is zero at the wanted `theta`.
        start : float, array or dict
            Where the search for `theta` starts. It also gives `theta` its shape and names.
        draws, seed : int, optional
            As in `fractional_data`. By default up to 4,096 draws, and fewer with many rows.

        Returns
        -------
        Quantity
            With `estimate`, `std_error` and `conf_int()`. The error counts the parameters'.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Ozone ~ Wind + Temp", smfi.datasets.load("airquality")).fit()
        >>> round(fit.estimate(lambda d: d.Ozone > 60).estimate, 2)
        0.27
        """
        if draws is not None:
            check_count("draws", draws, 1, limits.DRAWS)
        check_count("seed", seed, 0)
        return estimate_quantity(self._estimate, function, equation, start, draws, seed)

    @cached_property
    def _missing_information(self) -> pd.Series | None:
        chain = self._estimate.joint
        if not isinstance(chain, Chain) or not chain.has_gaps or chain.has_random:
            return None
        with numerical_work():
            return pd.Series(fractional.missing_information(self._estimate), chain.space.names)

    def _table(self, names: list[str], ci: str, alpha: float) -> pd.DataFrame:
        ends = self.conf_int(alpha, ci, names)
        table = self._points.loc[names, ["estimate", "std_error"]].join(self._tests)
        table = table.assign(lower=ends[0], upper=ends[1], mc_error=self._points.mc_error)
        if self._missing_information is not None:
            table["fmi"] = self._missing_information
        if ci == "profile":
            table[["lower_status", "upper_status"]] = list(ends.attrs["status"].values())
            table.attrs["notes"] = ends.attrs["notes"]
        return table

    def tidy(self, ci: str = "wald", alpha: float = 0.05) -> pd.DataFrame:
        """The summary's figures, with a row for every parameter."""
        return self._table(self._estimate.joint.space.names, ci, alpha)

    def summary(self, ci: str = "wald", alpha: float = 0.05) -> Summary:
        """The printable table, with "wald" or "profile" intervals. In a notebook it is HTML."""
        space, criteria = self._estimate.joint.space, {"aic": self.aic, "bic": self.bic}
        table = self._table(space.names[: space.n_main], ci, alpha)
        return summarize(self._estimate, table, criteria, ci, alpha)
