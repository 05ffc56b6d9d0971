"""Completed rows at many points of the upper variables, with their derivatives.

Arrays are (cases, points), where a case is one way to complete a row. An effect moves with x as
u = u0 exp(scale) + shift, so derivatives are taken in an extended vector: x, then the shifts of the
row's effects, then their scales.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smfi.integration.missing.batch import Points
from smfi.integration.missing.proposal import Cases
from smfi.integration.missing.rows import RowBatch
from smfi.integration.nested.copies import Copies
from smfi.model.predictor import ModelMatrix, RandomColumns
from smfi.numerics.arrays import Array, cuts, lower_triangle, run_shares, run_starts, summing, times

Entries = tuple[Array, Array, Array]  # of a matrix: rows (m,), columns (m,), values (cases, m)


class Slab:
    """Some whole units' cases, which have equally many continuous missing values."""

    def __init__(
        self, copies: Copies, cases: Cases, t: Array, log_weights: Array, local: Array
    ) -> None:
        """`t` (d, cases, points) holds those values on the whole line, and `log_weights` their
        weights in standard coordinates. `local` holds the cases' local variables at the points.
        """
        self.copies, self.unit, units = copies, cases.unit, copies.units
        self.shape = len(cases.unit), max(t.shape[2], local.shape[2])
        self.starts = run_starts(cases.unit)
        self.members, self.sizes = (
            cases.unit[self.starts],
            np.diff(self.starts, append=len(cases.unit)),
        )
        # A completed row's columns are made once, unless a value in it differs between points.
        self.is_shared = not len(t) and copies.n_local == len(copies.effect_index)
        count = 1 if self.is_shared else self.shape[1]
        y, means = copies.filled(cases.y[:, :, None].repeat(count, axis=2), cases.unit, local)
        self.log_weights = cases.log_weights[:, None] + log_weights
        if len(t):
            values, stretch = units.from_line(cases.slots[:, :, None], cases.unit[:, None], t)
            y[cases.slots, np.arange(len(cases.unit))] = values
            log_det = np.log(np.einsum("aac->ac", cases.cholesky) * np.sqrt(2 * np.pi)).sum(axis=0)
            jacobian = 0 if units.is_unbounded else np.sum(stretch, axis=0)
            self.log_weights = self.log_weights + log_det[:, None] + jacobian
        unit, y = cases.unit.repeat(count), y.reshape(len(y), -1)
        features = units.features_at(unit, y, means.reshape(len(means), len(unit)))
        self.batch = RowBatch(units, Points(unit, y, np.zeros(1), np.zeros(1)), None, features)

    @cached_property
    def by_unit(self) -> Array:
        """Sums cases into their units."""
        return summing(np.arange(len(self.sizes)).repeat(self.sizes), len(self.sizes))

    @cached_property
    def by_group(self) -> Array:
        """Sums units into their inner groups, each as often as it counts."""
        copies, own = self.copies, self.members
        return summing(copies.group[own], len(copies.group_copy), copies.units.counts[own])

    @cached_property
    def variables(self) -> Array:
        """(2 * effects, cases): where their shifts and scales are among those of all variables."""
        index = self.copies.effect_index[:, self.unit]
        return np.vstack([index, index + self.copies.size])

    @cached_property
    def by_variable(self) -> Array:
        return summing(self.variables.ravel(), 2 * self.copies.size)

    @cached_property
    def copy_starts(self) -> Array:
        return run_starts(self.copies.copy[self.unit])

    def unit_logs(self, logs: Array) -> tuple[Array, Array | float]:
        """The log of each unit's sum over its cases (units, points), and each case's share."""
        if len(self.starts) == len(logs):
            return logs, 1.0
        values, shares = run_shares(logs.T, self.starts)
        return values.T, shares.T

    def to_batch(self, values: Array) -> Array:
        if values.shape[1:] != self.shape:
            values = np.broadcast_to(values, (len(values), *self.shape))
        return values.swapaxes(1, 2) if self.is_shared else values.reshape(len(values), -1)

    def from_batch(self, values: Array) -> Array:
        shape = self.shape[::-1] if self.is_shared else (self.shape[0] * self.shape[1],)
        values = values if np.shape(values) == shape else np.broadcast_to(values, shape)
        return values.T if self.is_shared else values.reshape(self.shape)

    def columns(self, values: Array) -> Array:
        """The batch's (k, points) as (k, cases, points), with length one where they do not vary."""
        if values.shape[1] == 1 or not values.strides[1]:
            return values[:, :1, None]
        return values.reshape(len(values), self.shape[0], -1)


@dataclass(frozen=True)
class Columns:
    """The derivatives of a predictor in one stretch of the extended vector."""

    span: slice
    values: Array  # (k, cases, points), or of length one in the last two
    transform: Array | None = None  # (k, the stretch's length)

    @property
    def jacobian(self) -> Array:
        if self.transform is None:
            return self.values
        return times(self.transform.T, self.values)

    def sums(self, weighted: Array, totals: Array) -> Array:
        """Times `weighted` (cases, runs, points), whose `totals` are known: (cases, runs, k)."""
        if self.values.shape[2] == 1:
            return totals[:, :, None] * self.values.T.swapaxes(0, 1)
        values = self.values.reshape(-1, *weighted.shape)
        if len(values) == 1 or weighted.shape[2] < 16:  # too small for BLAS to pay
            return np.einsum("kcsm,csm->csk", values, weighted)
        return (values.transpose(1, 2, 0, 3) @ weighted[..., None])[..., 0]


class Densities:
    """A slab at x, given its cases' standard effects u (effects, cases, points).

    Derivatives are in the shifts; `in_x` adds those in x, and `shift` (effects, cases) the scales'.
    """

    def __init__(
        self,
        slab: Slab,
        x: Array,
        u: Array,
        order: int,
        in_x: bool = True,
        shift: Array | None = None,
    ) -> None:
        self.slab, self.x, self.u, self.in_x, self.shift = slab, x, u, in_x, shift
        self.first = len(x) if in_x else 0  # of the shifts
        self.size = self.first + len(u) * (1 if shift is None else 2)
        self._spans = slab.copies.spans
        effects = [slab.to_batch(each) for each in slab.copies.internal_effects(x, u)]
        total, self.densities = slab.batch.given(x, order, effects)
        self.logs = slab.from_batch(total) + slab.log_weights
        self._is_finite = bool(np.isfinite(self.logs.sum()))
        if not self._is_finite:
            self.logs[~(self.logs < np.inf)] = -np.inf

    def _grid(self, values: Array) -> Array:
        """A derivative; zero at an impossible point, which has no weight."""
        values = self.slab.from_batch(values)
        return values if self._is_finite else np.where(self.logs > -np.inf, values, 0)

    def _local(self, part: RandomColumns, scales: bool = False) -> slice:
        span, first = self._spans[part.term], self.first + scales * len(self.u)
        return slice(first + span.start, first + span.stop)

    def _scaled(self, part: RandomColumns) -> Array:
        """The part of the effects that their scales multiply."""
        assert self.shift is not None
        span = self._spans[part.term]
        return self.u[span] - self.shift[span, :, None]

    def _columns(self, matrix: ModelMatrix) -> Iterator[Columns]:
        slab, x = self.slab, self.x
        if self.in_x:
            yield Columns(matrix.coefficients, slab.columns(matrix.columns.T), matrix.transform)
        for part in matrix.random:
            columns, u = slab.columns(part.columns), self.u[self._spans[part.term]]
            loadings = times(part.cholesky.matrix(x).T, columns)
            if part.coefficient is not None:
                if self.in_x:
                    own = slice(part.coefficient, part.coefficient + 1)
                    yield Columns(own, (loadings * u).sum(axis=0, keepdims=True))
                columns, loadings = x[part.coefficient] * columns, x[part.coefficient] * loadings
            yield Columns(self._local(part), loadings)
            if self.in_x:
                i, j = lower_triangle(len(u))
                products = columns * u if len(u) == 1 else columns[i] * u[j]
                yield Columns(part.cholesky.positions, products)
            if self.shift is not None:
                yield Columns(self._local(part, scales=True), loadings * self._scaled(part))

    def _predictors(self) -> Iterator[tuple[ModelMatrix, Array]]:
        """Each one, with the log-density's derivative in it."""
        batch = self.slab.batch
        for part, density in zip(batch.parts, self.densities, strict=True):
            for matrix, each in zip(
                batch.matrices(part.index, True), density.gradient, strict=True
            ):
                yield matrix, self._grid(each)

    def score_sums(self, weights: Array, segments: int) -> Iterator[tuple[Columns, Array]]:
        """The weighted scores, summed over runs of points and not yet transformed."""
        for matrix, derivative in self._predictors():
            weighted = (weights * derivative).reshape(len(weights), segments, -1)
            totals = np.einsum("csm->cs", weighted)
            for columns in self._columns(matrix):
                yield columns, columns.sums(weighted, totals)

    def scores(self) -> Array:
        """(size, cases, points)"""
        result = np.zeros((self.size, *self.slab.shape))
        for matrix, derivative in self._predictors():
            for columns in self._columns(matrix):
                result[columns.span] += columns.jacobian * derivative
        return result

    def _stacked(self, matrix: ModelMatrix) -> tuple[Array, Array]:
        """A predictor's positions in the extended vector, and its Jacobian (cases, k, points)."""
        found = list(self._columns(matrix))
        positions = np.concatenate([np.arange(0), *(np.arange(self.size)[c.span] for c in found)])
        cases, points = self.slab.shape
        jacobian, first = np.empty((cases, len(positions), points)), 0
        for each in (columns.jacobian for columns in found):
            jacobian[:, first : first + len(each)] = each.swapaxes(0, 1)
            first += len(each)
        return positions, jacobian

    def _second_order(self, part: RandomColumns, weighted: Array) -> Iterator[Entries]:
        """What the products in eta = factor columns' L u add to one triangle of the information."""
        columns, span = self.slab.columns(part.columns), self._spans[part.term]
        factor = 1.0 if part.coefficient is None else self.x[part.coefficient]
        cholesky, every = part.cholesky.matrix(self.x), np.arange(self.size)
        entries, (i, j) = every[part.cholesky.positions], lower_triangle(len(cholesky))
        weighted = -weighted * columns  # (q, cases, points)

        def moments(values: Array) -> Array:
            return np.einsum("icp,jcp->cij", weighted, np.broadcast_to(values, weighted.shape))

        by_local = [(every[self._local(part)], moments(np.ones(1)))]
        if self.shift is not None:
            scales, products = every[self._local(part, scales=True)], moments(self._scaled(part))
            by_local.append((scales, products))
            yield scales, scales, factor * (products * cholesky).sum(axis=1) / 2
        for local, products in by_local:
            yield entries, local[j], factor * products[:, i, j]
            if part.coefficient is not None:
                yield 0 * local + part.coefficient, local, (products * cholesky).sum(axis=1)
        if part.coefficient is not None:
            yield 0 * entries + part.coefficient, entries, moments(self.u[span])[:, i, j]

    def information(self, weights: Array) -> Entries:
        """The complete-data information, summed over the weighted points. Entries may repeat."""
        batch, whole, halves = self.slab.batch, list[Entries](), list[Entries]()
        for part, density in zip(batch.parts, self.densities, strict=True):
            stacked = [self._stacked(each) for each in batch.matrices(part.index, True)]
            for j, row in enumerate(density.information):
                for k, each in enumerate(row):
                    (rows, left), (columns, right) = stacked[j], stacked[k]
                    block = left @ (right * (weights * self._grid(each))[:, None]).swapaxes(1, 2)
                    pairs = rows.repeat(len(columns)), np.tile(columns, len(rows))
                    (whole if j == k else halves).append((*pairs, block.reshape(len(block), -1)))
        for matrix, derivative in self._predictors() if self.in_x else ():
            for random in matrix.random:
                halves += self._second_order(random, weights * derivative)
        whole += halves + [(columns, rows, values) for rows, columns, values in halves]
        rows, columns, values = (np.concatenate(e, axis=-1) for e in zip(*whole, strict=True))
        return rows, columns, values


def whole_units(cases: Cases, most: int) -> Iterator[slice]:
    """Runs of at most this many cases, or of a single unit's."""
    starts = np.r_[run_starts(cases.unit), len(cases.unit)]
    for some in cuts(np.diff(starts), most):
        yield slice(starts[some.start], starts[some.stop])
