"""A shift and a scale for the standard draws, since the mode is not the mean.

Both come from one variational Newton step. On standard normal draws, the log-integrand's gradient
has the mean zero if the proposal is centred well. By Stein's lemma its products with the draws
give the mean negative second derivative, which is one if the proposal is as wide as it should be.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smfi.integration.random.blocks import Piece
from smfi.integration.random.mode import Mode
from smfi.integration.random.moments import Moments
from smfi.integration.random.placement import StandardPoints
from smfi.numerics.arrays import Array

_LEAST_PRECISION = 0.25  # so that the step at most doubles a standard deviation
_TAILS = 0.15  # a variational fit is too narrow in them, which matters most in few dimensions


@dataclass(frozen=True)
class Tilt:
    outer: Array  # (outer effects,)
    inner: Array  # (q, groups)
    scale: Array  # (blocks,)

    @classmethod
    def fitted(cls, mode: Mode, drawn: StandardPoints, means: Moments, sizes: Array) -> "Tilt":
        """For a piece, from unweighted means. `sizes` count each block's drawn effects."""
        pattern, factor = mode.piece.pattern, mode.factor
        outer, hessian_sum = means.outer.T, np.zeros(pattern.n_blocks)
        squares = (drawn.outer**2).sum(axis=1).mean(axis=1)
        if pattern.d:
            own = factor.outer_inverse_cholesky
            outer = outer - (factor.multiplier_matrix.T @ means.inner.ravel()).reshape(outer.shape)
            outer = np.einsum("bij,bi->bj", own, outer)
            hessian_sum -= np.einsum("bij,ijb->b", own, means.outer_inverse_cholesky)
        own = factor.inner_inverse_cholesky
        inner = np.einsum("gab,ag->bg", own, means.inner)
        if drawn.inner is not None:
            by_group = np.einsum("gab,abg->g", own, means.inner_inverse_cholesky)
            hessian_sum -= pattern.groups_to_blocks(by_group)
            squares = squares + pattern.groups_to_blocks((drawn.inner**2).sum(axis=0).mean(axis=1))
        precision = np.maximum(np.nan_to_num(hessian_sum / squares, nan=1.0), _LEAST_PRECISION)
        return cls(
            np.nan_to_num(outer / precision[:, None]).ravel(),
            np.nan_to_num(inner / precision[pattern.block_of_group]),
            (1 + _TAILS / np.maximum(sizes, 1)) / np.sqrt(np.minimum(precision, 1.0)),
        )

    @classmethod
    def joined(cls, pieces: Sequence["Tilt"]) -> "Tilt":
        return cls(
            *map(np.hstack, zip(*((e.outer, e.inner, e.scale) for e in pieces), strict=True))
        )

    def applied(self, piece: Piece, drawn: StandardPoints, sizes: Array) -> StandardPoints:
        pattern, inner, scale = piece.pattern, drawn.inner, self.scale[piece.blocks, None]
        shift = self.outer[piece.outer].reshape(pattern.n_blocks, pattern.d, 1)
        if inner is not None:
            inner = self.inner[:, piece.groups, None] + scale[pattern.block_of_group] * inner
        log_weights = drawn.log_weights + sizes[:, None] * np.log(scale)
        return StandardPoints(shift + scale[:, None] * drawn.outer, log_weights, inner)
