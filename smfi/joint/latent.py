"""A model given by the user's own complete-data log-density."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit

from smfi.data.table import Table
from smfi.errors import Note, SmfiError, listing
from smfi.formula.own import Own
from smfi.joint.base import Joint
from smfi.joint.bounded import FAR, Bounded
from smfi.joint.parameters import Parameter, Space
from smfi.joint.units import content_ranks
from smfi.joint.unobserved import Unobserved
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Density:
    own: Own
    whole: bool  # every latent value is a whole number, which the user may well index with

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
        whole = all(hasattr(each, "pmf") for each in proposals) and not (self.origins % 1).any()
        self.function = Density(function, whole)
        self._scale(np.eye(self.size))
        self._scale(np.diag(self._units()))

    def _scale(self, rows: Array) -> None:
        """Make `rows @ x` the working values."""
        found = []
        for row, (name, (_, low, high)) in zip(rows, self._given.items(), strict=True):
            free = math.isinf(low) and math.isinf(high)
            found.append(Bounded(name, row, "coef" if free else "other", low, high))
        self.parameters, self._rows = found, rows
        self.space = Space(tuple(found), self.size, np.empty(0, int), (), tuple(self._given))
        self.start = self.given_start = self.with_values(
            np.zeros(self.size), {p: self._given[p.name][0] for p in found}
        )

    def conditioned(self, x: Array, complete: Array, observed: Array) -> "Latent":
        """A copy that starts at x in better coordinates, if a row's information shows a need.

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

    def settled(self, x: Array, information: Array) -> "Latent":
        """A copy in which the parameters that have run to a bound lie on it."""
        other = copy.copy(self)
        other.parameters = [
            each.settled(x, self._given[each.name][0], information) for each in self.parameters
        ]
        other.space = replace(self.space, parameters=tuple(other.parameters))
        if ends := [f"{p.name} = {p.value(x)[0]:g}" for p in other.space if p.on_boundary(x)]:
            text = f"On the boundary: {listing(ends)}. Use profile intervals and lr_test there."
            other.notes = [Note(text, warns=False)]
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
        theta = {each.name: float(each.inside(float(each.row @ x))[0]) for each in self.parameters}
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
                    f"That row has a gap in {listing(empty)}, which must be allowed for. {remedy}"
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
    def text(self) -> str:
        return getattr(self.function.own.function, "__name__", "log-density")

    @property
    def names(self) -> list[str]:
        count = len(self.proposals)
        names = ["latent"] if count == 1 else [f"latent[{k}]" for k in range(count)]
        return [f"({name})" if name in self.data.names else name for name in names]

    def describe(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [
            ("Log-density", self.text),
            ("Latent values", f"{len(self.proposals)} in each row"),
        ]
        return "Latent variable model", [*facts, ("Rows used", f"{self.nobs:,.10g}")]

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        pairs = zip(self.space, self._rows @ x, strict=True)
        workings = [p.unreport(values[p]) if p in values else own for p, own in pairs]
        return np.linalg.solve(self._rows, workings)


class LatentUnits(Unobserved):
    joint: Latent

    def __init__(self, joint: Latent) -> None:
        self.joint, self.counts, self.rows = joint, joint.counts, joint.rows
        self.is_discrete = np.array([hasattr(each, "pmf") for each in joint.proposals])
        ends = np.array([each.support() for each in joint.proposals], float).T - joint.origins
        self.low, self.high = ends[:, :, None] + np.zeros(len(self.counts))
        self.trials = np.ones(self.low.shape)

    @property
    def open(self) -> Array:
        return np.ones(self.low.shape, bool)

    @cached_property
    def keys(self) -> Array:
        frame = self.joint.frame
        ranks = content_ranks([frame.iloc[:, k].astype(object) for k in range(frame.shape[1])])
        return np.argsort(np.argsort(ranks, kind="stable"))

    @property
    def point_cells(self) -> float:
        return self.joint.frame.shape[1] + 2.0 * self.joint.size + len(self.low)

    def stand_ins(self, which: Array) -> Array:
        medians = [each.median() for each in self.joint.proposals] - self.joint.origins
        return np.where(self.is_discrete, np.floor(medians), medians)[:, None] + np.zeros(
            len(which)
        )

    def spread(self, slot: int, which: Array) -> tuple[float, float]:
        low, high = self.low[slot, 0], self.high[slot, 0]
        line = Bounded("", np.ones(1), "", low, high)
        below, above = map(line.unreport, self.joint.proposals[slot].ppf([0.16, 0.84]))
        sign = -1 if math.isinf(low) and math.isfinite(high) else 1
        return sign * (below + above) / 2, (above - below) / 2

    def largest(self, slot: int) -> float | None:
        if self.high[slot, 0] < 1000:
            return None
        return float(self.joint.proposals[slot].ppf(0.999) - self.joint.origins[slot])

    def shapes(self, which: Array) -> tuple[Array, Array]:
        return np.full(len(which), not self.is_discrete.all()), np.zeros(len(which), bool)


class SoftUnits(LatentUnits):
    """A value with a lower bound is integrated on the log scale only near that bound.

    Elsewhere the scale is linear, which suits a value that the data measure with an additive error.
    """

    @cached_property
    def _knees(self) -> Array:
        """For each slot, the distance from the bound at which the scale turns; else NaN."""
        medians = np.array([each.median() for each in self.joint.proposals])
        soft = np.isfinite(self.low[:, 0]) & np.isinf(self.high[:, 0]) & ~self.is_discrete
        return np.where(soft, (medians - self.low[:, 0]) / 4, np.nan)

    @property
    def differs(self) -> bool:
        return bool(np.isfinite(self._knees).any())

    def spread(self, slot: int, which: Array) -> tuple[float, float]:
        return super().spread(slot, which) if np.isnan(self._knees[slot]) else (4.0, 4.0)

    def from_line(self, slots: Array, which: Array, t: Array) -> tuple[Array, Array | float]:
        y, stretch = super().from_line(slots, which, t)
        knee, inside = self._knees[slots], np.maximum(t, -300)
        soft = np.isfinite(knee)
        y = np.where(soft, self.low[slots, which] + knee * np.logaddexp(0, inside), y)
        return y, np.where(soft, np.log(knee) + log_expit(inside), stretch)
