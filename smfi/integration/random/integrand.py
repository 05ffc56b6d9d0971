"""The rows' log-density at every point and node, summed by inner group.

The linear predictor is a part that varies with the K outer points, (rows, K), plus
`grid @ node_loadings`, which varies with the J inner nodes: (J, q) times (q, rows). Sums by group
are (J, groups, K).
"""

from abc import ABC, abstractmethod

import numpy as np

from smfi.families.kernel import Kernel
from smfi.integration.random.blocks import Layout, Piece
from smfi.numerics.arrays import Array, stack_rows
from smfi.numerics.blocked import Pattern

_CHUNK = 2**16  # cells, so that several passes over them stay in the cache
_LARGEST = 300.0  # of either part, in size: the product of their exponentials must be a number


class Integrand(ABC):
    values: Array

    @abstractmethod
    def gradients(self, weights: Array) -> tuple[Array, Array, Array]:
        """Weighted gradients in `by_point` and in `node_loadings`; and `PieceScores.phi`."""


class _Direct(Integrand):
    """For any family."""

    def __init__(self, kernel: Kernel, pattern: Pattern, grid: Array) -> None:
        """`kernel` is to the first order, at (J, K, rows)."""
        self.kernel, self.group, self.grid = kernel, pattern.group, grid
        self.values = pattern.group_sums(kernel.eta[0]).swapaxes(1, 2)

    def gradients(self, weights: Array) -> tuple[Array, Array, Array]:
        by_row = np.ascontiguousarray(weights.swapaxes(1, 2)).take(self.group, axis=-1)
        gradient = self.kernel.eta[1] * by_row
        in_phi = [np.einsum("jkn,jkn->n", each[0], by_row) for each in self.kernel.phi]
        by_node = self.grid.T @ gradient.sum(axis=1)
        return gradient.sum(axis=0).T, by_node, stack_rows(in_phi, len(self.group))


def _long_last(values: Array) -> Array:
    """The same array, stored so that loops run along its groups if the points are few."""
    if not 1 < values.shape[-1] < min(48, values.shape[-2]):
        return values
    return np.ascontiguousarray(values.swapaxes(-1, -2)).swapaxes(-1, -2)


class _Factored(Integrand):
    """For the logistic and the log-linear Poisson model: y eta - b(exp(eta)).

    exp(eta) is the product of its parts' exponentials, and a group's logistic b is the log of one
    product. So a cell costs a few multiplications, where a direct one costs an exp and a log.
    """

    def __init__(
        self, piece: Piece, logistic: bool, by_point: Array, node_loadings: Array, grid: Array
    ) -> None:
        pattern, mass = piece.pattern, piece.data.mass
        self.group, self.logistic, self.mass, self.grid = pattern.group, logistic, mass, grid
        self.weighted_y, (n, count) = mass * piece.data.y, by_point.shape
        at_points = np.zeros((n + 1, count))  # the last row pads
        np.exp(by_point, out=at_points[:n])
        plain = logistic and bool((mass == 1).all())
        # With intercepts alone, the first row of a group stands for all at the nodes.
        leading = 1 if piece.has_level_loadings else None
        self.values, self.kept = _long_last(np.empty((len(grid), pattern.n_groups, count))), []
        for groups, rows in pattern.padded(max(1, _CHUNK // (len(grid) * count))):
            at_nodes = np.exp(
                grid @ node_loadings.take(rows[:leading], axis=1, mode="clip").swapaxes(0, 1)
            )
            cells = _long_last(at_points[rows])[:, None] * at_nodes[..., None]  # (m, J, groups, K)
            if logistic:
                cells += 1
            if plain and (product := cells.prod(axis=0)).max() < np.inf:
                np.log(product, out=product)
            else:
                masses = mass.take(rows, mode="clip") * (rows < n)
                product = np.einsum("mjgk,mg->jgk", np.log(cells) if logistic else cells, masses)
            self.values[:, groups] = product
            self.kept.append((groups, rows, np.reciprocal(cells, out=cells) if logistic else cells))
        sums = pattern.summing(self.weighted_y)
        np.subtract((grid @ (sums @ node_loadings.T).T)[:, :, None], self.values, out=self.values)
        self.values += _long_last(sums @ by_point)

    def gradients(self, weights: Array) -> tuple[Array, Array, Array]:
        n, grid = len(self.group), self.grid
        by_point, by_loading = np.empty((n + 1, weights.shape[2])), np.empty((n + 1, grid.shape[1]))
        for groups, rows, cells in self.kept:
            own = weights[:, groups]
            by_point[rows] = np.einsum("mjgk,jgk->mgk", cells, own)
            by_loading[rows] = (grid.T @ np.einsum("mjgk,jgk->mjg", cells, own)).swapaxes(1, 2)
        # The logistic cells hold 1 - p, and the Poisson ones the mean.
        level = (self.weighted_y - self.mass * self.logistic)[:, None]
        scale = self.mass[:, None] * (1 if self.logistic else -1)
        totals = weights.sum(axis=0), np.einsum("jgk->gj", weights) @ grid
        for means, total in zip((by_point[:n], by_loading[:n]), totals, strict=True):
            means *= scale
            means += level * np.ascontiguousarray(total).take(self.group, axis=0)
        return by_point[:n], by_loading[:n].T, np.empty((0, n))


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
