"""A model with no maximum is told the cause, and never to raise maxiter."""

import numpy as np
import pandas as pd
import pytest

import smfi


def panel(groups=20, size=6, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"g": g, "t": np.tile(np.arange(size), groups)})
    data["h"], (data["x"], data["e"]) = rng.integers(0, 7, len(g)), rng.normal(size=(2, len(g)))
    data["u"], data["v"] = rng.normal(size=(2, groups))[:, g]
    data["w"] = rng.normal(size=7)[data.h]
    return data.assign(gaps=data.x.mask(rng.random(len(g)) < 0.2))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("t + (1|g)", "gaussian", {}),
        ("t + (1|g)", "gaussian", {"reml": False}),
        ("t + (1|g)", "gaussian", {"method": "quadrature"}),
        ("t + (1|h) + (1|g)", "gaussian", {}),
        ("gaps + (1|g)", "gaussian", {}),
        ("t + (1|g)", "gamma", {}),
    ],
)
def test_a_response_that_is_constant_within_groups(formula, family, options):
    model = smfi.glm(f"area ~ {formula}", panel().assign(area=lambda d: np.exp(d.u)), family)
    with pytest.raises(smfi.SmfiError, match="area is constant within each level of g"):
        model.fit(**options)


@pytest.mark.parametrize(
    ("terms", "y"), [("(1|g)", "u + t"), ("(t|g)", "u + v * t"), ("(1|g) + (1|h)", "u + w")]
)
def test_a_response_that_the_random_terms_fit_exactly(terms, y):
    with pytest.raises(smfi.SmfiError, match="fits y exactly, given the random effects of g"):
        smfi.lm(f"y ~ t + {terms}", panel().eval(f"y = {y}")).fit()


def test_a_covariate_that_its_own_regression_fits_exactly():
    data = panel().eval("y = u + e").eval("age = v + t + 0 * gaps")
    with pytest.raises(smfi.SmfiError, match="fits age exactly"):
        smfi.lm("y ~ age + t + (1|g)", data, covariate_models="main_effects").fit()


def test_a_tiny_residual_variance_is_an_ordinary_fit():
    data = panel().eval("y = u + 1e-7 * e")
    within = np.sqrt(data.groupby("g").y.var().mean())  # REML's, in a balanced design
    assert smfi.lm("y ~ (1|g)", data).fit().all_params["sigma"] == pytest.approx(within, rel=1e-4)


def test_a_residual_variance_that_is_best_at_zero():
    data = panel(40, 2, 1).eval("y = u + v * x")
    with pytest.warns(smfi.SmfiWarning, match="residual variance of y runs to zero"):
        fit = smfi.lm("y ~ x + (x|g)", data).fit()
    effects = data[["u", "v"]][::2]  # which two exact rows reveal
    np.testing.assert_allclose(fit.params, effects.mean(), atol=1e-4)
    np.testing.assert_allclose(fit.bse, effects.sem(), rtol=1e-3)


def test_a_bounded_link_at_its_edge():
    data, rng = panel(), np.random.default_rng(1)
    data = data.assign(y=rng.poisson(np.exp(data.u)), z=rng.poisson(data.t**2))
    with pytest.raises(smfi.SmfiError, match=r"edge of what a poisson .* Try link='log'"):
        smfi.glm("y ~ t + (1|g)", data, "poisson", link="identity").fit()
    with pytest.warns(smfi.SmfiWarning, match=r"not converge\. That is because .* link='log'\.$"):
        smfi.glm("z ~ t", data, "poisson", link="identity").fit()


def test_a_variance_that_runs_to_infinity():
    with pytest.warns(smfi.SmfiWarning) as caught:
        smfi.glm("y ~ t + (t|g)", panel().eval("y = u > 0"), "binomial").fit()
    said = " ".join(str(each.message) for each in caught)
    assert "never varies within a level of g" in said
    assert "maxiter" not in said
