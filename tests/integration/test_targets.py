"""Which errors make the controller add points, and which estimates make it stop."""

import numpy as np
import pandas as pd
import pytest

import smfi
from smfi.integration.targets import sampling_excess


@pytest.fixture(scope="module")
def likelihood():
    rng, g = np.random.default_rng(0), np.arange(240) // 6
    d = pd.DataFrame({"g": g, "z": rng.normal(size=240)})
    d["b"] = rng.normal(d.z + rng.normal(size=40)[g]) > 0
    d["y"] = rng.normal(d.b + 2 * rng.normal(size=40)[g]) > 0.5
    d = d.astype(float).assign(g=g, b=lambda d: d.b.mask(rng.random(240) < 0.2))
    return smfi.glm("y ~ b + z + (1|g)", d, "binomial").fit(check=False)._fit.estimate()


def position(likelihood, name):
    return np.abs(likelihood.space[name].working(likelihood.x)[1]).argmax()


@pytest.mark.parametrize(
    ("name", "value", "excess"),
    [("b ~ sd(Intercept|g)", 0.1, 0), ("b ~ sd(Intercept|g)", 2, 3), ("sd(Intercept|g)", 0.1, 15)],
)
def test_only_a_covariates_sd_beside_zero_has_no_bound_of_its_own(likelihood, name, value, excess):
    x, k = likelihood.x.copy(), position(likelihood, name)
    x[k] = value
    noise = np.diag(0.3**2 * (np.arange(len(x)) == k))  # in standard errors, which are all one
    found = sampling_excess([(0.0, noise)], 1.0, likelihood.space, x, np.eye(len(x)))[0]
    assert found == pytest.approx(excess)


@pytest.mark.parametrize(
    ("name", "is_step"), [("b ~ z", True), ("b ~ sd(Intercept|g)", False), ("z", False)]
)
def test_a_steep_imputation_counts_as_a_step_before_other_estimates_do(likelihood, name, is_step):
    x = likelihood.x.copy()
    x[position(likelihood, name)] = 15
    assert likelihood.chain.runaways(x).any() == is_step
