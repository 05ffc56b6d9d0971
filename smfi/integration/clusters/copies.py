"""The likelihood of copies of blocks: the rows' gaps, inside the integral over random effects."""

import copy
from collections.abc import Iterator

import numpy as np

from smfi.integration.clusters.blocks import Blocks
from smfi.integration.clusters.cells import Cells
from smfi.integration.clusters.layout import CellLayout, Quadratic
from smfi.integration.clusters.placing import Depth, Placing
from smfi.integration.clusters.sides import are_loose, response_side
from smfi.integration.clusters.uneven import Uneven
from smfi.integration.missing.batch import Batch, Points, make_batch
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.random.adaptive import Adaptive
from smfi.integration.random.blocks import Piece, PieceScores
from smfi.integration.random.effects import row_effects
from smfi.integration.random.importance import Importance, SamplingPlan
from smfi.integration.random.mixed import PIECE_ROWS
from smfi.integration.random.mode import ModeFinder, NoModeError
from smfi.integration.random.quadrature import Quadrature
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array, run_shares, run_starts

__all__ = ["CopyBatch", "Depth"]


class CopyBatch(Batch):
    """Each point is a copy of a block, and its density is that copy's likelihood."""

    units: Blocks

    def __init__(self, blocks: Blocks, points: Points, x: Array, depth: Depth) -> None:
        super().__init__(blocks, points)
        self.centre, self.depth = x, depth
        self.copies = copies = blocks.copies(points.unit, points.y)
        self._ends = np.cumsum([term.cholesky.q for term in blocks.chain.terms])
        self._effects = blocks.warm[:, copies.source[run_starts(copies.cell)]]  # (width, cells)
        self._rows = self._placing(self._search())
        self._settle()

    def _placing(self, axes: Array | None = None) -> Placing:
        """Of the rows' points, at the present effects."""
        return Placing(self.units, self.copies, self.centre, self._effects, axes, self.sizes.min())

    def _stride(self) -> float:
        """How far the effects may move before the rows' points are left behind."""
        widths = [0.4]
        for step, opened in zip(self.units.chain.steps, self.copies.units.integrated, strict=True):
            own = step.regression
            sd = own.family.residual_sd(own.phi(self.centre[step.span]))
            if opened.any() and sd is not None:
                widths.append(sd / own.unit)
        return min(widths)

    def _match(self, cells: Cells, drifts: bool) -> float:
        """One Newton step towards the modes. Returns its length, in posterior deviations."""
        quadratic = Quadratic.at(cells, self.centre, self._effects, self._ends, drifts)
        self._matched = CellLayout(cells, self.copies.codes, quadratic)
        self._modes = ModeFinder(self._matched)
        self._step = self.effects_at(self.centre, False)[0] - self._effects
        return float(np.abs(np.einsum("cab,bc->ca", quadratic.root, self._step)).max())

    def _search(self) -> Array | None:
        """Finds the modes. Returns a root (width, width, cells) of their covariance, if needed."""
        rough, moves = Depth(seed=self.depth.seed), self.copies.units.integrated.any()
        cells, travelled, stride = self._placing().cells(rough)[0], 0.0, self._stride()
        for iteration in range(40):
            if travelled > stride and moves:
                cells, travelled = self._placing().cells(rough)[0], 0.0
            length, most = self._match(cells, False), 2 * 0.9**iteration
            step = self._step * np.minimum(
                1, most / np.maximum(np.abs(self._step).max(axis=0), 1e-300)
            )
            self._effects, travelled = (self._effects + step, travelled + np.abs(step).max())
            if length < 0.5 and (travelled < stride or not moves):
                break
        self.units.warm[:, self.copies.source] = self._effects[:, self.copies.cell]
        if not moves:
            return None
        variances, axes = np.linalg.eigh(self.effects_at(self.centre, True)[1])
        return (axes * np.sqrt(np.abs(variances))[:, None]).transpose(1, 2, 0)

    def _settle(self) -> None:
        cells, self.has_row_draws, self.has_wide_rows = self._rows.cells(self.depth)
        self._match(cells, True)
        self._lay_out()

    def _lay_out(self) -> None:
        """On a grid, copies whose two sides are only weakly correlated keep them apart."""
        self._engine: Adaptive | None = None
        self.layout = layout = self._matched
        if self.depth.nodes == 1 or not (layout.has_two_sides and response_side(self.copies.units)):
            return
        x, cut = self.centre, int(self._ends[len(self.units.chain.main.random) - 1])
        modes, covariance = self.effects_at(x, True)
        apart = ~np.isin(self.copies.copy, self.copies.copy[~are_loose(covariance, cut)])
        if apart.any():
            moves = [self.effects_at(x + step, False)[0] - modes for step in 1e-5 * np.eye(len(x))]
            quadratic = layout.quadratic.parted(apart, cut, modes.T, np.transpose(moves) / 1e-5)
            self.layout = CellLayout(layout.cells, self.copies.codes, quadratic)

    def under(self, units: Unobserved) -> "CopyBatch":
        assert isinstance(units, Blocks)
        other = copy.copy(self)
        other.units, other.depth, other._engine = units, units.depth, None
        if units.depth.rows_part != self.depth.rows_part and self.copies.units.integrated.any():
            other._settle()
        elif (units.depth.nodes > 1) != (self.depth.nodes > 1):
            other._lay_out()
        return other

    def on(self, cells: Cells) -> "CopyBatch":
        """With other weights on the rows' points, and the same points for the effects."""
        other, engine = copy.copy(self), copy.copy(self.engine)
        other.layout = CellLayout(cells, self.copies.codes, self.layout.quadratic)
        engine.layout, engine.modes = other.layout, ModeFinder(other.layout)
        other._engine = engine
        return other

    def _hard(self, depth: Depth) -> Array:
        """The cells of the blocks that get extra nodes."""
        return np.isin(self.points.unit[self.copies.copy], depth.hard)

    def work(self, depth: Depth) -> float:
        """For one outer point."""
        work = self.layout.work(depth.nodes)
        if (hard := self._hard(depth)).any():
            work[hard] = self.layout.priced(depth.nodes, depth.hard_nodes).work(depth.nodes)[hard]
        return float(work.sum())

    @property
    def engine(self) -> Adaptive:
        if self._engine is None:
            depth, modes = self.depth, ModeFinder(self.layout.priced(self.depth.nodes))
            self._engine = Quadrature(modes, depth.nodes, automatic=False)
            if (hard := self._hard(depth)).any():
                self._engine = Uneven(self.layout, depth.nodes, hard, depth.hard_nodes)
            if depth.draws:
                seed = int(
                    rules.hashed(depth.seed, self.points.unit[0], self.points.replicate[0])[0]
                )
                plan = SamplingPlan(depth.draws, depth.nodes, depth.proposal, seed, False, False)
                self._engine = Importance(modes, plan).tilted(self.centre, min(depth.draws, 128))
        return self._engine

    def effects_at(self, x: Array, spread: bool) -> tuple[Array, Array]:
        """Each cell's modes (width, cells), and with `spread` their covariance (cells, ...)."""
        layout, (width, count) = self._matched, self._effects.shape
        modes, covariance = np.empty((width, count)), np.empty((count, width, width))
        for piece in layout.pieces(PIECE_ROWS):
            found = row_effects(self._modes.find(piece, x), layout, x, spread)
            cells = layout.cells_of(piece)
            modes[:, cells] = found[0][:, ::width]
            if spread:
                covariance[cells] = found[1][::width]
        return modes, covariance

    def pieces(self, x: Array) -> Iterator[tuple[Piece, PieceScores, Array]]:
        """Each piece's integral, and the copy to which each of its blocks belongs."""
        for piece, slopes in self.engine.by_piece(x):
            cells = piece.rows[piece.pattern.block_starts] // self.layout.width
            yield piece, slopes, self.copies.copy[cells]

    def densities(self, x: Array, order: int) -> tuple[Array, Array]:
        total = self.points.log_weights.copy()
        scores = np.zeros((len(total), len(x)))
        try:
            for piece, slopes, copies in self.pieces(x):
                np.add.at(total, copies, slopes.values)
                if order:
                    np.add.at(scores, copies, self.layout.scores(piece, slopes))
        except (NoModeError, np.linalg.LinAlgError):
            total -= np.inf
        return total, scores.T

    def row_weights(self, x: Array) -> Array:
        """The fractional weight of each of the rows' points, over all copies and effects."""
        cells = self.layout.cells
        weights, total = (np.empty(len(cells.batch.points.unit)), self.points.log_weights.copy())
        for piece, slopes, copies in self.pieces(x):
            np.add.at(total, copies, slopes.values)
            weights[cells.points_of(self.layout.cells_of(piece))] = slopes.phi[-1]
        shares = cells.by_point(run_shares(total, self.starts)[1][self.copies.copy])
        return weights * shares / cells.batch.counts


@make_batch.register
def _(units: Blocks, points: Points, x: Array, pending: Array | None = None) -> Batch:
    # Laplace's approximation is enough to place the copies.
    return CopyBatch(
        units, points, x, units.depth if pending is None else Depth(seed=units.depth.seed)
    )
