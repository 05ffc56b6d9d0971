"""Quadrature with more nodes in a few blocks.

A group that shows none of x says little about the sign of its slope on x, so its effects may have
two peaks. It needs many times the nodes that the other groups do.
"""

from collections.abc import Iterator

from smfi.integration.clusters.layout import CellLayout
from smfi.integration.random.blocks import Piece, PieceScores
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.quadrature import Quadrature
from smfi.numerics.arrays import Array
from smfi.numerics.threads import in_threads


class Uneven(Quadrature):
    """In the cells marked `hard`, the response's effects get `hard_nodes`."""

    def __init__(self, layout: CellLayout, nodes: int, hard: Array, hard_nodes: int) -> None:
        super().__init__(ModeFinder(layout.priced(nodes)), nodes, automatic=False)
        self._rich = Quadrature(ModeFinder(layout.priced(nodes, hard_nodes)), nodes, False)
        self._parts = [part for piece in self._pieces() for part in layout.split(piece, hard)]

    def _integrate_pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores]]:
        def work(part: tuple[Piece, bool]) -> tuple[Piece, PieceScores]:
            piece, engine = part[0], self._rich if part[1] else self
            mode = engine.modes.find(piece, x)
            return piece, engine._total_derivatives(
                mode, engine._expect(mode, engine._points(piece))
            )

        return in_threads(work, self._parts)
