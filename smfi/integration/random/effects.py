"""The random effects of a single regression, given the data: a normal density at their mode."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from smfi.integration.posterior import GroupPosterior
from smfi.integration.random.mixed import PIECE_ROWS
from smfi.integration.random.mode import Mode, ModeFinder
from smfi.model.chain import Chain
from smfi.model.predictor import fill_scores
from smfi.numerics.arrays import Array


class MixedPosterior(GroupPosterior):
    def __init__(self, chain: Chain, modes: ModeFinder, x: Array) -> None:
        super().__init__(chain, x)
        self._finder = modes

    def _pieces(self) -> Iterator[tuple[Mode, Array]]:
        """Each one's mode, and where its effects are in the vector."""
        layout = self._finder.layout
        kinds = {id(term): k for k, term in enumerate(layout.rows.random)}
        for piece in layout.pieces(PIECE_ROWS):
            mode = self._finder.find(piece, self.x)
            places = np.empty(len(mode.effects), int)
            places[piece.pattern.index] = np.vstack(
                [self.positions(kinds[id(term)], term.codes[piece.rows]) for term in layout.terms]
            )
            yield mode, places

    @cached_property
    def _mode(self) -> Array:
        found = np.zeros(self.firsts[-1])
        for mode, places in self._pieces():
            found[places] = mode.effects
        return found

    def _jacobian(self) -> Array:
        """The mode moves so that the integrand's gradient in the effects stays zero."""
        found = np.zeros((self.firsts[-1], len(self.x)))
        for mode, places in self._pieces():
            piece, (_, score, second, _) = mode.piece, mode.kernel.eta
            index, mixed = piece.pattern.index, np.zeros((len(self.x), len(places)))
            by_row = np.zeros((len(self.x), len(piece.rows)))  # how each row's score moves
            derivatives = [second, *(each[1] for each in mode.kernel.phi)]
            fill_scores(by_row, [piece.mean, *piece.ancillary], derivatives)
            for position, i, j in self._finder.layout.entries:
                by_row[position] += second * piece.random[i] * mode.effects[index[j]]
                mixed[position] = np.bincount(index[j], score * piece.random[i], len(places))
            found[places] = mode.factor.solve(mixed.T + mode.matrix.T @ by_row.T)
        return found

    def _variances(self, matrix: Any) -> Array:
        columns = sparse.csc_array(matrix)
        parts = (mode.factor.variances(columns[:, own].tocsr()) for mode, own in self._pieces())
        return sum(parts, np.zeros(matrix.shape[0]))
