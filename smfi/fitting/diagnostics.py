"""What a reader must be told about where a fit ended."""

import numpy as np

from smfi.errors import Note, listing
from smfi.inference.covariance import Covariance
from smfi.model.chain import Chain
from smfi.model.grouping import determines
from smfi.model.joint import Joint
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.basis import contains, find_basis


def _binary_groups(regression: Regression) -> list[Note]:
    """Grouping factors within which a binary response never varies."""
    data = regression.data
    if not regression.family.support.has_trials or not np.isin(data.y, (0, 1)).all():
        return []
    outcomes = data.y.astype(int)
    names = (t.design.grouping.name for t in regression.random if determines(t.codes, outcomes))
    return [
        Note(
            "constant_in_groups",
            f"{regression.response.name} never varies within a level of {name}, so the likelihood "
            "is flat in that variance and may have no finite maximum. Consider removing the term.",
        )
        for name in dict.fromkeys(names)
    ]


def _identification(chain: Chain) -> list[Note]:
    """A selection model with no covariate that shifts only the response, or only missingness."""
    step = chain.steps[-1]
    if step.role != "missingness" or not (on_response := chain.reads_response(step)).any():
        return []
    own, main, name = step.regression, chain.main, chain.main.response.name
    if set(own.design.formula.covariates) - set(main.design.formula.columns):
        return []  # Heckman's exclusion restriction
    rows = main.sample.fitted & own.sample.fitted
    others = own.design.fixed.matrix(chain.filled, rows)[:, ~on_response]
    others = others @ find_basis(others).transform
    if main.random or not contains(others, main.columns[rows[main.sample.fitted]]):
        return []
    return [
        Note(
            "weak_identification",
            f"Every covariate of {name} is also in missingness, so how being observed depends on "
            f"{name} is identified by the shape of its assumed distribution alone, which the data "
            "cannot check. Find a covariate that belongs in only one of the two formulas, or "
            "report sensitivity().",
        )
    ]


def _by_step(chain: Chain, x: Array, separated: list[str], converged: bool) -> list[Note]:
    notes = _identification(chain)
    for step in chain.steps:
        regression = step.regression
        own = [each.name for each in chain.parameters_of(step) if each.name in separated]
        text = regression.design.formula.text
        if own and step.role in ("response", "missingness"):
            notes.append(
                Note(
                    "separation",
                    f"Separation: some rows of {step.name} are predicted perfectly, so there is no "
                    f"finite estimate of {listing(own)}. The values shown only mark where the "
                    "search stopped. Use profile intervals and lr_test, or merge levels.",
                )
            )
        elif own:
            notes.append(
                Note(
                    "separation",
                    f"Separation in the regression {text}: some rows of {step.name} are predicted "
                    f"perfectly, so there is no finite estimate of {listing(own)}. The rest of the "
                    "fit is the limit, in which such missing values are imputed with certainty. "
                    f"To avoid that, give {step.name} a simpler model in covariate_models.",
                )
            )
        if chain.is_joint and regression.family.is_linear and not converged:
            spread = np.sqrt(np.average(regression.data.weights, weights=regression.data.counts))
            sigma = regression.family.residual_sd(regression.phi(x[step.span]))
            if sigma < 1e-4 * spread * regression.unit:
                notes.append(
                    Note(
                        "exact_fit",
                        f"The regression {text} is singular: it fits its complete rows all but "
                        "exactly, so the likelihood may have no maximum and the "
                        "estimates are not to be trusted. "
                        "Give it fewer terms.",
                    )
                )
        notes += _binary_groups(regression)
    return notes


def diagnose(
    joint: Joint, x: Array, covariance: Covariance, converged: bool, maxiter: int
) -> list[Note]:
    """Notes on convergence, separation, flat directions and boundaries."""
    notes = []
    if not converged:
        remedy = "Raise maxiter, or simplify the model."
        for step in joint.steps if isinstance(joint, Chain) else ():
            family = step.regression.family
            if np.isfinite(family.domain).any():
                remedy += (
                    f" Under the {family.link.name} link the maximum may lie at the edge of the "
                    f"possible means; try link='{family.default_link}'."
                )
        notes.append(
            Note("not_converged", f"The fit did not converge (maxiter={maxiter}). {remedy}")
        )
    gradients = {each: each.working(x)[1] for each in joint.space if each.is_estimated}
    separated = [each.name for each, row in gradients.items() if covariance.is_separated(row)]
    notes += _by_step(joint, x, separated, converged) if isinstance(joint, Chain) else []
    flat = [
        each.name
        for each, row in gradients.items()
        if each.name not in separated
        and not each.on_boundary(x)
        and (
            covariance.is_flat(row)
            or (each.kind == "sd" and each.is_loose(x, covariance.error(row)))
        )
    ]
    if flat and converged:
        notes.append(
            Note(
                "flat",
                f"The likelihood is flat in {listing(flat)}: the data do not determine these, and "
                "there may be no finite maximum. Simplify the model.",
            )
        )
    ends = [each for each in gradients if each.at_boundary and each.on_boundary(x)]
    ends.sort(key=lambda each: ("sd", "cor", "dispersion").index(each.kind))
    for meaning in dict.fromkeys(each.at_boundary for each in ends):
        values = listing(f"{p.name} = {p.value(x)[0]:g}" for p in ends if p.at_boundary == meaning)
        text = f"On the boundary: {values}. {meaning}; the fit is valid."
        notes.append(Note("boundary", text, warns=False))
    return notes
