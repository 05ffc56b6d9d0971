"""Proportional hazards with a smooth baseline: the hazard is exp(eta) times that baseline's."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from smfi.families.base import (
    MEAN,
    AbsorbedIntercept,
    Constant,
    Family,
    FamilyParameter,
    Phi,
    Quantity,
)
from smfi.families.baseline import Baseline, Times, place_knots
from smfi.families.kernel import Kernel
from smfi.families.links import Link, safe_exp
from smfi.families.observations import Observations
from smfi.families.survival import ExtremeValue, Transformed
from smfi.numerics.arrays import Array


class ProportionalHazards(Transformed):
    """z is the log cumulative hazard. phi is the baseline's log at each knot but the first."""

    name, standard, is_survival_only, direction = "proportional_hazards", ExtremeValue(), True, -1
    ratios: ClassVar = {"log": "hazard ratios"}
    is_smooth = False  # it has few knots, since quadrature over time must resolve each of them

    def __init__(self, link: Link, knots: Sequence[float] = (), origin: float = 0.0) -> None:
        super().__init__(link)
        self.knots, self.origin = list(knots), origin
        if self.knots:
            own = [FamilyParameter(f"baseline[{k}]", kind="baseline") for k in range(len(knots))]
            self.parameters, self.absorbed_intercept = (
                (MEAN, *own[1:]),
                AbsorbedIntercept(own[0], 1),
            )
            self.baseline = Baseline(knots, origin)

    @property
    def state(self) -> dict[str, Any]:
        return {"knots": self.knots, "origin": self.origin} if self.knots else {}

    def learnt(self, data: Observations, levels: tuple[object, ...]) -> Family:
        if self.knots:
            return self
        origin = max(float(np.min(data.entry)), 0.0)
        return type(self)(self.link, place_knots(data, self.is_smooth), origin)

    def integrated(self) -> Family:
        smooth = copy.copy(self)
        smooth.is_smooth = True
        return smooth

    def _times(self, data: Observations) -> tuple[Times, Array]:
        """The distinct ones, and each row's."""

        def work() -> tuple[Times, Array]:
            distinct, codes = np.unique(data.y, return_inverse=True)
            return self.baseline.times(np.log(distinct)), codes

        return data.kept(self.baseline, work)

    def _z(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        times, codes = self._times(data)
        logs, gradient = self.baseline.log_cumulative(times, np.r_[0, phi])
        one, zero = np.ones(()), np.zeros(())
        in_phi = [[each[codes], zero, zero][:order] if order else [] for each in gradient.T[1:]]
        return Kernel([eta + logs[codes], one, zero, zero][: order + 1], in_phi)

    def constant(self, data: Observations, phi: Phi) -> Constant:
        (times, codes), values = self._times(data), np.r_[0, phi]
        logs, gradient = self.baseline.log_cumulative(times, values)
        in_phi = [data.counts * each[codes] for each in (times.basis - gradient).T[1:]]
        return data.counts * (times.basis @ values - logs)[codes], in_phi

    def hazard_information(self, data: Observations, eta: Array, phi: Phi) -> Array | None:
        if np.ndim(eta) > 1:
            return None
        times, codes = self._times(data)
        return self.baseline.hessians(times, np.r_[0, phi])[1:, 1:, codes] * safe_exp(eta)

    def quantile(self, log_survival: Array, eta: Array, weights: Array, phi: Phi) -> Array:
        return self.baseline.time_at(-log_survival * np.exp(-eta), np.r_[0, phi])

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {
            "hazard-ratio": Quantity(self.link, is_relative=True),
            "median": Quantity(self.link, self.median),
        }

    def initial_eta(self, data: Observations) -> tuple[float, Array]:
        """That of a constant hazard."""
        has_event = np.less_equal(data.side, 0) | np.isfinite(data.end)
        exposure = data.counts @ (data.y - np.maximum(data.entry, 0))
        typical = float(np.log(np.sum(data.counts * has_event) / exposure))
        return typical, np.full(len(data.y), typical)
