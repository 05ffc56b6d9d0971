"""A baseline hazard whose log is a natural cubic spline in log(time).

Its coefficients are its values at the knots. Outside them it is a Weibull hazard. The cumulative
hazard is its integral, so it rises whatever the coefficients are, and the log-likelihood of
right-censored times is concave in them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from smfi.families.observations import Observations
from smfi.numerics.arrays import Array

_KNOTS, _MOST_KNOTS = 12, 24  # the most for many events, and for few
_EVENTS_PER_KNOT, _FEW_EVENTS = 3, 250
_CELLS = 16  # between two knots. With four nodes in each, the integral has ten digits
_NODES, _WEIGHTS = special.roots_sh_legendre(4)
_STEP = 1e-5  # in a coefficient: about the cube root of the rounding error
_FLOOR = 1e-300  # the cumulative hazard at the origin, so that it has a log


def _knot_count(events: float, exact: float) -> int:
    """For so many events, of which `exact` have a known time.

    Cox's baseline has a parameter for every event. On real data with a hundred events, such as R's
    veteran and pbc, it takes two dozen knots to come within 0.15 standard errors of his estimates.
    With many events a dozen do so, at a quarter of the cost.
    """
    smooth = min(2 + events ** (1 / 3), _KNOTS)
    close = min(exact / _EVENTS_PER_KNOT, _MOST_KNOTS * min(1, _FEW_EVENTS / max(exact, 1)))
    return round(max(smooth, close))


def place_knots(data: Observations, is_smooth: bool) -> list[float]:
    """At quantiles of the event times. A time that lies in a range counts at its middle."""
    end = np.where(np.less(data.side, 0), data.y, data.end)
    start = np.where(np.less(data.side, 0), np.maximum(data.entry, 0), data.y)
    times = np.where(np.equal(data.side, 0), data.y, (start + end) / 2)
    counts, known = np.broadcast_to(data.counts, times.shape), np.isfinite(times)
    distinct, codes = np.unique(times[known], return_inverse=True)
    totals = np.cumsum(np.bincount(codes, counts[known]))
    # Ranges tell of the survival curve at their ends alone.
    seen = len(np.unique(np.r_[data.y[known], np.broadcast_to(end, known.shape)[known]]))
    exact = 0.0 if is_smooth else float(np.sum(counts * np.equal(data.side, 0)))
    count = max(min(_knot_count(totals[-1], exact), seen // 2), 2)
    places = np.searchsorted(totals, np.linspace(0, 1 - 1e-12, count) * totals[-1])
    return [float(each) for each in distinct[np.unique(places)]]


@dataclass(frozen=True)
class Times:
    """Distinct log-times, with all that the hazard there needs but its coefficients."""

    logs: Array  # (times,)
    basis: Array  # (times, knots)
    cell: Array  # (times,): where each falls among the cells; at an end if it is outside
    nodes: Array  # (times, 4, knots): the basis at the nodes between the cell's start and it
    log_weights: Array  # (times, 4), with the Jacobian of the log


class Baseline:
    """Hazards count from the `origin`, which is zero unless every row entered later."""

    def __init__(self, knots: Sequence[float], origin: float) -> None:
        from scipy.interpolate import CubicSpline

        self.knots = logs = np.log(knots)
        self.origin = np.log(origin) if origin > 0 else -np.inf
        values = np.eye(len(logs))
        if len(logs) == 1:  # a constant hazard
            logs, values = logs + np.arange(2), np.ones((2, 1))
        self._spline = CubicSpline(logs, values, bc_type="natural")
        self.edges = np.interp(
            np.arange(_CELLS * (len(logs) - 1) + 1) / _CELLS, range(len(logs)), logs
        )
        self._slopes = self._spline(self.edges[[0, -1]], 1)  # (2, knots)
        self._end_values = self._spline(self.edges[[0, -1]])

    def _rule(self, start: Array, stop: Array) -> tuple[Array, Array]:
        nodes = start[:, None] + (stop - start)[:, None] * _NODES
        with np.errstate(divide="ignore"):
            return self._spline(nodes), nodes + np.log((stop - start)[:, None] * _WEIGHTS)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        return self._rule(self.edges[:-1], self.edges[1:])

    def times(self, logs: Array) -> Times:
        inside = np.clip(logs, self.edges[0], self.edges[-1])
        basis = self._spline(inside) + (logs - inside)[:, None] * self._slopes[1 * (logs > inside)]
        cell = np.searchsorted(self.edges, inside, side="right") - 1
        return Times(logs, basis, cell, *self._rule(self.edges[cell], inside))

    def _weibull(self, end: int, start: Array | float, stop: Array, values: Array) -> Array:
        """As `integrals`, over stretches that lie outside the first (0) or the last (1) knot."""
        edge, power = self.edges[-end], 1 + self._slopes[end] @ values
        height = np.exp(self._end_values[end] @ values + edge + power * (stop - edge))
        if np.isinf(start).any():  # from time zero, near which the hazard may have no integral
            mass, lag = (1 / power, 1 / power**2) if power > 0 else (np.inf, np.inf)
        else:
            width = stop - start
            mass = width * special.exprel(-power * width)
            lag = width**2 * special.hyp1f1(2, 3, -power * width) / 2
        along = height * (mass * (stop - edge) - lag)
        return np.outer(height * mass, self._end_values[end]) + np.outer(along, self._slopes[end])

    def integrals(self, times: Times, values: Array) -> Array:
        """Of the hazard times each basis function, from the origin: (times, knots).

        The basis sums to one, so their sum is the cumulative hazard, and they are its gradient.
        """

        def summed(basis: Array, log_weights: Array) -> Array:
            return np.einsum("tn,tnk->tk", np.exp(basis @ values + log_weights), basis)

        first, last = self.edges[[0, -1]]
        before = self._weibull(0, self.origin, np.array([first]), values)
        whole = np.cumsum(np.vstack([before, summed(*self._cells)]), axis=0)
        found = whole[times.cell] + summed(times.nodes, times.log_weights)
        early, late = times.logs < first, times.logs > last
        found[early] = self._weibull(
            0, self.origin, np.maximum(times.logs[early], self.origin), values
        )
        found[late] += self._weibull(1, last, times.logs[late], values)
        return found

    def hessians(self, times: Times, values: Array) -> Array:
        """Of the cumulative hazard, by central differences: (knots, knots, times)."""
        steps = _STEP * np.eye(len(values))
        rises = [
            self.integrals(times, values + h) - self.integrals(times, values - h) for h in steps
        ]
        return np.array(rises).swapaxes(1, 2) / (2 * _STEP)

    def log_cumulative(self, times: Times, values: Array) -> tuple[Array, Array]:
        """The log of the cumulative hazard (times,), and its gradient (times, knots)."""
        integrals = self.integrals(times, values)
        total = np.maximum(integrals.sum(axis=1), _FLOOR)
        return np.log(total), integrals / total[:, None]

    def time_at(self, cumulative: Array, values: Array) -> Array:
        """Where the cumulative hazard has these values; infinite if it never does."""
        from scipy.interpolate import CubicHermiteSpline

        at = self.times(
            np.interp(np.arange(0, len(self.edges) - 0.9, 0.25), range(len(self.edges)), self.edges)
        )
        totals, rates = self.integrals(at, values).sum(axis=1), np.exp(at.basis @ values + at.logs)
        rising = np.r_[True, np.diff(totals) > 0]
        inverse = CubicHermiteSpline(
            np.log(totals[rising]), at.logs[rising], (totals / rates)[rising]
        )
        inside = np.clip(cumulative, totals[0], totals[-1])
        end = 1 * (cumulative > inside)
        power, excess = (1 + self._slopes @ values)[end], (cumulative - inside) / rates[-end]
        with np.errstate(all="ignore"):
            beyond = np.log1p(np.maximum(power * excess, -1)) / power
        return np.asarray(np.exp(inverse(np.log(inside)) + np.where(power == 0, excess, beyond)))
