"""Families that smfi lacks, written as a maintainer would add them: one class each."""

import numpy as np
from scipy import special

from smfi.families import support
from smfi.families.base import MEAN, FamilyParameter, UnivariateFamily
from smfi.families.distributions import Gaussian
from smfi.families.kernel import Kernel
from smfi.numerics.scales import LOG


class RenamedGaussian(Gaussian):
    name = "bell_curve"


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

    def draw(self, eta, weights, phi, rng):
        mean = self.link.mean(eta[0])[0]
        return mean + np.exp(phi[0]) * rng.standard_t(np.exp(phi[1]), np.shape(mean))

    def initial_phi(self, data, mean):
        return [np.log(np.std(data.y - mean)), np.log(6)]
