"""What a reader must be told about where a fit ended."""

import numpy as np

from smfi.errors import Note, listing
from smfi.inference.covariance import Covariance
from smfi.joint.blocks import determines
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array

_BOUNDARY_MEANS = {
    "sd": "The data show no variation for that effect",
    "cor": "The effects are perfectly correlated, so a simpler random term may do",
    "dispersion": "The counts vary no more than Poisson ones",
}


def _binary_groups(regression: Regression) -> list[Note]:
    """Grouping factors within which a binary response never varies."""
    data = regression.data
    if regression.family.name != "binomial" or not np.isin(data.y, (0, 1)).all():
        return []
    outcomes = data.y.astype(int)
    names = (t.design.grouping.name for t in regression.random if determines(t.codes, outcomes))
    return [
        Note(
            f"{regression.response.name} never varies within a level of {name}, so the likelihood "
            "is flat in that variance and may have no finite maximum. Consider removing the term."
        )
        for name in dict.fromkeys(names)
    ]


def diagnose(
    regression: Regression, x: Array, covariance: Covariance, converged: bool, maxiter: int
) -> list[Note]:
    """Notes on convergence, separation, flat directions and boundaries."""
    notes = []
    if not converged:
        remedy = "Raise maxiter, or simplify the model."
        if np.isfinite(regression.family.domain).any():
            remedy += (
                f" Under the {regression.family.link.name} link the maximum may lie at the edge "
                f"of the possible means; try link='{regression.family.default_link}'."
            )
        notes.append(Note(f"The fit did not converge (maxiter={maxiter}). {remedy}"))
    gradients = {each: each.working(x)[1] for each in regression.space if each.is_estimated}
    separated = [each.name for each, row in gradients.items() if covariance.is_separated(row)]
    if separated:
        notes.append(
            Note(
                f"Separation: some rows of {regression.response.name} are predicted perfectly, so "
                f"there is no finite estimate of {listing(separated)}. The values shown only mark "
                "where the search stopped. Use profile intervals and lr_test, or merge levels."
            )
        )
    flat = [
        each.name
        for each, row in gradients.items()
        if each.name not in separated
        and not each.on_boundary(x)
        and (
            covariance.is_flat(row)
            or (each.kind == "sd" and covariance.error(row) > 50 * each.unit)
        )
    ]
    if flat and converged:
        notes.append(
            Note(
                f"The likelihood is flat in {listing(flat)}: the data do not determine these, and "
                "there may be no finite maximum. Simplify the model."
            )
        )
    for kind, meaning in _BOUNDARY_MEANS.items():
        ends = [p for p in gradients if p.kind == kind and p.on_boundary(x)]
        if ends:
            values = listing(f"{each.name} = {each.value(x)[0]:g}" for each in ends)
            notes.append(Note(f"On the boundary: {values}. {meaning}; the fit is valid.", False))
    return notes + _binary_groups(regression)
