"""Quantiles of mixtures of normal distributions."""

import numpy as np
from scipy.special import ndtr, ndtri

from smfi.numerics.arrays import Array

_STEPS = 100  # each halves the last step or the bracket, so these leave nothing of any range
_CLOSE = 1e-5  # a last Newton step, in the narrowest component's sd. It leaves about its square


def upper_quantiles(
    owner: Array, weights: Array, centres: Array, sds: Array, tail: float, count: int
) -> Array:
    """The point that each of `count` mixtures exceeds with this probability; NaN if it is empty.

    The arrays run over the components. The weights of one owner sum to one.
    """
    z = -ndtri(tail)
    own, (low, high, narrowest) = centres + z * sds, np.full((3, count), np.nan)
    np.fmin.at(narrowest, owner, sds)
    np.fmin.at(low, owner, own)
    np.fmax.at(high, owner, own)
    mean = np.bincount(owner, weights * centres, count)
    variance = np.bincount(owner, weights * ((centres - mean[owner]) ** 2 + sds**2), count)
    found = np.clip(mean + z * np.sqrt(variance), low, high)
    is_open, last = (low < high) & np.isfinite(found), 2 * (high - low)
    for _ in range(_STEPS):
        if not is_open.any():
            break
        # Newton's method on the tail's normal score, which is nearly linear, inside a bracket.
        owner, weights, centres, sds = (e[is_open[owner]] for e in (owner, weights, centres, sds))
        scores = (centres - found[owner]) / sds
        score = -ndtri(np.bincount(owner, weights * ndtr(scores), count))
        density = np.bincount(owner, weights * np.exp(-(scores**2) / 2) / sds, count)
        low, high = np.where(score < z, found, low), np.where(score < z, high, found)
        step = (z - score) * np.exp(-(score**2) / 2) / density
        is_sound = (low <= found + step) & (found + step <= high) & (np.abs(step) <= last / 2)
        step = np.where(is_sound, step, (low + high) / 2 - found)
        found, last = np.where(is_open, found + step, found), np.abs(step)
        is_open &= last > narrowest * np.where(is_sound, _CLOSE, _CLOSE**2)
    return found
