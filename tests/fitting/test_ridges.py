"""Searches along a narrow, bent ridge."""

import numpy as np
import pytest

import smfi


def test_slopes_that_vary_far_more_than_intercepts():
    """With the slope first, the same model has no such ridge."""
    rng = np.random.default_rng(89)
    groups = rng.choice([10, 30])
    g = np.repeat(np.arange(groups), rng.integers(3, 9, groups))
    x, u = rng.normal(size=len(g)), rng.normal(size=(2, groups))[:, g]
    y = x + 0.15 * u[0] + 2 * u[1] * (x - x.mean()) + rng.normal(size=len(g))
    data = {"y": y, "x": x, "g": g, "one": np.ones(len(g))}
    fit, turned = (smfi.lm(f"y ~ x + ({z}|g)", data).fit() for z in ("x", "0 + x + one"))
    assert fit.converged
    assert fit.all_params["sd(x|g)"] == pytest.approx(turned.all_params["sd(x|g)"], rel=1e-5)
