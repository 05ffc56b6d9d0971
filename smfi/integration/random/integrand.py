"""The rows' log-density at every point and node, summed by inner group.

The linear predictor is a part that varies with the K outer points, (rows, K), plus
`grid @ node_loadings`, which varies with the J inner nodes: (J, q) times (q, rows). Sums by group
are (J, groups, K).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smfi.families.kernel import Kernel
from smfi.integration.random.blocks import Layout, Piece
from smfi.numerics.arrays import Array, stack_rows
from smfi.numerics.blocked import Pattern

_CHUNK = 2**19  # cells in one array. Smaller ones gain less from the cache than their calls cost
_LARGEST = 300.0  # of either part, in size: the product of their exponentials must be a number


@dataclass(frozen=True)
class GroupDensities:
    """The product of each inner group's densities, as exp(logs + shared) / divisors."""

    logs: Array  # (J, groups, K or 1)
    shared: Array | float = 0.0  # (groups, K)
    divisors: Array | None = None  # (J, groups, K), within exp(_LARGEST) of one

    @classmethod
    def of_rows(cls, pattern: Pattern, logs: Array) -> "GroupDensities":
        """From the log-densities (J, K, rows)."""
        return cls(pattern.group_sums(logs).swapaxes(1, 2))


@dataclass(frozen=True)
class RowGradients:
    """The weighted gradients of the rows' log-densities at each outer point."""

    by_point: Array  # (rows, K), in the linear predictor
    # Over some of the points: those in `node_loadings` (q, rows), and `PieceScores.phi`.
    sums: Callable[[slice], tuple[Array, Array]]


class Integrand(ABC):
    densities: GroupDensities

    @abstractmethod
    def gradients(self, weights: Array) -> RowGradients:
        """Under these weights (J, groups, K). It can be asked only once."""


def _is_turned(values: Array) -> bool:
    """Whether loops over it run along its last axis but one."""
    return values.shape[-1] > 1 and values.strides[-1] > values.strides[-2]


def long_last(values: Array) -> Array:
    """The same array, stored so that loops run along its groups if the points are few."""
    if not 1 < values.shape[-1] < min(48, values.shape[-2]):
        return values
    return np.ascontiguousarray(values.swapaxes(-1, -2)).swapaxes(-1, -2)


def over_nodes(factors: Array, values: Array) -> Array:
    """The sums (b, ...) over the nodes of values (J, ...), times each of the factors (J, b)."""
    if _is_turned(values):
        return over_nodes(factors, values.swapaxes(-1, -2)).swapaxes(-1, -2)
    return np.dot(factors.T, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class _Direct(Integrand):
    """For any family."""

    def __init__(self, kernel: Kernel, pattern: Pattern, grid: Array) -> None:
        """`kernel` is to the first order, at (J, K, rows)."""
        self.kernel, self.group, self.grid = kernel, pattern.group, grid
        self.densities = GroupDensities.of_rows(pattern, kernel.eta[0])

    def gradients(self, weights: Array) -> RowGradients:
        by_row = np.ascontiguousarray(weights.swapaxes(1, 2)).take(self.group, axis=-1)
        in_phi = [np.einsum("jkn,jkn->kn", each[0], by_row) for each in self.kernel.phi]
        by_row *= self.kernel.eta[1]
        by_node, n = over_nodes(self.grid, by_row), len(self.group)

        def sums(some: slice) -> tuple[Array, Array]:
            return by_node[:, some].sum(axis=1), stack_rows([e[some].sum(0) for e in in_phi], n)

        return RowGradients(np.ascontiguousarray(by_row.sum(axis=0).T), sums)


def _product(cells: Array, log_t: Array) -> Array | None:
    """Over a group's rows; None unless it stays within exp(_LARGEST) of one."""
    if log_t.max() * cells.shape[1] > _LARGEST:  # each cell is at least 1 / t
        return None
    product = cells.prod(axis=1)
    return product if product.max() < math.exp(_LARGEST) else None


class _Factored(Integrand):
    """For the logistic and the log-linear Poisson model: y eta - b(exp(eta)).

    exp(eta) is a t, the product of the exponentials at the point and at the node. For the logistic
    model exp(b) is t (a + 1 / t), and a group's divisor is the product of those brackets. So a cell
    costs an addition, a multiplication and a division, where a direct one costs an exp and a log.
    """

    def __init__(
        self, piece: Piece, logistic: bool, by_point: Array, node_loadings: Array, grid: Array
    ) -> None:
        pattern, mass = piece.pattern, piece.data.mass
        self.group, self.logistic, self.grid = pattern.group, logistic, grid
        self.weighted_y, (n, count) = mass * piece.data.y, by_point.shape
        at_points = np.zeros((n + 1, count))  # the last row pads
        np.exp(by_point, out=at_points[:n])
        self.masses, self.is_plain = np.append(mass, 0), bool((mass == 1).all())
        # With intercepts alone, the first row of a group stands for all at the nodes.
        leading = 1 if piece.has_level_loadings else None
        sums, shape = pattern.summing(self.weighted_y), (len(grid), pattern.n_groups, count)
        logs = (grid @ (sums @ node_loadings.T).T)[..., None]
        divisors = long_last(np.ones(shape)) if logistic and self.is_plain else None
        self.kept = []
        for groups, rows in pattern.padded(max(1, _CHUNK // (len(grid) * count))):
            a, masses = long_last(at_points[rows]), self.masses[rows]  # (m, groups, K), (m, groups)
            log_t = over_nodes(grid.T, node_loadings.take(rows[:leading], axis=1, mode="clip"))
            cells = np.exp(-log_t)[..., None] + a if logistic else np.exp(log_t)[..., None]
            self.kept.append((groups, rows, a, cells))  # cells are (J, m, groups, K)
            if divisors is not None and (product := _product(cells, log_t)) is not None:
                # A row that pads has a = 0, so that its t and its bracket cancel.
                divisors[:, groups] = product
                logs[:, groups] -= log_t.mean(axis=1)[..., None] * len(rows)
                continue
            if logistic:
                b = np.einsum("jmgk,mg->jgk", np.log(cells), masses)
                b += np.einsum("jmg,mg->jg", log_t, masses)[..., None]
            else:
                b = np.einsum("jmg,mgk->jgk", cells[..., 0] * masses, a)
            if logs.shape != shape:
                logs = long_last(logs.repeat(count, axis=2))
            logs[:, groups] -= b
        self.densities = GroupDensities(logs, sums @ by_point, divisors)

    def gradients(self, weights: Array) -> RowGradients:
        group, weighted_y, n = self.group, self.weighted_y, len(self.group)
        factors = np.hstack([np.ones((len(self.grid), 1)), self.grid])
        means = np.empty((factors.shape[1], n + 1, weights.shape[2]))
        while self.kept:
            groups, rows, a, cells = self.kept.pop()
            own = weights[:, None, groups]
            cells = np.divide(own, cells, out=cells) if self.logistic else own * cells
            if not self.is_plain:
                a *= self.masses[rows, None]
            means[:, rows] = over_nodes(factors, cells) * a
        totals = over_nodes(factors, weights)
        by_point = np.ascontiguousarray(totals[0]).take(group, axis=0)
        by_point *= weighted_y[:, None]
        by_point -= means[0, :n]

        def sums(some: slice) -> tuple[Array, Array]:
            observed = weighted_y * np.einsum("agk->ag", totals[1:, :, some]).take(group, axis=1)
            return observed - np.einsum("ank->an", means[1:, :n, some]), np.empty((0, n))

        return RowGradients(by_point, sums)


def is_factored(layout: Layout) -> bool:
    return layout.rows.family.cumulant is not None


def integrand(
    layout: Layout, piece: Piece, x: Array, by_point: Array, node_loadings: Array, grid: Array
) -> Integrand:
    """At these random parts of the linear predictor."""
    family, fixed = layout.rows.family, piece.mean.fixed(x)
    if is_factored(layout) and len(grid) > 1:
        whole = by_point + fixed[:, None]
        farthest = grid[-1] @ np.abs(node_loadings).max(axis=1)
        if max(-whole.min(), whole.max(), farthest) < _LARGEST:
            return _Factored(piece, family.cumulant == "logistic", whole, node_loadings, grid)
    eta = (grid @ node_loadings + fixed)[:, None] + np.ascontiguousarray(by_point.T)
    return _Direct(family.kernel(piece.data, eta, piece.phi(x), 1), piece.pattern, grid)
