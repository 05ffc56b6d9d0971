"""A response with several unordered levels: the baseline-category logit."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from smfi.families import support
from smfi.families.base import Density, Family, FamilyParameter, Phi
from smfi.families.links import Link
from smfi.families.observations import Observations
from smfi.numerics.arrays import Array
from smfi.numerics.points import log_sum_exp


def draw_levels(chances: Array, rng: np.random.Generator) -> Array:
    """From the probability of each level, (levels, ...)."""
    return (rng.random(chances.shape[1:]) > np.cumsum(chances[:-1], axis=0)).sum(axis=0)


class Multinomial(Family):
    """Each level but the first has a parameter: its log odds against the first."""

    name, support, default_link, links = "multinomial", support.LEVELS, "logit", ("logit",)
    is_glm = True
    ratios: ClassVar = {"logit": "odds ratios against the reference level"}

    def __init__(self, link: Link, levels: tuple[object, ...] = ()) -> None:
        super().__init__(link)
        self.parameters = tuple(FamilyParameter("log odds", level=f"{e}") for e in levels[1:])
        self.width = len(self.parameters)

    def learnt(self, data: Observations, levels: tuple[object, ...]) -> Family:
        return type(self)(self.link, levels)

    def means(self, eta: Array, phi: Phi) -> Array:
        """The probability of each level."""
        return log_sum_exp(np.concatenate([np.zeros_like(eta[:1]), eta]))[1]

    def density(self, data: Observations, eta: Sequence[Array], phi: Phi, order: int) -> Density:
        total, chances = log_sum_exp(np.stack(np.broadcast_arrays(0.0, *eta)))
        chosen = [data.y == k for k in range(1, self.width + 1)]
        value = sum(each * part for each, part in zip(chosen, eta, strict=True)) - total
        gradient = [data.counts * (a - b) for a, b in zip(chosen, chances[1:], strict=True)]
        information = [
            [data.counts * chances[j + 1] * ((j == k) - chances[k + 1]) for k in range(j + 1)]
            for j in range(self.width * (order > 1))
        ]
        return Density(data.counts * value, gradient, information)

    def draw(self, eta: Array, weights: Array, phi: Phi, rng: np.random.Generator) -> Array:
        return draw_levels(self.means(eta, phi), rng)
