"""Log-probabilities of lying past a bound, for censored responses.

With `approximate` they are Laplace's on the weak canonical scale (Han, Lee and Kim).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from smfi.families.base import Phi
from smfi.families.kernel import Derivatives, Kernel, compose
from smfi.families.links import LINKS, Link
from smfi.families.observations import Observations
from smfi.numerics.arrays import Array

_TINY = 1e-250  # a tail probability under which scipy's incomplete gamma loses its digits
_SHAPE_STEP = 1e-4  # the incomplete gamma has no simple derivative in its shape


def _log_gamma_tail(shape: Array, s: Array, above: Array) -> Array:
    """log P(G > exp(s)) where `above`, else log P(G < exp(s)), for a gamma G of scale one."""
    shape, s, above = np.broadcast_arrays(shape, s, above)
    u, tail = np.exp(s), np.empty(s.shape)
    tail[above] = special.gammaincc(shape[above], u[above])
    tail[~above] = special.gammainc(shape[~above], u[~above])
    result = np.log(tail)
    if (far := tail < _TINY).any():  # there a continued fraction, or the series, ends quickly
        a, u = shape[far], u[far]
        fraction, series = u + 81 - a, np.ones(len(a))
        for k in range(40, 0, -1):
            fraction = u + 2 * k - 1 - a - k * (k - a) / fraction
            series = 1 + series * u / (a + k)
        rest = np.where(above[far], 1 / fraction, series / a)
        result[far] = a * s[far] - u - special.gammaln(a) + np.log(rest)
    return result


def _gamma_derivatives(shape: Array, s: Array, above: Array, order: int) -> Derivatives:
    """That log-probability, with its derivatives in s."""
    u = np.exp(s)
    if (shape == 1).all() and above.all():
        return [-u] * (order + 1)
    result = [_log_gamma_tail(shape, s, above)]
    ratio = np.where(above, -1, 1) * np.exp(shape * s - u - special.gammaln(shape) - result[0])
    # Far above, the direct form would cancel, and the tail is nearly exponential.
    remote = above & (u > 1e5 * (1 + shape))
    ratio = np.where(remote, shape - 1 - u, ratio)
    rest = shape - u - ratio
    second = np.where(remote, -u, ratio * rest)
    third = np.where(remote, -u, second * rest - ratio * (u + second))
    return [*result, ratio, second, third][: order + 1]


def _analytic(function: Callable[[Array], Array], at: Array, radius: Array | float) -> Derivatives:
    """A function and three derivatives, by Cauchy's formula on a circle of complex points."""
    turns = np.exp(2j * np.pi * np.arange(12) / 12).reshape(-1, *[1] * at.ndim)
    values = function(at + radius * turns)
    return [
        f * (values / turns**k).mean(axis=0).real / radius**k for k, f in enumerate((1, 1, 2, 6))
    ]


def _positive_root(a: Array | float, b: Array) -> Array:
    """Of a v^2 - b v - 1, without cancellation."""
    radical = np.sqrt(b**2 + 4 * a)
    return np.where(b.real > 0, (b + radical) / (2 * a), 2 / (radical - b))


def _laplace_normal(z: Array) -> Array:
    """Laplace's log P(Z < z), on the log of the distance from z."""
    v = _positive_root(1.0, z)
    return -(v**-2.0 + np.log(1 + v**-2.0)) / 2


def _laplace_gamma(shape: Array, s: Array, above: Array) -> Array:
    """The same for a gamma tail. Between zero and a bound, the scale is the logit."""
    k = np.exp(s)
    v = _positive_root(k, shape - k)  # the mode is at (1 + v) times the bound
    upper = (shape - 1) * np.log(1 + v) - k * (1 + v) + np.log(v)
    upper -= np.log(1 + (shape - 1) * (v / (1 + v)) ** 2) / 2
    p = 2 * shape / (shape + 1 + k + np.sqrt((shape + 1 + k) ** 2 - 4 * shape * k))
    lower = (shape - 0.5) * np.log(p) + np.log(1 - p) / 2 - k * p
    lower -= np.log(shape + 1 + k * (1 - 2 * p)) / 2
    return (
        np.where(above, upper, lower) + shape * s - special.gammaln(shape) + np.log(2 * np.pi) / 2
    )


def normal_tail(
    link: Link, data: Observations, eta: Array, phi: Phi, order: int, approximate: bool
) -> Kernel:
    """phi is log(sigma)."""
    mean = link.mean(eta, order)
    scale = data.side * np.sqrt(data.weights) * np.exp(-phi[0])
    z = scale * (mean[0] - data.y)
    if approximate:
        logs = _analytic(_laplace_normal, z, 0.2)[: order + 1]
    else:
        logs = LINKS["probit"].log_mean(z, order)
    terms = [each * scale**k for k, each in enumerate(logs)]
    in_phi = [-(k * logs[k] + z * logs[k + 1]) * scale**k for k in range(order)]
    return Kernel(terms, [in_phi]).through(mean)


def gamma_tail(
    link: Link, data: Observations, eta: Array, phi: Phi, order: int, approximate: bool
) -> Kernel:
    """phi is log(shape), or is empty for the exponential distribution."""
    logs = link.log_mean(eta, order)

    def at(log_shape: Array | float, order: int) -> Derivatives:
        shape, above = data.weights * np.exp(log_shape), np.greater(data.side, 0)
        s = np.clip(np.log(shape * data.y) - logs[0], -700, 150)
        if approximate:
            radius = 0.15 / np.sqrt(1 + shape)
            found = _analytic(lambda t: _laplace_gamma(shape, t, above), s, radius)
        else:
            found = _gamma_derivatives(shape, s, above, order)
        return compose([(-1) ** k * each for k, each in enumerate(found[: order + 1])], logs)

    if not len(phi):
        return Kernel(at(0.0, order))
    in_phi = []
    if order:
        above, below = (at(phi[0] + step, order - 1) for step in (_SHAPE_STEP, -_SHAPE_STEP))
        in_phi = [(a - b) / (2 * _SHAPE_STEP) for a, b in zip(above, below, strict=True)]
    return Kernel(at(phi[0], order), [in_phi])
