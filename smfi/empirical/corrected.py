"""Kernel imputation in which a donor gives its residual about a working regression."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smfi.data.table import Table
from smfi.empirical.completion import Completion, Imputation, Stack, spread_of_draws
from smfi.empirical.working import Linear, Working
from smfi.errors import Note, listing
from smfi.numerics.arrays import Array, spread_out

_MOST_LEVERAGE = 0.75  # so that a donor which the regression fits exactly cannot swamp the errors


@dataclass(frozen=True)
class _Move:
    """One variable in some of the points."""

    working: Working
    points: Array
    own: Array  # (points, stages): the donors' linear predictors
    wanted: Array  # and the receivers'
    uniforms: Array


class CorrectedImputation(Completion):
    """`matches` pairs rows with donors. `workings` holds the regressions of each pattern.

    A pair is one point, or one for each time that it was drawn if its move is itself random.
    """

    def __init__(self, matches: Imputation, workings: Sequence[list[Working]], seed: int) -> None:
        self.matches, self.workings = matches, workings
        self.rows, self.kernels, self.draws = matches.rows, matches.kernels, matches.draws
        self._is_random = np.zeros(self.rows.n, bool)
        for pattern, own in zip(self.rows.patterns, workings, strict=True):
            self._is_random[pattern.receivers] = any(each.is_random for each in own)
        weights = matches.stack.matrix.sum(axis=0)
        self._pairs, copies = self._copied(matches.receivers, weights)
        self.receivers, self.donors = matches.receivers[self._pairs], matches.donors[self._pairs]
        points = np.arange(len(self._pairs))
        self._averaging = sparse.csr_array((1 / copies[self._pairs], (self._pairs, points)))
        rng = np.random.default_rng([seed, 1])  # apart from the stream that chose the donors
        self._moves = list(self._moves_for(self.receivers, self.donors, 0 * points, None, rng))
        table = self._table(self.receivers, self.donors, self._moves)
        matrix = matches.stack.matrix @ self._averaging
        matrix.sort_indices()
        self.stack = Stack(table, matrix, self.rows.n)
        reduced = sorted({each.name for own in workings for each in own if not each.is_whole})
        text = (
            f"There are too few donors for a whole quadratic, so the working regression of "
            f"{listing(reduced)} has the linear terms and those others that lower its BIC."
        )
        self.notes = [
            *matches.notes,
            *[Note("reduced_quadratic", text, warns=False)] * bool(reduced),
        ]

    def _copied(self, receivers: Array, weights: Array) -> tuple[Array, Array]:
        """Each point's pair, and each pair's number of points."""
        drawn = np.maximum(np.round(weights * self.draws), 1).astype(int)
        copies = np.where(self._is_random[receivers], drawn, 1)
        return spread_out(copies)[0], copies

    def _moves_for(
        self,
        receivers: Array,
        donors: Array,
        samples: Array,
        counts: Array | None,
        rng: np.random.Generator,
    ) -> Iterator[_Move]:
        """With the regressions as fitted, or refitted to each sample's `counts` of the donors."""
        for pattern, own in zip(self.rows.patterns, self.workings, strict=True):
            points = np.flatnonzero(np.isin(receivers, pattern.receivers))
            for working in own:
                fits = [working.coefficients] if counts is None else [*map(working.fit, counts)]
                eta = working.predictors(np.array(fits))
                sides = (eta[samples[points], each[points]] for each in (donors, receivers))
                yield _Move(working, points, next(sides), next(sides), rng.random(len(points)))

    def _table(self, receivers: Array, donors: Array, moves: Sequence[_Move]) -> Table:
        sources, numbers = {name: donors.copy() for name in self.rows.needed}, []
        for move in moves:
            found = move.working.moved(donors[move.points], move.own, move.wanted, move.uniforms)
            if isinstance(move.working, Linear):
                numbers.append((move.working.name, move.points, found))
            else:
                sources[move.working.name][move.points] = found
        table = self.rows.completed(receivers, sources)
        for name, points, found in numbers:
            column = table.column(name).to_numpy(float, copy=True)
            column[points] = found
            table = table.assign({name: column})
        return table

    def resample(self, chosen: Array, rng: np.random.Generator) -> tuple[Stack, Array]:
        rows, n = self.rows, self.rows.n
        stack, receivers, donors, stranded, _ = self.matches.draw(chosen, rng)
        cells = stack.matrix.tocoo()
        cell, copies = self._copied(receivers[cells.col], cells.data)
        places, pairs = cells.row[cell], cells.col[cell]
        counts = np.array([np.bincount(each, minlength=n)[rows.donors] for each in chosen])
        receivers, donors = receivers[pairs], donors[pairs]
        moves = list(self._moves_for(receivers, donors, places // n, counts, rng))
        entries = (cells.data / copies)[cell], (places, np.arange(len(cell)))
        matrix = sparse.csr_array(entries, shape=(chosen.size, len(cell)))
        return Stack(self._table(receivers, donors, moves), matrix, n), stranded

    def _gradient(self, move: _Move, evaluate: Callable[[Table], Array]) -> Array:
        """Of the equations' weighted sum, in one regression's coefficients: (coefficients, r)."""
        working, points, total = move.working, move.points, 0.0
        receivers, donors = self.receivers[points], self.donors[points]
        weights, base = self.stack.matrix.sum(axis=0)[points, None], self.stack.points.take(points)
        column = self.rows.table.column(working.name)

        def at(own: Array, wanted: Array) -> Array:
            found = working.moved(donors, own, wanted, move.uniforms)
            is_number = isinstance(working, Linear)
            values = found if is_number else column.take(found).reset_index(drop=True)
            return evaluate(base.assign({working.name: values}))

        for stage, step in enumerate(working.step * np.eye(working.stages)):
            design = working.design(stage)
            rises = (
                (receivers, at(move.own, move.wanted + step) - at(move.own, move.wanted - step)),
                (donors, at(move.own + step, move.wanted) - at(move.own - step, move.wanted)),
            )
            for rows, rise in rises:
                slopes = np.where(np.isfinite(rise), rise, 0) / (2 * working.step)
                total = total + design[rows].T @ (weights * slopes)
        return np.asarray(total)

    def influence(self, values: Array, evaluate: Callable[[Table], Array]) -> Array:
        """As without a correction, plus what a donor moves the working regressions."""
        donors, own = self.rows.donors, self.stack.matrix @ values
        given = (self.matches.influence(self._averaging @ values, evaluate) - own)[donors]
        for move in self._moves:
            given += move.working.influence @ self._gradient(move, evaluate)
        # The regression has fitted part of each error. At the mean leverage this restores it as HC2
        # does. It rises as HC3 does, since an outlying donor stands for many rows.
        leverages = np.mean([move.working.leverages for move in self._moves], axis=0)
        kept = 1 - np.minimum(leverages, _MOST_LEVERAGE)
        own[donors] += given * (np.sqrt(kept.mean()) / kept)[:, None]
        return own

    def noise(self, values: Array) -> Array:
        if self.draws == 1:
            return self.matches.noise(self._averaging @ values)
        return spread_of_draws(self.stack.matrix, self.receivers, values, self.draws)

    def uncorrected(self) -> list[list[str]]:
        found = []
        for pattern, own in zip(self.rows.patterns, self.workings, strict=True):
            moved = [each.name for each in own]
            found.append(
                [name for name in pattern.absent if pattern.smoothed and name not in moved]
            )
        return found
