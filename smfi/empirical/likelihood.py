"""The empirical likelihood of estimating equations, for one sample or for many at once.

The equations are whitened, so that their mean square is near the identity.
"""

import numpy as np

from smfi.empirical.equations import ONE, Moments
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Objective

# A ridge on the multiplier. Inside the convex hull it changes nothing that prints. Outside, where
# the likelihood is zero, it leaves a finite value whose gradient leads a search back in.
_RIDGE = 1e-10
_MOST_STEPS = 300


def _transposed(stacked: Array) -> Array:
    return stacked.transpose(0, 2, 1)


def _dual_hessian(scaled: Array) -> Array:
    matrix = _transposed(scaled) @ scaled
    floor = _RIDGE + 1e-15 * np.einsum("brr->b", matrix)
    return matrix + floor[:, None, None] * np.eye(scaled.shape[2])


def multipliers(values: Array) -> tuple[Array, Array]:
    """For equations (samples, n, r): minus the log ratio, and the multiplier t of equation 5.

    Newton's steps are cut to 1 / (1 + the largest relative drop in any 1 + t'g). That keeps every
    weight positive and always ascends, so it needs no line search. The value is inf for NaN input.
    """
    possible = np.abs(values).max(axis=(1, 2)) < 1e100
    t, active = np.zeros((len(values), values.shape[2], 1)), np.flatnonzero(possible)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        own = values[active]
        scaled = own / (1 + own @ t[active])
        gradient = np.einsum("bnr->br", scaled)[:, :, None] - _RIDGE * t[active]
        step = np.linalg.solve(_dual_hessian(scaled), gradient)
        decrease = np.maximum(-(scaled @ step).min(axis=1, keepdims=True), 0)
        t[active] += step / (1 + decrease)
        active = active[(gradient * step).sum(axis=(1, 2)) > 1e-13]
    value = np.log1p(values @ t).sum(axis=(1, 2)) - _RIDGE * (t**2).sum(axis=(1, 2)) / 2
    possible[active] = False
    return np.where(possible & np.isfinite(value), value, np.inf), t[:, :, 0]


def is_outside(t: Array) -> Array:
    """Whether zero is outside the hull. The weights then lack a row's share or more of one."""
    return _RIDGE * (t**2).sum(axis=-1) > 0.25


def derivatives(
    moments: Moments, x: Array, which: Array, values: Array, t: Array
) -> tuple[Array, Array]:
    """Minus the log ratio's gradient, and its Hessian without the equations' second derivatives."""
    inverse = 1 / (1 + values @ t[:, :, None])  # (samples, n, 1)
    weighted, along = [], []
    for derivative in moments.derivatives(x, which):
        weighted.append(_transposed(derivative) @ inverse)
        along.append(derivative @ t[:, :, None] * inverse)
    rises, scaled = np.concatenate(along, axis=2), values * inverse
    mixed = np.concatenate(weighted, axis=2) - _transposed(scaled) @ rises
    hessian = _transposed(mixed) @ np.linalg.solve(_dual_hessian(scaled), mixed)
    return np.einsum("bnp->bp", rises), hessian - _transposed(rises) @ rises


class EmpiricalLikelihood(Objective):
    """The log empirical likelihood ratio of one sample."""

    method = "empirical"

    def __init__(self, moments: Moments, is_linear: bool) -> None:
        self.moments, self.cheap_information = moments, is_linear
        self._last: tuple[bytes, tuple[float, Array, Array, bool]] | None = None

    def _at(self, x: Array) -> tuple[float, Array, Array, bool]:
        if (last := self._last) is not None and last[0] == x.tobytes():
            return last[1]
        values = self.moments.values(x[None], ONE)
        half_deviance, t = multipliers(values)
        found = -np.inf, np.zeros(len(x)), np.eye(len(x)), True
        if np.isfinite(half_deviance[0]):
            gradient, hessian = derivatives(self.moments, x[None], ONE, values, t)
            found = -float(half_deviance[0]), -gradient[0], hessian[0], bool(is_outside(t[0]))
        self._last = x.tobytes(), found
        return found

    def evaluate(self, x: Array) -> tuple[float, Array]:
        return self._at(x)[:2]

    def information(self, x: Array) -> Array:
        return self._at(x)[2] if self.cheap_information else super().information(x)

    def is_zero(self, x: Array) -> bool:
        """Whether no weights on the rows satisfy the equations at x."""
        return self._at(x)[3]

    def scores(self, x: Array) -> tuple[Array, Array]:
        raise TypeError("An empirical likelihood is no sum over independent blocks.")


class Distance(EmpiricalLikelihood):
    """Minus half the criterion of the generalised method of moments."""

    method = "ipw"

    def __init__(self, moments: Moments) -> None:
        super().__init__(moments, True)

    def _at(self, x: Array) -> tuple[float, Array, Array, bool]:
        values, jacobian = (
            self.moments.values(x[None], ONE)[0],
            self.moments.jacobian(x[None], ONE)[0],
        )
        means = values.mean(axis=0)
        value = -float(len(values) * means @ means / 2)
        return value, -means @ jacobian, jacobian.T @ jacobian / len(values), False


def _newton_steps(gradient: Array, hessian: Array, free: Array) -> Array:
    """Downhill steps (samples, p) along the columns of `free`, none longer than two in any axis."""
    eigenvalues, axes = np.linalg.eigh(np.nan_to_num(free.T @ hessian @ free, posinf=0, neginf=0))
    lengths = np.einsum("bfk,bf->bk", axes, gradient @ free) / np.maximum(np.abs(eigenvalues), 1e-6)
    return -np.einsum("bfk,bk->bf", axes, np.clip(lengths, -2, 2)) @ free.T


def minimize_all(moments: Moments, start: Array, which: Array, free: Array, maxiter: int) -> Array:
    """Each sample's least value of minus the log ratio, with x moving along the columns of `free`.

    It is inf if the search ends outside the convex hull, and NaN if it does not end.
    """
    x = np.tile(start, (len(which), 1))
    values = moments.values(x, which)
    if free.shape[1]:  # a least-squares step first, since the start may be outside the hull
        sums, jacobian = values.sum(axis=1), moments.jacobian(x, which)
        gradient = np.einsum("brp,br->bp", jacobian, sums)
        trial = x + _newton_steps(gradient, _transposed(jacobian) @ jacobian, free)
        moved = moments.values(trial, which)
        better = (moved.sum(axis=1) ** 2).sum(axis=1) < (sums**2).sum(axis=1)
        x[better], values[better] = trial[better], moved[better]
    half_deviance, t = multipliers(values)
    converged = np.isfinite(half_deviance)
    active = np.flatnonzero(converged & (free.shape[1] > 0))
    for iteration in range(maxiter):
        if not len(active):
            break
        gradient, hessian = derivatives(
            moments, x[active], which[active], values[active], t[active]
        )
        steps = _newton_steps(gradient, hessian, free)
        gains = -(gradient * steps).sum(axis=1)
        converged[active[np.isnan(gains)]] = False
        going = gains > 1e-6
        active, steps, gains = active[going], steps[going], gains[going]
        waiting = np.arange(len(active))
        for share in 0.3 ** np.arange(14):
            if not len(waiting):
                break
            own = active[waiting]
            trial = x[own] + share * steps[waiting]
            moved = moments.values(trial, which[own])
            reached, multiplier = multipliers(moved)
            better = reached < half_deviance[own] - 0.1 * share * gains[waiting]
            for old, new in (
                (x, trial),
                (values, moved),
                (half_deviance, reached),
                (t, multiplier),
            ):
                old[own[better]] = new[better]
            waiting = waiting[~better]
        converged[active[waiting[gains[waiting] > 1e-3]]] = False
        active = np.delete(active, waiting)
        # Outside the hull the value only creeps, unless a way in is near.
        active = active[~is_outside(t[active]) | (iteration < 15)]
    converged[active] = False
    return np.where(is_outside(t), np.inf, np.where(converged, half_deviance, np.nan))
