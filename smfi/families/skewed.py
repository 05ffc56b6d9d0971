"""A variable that is normal after a transformation with a power for each tail.

It serves the "flexible" covariate models. With a the arcsinh of the standardised variable, the
transformation is half of (exp(p a) - 1) / p + (1 - exp(-q a)) / q. That is the identity for
p = q = 1, and it maps the line onto itself for all p and q from zero up, as the sinh-arcsinh
transformation of Jones and Pewsey (2009) does. At p = 0 the right tail is a log-normal's.
"""

from typing import Any

import numpy as np
from scipy import special

from smfi.families import support
from smfi.families.base import MEAN, Constant, Family, FamilyParameter, Phi, Quantity
from smfi.families.distributions import HALF_THE_VARIANCE, mean_square
from smfi.families.kernel import Kernel
from smfi.families.links import Link
from smfi.families.observations import Observations
from smfi.families.survival import StandardNormal, Transformed
from smfi.numerics import scales
from smfi.numerics.arrays import Array

_FAR = 60.0  # in p a, past which a point has no weight anyway
_HALVINGS = 60


def _tail(side: str) -> FamilyParameter:
    """1 / p or 1 / q, with p = phi^2: one for a normal tail, and more for a heavier one."""
    meaning = f"The {side} tail is as heavy as a log-normal one"
    return FamilyParameter(f"{side}_tail", scales.INVERSE_SQUARE, at_boundary=meaning)


def _rise(t: Array) -> tuple[Array, Array]:
    """(exp(t) - 1) / t and its derivative."""
    value, is_small = special.exprel(t), np.abs(t) < 1e-4
    return value, np.where(is_small, 0.5 + t / 3, (np.exp(t) - value) / np.where(is_small, 1, t))


class Skewed(Transformed):
    """eta and sigma are of the transformed variable, which has the variable's own units."""

    name, support, default_link, links = "skewed", support.REAL, "identity", ("identity",)
    standard, has_heavy_tails = StandardNormal(), True
    parameters = (
        MEAN,
        FamilyParameter("sigma", scales.LOG, is_spread=True, formula="dispersion"),
        _tail("right"),
        _tail("left"),
    )

    def __init__(self, link: Link, centre: float = 0.0, scale: float | None = None) -> None:
        super().__init__(link)
        self.centre, self.scale, self._is_learnt = centre, scale or 1.0, scale is not None

    @property
    def state(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self.scale} if self._is_learnt else {}

    def learnt(self, data: Observations, levels: tuple[object, ...]) -> Family:
        if self._is_learnt:
            return self
        low, median, high = data.quartiles
        return type(self)(self.link, median, (high - low or float(np.std(data.y))) / 2)

    def _arcsinh(self, data: Observations) -> Array:
        return data.kept(self, lambda: np.arcsinh((data.y - self.centre) / self.scale))

    @staticmethod
    def _exponents(a: Array, phi: Phi) -> tuple[Array, Array]:
        return np.minimum(phi[1] ** 2 * a, _FAR), np.minimum(-(phi[2] ** 2) * a, _FAR)

    def _transformed(self, a: Array, phi: Phi) -> tuple[Array, list[Array]]:
        """With its derivatives in the tails' phi."""
        (right, in_right), (left, in_left) = map(_rise, self._exponents(a, phi))
        squares = self.scale * a**2
        value = self.centre + self.scale * a * (right + left) / 2
        return value, [squares * phi[1] * in_right, -squares * phi[2] * in_left]

    def _z(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        (value, in_tails), rate = self._transformed(self._arcsinh(data), phi), np.exp(-phi[0])
        terms, zero = [(value - eta) * rate, -rate], np.zeros(())
        in_phi = [[-terms[0], rate], *([each * rate, zero] for each in in_tails)]
        return Kernel([*terms, zero, zero][: order + 1], [[*e, zero][:order] for e in in_phi])

    def constant(self, data: Observations, phi: Phi) -> Constant:
        a = self._arcsinh(data)
        right, left = self._exponents(a, phi)
        share = special.expit(right - left)
        value = np.logaddexp(right, left) - np.logaddexp(a, -a) - phi[0]
        in_phi = [-1.0, 2 * phi[1] * a * share, -2 * phi[2] * a * (1 - share)]
        return data.counts * value, [data.counts * each for each in in_phi]

    def _inverse(self, transformed: Array, phi: Phi) -> Array:
        a, step = np.zeros(np.shape(transformed)), _FAR / 2
        for _ in range(_HALVINGS):
            a, step = a + step * np.sign(transformed - self._transformed(a, phi)[0]), step / 2
        return self.centre + self.scale * np.sinh(a)

    def quantile(self, log_survival: Array, eta: Array, weights: Array, phi: Phi) -> Array:
        return self._inverse(eta + np.exp(phi[0]) * self.standard.quantile(log_survival), phi)

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {"median": Quantity(self.link, self.median)}

    def initial_phi(self, data: Observations, mean: Array) -> list[float]:
        return [0.5 * np.log(mean_square(data, data.y - mean)), 1.0, 1.0]

    def phi_beside_effects(self, phi: Phi) -> list[float]:
        return [phi[0] - HALF_THE_VARIANCE, *(max(abs(each), 0.2) for each in phi[1:])]

    def residual_sd(self, phi: Phi) -> Any:
        return np.exp(phi[0])
