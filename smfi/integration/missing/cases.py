"""The combinations of a row's discrete missing values: all of them, or an unbiased selection.

They are filled one variable at a time. Where a row's combinations would pass `width`, the likely
ones are kept and the others are sampled, with weights that make up for it (Fearnhead and Clifford,
2003). So the cost grows with the number of variables, not with the product of their levels.
"""

from dataclasses import dataclass, replace

import numpy as np

from smfi.integration.missing.batch import SHARED
from smfi.integration.missing.proposal import Cases, fit_proposals
from smfi.integration.missing.unobserved import Unobserved
from smfi.numerics.arrays import Array, run_shares, run_starts, spread_out
from smfi.numerics.points import hashed, to_uniform

_LISTED = 32  # a variable with more possible values than this is searched for the likely ones
_NEGLIGIBLE = 25.0  # in log-probability


def runs(cases: Cases) -> Array:
    """Where the cases of each unit and replicate start."""
    return run_starts(cases.unit * 2**8 + cases.replicate)


def replicated(cases: Cases, chosen: Array, count: int) -> Cases:
    """With each chosen shared case copied into every replicate."""
    chosen = chosen & (cases.replicate == SHARED)
    if not chosen.any():
        return cases
    item, copy = spread_out(np.where(chosen, count, 1))
    copies = cases.take(item)
    replicate = np.where(chosen[item], copy, copies.replicate)
    log_weights = copies.log_weights - chosen[item] * np.log(count)
    copies = replace(copies, replicate=replicate, log_weights=log_weights)
    return copies.take(np.lexsort((replicate, copies.unit)))


def inclusion(
    shares: Array, starts: Array, most: Array | int, uniforms: Array
) -> tuple[Array, Array]:
    """A systematic sample of `most` from each run: who is in it, and each one's chance of that."""
    sizes = np.diff(starts, append=len(shares))
    certain = (sizes <= most).repeat(sizes)
    while True:
        left = most - np.add.reduceat(certain, starts, dtype=int)
        mass = np.add.reduceat(shares * ~certain, starts)
        chances = np.where(certain, 1, shares * (left / np.maximum(mass, 1e-300)).repeat(sizes))
        if not (chances > 1).any():
            break
        certain |= chances > 1
    ends = np.cumsum(chances)
    ends += (uniforms - ends[starts] + chances[starts]).repeat(sizes)
    return certain | (np.floor(ends) > np.floor(ends - chances)), chances


@dataclass(frozen=True)
class Search:
    units: Unobserved
    x: Array
    curved: bool
    width: int  # the most cases for one unit
    replicates: int
    seed: int

    def _filled(self, cases: Cases, j: int, item: Array, values: Array) -> Cases:
        filled, units = cases.take(item), self.units
        trials = units.trials[j, filled.unit]
        filled.y[j] = np.where(units.integrated[j, filled.unit], values / trials, filled.y[j])
        return filled

    def _fitted(self, cases: Cases, j: int) -> Cases:
        pending = self.units.is_discrete & (np.arange(len(cases.y)) > j)
        return fit_proposals(self.units, cases, self.x, self.curved, pending)

    def _window(self, cases: Cases, j: int) -> tuple[Array, Array]:
        """For each case, the least and the greatest value of variable j that matter."""
        units = self.units
        top = np.where(
            units.integrated[j, cases.unit], np.minimum(units.high[j, cases.unit], 1e15), 0
        )
        low, high, live = np.zeros(len(top)), top.copy(), np.flatnonzero(top >= _LISTED)
        if (largest := units.largest(j)) is None:
            return low, high
        high[live] = np.minimum(top[live], 2 * largest + _LISTED)
        has_shrunk = np.zeros(len(top), bool)  # such a window must not grow, or it would cycle
        while len(live):
            item, first, size = _bins(low[live], high[live], np.full(len(live), 2 * _LISTED))
            tried = self._fitted(self._filled(cases, j, live[item], first + size // 2), j)
            starts, logs = run_starts(item), tried.evidence + np.log(size)
            matters = logs >= np.maximum.reduceat(logs, starts)[item] - _NEGLIGIBLE
            # One bin more on each side, since a narrow mode may lie between two bins' middles.
            least = np.minimum.reduceat(np.where(matters, first - size, np.inf), starts)
            most = np.maximum.reduceat(np.where(matters, first + 3 * size - 2, -1), starts)
            grows = (most > high[live]) & (high[live] < top[live]) & (low[live] == 0)
            grows &= ~has_shrunk[live]
            least = np.where(grows, 0, np.maximum(least, low[live]))
            most = np.minimum(np.where(grows, 4 * most, most), top[live])
            shrinks = (most - least < (high - low)[live] / 2) & (high - low > 2 * _LISTED)[live]
            low[live], high[live] = least, most
            has_shrunk[live] |= shrinks
            live = live[grows | shrinks]
        return low, high

    def _expanded(self, cases: Cases, j: int) -> Cases:
        low, high = self._window(cases, j)
        most = max(self.width, 4 * _LISTED)
        if (coarse := high - low >= most).any():  # a drawn value stands for each stretch of values
            marked = replace(cases, evidence=np.arange(len(low)))
            cases = replicated(marked, np.isin(cases.unit, cases.unit[coarse]), self.replicates)
            low, high = low[cases.evidence], high[cases.evidence]
        item, first, size = _bins(low, high, np.full(len(low), most))
        unit, place = cases.unit[item], _places(cases)[item]
        keys = (self.units.keys[unit], cases.replicate[item], place, first.astype(np.int64))
        chance = to_uniform(hashed(self.seed, j, *keys)) if coarse.any() else 0
        filled = self._filled(cases, j, item, first + np.floor(chance * size))
        return replace(filled, log_weights=filled.log_weights + np.log(size))

    def _thinned(self, cases: Cases, j: int) -> Cases:
        crowded = np.bincount(cases.unit)[cases.unit] > self.width
        if not crowded.any():
            return cases
        cases = replicated(self._fitted(cases, j), crowded, self.replicates)
        starts = runs(cases)
        sizes = np.diff(starts, append=len(cases.unit))
        # The evidence takes stand-ins for later variables, so every case keeps some chance.
        shares = run_shares(cases.evidence + cases.log_weights, starts)[1]
        shares = shares + 0.02 / sizes.repeat(sizes)
        unit, replicate = cases.unit[starts], cases.replicate[starts]
        most = np.where(replicate == SHARED, self.width, max(1, self.width // self.replicates))
        uniforms = to_uniform(hashed(self.seed, j, self.units.keys[unit], replicate))
        kept, chances = inclusion(shares, starts, most, uniforms)
        return replace(cases, log_weights=cases.log_weights - np.log(chances)).take(kept)

    def cases(self, members: Array, fitted: bool = False) -> Cases:
        """The cases of these units, which have equally many continuous missing values."""
        cases, units = Cases.first(self.units, members, SHARED), self.units
        for j in np.flatnonzero(units.is_discrete & units.integrated[:, members].any(axis=1)):
            cases = self._thinned(self._expanded(cases, int(j)), int(j))
        return self._fitted(cases, len(cases.y)) if fitted or len(cases.slots) else cases


def _places(cases: Cases) -> Array:
    return spread_out(np.diff(runs(cases), append=len(cases.unit)))[1]


def _bins(low: Array, high: Array, most: Array) -> tuple[Array, Array, Array]:
    """Stretches of whole numbers that cover each window: its item, first value and length.

    They are single values if `most` suffice. Else they lengthen geometrically, as counts spread.
    """
    length = high - low + 1
    count = np.minimum(length, most).astype(int)
    item, place = spread_out(count)
    spare, rate = (length - count)[item], np.log((high + 2) / (low + 1))[item]

    def edge(k: Array) -> Array:
        return low[item] + k + np.round(spare * np.expm1(rate * k / count[item]) / np.expm1(rate))

    return item, edge(place), edge(place + 1) - edge(place)
