"""What a fitted mixed model says about its random effects and its coefficients' precision."""

import numpy as np
from scipy.linalg import block_diag

from smfi.integration.random.blocks import Layout
from smfi.integration.random.mixed import PIECE_ROWS
from smfi.integration.random.mode import Mode, ModeFinder
from smfi.numerics.arrays import Array

# For each random term, its groups' modes and their conditional variances, each (levels, q).
Effects = list[tuple[Array, Array]]


def row_effects(mode: Mode, layout: Layout, x: Array, spread: bool) -> tuple[Array, Array]:
    """The effects (width, rows) that each row meets, on the internal scale and in the terms' order.

    With `spread`, also their covariance (rows, width, width), from the Hessian at the mode.
    """
    spans = {id(term): span for term, span in zip(layout.terms, layout.spans, strict=True)}
    cholesky = np.vstack([layout.cholesky(x)[spans[id(term)]] for term in layout.rows.random])
    pickers = [
        np.broadcast_to(row[:, None], mode.loadings.shape)
        for row in cholesky[: len(cholesky) * spread]
    ]
    covariance = [-cholesky @ mode.factor.log_det_sensitivity.times(each) for each in pickers]
    return cholesky @ mode.effects[mode.piece.pattern.index], np.transpose(covariance)


def by_group(transforms: list[Array], modes: Array, covariance: Array) -> tuple[Array, Array]:
    """`row_effects` on the user's columns: the modes and the variances, each (rows, width)."""
    transform = block_diag(*transforms)
    variances = (
        np.einsum("ab,nbc,ac->na", transform, covariance, transform) if covariance.size else 0
    )
    return (transform @ modes).T, np.abs(variances) + 0 * modes.T


def conditional_effects(modes: ModeFinder, x: Array, spread: bool = True) -> Effects:
    """Given the data and the parameters."""
    layout = modes.layout
    terms = layout.rows.random
    found = [np.empty((2, term.n_levels, term.cholesky.q)) for term in terms]
    ends = np.cumsum([term.cholesky.q for term in terms])[:-1]
    for piece in layout.pieces(PIECE_ROWS):
        both = by_group(
            [t.transform for t in terms], *row_effects(modes.find(piece, x), layout, x, spread)
        )
        for term, own, part in zip(
            terms, found, np.split(np.array(both), ends, axis=2), strict=True
        ):
            own[:, term.codes[piece.rows]] = part
    return [(each[0], each[1]) for each in found]
