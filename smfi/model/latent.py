"""A model given by the user's own complete-data log-density."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.errors import Note, SmfiError, check_count, listing
from smfi.formula.own import Own
from smfi.model.bounded import Bounded
from smfi.model.joint import Joint
from smfi.model.parameters import Parameter, Space
from smfi.numerics.arrays import Array
from smfi.numerics.scales import FAR, Range


@dataclass(frozen=True)
class UserDensity:
    own: Own
    whole: bool  # every latent value is a whole number, which the user may well index with

    @classmethod
    def of(cls, own: Own, proposals: Sequence[Any]) -> "UserDensity":
        return cls(own, all(hasattr(h, "pmf") and h.support()[0] % 1 == 0 for h in proposals))

    def function(self, frame: pd.DataFrame, latent: Array, theta: dict[str, float]) -> Any:
        return self.own.function(frame, latent.astype(np.int64) if self.whole else latent, theta)


class Latent(Joint):
    """Each row of the data is independent, and has one unobserved value for each proposal."""

    def __init__(
        self,
        function: Own,
        data: Table,
        counts: Array,
        parameters: Mapping[str, tuple[float, float, float]],
        proposals: Sequence[Any],
    ) -> None:
        self.data, self.proposals = data, proposals
        self.rows = np.flatnonzero(counts > 0)
        self.counts, self.frame = counts[self.rows], data.to_frame().take(self.rows)
        self.size, self.notes = len(parameters), []
        self.nobs = self.n_given = float(self.counts.sum())
        self._given = parameters
        self.origins = np.array(
            [each.support()[0] if hasattr(each, "pmf") else 0.0 for each in proposals]
        )
        self.function = UserDensity.of(function, proposals)
        self._scale(np.eye(self.size))
        self._scale(np.diag(self._units()))

    def _scale(self, rows: Array) -> None:
        """Make `rows @ x` the working values."""
        found = []
        for row, (name, (_, low, high)) in zip(rows, self._given.items(), strict=True):
            free = math.isinf(low) and math.isinf(high)
            found.append(Bounded(name, row, "coef" if free else "other", scale=Range(low, high)))
        self.parameters, self._rows = found, rows
        self.space = Space(tuple(found), self.size, np.empty(0, int), (), tuple(self._given))
        self.start = self.given_start = self.with_values(
            np.zeros(self.size), {p: self._given[p.name][0] for p in found}
        )

    def conditioned(self, x: Array, complete: Array, observed: Array) -> "Latent":
        """A copy that starts at x in better coordinates, if a row's information calls for them.

        Differences fail for a parameter that is far larger than its error, and for all but
        collinear ones, such as an intercept and a year's coefficient. The complete-data
        information separates the latter, so that what the data leave flat stays so.
        """
        if not np.isfinite(complete + observed).all():
            return self
        steep, sizes = np.sqrt(np.diag(observed)), np.sqrt(np.diag(complete))
        change = np.diag(np.where(steep > 100, 1 / steep, 1))
        free = np.flatnonzero((sizes > 0) & [each.kind == "coef" for each in self.parameters])
        block = np.ix_(free, free)
        spread, axes = np.linalg.eigh(complete[block] / np.outer(sizes[free], sizes[free]))
        spread[spread < 1e-13] = 1  # collinear in truth
        if (spread < 1e-3).any():
            change[block] = axes / np.sqrt(spread) / sizes[free, None]
        elif (steep <= 100).all():
            return self
        other = copy.copy(self)
        other._scale(self._rows @ change)
        other.start = np.linalg.solve(change, x)
        return other

    def snapped_to_boundary(self, x: Array, information: Array) -> "Latent":
        """A copy in which the parameters that have run to a bound lie on it."""
        other = copy.copy(self)
        other.parameters = [
            each.snapped_to_boundary(x, self._given[each.name][0], information)
            for each in self.parameters
        ]
        other.space = replace(self.space, parameters=tuple(other.parameters))
        if ends := [f"{p.name} = {p.value(x)[0]:g}" for p in other.space if p.on_boundary(x)]:
            text = f"On the boundary: {listing(ends)}. Use profile intervals and lr_test there."
            other.notes = [Note("boundary", text, warns=False)]
        return other

    def runaways(self, x: Array) -> Array:
        return np.array([p.kind != "coef" and abs(p.working(x)[0]) > FAR / 2 for p in self.space])

    def _trials(self) -> tuple[pd.DataFrame, Array, Array]:
        """Some rows, latent values that are possible in them, and the density at the start."""
        levels = np.tile([0.2, 0.5, 0.8], len(self.rows))[:3000]
        frame = self.frame.take(np.arange(len(levels)) // 3)
        latent = np.array([each.ppf(levels) for each in self.proposals]) - self.origins[:, None]
        low, high = (np.array([h.support() for h in self.proposals]).T - self.origins)[:, :, None]
        for _ in range(12):  # a count may lie far above the proposal's
            values = self.log_density(frame, latent, self.start, strict=True)
            if np.isfinite(values).any():
                return frame, latent, values
            latent = np.where(np.isfinite(low) & np.isinf(high), 4 * latent - 3 * low + 1, latent)
        raise SmfiError(
            "The log-density is -inf at the starting values, for every latent value tried. Choose "
            "other starts, or a proposal that covers the possible latent values."
        )

    def _units(self) -> Array:
        """For each parameter, a step that changes a row's log-density by about one."""
        frame, latent, centre = self._trials()
        usable, units = np.isfinite(centre), np.ones(self.size)
        for j, (axis, each) in enumerate(zip(np.eye(self.size), self.space, strict=True)):
            for _ in range(20 * (each.kind == "coef")):
                moved = self.log_density(frame, latent, self.start + 1e-2 * units[j] * axis)
                change = 100 * np.sqrt(np.mean((moved - centre)[usable] ** 2))
                if 0.3 < change < 3 or (change == 0 and units[j] > 1e12):
                    break
                units[j] /= np.clip(np.nan_to_num(change, nan=30), 1 / 30, 30)
        return np.where(units > 1e12, 1, units)

    def log_density(self, frame: pd.DataFrame, y: Array, x: Array, strict: bool = False) -> Array:
        """At the latent values y (slots, points), of which discrete ones count from zero."""
        theta = {
            each.name: float(each.scale.inside(float(each.row @ x))[0]) for each in self.parameters
        }
        latent = (y + self.origins[:, None]).T
        try:
            found = self.function.function(
                frame.copy(deep=False), latent[:, 0] if len(y) == 1 else latent, theta
            )
            values = np.asarray(found, float)
        except Exception as error:
            raise SmfiError(f"The log-density failed: {error!r}") from error
        if values.shape != (len(frame),):
            raise SmfiError(
                f"The log-density has the wrong shape: {values.shape} for {len(frame):,} rows. It "
                "must give one number for each row that it is handed, and not their sum."
            )
        bad = np.isnan(values) | (values == np.inf)
        for each in self.parameters if bad.any() else ():
            if each.kind != "coef" and math.isclose(abs(each.row @ x), FAR):
                raise SmfiError(
                    f"The log-density is undefined on the bound {each.name} = "
                    f"{theta[each.name]:g}. Write it so that it holds there: for a standard "
                    "deviation, take a standard normal latent value u, and use mean + sd * u."
                )
        if bad.any() and strict:
            k = int(bad.argmax())
            remedy = (
                "Give the parameters bounds, and the latent values a proposal with their range."
            )
            if empty := list(frame.columns[frame.iloc[k].isna()]):
                remedy = (
                    f"That row has no value for {listing(empty)}, which must be allowed for. "
                    f"{remedy}"
                )
            raise SmfiError(
                f"The log-density is {'NaN' if np.isnan(values[k]) else 'infinite'} in row "
                f"{frame.index[k]}, with latent = {np.round(latent[k], 4).tolist()} and parameters "
                f"{theta}. {remedy}"
            )
        return np.where(bad, np.nan, values)

    def has_data_of(self, other: Joint) -> bool:
        same = isinstance(other, Latent) and self.frame.equals(other.frame)
        return same and isinstance(other, Latent) and np.array_equal(self.counts, other.counts)

    @property
    def names(self) -> list[str]:
        count = len(self.proposals)
        names = ["latent"] if count == 1 else [f"latent[{k}]" for k in range(count)]
        return [f"({name})" if name in self.data.names else name for name in names]

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        pairs = zip(self.space, self._rows @ x, strict=True)
        workings = [p.unreport(values[p]) if p in values else own for p, own in pairs]
        return np.linalg.solve(self._rows, workings)


def read_proposals(dimension: Any, proposal: Any) -> list[Any]:
    from scipy import stats

    if dimension is None and proposal is None:
        raise SmfiError("Say what is unobserved in each row: give dimension, or proposal.")
    if dimension is not None:
        check_count("dimension", dimension, 1, limits.BLOCK_MISSING_VALUES)
    if not isinstance(proposal, list | tuple):
        proposal = [stats.norm() if proposal is None else proposal] * (dimension or 1)
    frozen = all(hasattr(each, "dist") and np.ndim(each.support()) == 1 for each in proposal)
    if not frozen or not proposal or len(proposal) != (dimension or len(proposal)):
        raise SmfiError(
            "proposal must be a scipy.stats distribution of one number, such as "
            "stats.bernoulli(0.5), or a list with one for each latent value."
        )
    if any(np.isnan(each.support()).any() for each in proposal):
        raise SmfiError("A proposal has impossible parameters, such as a negative scale.")
    if any(hasattr(each, "pmf") and math.isinf(each.support()[0]) for each in proposal):
        raise SmfiError("A discrete proposal must have a least value.")
    return list(proposal)
