"""Differences of log-gamma functions, which stay accurate where their terms would cancel."""

from typing import Any

import numpy as np
from scipy import special

from smfi.families.kernel import Derivatives
from smfi.numerics.arrays import Array

_STIRLING = ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260))  # powers of 1 / x, and their coefficients
_SMALL = 0.01  # a 1 / x under which that series is exact to rounding


def log_ratio(z: Array) -> tuple[Array, Array]:
    """log1p(z) / z and its derivative, accurate down to z = 0."""
    small = z < 1e-4
    large, tiny = np.where(small, 1.0, z), np.where(small, z, 0.0)
    ratio = np.log1p(large) / large
    return (
        np.where(small, 1 - tiny * (1 / 2 - tiny * (1 / 3 - tiny / 4)), ratio),
        np.where(small, tiny * (2 / 3 - tiny * 3 / 4) - 1 / 2, (1 / (1 + large) - ratio) / large),
    )


def stirling(r: Any) -> tuple[Any, Any]:
    """The remainder of Stirling's series for log gamma(1 / r), and its derivative in r."""
    return sum(c * r**m for m, c in _STIRLING), sum(c * m * r ** (m - 1) for m, c in _STIRLING)


def _by_gammas(k: Array, r: Array, order: int) -> Derivatives:
    a = 1 / r
    result = [special.gammaln(a + k) - special.gammaln(a) - k * np.log(a)]
    if order:  # these are the sums of (1 + i r)^-1, ^-2 and ^-3
        first = a * (special.digamma(a + k) - special.digamma(a))
        result.append(a * (k - first))
    if order > 1:
        second = a**2 * (special.zeta(2, a) - special.zeta(2, a + k))
        result.append(a * (first - second))
    if order > 2:
        third = a**3 * (special.zeta(3, a) - special.zeta(3, a + k))
        result.append(a * (3 * second - first - 2 * third))
    return result


def _remainder_rates(r: Array, w: Any, order: int) -> list[Any]:
    """Of `stirling` at r w, where w is 1 / (1 + k r): its derivatives in log(r), over r."""
    found: list[Any] = [0.0] * order
    for m, c in _STIRLING:
        g = w * ((m + 1) * w - 1)
        factors = w, g, m * w * g - (2 * (m + 1) * w - 1) * w * (1 - w)
        size = c * m * w * (r * w) ** (m - 1)
        found = [total + size * each for total, each in zip(found, factors, strict=False)]
    return found


def _by_series(k: Array, r: Array, order: int) -> Derivatives:
    z = k * r
    w, (ratio, rate) = 1 / (1 + z), log_ratio(z)
    value = k * (ratio - 1) + (k - 0.5) * np.log1p(z) + stirling(r * w)[0] - stirling(r)[0]
    of_ratio = rate, -(w**2) - rate, 2 * w**2 * (1 - w) + rate
    of_log = w, w**2, w**2 * (2 * w - 1)
    ends = _remainder_rates(r, w, order), _remainder_rates(r, 1.0, order)
    parts = zip(of_ratio, of_log, *ends, strict=False)
    return [value, *(k**2 * a + (k - 0.5) * k * b + upper - lower for a, b, upper, lower in parts)]


def log_rising(k: Any, r: Any, order: int) -> Derivatives:
    """The sum of log(1 + i r) for i from 0 to k - 1, and its derivatives in log(r), each over r.

    That is log gamma(1 / r + k) - log gamma(1 / r) + k log(r), for any k. It is zero at r = 0.
    """
    small = np.less_equal(r, _SMALL)
    if small.all() or not small.any():
        return (_by_series if small.all() else _by_gammas)(k, r, order)
    k, r, small = np.broadcast_arrays(k, r, small)
    result = np.empty((order + 1, *r.shape))
    result[:, small] = _by_series(k[small], r[small], order)
    result[:, ~small] = _by_gammas(k[~small], r[~small], order)
    return list(result)
