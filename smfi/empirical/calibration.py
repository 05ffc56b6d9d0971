"""What the ratio statistic is referred to when imputation has broken Wilks' theorem."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from smfi.empirical.completion import Completion
from smfi.empirical.equations import Equations, Linearised, Moments, Whitened
from smfi.empirical.likelihood import minimize_all
from smfi.empirical.solve import Settings, Solution
from smfi.errors import SmfiError, counted
from smfi.numerics.arrays import Array
from smfi.numerics.basis import null_space
from smfi.numerics.resample import run_tasks

_BATCH = 250  # the most resamples that one task solves together
_CELLS = 4_000_000  # and the most numbers that they may hold in one array


class Reference(ABC):
    """The distribution of a statistic under its hypothesis."""

    text: str
    notes: tuple[str, ...] = ()

    @abstractmethod
    def pvalue(self, statistic: float) -> float: ...

    @abstractmethod
    def cutoff(self, alpha: float) -> float:
        """The largest statistic that is not rejected, for a hypothesis on one parameter."""


class ChiSquares(Reference):
    """A weighted sum of chi-squares on one degree of freedom each (Theorem 3)."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        self.text = " + ".join(f"{each:.3g} chi2(1)" for each in weights)
        if np.allclose(weights, 1, rtol=0, atol=1e-9):
            self.text = f"chi2({len(weights)})"

    def pvalue(self, statistic: float) -> float:
        """Ruben's (1962) mixture of chi-squares. Its terms are positive, so tails are accurate."""
        weights = np.maximum(self.weights, 1e-3 * self.weights.max())
        least, most = weights.min(), weights.max()
        decay = 1 - least / most
        if decay < 1e-9:
            return float(special.chdtrc(len(weights), statistic / most))
        half_statistic = min(statistic, 1500 * most) / least / 2
        count = int(min(half_statistic - (40 + 2 * len(weights)) / math.log(decay), 200_000)) + 2
        shares, sums, ratios = (np.empty(count), np.zeros(len(weights)), 1 - least / weights)
        shares[0] = np.sqrt(least / weights).prod()
        for k in range(1, count):
            sums = ratios * (sums + shares[k - 1])
            shares[k] = sums.sum() / (2 * k)
        tails = special.chdtrc(len(weights) + 2 * np.arange(count), statistic / least)
        return float(min(shares @ tails, 1.0))

    def cutoff(self, alpha: float) -> float:
        return float(self.weights[0] * special.chdtri(1, alpha))


def limit(solution: Solution, rows: Array) -> ChiSquares:
    """The large-sample reference for a hypothesis that fixes `rows @ x`."""
    if not solution.completion.rows.patterns:
        return ChiSquares(np.ones(len(rows)))
    axes = np.linalg.qr(rows.T)[0]
    actual, nominal = (axes.T @ each @ axes for each in (solution.covariance, solution.nominal))
    return ChiSquares(linalg.eigvalsh(actual, nominal)[::-1])


class Resampled(Reference):
    def __init__(self, statistics: Array, reasons: Counter[str]) -> None:
        self.statistics = np.sort(statistics[~np.isnan(statistics)])
        kept, asked = len(self.statistics), len(statistics)
        self.text = f"bootstrap, {counted(kept, 'resample')}"
        reasons = reasons + Counter({"the search did not converge": asked - kept - reasons.total()})
        causes = "; ".join(f"{text} ({count:,})" for text, count in reasons.most_common(3))
        text = f"{asked - kept:,} of {asked:,} resamples failed"
        remedy = "Merge sparse levels, or use calibration='chi2'."
        if kept < asked / 2:
            raise SmfiError(f"{text}: {causes}. {remedy}")
        if kept < asked:
            self.notes = (f"{text} and are left out: {causes}. {remedy}",)

    def pvalue(self, statistic: float) -> float:
        return float((1 + np.sum(self.statistics >= statistic)) / (1 + len(self.statistics)))

    def cutoff(self, alpha: float) -> float:
        beyond = math.floor(alpha * (len(self.statistics) + 1) + 1e-9)
        if not beyond:
            raise SmfiError(
                f"{counted(len(self.statistics), 'resample')} cannot calibrate alpha={alpha:g}. "
                f"Fit with n_boot={math.ceil(10 / alpha)} or more, or with calibration='chi2'."
            )
        return float(self.statistics[-beyond])


@dataclass(frozen=True)
class _Resampler:
    """The paper's bootstrap: draw rows, impute again from the complete ones among them, test."""

    equations: Equations
    imputation: Completion
    whitening: Array
    x: Array
    maxiter: int

    def batch(
        self, sizes: list[int], tests: Sequence[Array], index: int, seed: np.random.SeedSequence
    ) -> tuple[Array, int]:
        """The statistics (tests, resamples), and how many resamples had a row with no donor."""
        rng, n, size = np.random.default_rng(seed), self.imputation.rows.n, sizes[index]
        stack, stranded = self.imputation.resample(rng.integers(n, size=(size, n)), rng)
        moments: Moments = Whitened(self.equations.on(stack), self.whitening)
        if self.equations.is_linear:
            moments = Linearised(moments, self.x, size)
        statistics, which = (np.full((len(tests), size), np.nan), np.flatnonzero(~stranded))
        if len(which):
            least = partial(minimize_all, moments, self.x, which, maxiter=self.maxiter)
            # With as many equations as unknowns, the best ratio is one.
            top = least(np.eye(len(self.x))) if len(self.whitening) > len(self.x) else 0.0
            for row, rows in zip(statistics, tests, strict=True):
                free = null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True), 1e-13)
                row[which] = np.where(np.isinf(top), np.nan, 2 * np.maximum(least(free) - top, 0))
        return statistics, int(stranded.sum())


def bootstrap(solution: Solution, settings: Settings, tests: Sequence[Array]) -> list[Resampled]:
    """For each `rows`, the resampled statistic for `rows @ x` being what the fit estimated."""
    imputation, x = solution.completion, solution.optimum.x
    cells = (imputation.stack.matrix.nnz + imputation.rows.n * len(x)) * len(solution.whitening)
    # The split depends on the data alone, so the draws are the same for any number of workers.
    step = int(np.clip(_CELLS // cells, 1, _BATCH))
    sizes = [min(step, settings.n_boot - first) for first in range(0, settings.n_boot, step)]
    resampler = _Resampler(solution.equations, imputation, solution.whitening, x, settings.maxiter)
    work = partial(resampler.batch, sizes, tests)
    outcome = run_tasks(
        work, len(sizes), seed=settings.seed, n_jobs=settings.n_jobs, label="Resampling"
    )
    parts, reasons = [], Counter[str]()
    for index, (size, found) in enumerate(zip(sizes, outcome.results, strict=True)):
        if found is None:
            reasons[outcome.failures[index]] += size
        else:
            reasons["an incomplete row had no donor"] += found[1]
        parts.append(np.full((len(tests), size), np.nan) if found is None else found[0])
    return [Resampled(row, reasons) for row in np.hstack(parts)]
