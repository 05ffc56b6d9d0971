"""Counts whose zeros have a logistic model of their own: zero-inflated and hurdle models."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy import special

from smfi.families.base import Constant, FamilyParameter, Phi, Quantity, UnivariateFamily
from smfi.families.kernel import Kernel, compose, log_complement, mirrored
from smfi.families.links import LINKS
from smfi.families.observations import Observations
from smfi.families.wrapper import Wrapper
from smfi.numerics.arrays import Array

_LOG, _LOGIT = LINKS["log"], LINKS["logit"]
_REDRAWS = 20  # of a truncated count, after which the rest are found by inversion
_LOG_SERIES = (
    "The positive counts are so skewed that theta and the mean before truncation both run to zero, "
    "where the counts have a logarithmic distribution"
)


class _TwoParts(Wrapper):
    """The last ancillary predictor is a logit. A count of zero has no constant under the base."""

    adjective: str
    at_boundary: str

    def __init__(self, base: UnivariateFamily, option: str) -> None:
        super().__init__(base)
        zero = FamilyParameter("zero", formula="zero", at_boundary=self.at_boundary)
        self.parameters, self.zeros = (*base.parameters, zero), option

    def __str__(self) -> str:
        return f"{self.adjective} {self.base}"

    def _own(self, phi: Phi) -> Phi:
        return phi[:-1]

    @property
    def is_log_concave(self) -> bool:
        return False

    def _at_zero(self, eta: Array, phi: Phi, order: int) -> Kernel:
        """The log-probability of a zero under the base, for the base's phi."""
        one = np.ones(1)
        return self.base._kernel(Observations(0 * one, one, one), eta, phi, order)

    def _log_base_zero(self, eta: Array, phi: Phi) -> Array:
        return self._at_zero(eta, self._own(phi), 0).eta[0]

    @abstractmethod
    def _chance_of_zero(self, eta: Array, phi: Phi) -> Array: ...

    @abstractmethod
    def _mean(self, eta: Array, phi: Phi) -> Array: ...

    def _mean_nonzero(self, eta: Array, phi: Phi) -> Array:
        positive = log_complement(self._log_base_zero(eta, phi), 0)[0]
        return np.exp(self.link.log_mean(eta, 0)[0] - positive)

    @property
    def quantities(self) -> dict[str, Quantity]:
        """But for "zero", the names are those of statsmodels."""
        base = super().quantities
        return {
            "mean": Quantity(_LOG, self._mean),
            "mean-main": base.pop("mean"),
            "mean-nonzero": Quantity(_LOG, self._mean_nonzero),
            "zero": Quantity(_LOGIT, lambda eta, phi: special.expit(phi[-1] + 0 * eta)),
            "prob-main": Quantity(_LOGIT, lambda eta, phi: special.expit(0 * eta - phi[-1])),
            "prob-zero": Quantity(_LOGIT, self._chance_of_zero),
            **base,
        }

    def phi_beside_effects(self, phi: Phi) -> list[float]:
        return [*self.base.phi_beside_effects(phi[:-1]), phi[-1]]

    def fault(self, data: Observations) -> str:
        if not (data.y == 0).any():
            return f"has no zeros, so {self.zeros} has nothing to model. Leave it out"
        if data.y.max() <= 1:
            return (
                f"is never above 1, so its counts cannot be told from its {self.zeros}. Use "
                "family='binomial'"
            )
        return ""

    @staticmethod
    def _share_of_zeros(data: Observations) -> float:
        return float(np.average(data.y == 0, weights=data.counts))

    @staticmethod
    def _positive(data: Observations) -> Observations:
        """With no weight on the zeros."""
        return data.kept("positive", lambda: replace(data, counts=data.counts * (data.y > 0)))

    def _positive_kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        return self.base._kernel(self._positive(data), eta, self._own(phi), order)


class ZeroInflated(_TwoParts):
    """With the chance expit(phi) the count is zero. Otherwise it is the base's, and may be zero."""

    adjective = "zero-inflated"
    at_boundary = "In some or all rows, either no zero is an extra one or every zero is"

    def _kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        rows = data.kept("zeros", lambda: np.flatnonzero(data.y == 0))
        *own, logit = (data.on_rows(each, rows) for each in phi)
        base = self._at_zero(eta[..., rows], own, order)
        # log(exp(logit) + exp(base)) is logit - log(expit(logit - base)).
        outer = [-each for each in mirrored(_LOGIT.log_mean(logit - base.eta[0], order))]
        in_logit = (
            compose([1 - outer[1], *(-each for each in outer[2:])], base.eta) if order else []
        )
        outer[0] = np.logaddexp(logit, base.eta[0])
        mixed = base.inside(outer)
        zeros = Kernel(mixed.eta, [*mixed.phi, in_logit]) * data.on_rows(data.counts, rows)
        rest = self._positive_kernel(data, eta, phi, order)
        return Kernel(rest.eta, [*rest.phi, [np.zeros(())] * order]).plus_on(rows, zeros)

    def constant(self, data: Observations, phi: Phi) -> Constant:
        value, in_phi = self.base.kept_constant(data, self._own(phi))
        value = value - data.counts * np.logaddexp(0, phi[-1])
        return value, [*in_phi, -data.counts * special.expit(phi[-1])]

    def _chance_of_zero(self, eta: Array, phi: Phi) -> Array:
        chance = special.expit(phi[-1])
        return chance + (1 - chance) * np.exp(self._log_base_zero(eta, phi))

    def _mean(self, eta: Array, phi: Phi) -> Array:
        return special.expit(-phi[-1]) * self.link.mean(eta)[0]

    def draw(self, eta: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        counts = super().draw(eta, weights, phi, rng)
        return counts * (rng.random(counts.shape) >= special.expit(phi[-1]))

    def initial_phi(self, data: Observations, mean: Array) -> list[float]:
        structural = self._share_of_zeros(data) / 2
        own = self.base.initial_phi(self._positive(data), mean / (1 - structural))
        return [*own, float(special.logit(structural))]


class Hurdle(_TwoParts):
    """With the chance expit(phi) the count is zero. Otherwise it is a positive one of the base."""

    adjective = "hurdle"
    at_boundary = "Whether the count is zero is predicted perfectly in some rows"

    def __init__(self, base: UnivariateFamily, option: str) -> None:
        super().__init__(base, option)
        if base.has_dispersion and base.ancillary[0].scale.on_boundary(0.0):
            mean, dispersion, zero = self.parameters
            self.parameters = mean, replace(dispersion, at_limit=_LOG_SERIES), zero

    def _kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        zero = self._at_zero(eta, self._own(phi), order)
        truncation = zero.inside(log_complement(zero.eta[0], order)) * self._positive(data).counts
        found = self._positive_kernel(data, eta, phi, order) - truncation
        return Kernel(found.eta, [*found.phi, [np.broadcast_to(0.0, found.eta[0].shape)] * order])

    def constant(self, data: Observations, phi: Phi) -> Constant:
        value, in_phi = self.base.kept_constant(data, self._own(phi))
        is_zero = data.y == 0
        value = value + data.counts * (is_zero * phi[-1] - np.logaddexp(0, phi[-1]))
        return value, [*in_phi, data.counts * (is_zero - special.expit(phi[-1]))]

    def _chance_of_zero(self, eta: Array, phi: Phi) -> Array:
        return special.expit(phi[-1] + 0 * eta)

    def _mean(self, eta: Array, phi: Phi) -> Array:
        return special.expit(-phi[-1]) * self._mean_nonzero(eta, phi)

    def _inverted(self, eta: Array, phi: Phi, rng: np.random.Generator) -> Array:
        """Positive counts, from the base's probabilities of 1, 2, ... in turn."""
        left = rng.random(len(eta)) * -np.expm1(self._at_zero(eta, phi, 0).eta[0])
        counts, live, one = np.zeros(len(eta)), np.arange(len(eta)), np.ones(1)
        while len(live):
            counts[live] += 1
            data, own = Observations(counts[live], one, one), [each[live] for each in phi]
            chances = np.exp(self.base.density(data, [eta[live]], own, 0).value)
            left[live] -= chances
            live = live[(left[live] > 0) & (chances > 0)]
        return counts

    def draw(self, eta: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        flat, *own, logit = (each.ravel() for each in np.broadcast_arrays(eta[0], *phi))
        counts = np.zeros(len(flat))
        live = np.flatnonzero(rng.random(len(flat)) >= special.expit(logit))
        for _ in range(_REDRAWS):
            counts[live] = self.base.draw(flat[None, live], np.ones(1), [e[live] for e in own], rng)
            live = live[counts[live] == 0]
        counts[live] = self._inverted(flat[live], [each[live] for each in own], rng)
        return counts.reshape(eta[0].shape)

    def initial_phi(self, data: Observations, mean: Array) -> list[float]:
        share = self._share_of_zeros(data)
        own = self.base.initial_phi(self._positive(data), mean / (1 - share))
        return [*own, float(special.logit(share))]

    def edge(self, data: Observations) -> Array:
        return -1.0 * ((data.y == 1) & np.isinf(self.domain[0]))
