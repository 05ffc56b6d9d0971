"""The normal distribution of all that is unobserved in a linear chain, given the data.

A row's own missing values are eliminated first, by least squares on its equations. That leaves a
quadratic in the shared effects, for the blocked Cholesky factor.
"""

from functools import cached_property

import numpy as np

from smfi.integration.linear.equations import Equations, RowEquations
from smfi.numerics.arrays import Array


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


class Conditional:
    """For one piece at one x. Raises `LinAlgError` where x is impossible."""

    def __init__(self, equations: Equations, rows: RowEquations, x: Array) -> None:
        self.equations, self.rows, self.x = equations, rows, x
        self.scales = rows.root_weights * np.exp(-x[equations.log_sigmas])  # (rows, steps)
        self.errors = equations.errors(rows, x) * self.scales[:, None]  # standardised
        shared, own = np.split(self.errors, [1 + equations.width], axis=1)

        # Given the effects, own values = (1, effects) @ regression + standard normals @ spread.
        precision = own @ transposed(own)
        np.einsum("nkk->nk", precision)[~rows.slots] = 1
        self.spread = np.linalg.inv(np.linalg.cholesky(precision))  # (rows, slots, slots)
        self.noise = self.spread @ own  # the errors' loadings on those, (rows, slots, steps)
        projections = shared @ transposed(self.noise)
        self.regression = -projections @ self.spread  # (rows, 1 + width, slots)
        reduced = shared - projections @ self.noise
        self.loadings = reduced[:, 1:]  # the errors' on the effects, (rows, width, steps)

        weighted = self.loadings * rows.counts[:, None, None]
        hessian = rows.entries.summed(weighted @ transposed(self.loadings))
        hessian[rows.entries.diagonal] += rows.prior
        self.factor = rows.entries.factor(hessian)
        self.effects = np.zeros(len(rows.prior))
        self.residuals = reduced[:, 0]  # the errors' means, (rows, steps)
        for _ in range(2):  # the second step removes the rounding that large groups magnify
            pulls = rows.entries.effect_sums(np.einsum("nwm,nm->nw", weighted, self.residuals))
            step = -self.factor.solve(pulls[:, 0] + rows.prior * self.effects)
            self.effects = self.effects + step
            moves = np.einsum("wn,nwm->nm", step[rows.pattern.index], self.loadings)
            self.residuals = self.residuals + moves

    @cached_property
    def means(self) -> Array:
        """Of the latent vectors, (rows, length)."""
        shared = np.c_[np.ones(len(self.scales)), self.effects[self.rows.pattern.index].T]
        return np.c_[shared, np.einsum("ns,nsk->nk", shared, self.regression)]

    @cached_property
    def covariances(self) -> Array:
        """Of the effects that each row meets, (rows, width, width)."""
        entries = self.rows.entries
        return entries.inverse(self.factor)[entries.places]

    @cached_property
    def log_likelihood(self) -> float:
        rows, log_sigmas = self.rows, self.x[self.equations.log_sigmas]
        by_row = rows.constants - (rows.root_weights > 0) @ log_sigmas
        by_row += np.log(np.einsum("nkk->nk", self.spread)).sum(axis=1)
        by_row -= np.einsum("nm,nm->n", self.residuals, self.residuals) / 2
        of_effects = self.factor.neg_half_log_det.sum() - rows.prior @ self.effects**2 / 2
        return float(rows.counts @ by_row + of_effects)

    def _error_moments(self) -> Array:
        """The expected products of the latent vector and the errors, (rows, length, steps)."""
        with_effects = self.covariances @ self.loadings
        with_own = transposed(self.regression[:, 1:]) @ with_effects
        with_own += transposed(self.spread) @ self.noise
        result = self.means[:, :, None] * self.residuals[:, None]
        result[:, 1:] += np.concatenate([with_effects, with_own], axis=1)
        return result

    @cached_property
    def scores(self) -> Array:
        """Each block's expected complete-data score, which is its gradient: (blocks, size)."""
        equations, rows, moments = self.equations, self.rows, self._error_moments()
        by_row = np.empty((len(moments), equations.size))
        squares = np.einsum("nsm,nsm->nm", moments, self.errors)
        moments *= -self.scales[:, None]
        in_features = transposed(moments[:, equations.given]) @ rows.features  # (rows, steps, .)
        for j, span in enumerate(equations.spans):
            by_row[:, span] = in_features[:, j] @ equations.maps[:, span]
        for position, column, effect in equations.cholesky:
            step = equations.step_of[position]
            by_row[:, position] = rows.random[:, column] * moments[:, 1 + effect, step]
        by_row[:, equations.log_sigmas] = squares - (rows.root_weights > 0)
        return rows.pattern.block_sums(by_row.T * rows.counts).T
