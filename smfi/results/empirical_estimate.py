"""What a distribution-free fit produced, in the form that `Results` reads."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from smfi.empirical.calibration import ChiSquares
from smfi.empirical.completion import Completion
from smfi.empirical.quantile import Quantile
from smfi.empirical.solve import Settings, Solution
from smfi.engines.options import Options
from smfi.errors import Note, SmfiError, counted, listing
from smfi.inference.covariance import Covariance
from smfi.inference.degrees import Degrees
from smfi.inference.peak import Peak
from smfi.joint.base import Joint
from smfi.joint.chain import Chain
from smfi.joint.parameters import Linear, Parameter, Space
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy
from smfi.results.estimate import Estimate

_MOST_BIAS = 0.75  # in standard errors; a 95% interval then covers 88%


def no_likelihood(method: str, what: str) -> SmfiError:
    return SmfiError(
        f"A fit by method={method!r} has no model for the distribution of the data, and so no "
        f"likelihood on a scale that other fits share. {what}"
    )


class FisherZ(Linear):
    """`tanh(row @ x)`: a correlation."""

    reach = 20.0

    def report(self, working: float) -> tuple[float, float]:
        return math.tanh(working), 1 - math.tanh(working) ** 2

    def unreport(self, value: float) -> float:
        return math.atanh(value) if -1 < value < 1 else math.nan


@dataclass(frozen=True)
class Subject:
    """What is estimated, as a summary names it."""

    title: str
    facts: Sequence[tuple[str, str]]  # the first names the fit
    n_given: float
    notes: Sequence[Note] = ()
    chain: Chain | None = None  # of a regression; only its design is used


class Estimand(Joint):
    def __init__(self, subject: Subject, space: Space, completion: Completion) -> None:
        self.subject, self.space, self.size, self.rows = (
            subject,
            space,
            space.size,
            completion.rows,
        )
        self.nobs, self.n_given, self.notes = (
            float(self.rows.n),
            subject.n_given,
            [*subject.notes],
        )

    @property
    def text(self) -> str:
        return self.subject.facts[0][1]

    def describe(self) -> tuple[str, list[tuple[str, str]]]:
        rows, facts = self.rows, list(self.subject.facts)
        if rows.auxiliary:
            facts.append(("Auxiliary", ", ".join(rows.auxiliary)))
        used, whole = f"{rows.n:,} of {self.n_given:,.10g}", len(rows.donors)
        if rows.patterns:
            used += f": {whole:,} complete, {rows.n - whole:,} partial"
        return self.subject.title, [*facts, ("Rows used", used)]

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        raise TypeError("There is no likelihood to evaluate.")


@dataclass(frozen=True)
class EmpiricalEstimate(Estimate):
    subject: Subject
    settings: Settings
    solution: Solution  # for a quantile, that of the share below it
    quantile: Quantile | None

    @property
    def chain(self) -> Chain:
        raise no_likelihood(
            self.settings.method,
            "So lrt, compare, select, anova, simulate and the like do not apply. Test terms with "
            "lr_test or wald_test, or fit by likelihood.",
        )


def _unused_bandwidths(completion: Completion, given: Any) -> list[Note]:
    used = {name for kernel in completion.kernels for name in kernel.bandwidths}
    if given is None:
        return []
    if not completion.kernels:
        text = "There are no gaps to fill, so bandwidth is not used."
    elif not used:
        text = "Rows with gaps are matched exactly on all that they show, so bandwidth is not used."
    elif not isinstance(given, Real) and (idle := [n for n in dict(given) if n not in used]):
        text = f"No row with gaps shows {listing(idle)}, so that bandwidth is not used."
    else:
        return []
    return [Note(text, warns=False)]


def _bias_notes(solution: Solution, parameters: Sequence[Parameter]) -> list[Note]:
    sizes = {}
    for each in (each for each in parameters if each.is_estimated):
        row = each.working(solution.optimum.x)[1]
        size = abs(row @ solution.bias) / np.sqrt(row @ solution.covariance @ row)
        if size > _MOST_BIAS:
            sizes[each.name] = size
    if not sizes:
        return []
    text = (
        f"Donors differ from the rows that they fill by enough to bias {listing(sizes)}, by up to "
        f"about {max(sizes.values()):.1f} standard errors. Intervals and tests do not allow for "
        "that. Use fewer continuous variables or a smaller bandwidth, or compare with "
        "method='ipw' and the likelihood fit."
    )
    return [Note(text)]


def _notes(solution: Solution, settings: Settings) -> list[Note]:
    completion, optimum = solution.completion, solution.optimum
    rows = completion.rows
    notes = [*rows.overlap_notes(), *completion.notes]
    if not optimum.converged:
        notes.append(Note(f"The fit did not converge (maxiter={settings.maxiter}). Raise maxiter."))
    if len(solution.surplus):
        reference, statistic = (ChiSquares(solution.surplus), max(-2 * optimum.value, 0.0))
        if settings.method == "ipw" or not rows.patterns:
            reference = ChiSquares(np.ones(len(solution.surplus)))
        pvalue = reference.pvalue(statistic)
        text = (
            f"Test of the over-identifying equations: statistic = {statistic:.4f}, p = "
            f"{pvalue:.4g}, from {reference.text}."
        )
        doubt = " They hardly hold together, so the estimates may mean little. Check them."
        notes.append(Note(text + doubt) if pvalue < 0.001 else Note(text, warns=False))
    if rows.patterns:
        absent = listing(dict.fromkeys(name for each in rows.patterns for name in each.absent))
        text = (
            f"Gaps in {absent} are assumed to be distributed as in the complete rows "
            "that agree with what a row shows."
        )
        notes.append(Note(text, warns=False))
    notes += _unused_bandwidths(completion, settings.bandwidth)
    whole = int((~rows.lacks).sum())
    if whole < max(30, 10 * len(optimum.x)):
        text = (
            f"With only {counted(whole, 'complete row')}, errors and intervals from this "
            "large-sample method tend to be too narrow. Compare them with a likelihood fit."
        )
        notes.append(Note(text, warns=whole < max(10, 3 * len(optimum.x))))
    return notes


def _for_quantile(solution: Solution, quantile: Quantile) -> tuple[Solution, list[Note]]:
    """The share's solution carried over to the scale of the data."""
    slope, notes = quantile.slope(math.sqrt(solution.covariance[0, 0])), []
    if math.isnan(slope):
        notes.append(
            Note(
                "So many values tie at the quantile that it has no standard error. Use "
                "conf_int(method='profile')."
            )
        )
    if len(solution.completion.rows.donors) * min(quantile.q, 1 - quantile.q) < 5:
        notes.append(
            Note(
                "Under five complete rows are expected beyond this quantile, so its error and "
                "intervals are too narrow. Choose q nearer to 0.5."
            )
        )
    scaled = replace(
        solution,
        optimum=replace(solution.optimum, x=np.array([quantile.estimate])),
        covariance=solution.covariance * slope**2,
        noise=solution.noise * slope**2,
    )
    return scaled, notes


def empirical_estimate(
    subject: Subject,
    parameters: Sequence[Parameter],
    solution: Solution,
    settings: Settings,
    quantile: Quantile | None = None,
) -> EmpiricalEstimate:
    shown, notes = _for_quantile(solution, quantile) if quantile else (solution, [])
    x, notes = shown.optimum.x, [*_bias_notes(solution, parameters), *notes]
    space = Space(
        tuple(parameters), len(x), np.arange(len(x)), (), tuple(each.name for each in parameters)
    )
    covariance = Covariance(shown.covariance, np.empty((len(x), 0)), np.empty((len(x), 0)))
    return EmpiricalEstimate(
        joint=Estimand(subject, space, solution.completion),
        options=Options(seed=settings.seed, maxiter=settings.maxiter),
        peak=Peak(solution.objective, space, solution.optimum),
        x=x,
        reml=False,
        converged=solution.optimum.converged,
        cov_type="sandwich",
        covariance=covariance,
        observed=covariance,
        degrees=Degrees(),
        accuracy=Accuracy(),
        mc_covariance=shown.noise,
        effects=None,
        notes=(*subject.notes, *_notes(solution, settings), *notes),
        subject=subject,
        settings=settings,
        solution=solution,
        quantile=quantile,
    )
