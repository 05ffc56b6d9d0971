"""The likelihood of copies of blocks: the rows' gaps, inside the integral over random effects."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from smfi.engines.adaptive import Adaptive
from smfi.engines.clusters.cells import CellLayout, Cells, Quadratic, sorted_by_unit
from smfi.engines.clusters.reach import widened
from smfi.engines.effects import row_effects
from smfi.engines.gaps.batch import Batch, Points, make_batch
from smfi.engines.gaps.completion import pool_rule
from smfi.engines.gaps.rows import RowBatch
from smfi.engines.gaps.stratum import MANY, Rule, Shape, Stratum, sort_units
from smfi.engines.importance import Importance, Plan
from smfi.engines.mixed import PIECE_ROWS
from smfi.engines.mode import ModeFinder, NoModeError
from smfi.engines.quadrature import Quadrature
from smfi.joint.blocks import Piece, Slopes
from smfi.joint.clusters import Blocks
from smfi.joint.units import Units
from smfi.joint.unobserved import Unobserved
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array, run_shares, run_starts

ROW_NODES = (3, 4, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 240)
_SPREAD_POINTS = 32


@dataclass(frozen=True)
class Depth:
    """How finely a copy is integrated."""

    nodes: int = 1  # for each effect; with draws, for each effect of the inner factor
    draws: int = 0  # of the effects
    row_level: int = 0  # steps up the ladder of nodes for the rows' gaps
    row_draws: int = 32
    proposal: str = "normal"
    seed: int = 0
    completes: bool = False  # every gap is drawn, so that the points serve as imputations

    def row_rule(self, shape: Shape, copies: int) -> Rule:
        if self.completes:
            draws = max(self.row_draws // copies, 128 if shape.curved else 16)
            return pool_rule(shape, draws, self.seed)
        first = (3, 2, 1)[min(max(shape.d, 1), 3) - 1] + 2 * shape.curved
        nodes = ROW_NODES[min(first + self.row_level, len(ROW_NODES) - 1)]
        on_grid = nodes**shape.d <= 2000 and not shape.jumps and not (shape.many and shape.d > 1)
        proposal = "t" if shape.curved else "normal"
        return Rule(
            nodes * on_grid, self.row_draws, max(MANY, self.row_draws), proposal, self.seed, 1
        )

    @property
    def rows_part(self) -> tuple[object, ...]:
        return self.row_level, self.row_draws, self.seed


class CopyBatch(Batch):
    """Each point is a copy of a block, and its density is that copy's likelihood."""

    units: Blocks

    def __init__(self, blocks: Blocks, points: Points, x: Array, depth: Depth) -> None:
        super().__init__(blocks, points)
        self.centre, self.depth = x, depth
        self.copies = copies = blocks.copies(points.unit, points.y)
        self._firsts = run_starts(copies.cell)
        self._ends = np.cumsum([term.root.q for term in blocks.chain.terms])
        self._effects = blocks.warm[:, copies.source[self._firsts]]  # (width, cells)
        self._axes: Array | None = None  # (width, width, cells): a root of their covariance
        self._search()
        self._settle()

    def _by_unit(self, effects: Array) -> list[Array]:
        return np.split(effects.take(self.copies.cell, axis=-1), self._ends[:-1])

    def _strata(
        self, units: Units, shape: Shape, members: Array, depth: Depth
    ) -> Iterator[Stratum]:
        """The rules for some rows, which must serve wherever the effects are likely to lie."""
        copies, effects, x = int(self.sizes.min()), self._effects[:, None], self.centre
        units.effects = self._by_unit(effects)
        if self._axes is None or not (shape.d or shape.many):
            yield Stratum(units, members, shape, depth.row_rule(shape, copies), x)
            return
        sloped = shape.d > 0 and units.features.has_random_gaps
        rule = depth.row_rule(replace(shape, curved=shape.curved or sloped), copies)
        if sloped or shape.many or not rule.nodes:
            # A slope's sign may decide on which side a gap lies, so its tails are covered too.
            net = rules.sobol_net(_SPREAD_POINTS // 2, len(effects), 0)
            z = 1.5 * ndtri(rules.to_uniform(net))
            z = np.concatenate([z, -z, 3 * z, -3 * z][: 2 + 2 * sloped])
            units.effects = self._by_unit(effects + np.einsum("abc,sb->asc", self._axes, z))
            yield Stratum(units, members, replace(shape, curved=shape.d > 0), rule, x)
            return
        moved = [self._by_unit(effects + axis[:, None]) for axis in self._axes.swapaxes(0, 1)]
        for cases, steps in widened(units, Stratum(units, members, shape, rule, x).cases, x, moved):
            own = replace(depth, row_level=depth.row_level + steps).row_rule(shape, copies)
            self.has_wide_rows |= steps > 0
            if own.nodes:
                yield Stratum(units, np.unique(cases.unit), shape, own, x, cases)
            else:
                yield from self._strata(
                    copy.copy(units), shape, np.unique(cases.unit), replace(depth, row_level=99)
                )

    def _cells(self, depth: Depth) -> Cells:
        """The rows' points, placed at the present effects."""
        units, parts = copy.copy(self.copies.units), list[Points]()
        units.effects, self.has_row_draws, self.has_wide_rows = None, False, False
        for shape, members in list(sort_units(units, np.arange(len(units)))):
            for stratum in self._strata(units, shape, members, depth):
                self.has_row_draws |= stratum.is_drawn or stratum.is_thinned
                parts += stratum.points()
        return Cells(RowBatch(units, sorted_by_unit(parts)), self.copies.cell)

    def _stride(self) -> float:
        """How far the effects may move before the rows' points are left behind."""
        widths = [0.4]
        for step, opened in zip(self.units.chain.steps, self.copies.units.open, strict=True):
            own, phi = step.regression, step.regression.phi(self.centre[step.span])
            if opened.any() and own.family.dispersion in ("sigma", "shape"):
                widths.append(np.exp(phi if own.family.name == "gaussian" else -phi / 2) / own.unit)
        return min(widths)

    def _match(self, cells: Cells, drifts: bool) -> float:
        """One Newton step towards the modes. Returns its length, in posterior deviations."""
        quadratic = Quadratic.at(cells, self.centre, self._effects, self._ends, drifts)
        self.layout = CellLayout(cells, self.copies.codes, quadratic)
        self.modes = ModeFinder(self.layout)
        self._step = self.effects_at(self.centre, False)[0] - self._effects
        return float(np.abs(np.einsum("cab,bc->ca", quadratic.root, self._step)).max())

    def _search(self) -> None:
        rough, moves = Depth(seed=self.depth.seed), self.copies.units.open.any()
        cells, travelled, stride = self._cells(rough), 0.0, self._stride()
        for iteration in range(40):
            if travelled > stride and moves:
                cells, travelled = self._cells(rough), 0.0
            length, most = self._match(cells, False), 2 * 0.9**iteration
            step = self._step * np.minimum(
                1, most / np.maximum(np.abs(self._step).max(axis=0), 1e-300)
            )
            self._effects, travelled = (self._effects + step, travelled + np.abs(step).max())
            if length < 0.5 and (travelled < stride or not moves):
                break
        self.units.warm[:, self.copies.source] = self._effects[:, self.copies.cell]
        if moves:
            variances, axes = np.linalg.eigh(self.effects_at(self.centre, True)[1])
            self._axes = (axes * np.sqrt(np.abs(variances))[:, None]).transpose(1, 2, 0)

    def _settle(self) -> None:
        self._match(self._cells(self.depth), self.depth.nodes > 1 or self.depth.draws > 0)
        self._engine: Adaptive | None = None

    def under(self, units: Unobserved) -> "CopyBatch":
        assert isinstance(units, Blocks)
        other = copy.copy(self)
        other.units, other.depth, other._engine = units, units.depth, None
        if units.depth.rows_part != self.depth.rows_part and self.copies.units.open.any():
            other._settle()
        return other

    def on(self, cells: Cells) -> "CopyBatch":
        """With other weights on the rows' points, and the same points for the effects."""
        other, engine = copy.copy(self), copy.copy(self.engine)
        other.layout = CellLayout(cells, self.copies.codes, self.layout.quadratic)
        engine.layout, engine.modes = other.layout, ModeFinder(other.layout)
        other._engine, other.modes = engine, engine.modes
        return other

    @property
    def engine(self) -> Adaptive:
        if self._engine is None:
            depth = self.depth
            self._engine = Quadrature(self.modes, depth.nodes, automatic=False)
            if depth.draws:
                seed = int(
                    rules.hashed(depth.seed, self.points.unit[0], self.points.replicate[0])[0]
                )
                plan = Plan(depth.draws, depth.nodes, depth.proposal, seed, False, False)
                self._engine = Importance(self.modes, plan).tilted(
                    self.centre, min(depth.draws, 128)
                )
        return self._engine

    def effects_at(self, x: Array, spread: bool) -> tuple[Array, Array]:
        """Each cell's modes (width, cells), and with `spread` their covariance (cells, ...)."""
        layout, (width, count) = self.layout, self._effects.shape
        modes, covariance = np.empty((width, count)), np.empty((count, width, width))
        for piece in layout.pieces(PIECE_ROWS):
            found = row_effects(self.modes.find(piece, x), layout, x, spread)
            cells = layout.cells_of(piece)
            modes[:, cells] = found[0][:, ::width]
            if spread:
                covariance[cells] = found[1][::width]
        return modes, covariance

    def pieces(self, x: Array) -> Iterator[tuple[Piece, Slopes, Array]]:
        """Each piece's integral, and the copy to which each of its blocks belongs."""
        for piece, slopes in self.engine.slopes(x):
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
