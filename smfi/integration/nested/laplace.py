"""Laplace's approximation for one regression whose family has several predictors."""

import numpy as np

from smfi.integration.nested.blocks import Blocks
from smfi.integration.nested.bundle import Bundle, place
from smfi.integration.nested.integral import listings
from smfi.integration.nested.placement import Effort
from smfi.integration.nested.skew import AxisRule
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective

_STEP = 0.01  # along each standard axis
_EXACT = 1e-20  # on the mode's squared error, so that the gradient can be differenced


class NestedLaplace(Objective):
    """The derivative of minus half the log-determinant is half the sum, over the standard axes,
    of the second derivatives of the score. That score is the one that follows the mode.
    """

    method, tolerance = "laplace", 1e-9

    def __init__(self, blocks: Blocks, start: Array) -> None:
        self.blocks, self._listings = blocks, list(listings(blocks, start, 0))
        self._placements = [place(each, start, Effort(_EXACT)) for each in self._listings]

    def _by_block(self, x: Array) -> tuple[Array, Array]:
        values, scores = np.empty(len(self.blocks)), np.empty((len(self.blocks), len(x)))
        for k, listing in enumerate(self._listings):
            placement = place(listing, x, Effort(_EXACT), self._placements[k])
            if np.isfinite(placement.evidence).all():
                self._placements[k] = placement
            rule = AxisRule(d=placement.copies.d, q=placement.copies.q, knots=(-_STEP, _STEP))
            found = Bundle(listing, placement, rule).each_sheet(
                lambda sheet: sheet.evaluate(x, sheet.span.stop - sheet.span.start)[1]
            )
            centre, around = np.split(np.hstack(list(found)), [1], axis=1)
            values[listing.members] = placement.evidence
            scores[listing.members] = centre[:, 0] + (around - centre).sum(axis=1) / (2 * _STEP**2)
        return values, scores

    def evaluate(self, x: Array) -> tuple[float, Array]:
        values, scores = self._by_block(x)
        return float(values.sum() + self.blocks.constant), scores.sum(axis=0)

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self._by_block(x)[1], self.blocks.counts

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        return Accuracy(error=np.nan)
