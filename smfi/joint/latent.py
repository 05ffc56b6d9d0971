"""A model given by the user's own complete-data log-density."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.formula.own import Own
from smfi.joint.base import Joint
from smfi.joint.parameters import Linear, Parameter, Space
from smfi.joint.units import content_ranks
from smfi.joint.unobserved import Unobserved
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Bounded(Linear):
    """`row @ x` is the log of the distance from a bound, or the logit between two."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def reach(self) -> float:  # type: ignore[override]
        return Linear.reach if self.kind == "coef" else 25 / self.unit

    def report(self, working: float) -> tuple[float, float]:
        if math.isfinite(span := self.high - self.low):
            return self.low + span * expit(working), span * expit(working) * expit(-working)
        if math.isfinite(self.low):
            return self.low + np.exp(working), np.exp(working)
        if math.isfinite(self.high):
            return self.high - np.exp(-working), np.exp(-working)
        return working, 1.0

    def unreport(self, value: float) -> float:
        if not self.low < value < self.high:
            return math.nan
        if math.isfinite(span := self.high - self.low):
            return float(logit((value - self.low) / span))
        if math.isfinite(self.low):
            return math.log(value - self.low)
        return -math.log(self.high - value) if math.isfinite(self.high) else value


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
        self.function, self.data, self.proposals = function, data, proposals
        self.rows = np.flatnonzero(counts > 0)
        self.counts, self.frame = counts[self.rows], data.to_frame().take(self.rows)
        self.size, self.notes = len(parameters), []
        self.nobs = self.n_given = float(self.counts.sum())
        self._given = parameters
        self.origins = np.array(
            [each.support()[0] if hasattr(each, "pmf") else 0.0 for each in proposals]
        )
        self._scale(np.ones(self.size))
        self._scale(self._units())

    def _scale(self, units: Array) -> None:
        found = []
        for row, (name, (_, low, high)) in zip(np.diag(units), self._given.items(), strict=True):
            free = math.isinf(low) and math.isinf(high)
            found.append(Bounded(name, row, "coef" if free else "dispersion", low, high))
        self.space = Space(tuple(found), self.size, np.empty(0, int), (), tuple(self._given))
        self.start = self.with_values(
            np.zeros(self.size), {p: self._given[p.name][0] for p in found}
        )

    def _units(self) -> Array:
        """For each parameter, a step that changes a row's log-density by about one."""
        levels = np.tile([0.2, 0.5, 0.8], len(self.rows))[:3000]
        latent = np.array([each.ppf(levels) for each in self.proposals]) - self.origins[:, None]
        frame = self.frame.take(np.arange(len(levels)) // 3)
        centre = self.log_density(frame, latent, self.start, strict=True)
        usable, units = np.isfinite(centre), np.ones(self.size)
        if not usable.any():
            raise SmfiError("The log-density is -inf at the starting values. Choose others.")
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
        theta = {each.name: each.value(x)[0] for each in self.space}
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
        if (bad := np.isnan(values) | (values == np.inf)).any() and strict:
            k = int(bad.argmax())
            raise SmfiError(
                f"The log-density is {'NaN' if np.isnan(values[k]) else 'infinite'} in row "
                f"{frame.index[k]}, with latent = {np.round(latent[k], 4).tolist()} and parameters "
                f"{theta}. Give the parameters bounds, and the latent values a proposal with their "
                "range."
            )
        return np.where(bad, np.nan, values)

    def has_data_of(self, other: Joint) -> bool:
        same = isinstance(other, Latent) and self.frame.equals(other.frame)
        return same and isinstance(other, Latent) and np.array_equal(self.counts, other.counts)

    @property
    def text(self) -> str:
        return getattr(self.function.function, "__name__", "log-density")

    @property
    def names(self) -> list[str]:
        count = len(self.proposals)
        return ["latent"] if count == 1 else [f"latent[{k}]" for k in range(count)]

    def describe(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [
            ("Log-density", self.text),
            ("Latent values", f"{len(self.proposals)} in each row"),
        ]
        return "Latent variable model", [*facts, ("Rows used", f"{self.nobs:,.10g}")]

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        return np.array(
            [
                p.unreport(values[p]) / p.unit if p in values else own
                for p, own in zip(self.space, x, strict=True)
            ]
        )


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
