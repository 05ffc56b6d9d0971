"""What a reader must be told of a fit that has no model for the distribution."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from smfi.empirical.calibration import ChiSquares
from smfi.empirical.completion import Completion
from smfi.empirical.solve import Settings, Solution
from smfi.errors import Note, counted, listing
from smfi.fitting.diagnostics import why_stopped
from smfi.model.parameters import Parameter

_MOST_BIAS = 0.75  # in standard errors; a 95% interval then covers 88%


def _unused_bandwidths(completion: Completion, given: Any) -> list[Note]:
    used = {name for kernel in completion.kernels for name in kernel.bandwidths}
    if given is None:
        return []
    if not completion.kernels:
        text = "There are no missing values to fill, so bandwidth is not used."
    elif not used:
        text = "Incomplete rows are matched exactly on what is observed, so bandwidth is not used."
    elif not isinstance(given, Real) and (idle := [n for n in dict(given) if n not in used]):
        text = f"No incomplete row has a value of {listing(idle)}, so that bandwidth is not used."
    else:
        return []
    return [Note("unused_bandwidth", text, warns=False)]


def bias_notes(solution: Solution, parameters: Sequence[Parameter], donors: str) -> list[Note]:
    sizes = {}
    for each in (each for each in parameters if each.is_estimated):
        row = each.working(solution.optimum.x)[1]
        size = abs(row @ solution.bias) / np.sqrt(row @ solution.covariance @ row)
        if size > _MOST_BIAS:
            sizes[each.name] = size
    if not sizes:
        return []
    remedy = "Leave out donors='values', use"
    if donors != "values":
        names = listing(sorted({name for own in solution.completion.uncorrected() for name in own}))
        remedy = (
            f"{names} cannot be corrected, with so few donors or with a term that restricts its "
            "values. Use"
        )
    text = (
        f"Donors differ from the rows that they fill by enough to bias {listing(sizes)}, by up to "
        f"about {max(sizes.values()):.1f} standard errors. Intervals and tests do not allow for "
        f"that. {remedy} fewer continuous variables or a smaller bandwidth, or compare with "
        "method='ipw' and the likelihood fit."
    )
    return [Note("donor_bias", text)]


def solution_notes(solution: Solution, settings: Settings) -> list[Note]:
    completion, optimum = solution.completion, solution.optimum
    rows = completion.rows
    notes = [*rows.overlap_notes(), *completion.notes]
    if not optimum.converged:
        cause = why_stopped(optimum, settings.maxiter, "criterion")
        notes.append(Note("not_converged", f"The fit did not converge. {cause}"))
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
        notes.append(
            Note("overidentified", text + doubt)
            if pvalue < 0.001
            else Note("overidentified", text, warns=False)
        )
    if rows.patterns:
        absent = listing(dict.fromkeys(name for each in rows.patterns for name in each.absent))
        text = (
            f"Missing values of {absent} are assumed to be distributed as in the complete rows "
            "that agree with a row's observed values."
        )
        notes.append(Note("missing_at_random", text, warns=False))
    notes += _unused_bandwidths(completion, settings.bandwidth)
    return notes + few_rows_notes(int((~rows.lacks).sum()), len(optimum.x))


def few_rows_notes(complete: int, unknowns: int) -> list[Note]:
    if complete >= max(30, 10 * unknowns):
        return []
    text = (
        f"With only {counted(complete, 'complete row')}, errors and intervals from this "
        "large-sample method tend to be too narrow. Compare them with a likelihood fit."
    )
    return [Note("few_complete_rows", text, warns=complete < max(10, 3 * unknowns))]
