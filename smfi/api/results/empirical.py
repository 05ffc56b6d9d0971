"""The results of empirical likelihood and of inverse probability weighting."""

from collections.abc import Iterable, Sequence
from functools import cached_property, wraps
from types import MethodType
from typing import Any, NoReturn

import pandas as pd

from smfi.analysis import prediction
from smfi.analysis.hypotheses import hypothesis_about
from smfi.analysis.summary import empirical_summary
from smfi.analysis.targets import targets_of
from smfi.api.results.base import BaseResults, no_likelihood
from smfi.api.results.likelihood import Results
from smfi.data.table import Table
from smfi.empirical.fit import EmpiricalFit
from smfi.empirical.ratio import Ratio
from smfi.errors import NotDefinedError, SmfiError, check_alpha, check_choice, listing
from smfi.inference.testing import HypothesisTest
from smfi.numerics.arrays import numerical_work
from smfi.report.table import Summary
from smfi.spelling import unknown_keyword


# Every fit has been an instance of `Results` since the first release, and programs check for that.
@Results.register
class EmpiricalResults(BaseResults):
    """A fit with no model for the distribution of the data, and so with no `llf`.

    It has the estimates, Wald intervals and tables of `Results`, and its own ratio tests.
    """

    _fit: EmpiricalFit

    def __repr__(self) -> str:
        return f"<smfi.Results: {self._fit.description.label}, {self.method}>"

    def _lacking(self, name: str) -> Any:
        """What only a likelihood fit has gets an error that says why, once it is read or called."""
        if name.startswith("_") or not hasattr(Results, name):
            return super()._lacking(name)
        error = no_likelihood(name, self.method)
        if not callable(method := getattr(Results, name)):
            raise NotDefinedError(str(error))

        @wraps(method)
        def refuse(*arguments: Any, **options: Any) -> NoReturn:
            raise error

        return MethodType(refuse, self)

    @cached_property
    def _kept_ratio(self) -> Ratio:
        return Ratio(self._fit.find_estimate())

    def _ratio(self) -> Ratio:
        """It keeps its resamples. Each use repeats the warnings of a refit."""
        self._fit.estimate()
        return self._kept_ratio

    @numerical_work()
    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        which: str | Sequence[str] = "coef",
        **options: Any,
    ) -> pd.DataFrame:
        """As `Results.conf_int`. Profile intervals are calibrated, to ``attrs["cutoff"]``."""
        check_choice("The interval method", method, ("wald", "profile"))
        for name in (each for each in options if each not in ("n_boot", "seed", "n_jobs")):
            raise TypeError(unknown_keyword(name, "conf_int", ["alpha", "method", "which"]))
        if options:
            raise SmfiError(f"Give {listing(options)} to fit(), which sets the calibration.")
        check_alpha(alpha)
        names = self._fit.names(which)
        if method == "wald":
            return self._fit.estimates.intervals(names, alpha, self._fit.df())
        ratio = self._ratio()
        chosen = [ratio.estimate.space[name] for name in names]
        return self._with_caveats(ratio.intervals(chosen, alpha))

    @numerical_work()
    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """The ratio `statistic` and its `signed_root` at each `value`, before calibration."""
        ratio = self._ratio()
        return ratio.curve(ratio.estimate.space[name], values)

    @numerical_work()
    def lr_test(self, hypothesis: Any) -> HypothesisTest:
        """The calibrated empirical likelihood-ratio test of linear equations in the parameters."""
        ratio = self._ratio()
        return ratio.test(hypothesis_about(self._fit, hypothesis, ratio.estimate.space))

    @numerical_work()
    def predict(
        self, new: Any = None, effects: str = "group", scale: str = "response", *, which: Any = None
    ) -> pd.Series | pd.DataFrame:
        """As `Results.predict`, but NaN for a row in which a covariate is missing."""
        check_choice("effects", effects, ("group", "typical", "average"))
        fitted = self._fitted()
        table = fitted.chain.table if new is None else Table(new)
        if which == "dispersion":
            raise no_likelihood("which='dispersion'", self.method)
        targets = targets_of(fitted.chain.main, which, scale)
        values = prediction.predict_complete(fitted, table, targets)
        return prediction.labelled(targets, values, table)

    def summary(
        self, ci: str = "wald", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> Summary:
        """The printable table, with "wald" or "profile" intervals. In a notebook it is HTML."""
        table = self.tidy(ci, alpha, exponentiate=exponentiate)
        return empirical_summary(self._fit, table, ci, alpha)
