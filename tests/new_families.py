"""Families that smfi lacks, written as a maintainer would add them: one class each."""

import numpy as np
from scipy import special

from smfi.families import support
from smfi.families.base import MEAN, FamilyParameter, Kernel, UnivariateFamily
from smfi.families.distributions import Gaussian
from smfi.numerics.scales import LOG


class RenamedGaussian(Gaussian):
    name = "normal"


class StudentT(UnivariateFamily):
    """It has two ancillary parameters, and declares no fact that it need not."""

    name, support, default_link = "test_t", support.REAL, "identity"
    parameters = (
        MEAN,
        FamilyParameter("scale", LOG, is_spread=True),
        FamilyParameter("nu", LOG),
    )

    def _kernel(self, data, eta, phi, order):
        mean, nu = self.link.mean(eta, order), np.exp(phi[1])
        r, width = data.y - mean[0], nu * np.exp(2 * phi[0])
        d = width + r**2
        # In the mean: the derivatives of -log(1 + r^2 / width) / 2, and theirs in log(width).
        own = [
            -np.log(d / width) / 2,
            r / d,
            (r**2 - width) / d**2,
            2 * r * (r**2 - 3 * width) / d**3,
        ]
        in_width = [r**2 / d / 2, -r * width / d**2, width * (width - 3 * r**2) / d**3][:order]
        factor = data.counts * (nu + 1)
        in_scale = [2 * factor * each for each in in_width]
        in_nu = [factor * a + data.counts * nu * b for a, b in zip(in_width, own, strict=False)]
        return Kernel([factor * each for each in own[: order + 1]], [in_scale, in_nu]).through(mean)

    def constant(self, data, phi):
        nu = np.exp(phi[1])
        value = -special.betaln(nu / 2, 0.5) - phi[1] / 2 - phi[0]
        in_nu = nu * (special.digamma((nu + 1) / 2) - special.digamma(nu / 2)) / 2 - 0.5
        return data.counts * value, [-data.counts, data.counts * in_nu]

    def draw(self, mean, weights, phi, rng):
        return mean + np.exp(phi[0]) * rng.standard_t(np.exp(phi[1]), np.shape(mean))

    def initial_phi(self, data, mean):
        return [np.log(np.std(data.y - mean)), np.log(6)]


class Beta(UnivariateFamily):
    """Its support is bounded, and its precision is a spread that stays in the mean's score."""

    name, support, default_link = "test_beta", support.UNIT_INTERVAL, "logit"
    links = ("logit", "probit", "cloglog")
    parameters = (MEAN, FamilyParameter("precision", LOG, is_spread=True))

    def _kernel(self, data, eta, phi, order):
        mean, p = self.link.mean(eta, order), np.exp(phi[0])
        a, b = p * mean[0], p * (1 - mean[0])
        log_y, log_rest = np.log(data.y), np.log1p(-data.y)
        (a0, a1, a2), (b0, b1, b2) = ([special.polygamma(k, v) for k in range(3)] for v in (a, b))
        own = [
            a * log_y + b * log_rest - special.gammaln(a) - special.gammaln(b),
            p * (log_y - log_rest - a0 + b0),
            -(p**2) * (a1 + b1),
            -(p**3) * (a2 - b2),
        ]
        in_phi = [
            a * (log_y - a0) + b * (log_rest - b0),
            own[1] - p * (a * a1 - b * b1),
            2 * own[2] - p**2 * (a * a2 + b * b2),
        ]
        return Kernel(
            [data.counts * each for each in own[: order + 1]],
            [[data.counts * each for each in in_phi[:order]]],
        ).through(mean)

    def constant(self, data, phi):
        p = np.exp(phi[0])
        value = special.gammaln(p) - np.log(data.y) - np.log1p(-data.y)
        return data.counts * value, [data.counts * p * special.digamma(p)]

    def draw(self, mean, weights, phi, rng):
        return rng.beta(mean * np.exp(phi[0]), (1 - mean) * np.exp(phi[0]))
