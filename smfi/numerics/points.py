"""Nodes and draws for integrals against the standard normal density.

A point z comes with a log-weight such that the sum of exp(log_weight - |z|^2 / 2) f(z) over the
points estimates the mean of f. The normal density is left to the caller, who moves the points.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from smfi.numerics.arrays import Array

_BITS = 30
_SOBOL_DIMENSIONS = 4096  # later coordinates reuse these; their own shifts keep them unbiased


@lru_cache(maxsize=64)
def product_grid(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Gauss-Hermite rules of these sizes, multiplied: points (count, dimension) and log-weights."""
    points, log_weights = np.empty((1, 0)), np.zeros(1)
    for count in counts:
        nodes, weights = special.roots_hermitenorm(count)
        points = np.c_[points.repeat(count, axis=0), np.tile(nodes, len(points))]
        own = np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2
        log_weights = np.add.outer(log_weights, own).ravel()
    return points, log_weights


def hermite_grid(nodes: int, dimension: int) -> tuple[Array, Array]:
    return product_grid((nodes,) * dimension)


@lru_cache(maxsize=16)
def sobol_net(count: int, dimension: int, seed: int) -> Array:
    """The first points of a scrambled Sobol sequence, as integers (count, dimension)."""
    from scipy.stats import qmc  # slow to import, and most fits never draw

    engine = qmc.Sobol(min(dimension, _SOBOL_DIMENSIONS), bits=_BITS, seed=seed)
    points = engine.random_base2(max(count - 1, 0).bit_length())[:count]
    return np.round(points * 2**_BITS).astype(np.int32)


def rough_net(count: int, dimension: int, seed: int) -> Array:
    """The same from random direction numbers, which spares that import.

    Each coordinate is as even, but pairs of them are less so. With a few points that hardly shows.
    """
    net = np.zeros((1, dimension), np.int32)
    for bit in range(max(count - 1, 0).bit_length()):
        last = _BITS - 1 - bit
        direction = (hashed(seed, bit, np.arange(dimension)) >> last | 1) << last
        net = np.vstack([net, net ^ direction])
    return net[:count]


def random_shifts(shape: tuple[int, ...], generator: np.random.Generator) -> Array:
    """Digital shifts. Each one makes an independent, equally even copy of a net's coordinate."""
    return generator.integers(2**_BITS, size=shape, dtype=np.int32)


def mixed(*keys: Array | int) -> Array:
    """Well-mixed 64-bit integers that depend on the keys alone (SplitMix64's mixing steps)."""
    state = np.zeros(1, np.uint64)
    for key in keys:
        state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def hashed(*keys: Array | int) -> Array:
    """The same with 30 bits, as a net's coordinates have."""
    return (mixed(*keys) >> np.uint64(64 - _BITS)).astype(np.int32)


def to_uniform(integers: Array) -> Array:
    """30-bit integers as numbers strictly inside (0, 1)."""
    return (integers + 0.5) / 2**_BITS


def uniforms(net: Array, coordinates: Array, shifts: Array) -> Array:
    """Shifted coordinates of a net's points, strictly inside (0, 1)."""
    return to_uniform(net[:, coordinates % net.shape[1]] ^ shifts)


def t_degrees(dimension: Array) -> Array:
    """Degrees of freedom of a t proposal: heavy tails, at a cost that does not grow with size."""
    return np.maximum(4.0, dimension / 2)


def t_stretch(uniform: Array, degrees: Array) -> Array:
    """The factor that turns a standard normal vector into a multivariate t one."""
    return np.sqrt(degrees / (2 * special.gammaincinv(degrees / 2, uniform)))


def t4_size(uniform: Array) -> Array:
    """The absolute value of this quantile of t on 4 degrees of freedom."""
    root = 2 * np.sqrt(uniform * (1 - uniform))
    return 2 * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))


def t_log_weight(squares: Array, dimension: Array, degrees: Array) -> Array:
    """The log-weight of one multivariate t draw with the given squared length."""
    half = (degrees + dimension) / 2
    constant = special.gammaln(degrees / 2) - special.gammaln(half)
    return constant + dimension / 2 * np.log(degrees / 2) + half * np.log1p(squares / degrees)


def log_sum_exp(logs: Array, divisors: Array | None = None) -> tuple[Array, Array]:
    """Over the first axis: the log of the sum of exponentials, and each one's share of it.

    The terms may have `divisors` between 1e-130 and 1e130, which spares taking their logs.
    """
    top = np.maximum(logs.max(axis=0), -1e300)
    shares = logs - top
    np.exp(shares, out=shares)
    if divisors is not None:
        shares /= divisors
    total = shares.sum(axis=0)
    shares *= 1 / np.maximum(total, 1e-300)
    return top + np.log(total), shares
