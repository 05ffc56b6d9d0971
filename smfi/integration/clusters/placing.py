"""The points for the rows' gaps, which must serve wherever the random effects are likely to lie."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, softmax

from smfi.integration.clusters.blocks import Blocks, Copies
from smfi.integration.clusters.cells import Cells, sorted_by_unit
from smfi.integration.clusters.reach import widened
from smfi.integration.missing.batch import Points
from smfi.integration.missing.completion import pool_rule
from smfi.integration.missing.proposal import Cases
from smfi.integration.missing.rows import RowBatch
from smfi.integration.missing.stratum import MANY, Rule, Shape, Stratum, sort_units
from smfi.integration.missing.units import Units
from smfi.integration.targets import node_bound
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array, run_shares

ROW_NODES = (3, 4, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 240)
_SPREAD_POINTS = 32
_MOST_POINTS = 15_000  # in one row's grid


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
    hard: tuple[int, ...] = ()  # the few blocks whose response's effects need more nodes
    hard_nodes: int = 0

    def at_most(self, nodes: int) -> "Depth":
        if nodes > self.nodes:
            return replace(self, hard_nodes=min(nodes, self.hard_nodes))
        return replace(self, nodes=nodes, hard=(), hard_nodes=0)

    def row_rule(self, shape: Shape, copies: int, steps: int = 0) -> Rule:
        """`steps` go further up the ladder, for the rows that need it."""
        if self.completes:
            draws = max(self.row_draws // copies, 128 if shape.curved else 16)
            return pool_rule(shape, draws, self.seed)
        first = (3, 2, 1)[min(max(shape.d, 1), 3) - 1] + 2 * shape.curved
        nodes = ROW_NODES[min(first + self.row_level + steps, len(ROW_NODES) - 1)]
        on_grid = ROW_NODES[first] ** shape.d <= 2000 and nodes**shape.d <= _MOST_POINTS
        on_grid &= not shape.jumps and not (shape.many and shape.d > 1)
        proposal = "t" if shape.curved else "normal"
        return Rule(
            nodes * on_grid, self.row_draws, max(MANY, self.row_draws), proposal, self.seed, 1
        )

    @property
    def rows_part(self) -> tuple[object, ...]:
        return self.row_level, self.row_draws, self.seed


class Placing:
    """Around the effects (width, cells). `axes` (width, width, cells) is a root of their spread.

    The proposals are fitted once, and serve every number of nodes.
    """

    def __init__(
        self,
        blocks: Blocks,
        copies: Copies,
        x: Array,
        effects: Array,
        axes: Array | None,
        count: int,
    ) -> None:
        self.copies, self.x, self.effects, self.axes = copies, x, effects[:, None], axes
        self._count = int(count)  # the fewest copies of a block
        self._ends = np.cumsum([term.cholesky.q for term in blocks.chain.terms])[:-1]
        # A row's share of the error that the log-likelihood may have.
        self._allowed = node_bound(len(blocks)) / max(blocks.units.integrated.any(axis=0).sum(), 1)
        self._fitted: dict[object, list[tuple[Cases, int]]] = {}

    def _by_unit(self, effects: Array) -> list[Array]:
        return np.split(effects.take(self.copies.cell, axis=-1), self._ends)

    def _at(self, z: Array | None = None) -> Units:
        """The units, with their effects at these standard points (points, width) or at the mode."""
        units = copy.copy(self.copies.units)
        moves = 0 if z is None or self.axes is None else np.einsum("abc,sb->asc", self.axes, z)
        units.effects = self._by_unit(self.effects + moves)
        return units

    def _scatter(self) -> Array:
        net = rules.sobol_net(_SPREAD_POINTS // 2, len(self.effects), 0)
        z = 1.5 * ndtri(rules.to_uniform(net))
        return np.concatenate([z, -z])

    def _graded(self, shape: Shape, cases: Cases, least: int) -> Iterator[tuple[Cases, int]]:
        """The cases in classes, each with the steps up the ladder after which it is stable.

        A few rows need far more nodes than the rest: a large count pins down x * z, say, which
        leaves the two gaps on a thin curve.
        """
        z = self._scatter()
        units, weights = self._at(z), softmax(-(z**2).sum(axis=1) * (1 - 1.5**-2) / 2)

        def logs(some: Cases, steps: int) -> Array:
            rule = Depth().row_rule(shape, self._count, steps)
            stratum = Stratum(units, np.unique(some.unit), shape, rule, self.x, some)
            batches = (RowBatch(units, each) for each in stratum.points())
            found = [run_shares(b.given(self.x, 0, b.own_effects)[0], b.starts)[0] for b in batches]
            return np.hstack([np.broadcast_to(each, (len(z), each.shape[-1])) for each in found])

        def is_last(steps: int) -> bool:  # the whole is checked one step higher still
            own, higher = (Depth().row_rule(shape, 1, steps + k).nodes for k in (1, 2))
            return higher <= own

        steps, before = least, logs(cases, least)
        while not is_last(steps):
            after = logs(cases, steps + 1)
            loose = weights @ np.nan_to_num(np.abs(after - before)) > self._allowed
            marked = np.isin(cases.unit, np.unique(cases.unit)[loose])
            if not marked.all():
                yield cases.take(~marked), steps
            if not marked.any():
                return
            cases, steps, before = cases.take(marked), steps + 1, after[:, loose]
        yield cases, steps

    def _fit(self, shape: Shape, members: Array, rule: Rule) -> list[tuple[Cases, int]]:
        """Proposals for these rows, in classes with the steps up the ladder that each needs."""
        assert self.axes is not None
        if self._is_sloped(shape) or shape.many or not rule.nodes:
            # A slope's sign may decide on which side a gap lies, so its tails are covered too.
            z = self._scatter()
            units = self._at(np.r_[z, 3 * z] if self._is_sloped(shape) else z)
            wide = replace(shape, curved=shape.d > 0)
            found = [(Stratum(units, members, wide, rule, self.x).cases, 0)]
        else:
            units = self._at()
            moved = [self._by_unit(self.effects + a[:, None]) for a in self.axes.swapaxes(0, 1)]
            cases = Stratum(units, members, shape, rule, self.x).cases
            found = list(widened(units, cases, self.x, moved))
        if not (rule.nodes and shape.curved and shape.d) or shape.many:
            return found
        return [each for pair in found for each in self._graded(shape, *pair)]

    def _is_sloped(self, shape: Shape) -> bool:
        return shape.d > 0 and self.copies.units.features.has_incomplete_slopes

    def _strata(self, shape: Shape, members: Array, depth: Depth) -> Iterator[tuple[Stratum, int]]:
        units = self._at()
        if self.axes is None or not (shape.d or shape.many):
            yield Stratum(units, members, shape, depth.row_rule(shape, self._count), self.x), 0
            return
        shape = replace(shape, curved=shape.curved or self._is_sloped(shape))
        rule = depth.row_rule(shape, self._count)
        key = shape, members.tobytes(), rule.nodes > 0, shape.many and (rule.width, rule.seed)
        if key not in self._fitted:
            self._fitted[key] = self._fit(shape, members, rule)
        for cases, steps in self._fitted[key]:
            own, some = depth.row_rule(shape, self._count, steps), np.unique(cases.unit)
            if own.nodes or not rule.nodes:
                yield Stratum(units, some, shape, own, self.x, cases), steps
            else:  # past the largest grid
                yield from self._strata(shape, some, replace(depth, row_level=len(ROW_NODES)))

    def cells(self, depth: Depth) -> tuple[Cells, bool, bool]:
        """With whether any points are drawn, and whether any row needs extra nodes."""
        units, parts, drawn, wide = self.copies.units, list[Points](), False, False
        for shape, members in sort_units(units, np.arange(len(units))):
            for stratum, steps in self._strata(shape, members, depth):
                drawn |= stratum.is_drawn or stratum.is_thinned
                wide |= steps > 0
                parts += stratum.points()
        return Cells(RowBatch(units, sorted_by_unit(parts)), self.copies.cell), drawn, wide
