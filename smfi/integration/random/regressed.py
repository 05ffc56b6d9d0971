"""Generalised least squares through the factor of the random effects' Hessian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smfi.integration.random.blocks import Layout, Piece
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Factor
from smfi.numerics.products import Sparse


@dataclass(frozen=True)
class System:
    """A piece as a linear mixed model, whose rows have the covariance V."""

    piece: Piece
    loadings: Array  # (width, rows)
    matrix: Sparse  # the same, as rows by effects
    weights: Array  # (rows,)
    factor: Factor

    def regress(self, columns: Array) -> "Regressed":
        """On the random effects, with their prior as a ridge penalty."""
        weighted = self.piece.pattern.matrix(self.loadings * self.weights).T
        effects = self.factor.solve(weighted @ columns)
        residuals = self.matrix @ -effects
        residuals += columns
        if self.factor.inner_inverse_cholesky.diagonal(0, 1, 2).min() < 0.03:
            # Large, precise groups multiply the rounding in these small residuals. Refine once.
            correction = self.factor.solve(weighted @ residuals - effects)
            effects, residuals = effects + correction, residuals - self.matrix @ correction
        return Regressed(effects, residuals, self.weights)

    @cached_property
    def fixed(self) -> "Regressed":
        return self.regress(self.piece.mean.columns)


@dataclass(frozen=True)
class Regressed:
    effects: Array  # (effects, columns)
    residuals: Array  # (rows, columns)
    weights: Array  # (rows,): times the residuals, they give inv(V) columns

    @cached_property
    def products(self) -> Array:
        """columns' inv(V) columns, as a sum of squares, in which nothing cancels."""
        total, step = self.effects.T @ self.effects, 2**15 // max(self.effects.shape[1], 1) + 256
        for first in range(0, len(self.weights), step):  # in parts that stay in the cache
            some = self.residuals[first : first + step]
            total += (some.T * self.weights[first : first + step]) @ some
        return total


def average_information(layout: Layout, system: System, score: Array, effects: Array) -> Array:
    """A cheap stand-in for a piece's information, from the score in eta at the effects' mode.

    For a variance parameter it is the mean of the observed and the expected information, in which
    the costly traces cancel (Gilmour, Thompson and Cullis, 1995).
    """
    piece, p, size = system.piece, layout.rows.n_coef, layout.rows.size
    index = piece.pattern.index
    variates = np.empty((len(score), size - p))  # the derivatives of V, times inv(V) residuals
    for position, i, j in layout.entries:
        sums = np.bincount(index[j], piece.random[i] * score)[index[j]]
        variates[:, position - p] = piece.random[i] * effects[index[j]] + system.loadings[j] * sums
    for sigma in piece.ancillary:  # which can only be log(sigma)
        variates[:, sigma.coefficients.start - p :] = (
            2 * score / system.weights * sigma.jacobian
        ).T
    result, counts = np.zeros((size, size)), layout.counts[piece.blocks]
    if (counts == 1).all():
        fixed = system.fixed
    else:
        scale = np.sqrt(counts)[piece.pattern.block, None]
        fixed, variates = system.regress(piece.mean.columns * scale), variates * scale
    result[:p, :p], result[p:, p:] = fixed.products, system.regress(variates).products / 2
    return result


def with_cholesky_term(layout: Layout, information: Array, x: Array, gradient: Array) -> Array:
    """`add_cholesky_term` for all of a layout's random terms."""
    own = np.concatenate([term.cholesky.diagonal for term in layout.terms])
    return add_cholesky_term(own, information, x, gradient)


def add_cholesky_term(own: Array, information: Array, x: Array, gradient: Array) -> Array:
    """Add what a variance gains by being a square, which is all that is left of it near zero.

    `own` holds the positions in x of the Cholesky factors' diagonals.
    """
    information[own, own] += np.maximum(np.nan_to_num(-gradient[own] / x[own]), 0)
    return information
