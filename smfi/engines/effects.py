"""What a fitted mixed model says about its random effects and its coefficients' precision."""

import numpy as np

from smfi.engines.gaussian import Regressed
from smfi.engines.mixed import PIECE_ROWS
from smfi.engines.mode import ModeFinder
from smfi.numerics.arrays import Array


def conditional_effects(modes: ModeFinder, x: Array) -> list[tuple[Array, Array]]:
    """For each random term, the modes of its effects and their standard deviations (levels, q).

    Both are conditional on the data and the parameters, and come from the peak's curvature.
    """
    layout = modes.layout
    found = {id(term): np.empty((2, term.n_levels, term.root.q)) for term in layout.terms}
    for piece in layout.pieces(PIECE_ROWS):
        mode = modes.find(piece, x)
        for term, span in zip(layout.terms, layout.spans, strict=True):
            values, sds = found[id(term)]
            levels, root = term.codes[piece.rows], term.user_root(x)
            values[levels] = (root @ mode.effects[piece.pattern.index[span]]).T
            for j, row in enumerate(root):
                picker = np.zeros_like(mode.loadings)
                picker[span] = row[:, None]
                pulled = mode.factor.volume_sensitivity.times(picker)
                sds[levels, j] = np.sqrt(np.abs(row @ pulled[span]))
    return [(found[id(term)][0], found[id(term)][1]) for term in layout.regression.random]


def working_precision(modes: ModeFinder, x: Array) -> Array:
    """X' inv(V) X of the linear model that matches the likelihood at the mode."""
    parts = []
    for piece in modes.layout.pieces(PIECE_ROWS):
        mode = modes.find(piece, x)
        parts.append(Regressed.of(piece.fixed, mode.loadings, -mode.kernel.eta[2], mode.factor))
    return np.sum([each.products for each in parts], axis=0)
