"""Proposals that follow a skewed integrand along each standard axis.

A binary variable's effect in a small group has one tail as wide as its prior's, and normal draws
then have weights of infinite variance. So each coordinate is bent by a monotone map, which turns
the normal into the integrand's own shape along that axis. The shape is interpolated in the signed
root of the deviance, which is nearly linear (Sweeting, 1996). Any such map keeps the sum unbiased.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from smfi.integration.missing.stratum import Shape
from smfi.integration.nested.expansion import moment_points
from smfi.integration.nested.rule import NestedRule
from smfi.numerics.arrays import Array

KNOTS = np.array([-4.5, -3, -1.5, 1.5, 3, 4.5])  # where the integrand is probed, besides the mode
_GRID = np.linspace(-16, 16, 257)  # on which it is interpolated
_Z = np.linspace(-5, 5, 41)  # between these, and beyond them, a map is linear
_SLOPES = 0.2, 8.0  # of the signed root: the widest and the narrowest that a side may be


@dataclass(frozen=True)
class AxisRule(NestedRule):
    """The mode; each knot on `d` outer axes; and each knot on every inner group's `q` at once."""

    nodes: int = 1
    d: int = 0
    q: int = 0
    knots: tuple[float, ...] = tuple(KNOTS)

    def outer_count(self, d: int) -> int:
        return 1 + len(self.knots) * (self.d + self.q)

    def _points(self, first: int, count: int, size: int) -> tuple[Array, Array]:
        z = np.zeros((size, self.outer_count(0)))
        z[:count, first : first + count * len(self.knots)] = np.kron(np.eye(count), self.knots)
        return z[None], np.zeros((1, z.shape[1]))

    def outer(self, keys: Array) -> tuple[Array, Array]:
        return self._points(1, self.d, keys.shape[1])

    def inner(self, keys: Array, span: slice) -> tuple[Array, Array]:
        z, log_weights = self._points(1 + len(self.knots) * self.d, self.q, keys.shape[1])
        return z[:, :, span], log_weights[:, span]

    def row_count(self, shape: Shape, curved: bool) -> int:
        return len(moment_points(shape.d, curved)[0])

    def rows(
        self, keys: Array, shape: Shape, curved: bool, span: slice, inner: int
    ) -> tuple[Array, Array]:
        z, log_weights = moment_points(shape.d, curved)
        return z.T[None, :, None], log_weights[None, None]


@cache
def _interpolation() -> Array:
    """(knots, grid): a natural spline through the knots and the origin."""
    from scipy.interpolate import CubicSpline

    knots = np.sort(np.r_[KNOTS, 0])
    spline = CubicSpline(knots, np.equal.outer(knots, KNOTS) * 1.0, bc_type="natural")
    inside = np.clip(_GRID, knots[0], knots[-1])
    return (spline(inside) + spline(inside, 1) * (_GRID - inside)[:, None]).T


def fit_maps(drops: Array) -> Array:
    """From the log-integrand's drop at each axis' knots (axes, knots), its map at `_Z`."""
    slopes = np.sqrt(2 * np.maximum(np.nan_to_num(drops, nan=np.inf), 0)) / np.abs(KNOTS)
    roots = (np.clip(slopes, *_SLOPES) * KNOTS) @ _interpolation()
    density = np.exp(-np.maximum(roots**2, (_SLOPES[0] * _GRID) ** 2) / 2)
    ends = np.cumsum(density[:, 1:] + density[:, :-1], axis=1)
    scores = ndtri(np.clip(ends / ends[:, -1:], 1e-12, 1 - 1e-12))
    maps = np.array([np.interp(_Z, each, _GRID[1:]) for each in scores]).reshape(-1, len(_Z))
    return maps + 1e-3 * _Z  # strictly increasing


def bend(maps: Array | None, z: Array, log_weights: Array) -> tuple[Array, Array]:
    """Standard points (owners, axes, points) and log-weights, after their axes' maps."""
    if maps is None:
        return z, log_weights
    place = (z - _Z[0]) / (_Z[1] - _Z[0])
    below, maps = np.clip(place, 0, len(_Z) - 2).astype(int), maps.reshape(*z.shape[:2], -1)
    rise = np.take_along_axis(np.diff(maps), below, axis=2)
    moved = np.take_along_axis(maps, below, axis=2) + (place - below) * rise
    return moved, log_weights + np.log(rise / (_Z[1] - _Z[0])).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Skew:
    """The maps of the outer and the inner axes. None leaves the points as they are."""

    outer: Array | None = None
    inner: Array | None = None
