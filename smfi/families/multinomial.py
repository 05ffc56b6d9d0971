"""A response with several unordered levels: the baseline-category logit."""

import numpy as np

from smfi.families.base import Density, Family, Kernel, Observations
from smfi.families.links import Link
from smfi.numerics.arrays import Array
from smfi.numerics.points import log_sum_exp


class Multinomial(Family):
    """y is the position of a level. Each level but the first has a linear predictor."""

    name, default_link, is_discrete = "multinomial", "logit", True

    def __init__(self, link: Link, levels: tuple[object, ...] = ()) -> None:
        super().__init__(link)
        self.levels, self.width = levels, len(levels) - 1

    @property
    def domain(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def means(self, eta: Array) -> Array:
        """The probability of each level."""
        return log_sum_exp(np.concatenate([np.zeros_like(eta[:1]), eta]))[1]

    def density(self, data: Observations, eta: Array, phi: float, order: int) -> Density:
        total, shares = log_sum_exp(np.concatenate([np.zeros_like(eta[:1]), eta]))
        chosen = [data.y == k for k in range(1, self.width + 1)]
        value = sum(each * part for each, part in zip(chosen, eta, strict=True)) - total
        slopes = [data.counts * (a - b) for a, b in zip(chosen, shares[1:], strict=True)]
        curvatures = [
            [data.counts * shares[j + 1] * ((j == k) - shares[k + 1]) for k in range(j + 1)]
            for j in range(self.width * (order > 1))
        ]
        return Density(data.counts * value, slopes, curvatures)

    def _kernel(self, data: Observations, eta: Array, phi: float, order: int) -> Kernel:
        raise TypeError("A multinomial density has several linear predictors.")

    def constant(self, data: Observations, phi: float) -> tuple[Array, Array]:
        return np.zeros(len(data.y)), np.zeros(len(data.y))

    def allows(self, y: Array) -> Array:
        return y >= 0

    def draw(self, mean: Array, weights: Array, phi: float, rng: np.random.Generator) -> Array:
        """`mean` holds the probabilities."""
        return (rng.random(mean.shape[1:]) > np.cumsum(mean[:-1], axis=0)).sum(axis=0)
