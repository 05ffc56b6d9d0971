"""Ordered levels: the cumulative link model (McCullagh, 1980).

P(Y <= k) is the inverse link of threshold k less eta, so a positive coefficient raises the level.
"""

import itertools
from functools import partial
from typing import ClassVar

import numpy as np

from smfi.families import support
from smfi.families.base import (
    MEAN,
    AbsorbedIntercept,
    Constant,
    Family,
    FamilyParameter,
    Phi,
    Quantity,
    UnivariateFamily,
)
from smfi.families.kernel import Kernel, log_between, log_complement, mirrored
from smfi.families.links import LATENT_VARIANCES, LINKS, Link
from smfi.families.multinomial import draw_levels
from smfi.families.observations import Observations
from smfi.numerics.arrays import Array

_FAR = 200.0  # on the latent scale, it stands for infinity
_SPREAD = 1.1  # thresholds move apart by about this once random effects share the latent variance


class Ordinal(UnivariateFamily):
    name, support, default_link = "ordinal", support.ORDERED_LEVELS, "logit"
    links = ("logit", "probit", "cloglog")
    ratios: ClassVar = {"logit": "odds ratios"}

    def __init__(self, link: Link, levels: tuple[object, ...] = ()) -> None:
        super().__init__(link)
        self.levels = levels
        thresholds = [
            FamilyParameter(f"threshold[{low}|{high}]", formula="thresholds", kind="threshold")
            for low, high in itertools.pairwise(levels)
        ]
        self.parameters = (MEAN, *thresholds[1:])
        self.absorbed_intercept = AbsorbedIntercept(thresholds[0], -1) if thresholds else None

    def learnt(self, data: Observations, levels: tuple[object, ...]) -> Family:
        return type(self)(self.link, levels)

    @property
    def is_log_concave(self) -> bool:
        return True

    @property
    def latent_variance(self) -> float | None:
        return LATENT_VARIANCES[self.link.name]

    @staticmethod
    def _codes(data: Observations) -> Array:
        return data.kept("codes", lambda: data.y.astype(np.intp))

    def _ends(self, data: Observations, phi: Phi) -> tuple[Array, Array]:
        """The thresholds under and over each row's level."""
        cuts, codes = np.array(np.broadcast_arrays(-np.inf, 0.0, *phi, np.inf)), self._codes(data)
        if cuts.ndim == 1:
            return cuts[codes], cuts[codes + 1]
        rows = np.arange(len(codes))
        return cuts[codes, rows], cuts[codes + 1, rows]

    def _between(self, low: Array, high: Array, eta: Array, order: int) -> Kernel:
        """The log-probability of a level, whose two ends stand in the place of phi."""
        zeros = [np.zeros(())] * order

        def log_tail(end: int, side: int) -> Kernel:
            z = np.clip((low, high)[end] - eta, -_FAR, _FAR)
            own = (self.link.log_complement if side > 0 else self.link.log_mean)(z, order)
            in_end = mirrored(own[1:])
            return Kernel(mirrored(own), [zeros, in_end] if end else [in_end, zeros])

        if self.link.name != "logit":
            found = log_between(log_tail)
        else:  # F(b) - F(a) is F(b) (1 - F(a)) (1 - exp(a - b)), which is quicker
            above, below = self.link.log_mean(eta - low, order), log_tail(1, -1)
            gap = log_complement(low - high, 1)
            terms = [a + b for a, b in zip(above, below.eta, strict=True)]
            in_low, in_high = [-each for each in above[1:]], list(below.phi[1])
            terms[0] += gap[0]
            if order:
                in_low[0], in_high[0] = in_low[0] + gap[1], in_high[0] - gap[1]
            found = Kernel(terms, [in_low, in_high])
        if (crossed := ~(low < high)).any():
            found.eta[0] = np.where(crossed, -np.inf, found.eta[0])
        return found

    def _sides(self, data: Observations) -> list[tuple[Array, Array]]:
        """For each phi, the counts of the rows whose level it is under, and over."""

        def work() -> list[tuple[Array, Array]]:
            at = [data.counts * (self._codes(data) == k) for k in range(1, len(self.levels))]
            return [(upper, lower) for lower, upper in itertools.pairwise(at)]

        return data.kept("sides", work)

    def _kernel(self, data: Observations, eta: Array, phi: Phi, order: int) -> Kernel:
        found = self._between(*self._ends(data, phi), eta, order)
        if (data.counts == 0).any():  # such a row's level is a stand-in, and may be impossible
            found.eta[0] = np.where(data.counts > 0, found.eta[0], 0)
        in_phi = [
            [under * low + over * high for low, high in zip(*found.phi, strict=True)]
            for under, over in self._sides(data)
        ]
        return Kernel([data.counts * each for each in found.eta], in_phi)

    def constant(self, data: Observations, phi: Phi) -> Constant:
        zeros = np.zeros(len(data.y))
        return zeros, [zeros] * len(phi)

    def _phi_information(self, data: Observations, eta: Array, phi: Phi) -> list[list[Array]]:
        """A probability is a difference, so it has no mixed derivative in its two ends.

        The other second derivatives follow, since the ends and eta can all move together.
        """
        (in_low, low_eta), (in_high, high_eta) = self._between(*self._ends(data, phi), eta, 2).phi
        mixed, rows = in_low * in_high, []
        for j, (under, over) in enumerate(self._sides(data)):
            own = under * (low_eta - mixed) + over * (high_eta - mixed)
            rows.append([*[np.zeros(len(data.y))] * j, over * mixed, own][1:])
        return rows

    def _chance(self, level: int, eta: Array, phi: Phi) -> Array:
        low, high = [-np.inf, 0.0, *phi, np.inf][level : level + 2]
        return np.exp(self._between(np.asarray(low), np.asarray(high), eta, 0).eta[0])

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The mean of the latent variable, and the probability of each level under its label."""
        chances = {
            f"{level}": Quantity(LINKS["logit"], partial(self._chance, k))
            for k, level in enumerate(self.levels)
        }
        return {"latent": Quantity(LINKS["identity"], is_relative=True), **chances}

    def means(self, eta: Array, phi: Phi) -> Array:
        return np.array([self._chance(k, eta[0], phi) for k in range(len(self.levels))])

    def draw(self, eta: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        return draw_levels(self.means(eta, phi), rng)

    def _marginal_thresholds(self, data: Observations) -> Array:
        totals = np.cumsum(np.bincount(self._codes(data), data.counts, len(self.levels)) + 0.01)
        return self.link.predictor(totals[:-1] / totals[-1])

    def initial_eta(self, data: Observations) -> tuple[float, Array]:
        typical = -float(self._marginal_thresholds(data)[0])
        return typical, np.full(len(data.y), typical)

    def initial_phi(self, data: Observations, mean: Array) -> list[float]:
        first, *rest = self._marginal_thresholds(data)
        return [each - first for each in rest]

    def phi_beside_effects(self, phi: Phi) -> list[float]:
        return [_SPREAD * each for each in phi]

    def edge(self, data: Observations) -> Array:
        return 1.0 * (data.y == len(self.levels) - 1) - (data.y == 0)
