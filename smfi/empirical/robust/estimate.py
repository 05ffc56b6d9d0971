"""The doubly robust estimate of a regression's coefficients, with its sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from smfi.empirical.notes import few_rows_notes
from smfi.empirical.robust.augmented import Augmented
from smfi.empirical.robust.monotone import Monotone
from smfi.empirical.solve import Settings
from smfi.errors import Note, SmfiError, listing
from smfi.fitting.driver import maximise_likelihood
from smfi.inference.covariance import Covariance
from smfi.inference.degrees import Degrees
from smfi.inference.estimate import Estimate
from smfi.integration.options import Options
from smfi.model.chain import Chain
from smfi.model.description import Facts
from smfi.model.parameters import Parameter, Space
from smfi.numerics.lazy import Lazy


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustEstimate(Estimate):
    n_used: float
    n_complete: float
    facts: Facts  # a summary's lines on the weights


def _no_maximum() -> NoReturn:
    raise SmfiError("method='doubly_robust' has no likelihood. Use Wald intervals and wald_test.")


def _check_independent(chain: Chain) -> None:
    if chain.means or any(step.level is not None for step in chain.steps):
        raise SmfiError(
            "method='doubly_robust' needs independent rows, which a group's mean or a group-level "
            "variable with missing values ties together. Fit by likelihood."
        )
    for step in chain.steps:
        if np.any(step.regression.response.side):
            raise SmfiError(
                f"method='doubly_robust' takes no censored values, and {step.name} has some. Fit "
                "by likelihood."
            )


def _assumptions(monotone: Monotone) -> list[Note]:
    if not monotone.order:
        return []
    earlier = ", and on those before it in this list" * (len(monotone.order) > 1)
    text = (
        f"Whether a value of {listing(monotone.names, 12)} is missing is assumed to depend only on "
        f"the variables that are always observed{earlier}. The estimates are then consistent if "
        "either the logistic model for that or the likelihood's regressions are right."
    )
    return [Note("missing_at_random", text, warns=False)]


def robust_estimate(
    chain: Chain, parameters: Sequence[Parameter], settings: Settings, model_notes: Sequence[Note]
) -> RobustEstimate:
    _check_independent(chain)
    monotone = Monotone(chain)
    options = Options(seed=settings.seed, maxiter=settings.maxiter)
    likelihood = maximise_likelihood(chain, options, False, "observed")
    equations = Augmented(monotone, likelihood, settings.seed)
    x, inverse = equations.root(settings.maxiter)
    influence, noise = equations.influence(x)
    influence, count = influence @ inverse, equations.count
    notes = [*model_notes, *(note for note in chain.notes if note.warns), *monotone.notes]
    if not likelihood.converged:
        text = (
            "The likelihood fit that gives the expected scores did not converge, so the errors "
            "may be wrong. Simplify covariate_models, or raise maxiter."
        )
        notes.append(Note("not_converged", text))
    notes += [*equations.hazards.notes(), *_assumptions(monotone)]
    notes += few_rows_notes(round(monotone.n_complete), count)
    largest = (
        f"logistic, for {listing(monotone.names)}; up to {equations.hazards.weights.max():.3g}"
    )
    facts = [("Weights", largest)] if monotone.order else []
    names, nowhere = tuple(each.name for each in parameters), np.empty((count, 0))
    return RobustEstimate(
        space=Space(tuple(parameters), count, np.arange(count), (), names),
        x=x[:count],
        method=settings.method,
        converged=likelihood.converged,
        covariance=Covariance((influence.T * monotone.counts) @ influence, nowhere, nowhere),
        mc_covariance=inverse.T @ noise @ inverse,
        degrees=Degrees(),
        find_mle=Lazy(_no_maximum),
        notes=tuple(dict.fromkeys(notes)),
        n_used=float(monotone.counts.sum()),
        n_complete=monotone.n_complete,
        facts=(*facts, ("Method", "doubly robust (augmented inverse probability weighting)")),
    )
