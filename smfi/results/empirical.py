"""The results of empirical likelihood and of inverse probability weighting."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.empirical.kernel import Kernel
from smfi.errors import SmfiError, check_alpha, check_choice, listing, warn
from smfi.inference.hypothesis import parse_hypothesis
from smfi.inference.testing import HypothesisTest
from smfi.joint.chain import Chain
from smfi.numerics.arrays import numerical_work
from smfi.report import table as report
from smfi.results import storable, tables
from smfi.results.empirical_estimate import EmpiricalEstimate, no_likelihood
from smfi.results.empirical_ratio import Ratio
from smfi.results.results import Results
from smfi.results.summary import interval_notes, pvalue_text, short

_MOST_KERNELS = 6  # that a summary lists


def _describe(kernel: Kernel) -> str:
    pattern = kernel.pattern
    parts = [f"{name} (bandwidth {value:.4g})" for name, value in kernel.bandwidths.items()]
    parts += [f"{name} (matched)" for name in pattern.matched]
    order = ", fourth order" if kernel.order > 2 else ""
    return f"{listing(pattern.absent)} given {', '.join(parts)}{order}"


class EmpiricalResults(Results):
    """A fit with no model for the distribution. What needs such a model is refused."""

    _estimate: EmpiricalEstimate

    def __repr__(self) -> str:
        return f"<smfi.Results: {self._estimate.joint.text}, {self.method}>"

    @cached_property
    def _ratio(self) -> Ratio:
        return Ratio(self._estimate)

    def _record(self) -> storable.Record:
        return storable.empirical_record(self)

    def _refusal(self, what: str) -> SmfiError:
        remedy = "Test terms with lr_test or wald_test, or fit by likelihood."
        return no_likelihood(self.method, f"So it has no {what}. {remedy}")

    @property
    def llf(self) -> float:
        """Refused: an empirical likelihood is no density of the data."""
        raise self._refusal("llf")

    @property
    def llf_mc_error(self) -> float:
        """Refused, as `llf` is."""
        raise self._refusal("llf")

    def loglike(self, params: Mapping[str, float] | pd.Series | None = None) -> float:
        """Refused, as `llf` is."""
        raise self._refusal("log-likelihood")

    def info_criteria(self, crit: str = "bic", n: str | float = "rows") -> float:
        """Refused, as `llf` is."""
        raise self._refusal("AIC or BIC")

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
        if options:
            raise SmfiError(f"Give {listing(options)} to fit(), which sets the calibration.")
        if method == "wald":
            return super().conf_int(alpha, method, which)
        check_alpha(alpha)
        return self._ratio.intervals(tables.choose(self._estimate, which), alpha)

    @numerical_work()
    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """The ratio `statistic` and its `signed_root` at each `value`, before calibration."""
        return self._ratio.curve(self._estimate.joint.space[name], values)

    @numerical_work()
    def lr_test(self, hypothesis: str | Sequence[str]) -> HypothesisTest:
        """The calibrated empirical likelihood-ratio test of linear equations in the parameters."""
        return self._ratio.test(parse_hypothesis(hypothesis, self._estimate.joint.space))

    @property
    def _regression(self) -> Chain:
        if (chain := self._estimate.subject.chain) is None:
            raise SmfiError("Only a regression has predictions. Fit one with lm or glm.")
        return chain

    @numerical_work()
    def predict(
        self, new: Any = None, effects: str = "group", scale: str = "response"
    ) -> pd.Series | pd.DataFrame:
        """As `Results.predict`, but NaN for a row with a gap in a covariate."""
        check_choice("effects", effects, ("group", "typical", "average"))
        check_choice("scale", scale, ("response", "link"))
        main = self._regression.main
        table = self._regression.table if new is None else Table(new)
        every = np.ones(len(table), bool)
        matrix = main.design.fixed.matrix(table, every)
        values = main.coefficients(self._estimate.x) @ matrix.T + main.design.offset(table, every)
        known = np.isfinite(values[0])
        if new is not None and (aliased := known & ~main.basis.spans(matrix)).any():
            warn(f"{table.first(aliased)} needs a coefficient that is NaN, and so is NaN too.")
            known &= ~aliased
        values = np.where(known, values if scale == "link" else main.family.means(values), np.nan)
        if main.family.name != "multinomial":
            return pd.Series(values[0], table.index)
        return pd.DataFrame(values.T, table.index, list(main.response.levels[-len(values) :]))

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. A binomial response counts as a proportion."""
        fitted, y = self.fittedvalues, self._regression.main.response.y
        if isinstance(fitted, pd.DataFrame):
            y = np.where(np.isnan(y[:, None]), np.nan, y[:, None] == np.arange(fitted.shape[1]))
        return y - fitted

    def _method_facts(self, table: pd.DataFrame) -> list[tuple[str, str]]:
        settings, kernels = (self._estimate.settings, self._estimate.solution.completion.kernels)
        text = "inverse probability weighting" if self.method == "ipw" else "empirical likelihood"
        facts = [("Kernel", _describe(each)) for each in kernels[:_MOST_KERNELS]]
        if len(kernels) > _MOST_KERNELS:
            facts.append(("Kernel", f"and {len(kernels) - _MOST_KERNELS} more patterns of gaps"))
        if not kernels or self.method == "ipw":
            return [*facts, ("Method", text)]
        facts.append(("Method", f"{text}, kernel imputation with {settings.draws:,} draws"))
        if (worst := (table.mc_error / table.std_error).max()) >= 0:
            facts.append(("Numerical error", f"Monte Carlo, up to {worst:.1%} of a std err"))
        return facts

    def summary(self, ci: str = "wald", alpha: float = 0.05) -> report.Summary:
        """The printable table, with "wald" or "profile" intervals. In a notebook it is HTML."""
        estimate, tidy = self._estimate, self.tidy(ci, alpha)
        title, facts = estimate.joint.describe()
        figures = [("Converged", "yes" if self.converged else "NO")]
        figures.append(("Intervals", "Wald" if ci == "wald" else "empirical likelihood"))
        notes = [*self.notes, "Standard errors are of the sandwich kind, and P>|z| is Wald's."]
        if ci == "profile":
            names = {"chi2": "weighted chi-square", "bootstrap": "{:,} resamples"}
            text = names[estimate.settings.calibration].format(estimate.settings.n_boot)
            gaps = estimate.solution.completion.kernels
            figures.append(("Calibration", text if gaps else "chi-square"))
            notes += interval_notes(tidy)
        rows = [
            [
                str(row.Index),
                *map(report.number, (row.estimate, row.std_error)),
                short(row.statistic, 3),
                pvalue_text(row.pvalue),
                *map(report.number, (row.lower, row.upper)),
            ]
            for row in tidy.itertuples()
        ]
        header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        facts += self._method_facts(tidy)
        return report.Summary(title, facts, figures, [report.Table(header, rows)], notes)
