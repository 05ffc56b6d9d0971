"""The linear mixed model in closed form, by maximum likelihood or REML."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from smfi.integration.random.blocks import Layout, Piece, PieceScores
from smfi.integration.random.cross_products import (
    CrossProducts,
    Precision,
    RowProducts,
    Solved,
    WeightedPrecision,
)
from smfi.integration.random.mixed import Mixed
from smfi.integration.random.regressed import with_cholesky_term
from smfi.integration.random.rows import MixedRows
from smfi.integration.random.summaries import GroupProducts, GroupSummaries, has_summaries
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Objective
from smfi.numerics.threads import in_threads

# With more groups than this, the standard errors hardly change over a search's last, free step.
_MANY_GROUPS = 1000
_GAIN_PER_GROUP = 1e-9  # so that this step moves a variance by about 1e-4 of itself
_LARGEST_GAIN = 1e-4  # a step of a hundredth of a standard error
# For each variance, the closed form multiplies a block's dense part at four times the cost of
# factoring it again. From this order up that outweighs the rows, and differences cost less.
_DENSE_ORDER = 100


def search_tolerance(groups: int) -> float:
    if groups <= _MANY_GROUPS:
        return Objective.tolerance
    return min(_GAIN_PER_GROUP * groups, _LARGEST_GAIN)


def precision_at(rows: MixedRows, x: Array) -> Precision:
    """For one x alone. A `LinearMixedModel` keeps what serves every x."""
    if not rows.random:
        return WeightedPrecision(rows, x)
    if has_summaries(rows):
        return GroupProducts(GroupSummaries(rows), x)
    return RowProducts(Layout(rows), x)


class LinearMixedModel(Mixed):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.tolerance = search_tolerance(layout.n_groups)
        self._has_summaries = has_summaries(layout.rows) and bool((layout.counts == 1).all())
        self._kept: CrossProducts | None = None

    def __getstate__(self) -> dict[str, object]:
        state = {**self.__dict__, "_kept": None}
        state.pop("_summaries", None)
        return state

    @cached_property
    def _summaries(self) -> GroupSummaries:
        return GroupSummaries(self.layout.rows)

    def products(self, x: Array) -> CrossProducts:
        kept = self._kept
        if kept is None or not np.array_equal(kept.x, x):
            if self._has_summaries:
                kept = self._kept = GroupProducts(self._summaries, x.copy())
            else:
                kept = self._kept = RowProducts(self.layout, x.copy())
        return kept

    def _integrate_pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        def work(solved: Solved) -> tuple[Piece, PieceScores]:
            system, effects, residual = solved.system, solved.effects, solved.residuals
            pattern, factor = system.piece.pattern, system.factor
            loadings, weights = system.loadings, system.weights
            score = weights * residual
            squares = pattern.block_sums(score * residual) + pattern.block_squares(effects)
            values = factor.neg_half_log_det - squares / 2
            pullback = factor.log_det_sensitivity.times(loadings)
            in_loadings = score * effects[pattern.index] + weights * pullback
            in_phi = score * residual - weights * np.einsum("wn,wn->n", loadings, pullback)
            return system.piece, PieceScores(values, score, in_loadings, in_phi[None])

        products = self.products(x)
        by_row = products if isinstance(products, RowProducts) else RowProducts(self.layout, x)
        return in_threads(work, by_row.pieces)

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if isinstance(products := self.products(x), GroupProducts):
            return products.log_likelihood, products.gradient.copy()
        values, gradient = self.by_block(x)
        return float(values @ self.layout.counts), gradient

    def evaluate(self, x: Array) -> tuple[float, Array]:
        try:
            return self._value_and_gradient(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.full(len(x), np.nan)

    def scores(self, x: Array) -> tuple[Array, Array]:
        if isinstance(products := self.products(x), GroupProducts):
            return products.scores(), self.layout.counts
        return super().scores(x)

    def rough_information(self, x: Array) -> Array | None:
        information = self.products(x).average_information()
        return with_cholesky_term(self.layout, information, x, self._value_and_gradient(x)[1])

    def _variance_information(self, products: CrossProducts) -> Array:
        """The information's block for the Cholesky factors, in closed form."""
        return products.curvature(np.eye(len(products.precision) + 1)[:, -1:])

    def information(self, x: Array) -> Array:
        products, gradient = self.products(x), self._value_and_gradient(x)[1]
        p = self.layout.rows.n_coef
        if not self.layout.rows.has_constant_phi:
            rest = self.differences(x, range(p, len(x)))
            own = (rest[p:] + rest[p:].T) / 2
            return np.block([[products.precision, rest[:p]], [rest[:p].T, own]])
        if self.layout.dimensions.max() < _DENSE_ORDER:
            own = self._variance_information(products)
        else:
            own = self.differences(x, range(p, len(x) - 1))[p:-1]
        cross = -products.derivatives[:, p, :p]
        information = np.block([[products.precision, cross.T], [cross, (own + own.T) / 2]])
        return products.with_log_sigma(information, gradient)


class Restricted(LinearMixedModel):
    """The value gains -log det(X' inv(V) X) / 2, which is free of the coefficients.

    So maximising over all of x gives the REML variances with their GLS coefficients.
    """

    def unrestricted(self) -> LinearMixedModel:
        """The likelihood itself, with what has been read from the data so far."""
        other = LinearMixedModel(self.layout)
        other.__dict__.update(self.__dict__)
        return other

    def adjustment(self, x: Array) -> tuple[float, Array]:
        """That term, and its gradient."""
        return self.products(x).adjustment

    def adjustment_information(self, x: Array) -> Array:
        """That term's negative Hessian."""
        return self.information(x) - self.unrestricted().information(x)

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = super()._value_and_gradient(x)
        term, term_gradient = self.adjustment(x)
        return value + term, gradient + term_gradient

    def _variance_information(self, products: CrossProducts) -> Array:
        # Orthonormal combinations of the fixed columns count as further residuals.
        spectrum, axes = np.linalg.eigh(products.precision)
        whitening = axes / np.sqrt(np.abs(spectrum))
        changes = whitening.T @ products.precision_derivatives[:-1] @ whitening
        traces = np.einsum("aij,bij->ab", changes, changes)
        return products.curvature(block_diag(whitening, 1.0)) - traces / 2
