"""The root of estimating equations, on the internal scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smfi.empirical.notes import bias_notes, solution_notes
from smfi.empirical.quantile import Quantile
from smfi.empirical.solve import Settings, Solution
from smfi.errors import Note
from smfi.inference.covariance import Covariance
from smfi.inference.degrees import Degrees
from smfi.inference.estimate import Estimate
from smfi.inference.mle import MLE
from smfi.model.parameters import Parameter, Space
from smfi.numerics.lazy import Lazy


@dataclass(frozen=True, eq=False, kw_only=True)
class EmpiricalEstimate(Estimate):
    """Its `mle` is that of the empirical likelihood, or the least GMM distance for "ipw"."""

    settings: Settings
    solution: Solution  # for a quantile, that of the share below it
    quantile: Quantile | None


def _for_quantile(solution: Solution, quantile: Quantile) -> tuple[Solution, list[Note]]:
    """The share's solution carried over to the scale of the data."""
    slope, notes = quantile.slope(math.sqrt(solution.covariance[0, 0])), []
    if math.isnan(slope):
        notes.append(
            Note(
                "tied_quantile",
                "So many values tie at the quantile that it has no standard error. Use "
                "conf_int(method='profile').",
            )
        )
    if len(solution.completion.rows.donors) * min(quantile.q, 1 - quantile.q) < 5:
        notes.append(
            Note(
                "extreme_quantile",
                "Under five complete rows are expected beyond this quantile, so its error and "
                "intervals are too narrow. Choose q nearer to 0.5.",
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
    parameters: Sequence[Parameter],
    solution: Solution,
    settings: Settings,
    model_notes: Sequence[Note] = (),
    quantile: Quantile | None = None,
) -> EmpiricalEstimate:
    reported, remarks = _for_quantile(solution, quantile) if quantile else (solution, [])
    x, names = reported.optimum.x, tuple(each.name for each in parameters)
    space = Space(tuple(parameters), len(x), np.arange(len(x)), (), names)
    nowhere = np.empty((len(x), 0))  # no direction is separated or flat
    biases = bias_notes(solution, parameters, settings.donors)
    notes = *solution_notes(solution, settings), *biases, *remarks
    return EmpiricalEstimate(
        space=space,
        x=x,
        method=settings.method,
        converged=solution.optimum.converged,
        covariance=Covariance(reported.covariance, nowhere, nowhere),
        mc_covariance=reported.noise,
        degrees=Degrees(),
        find_mle=Lazy.known(MLE(solution.objective, space, solution.optimum)),
        notes=(*model_notes, *notes),
        settings=settings,
        solution=solution,
        quantile=quantile,
    )
