"""What must not change a fit: the order of rows, units, and how repeats are written."""

import numpy as np
import pytest
from simulated import clustered

import smfi

MODELS = [
    ("gaussian", "identity", "y ~ x"),
    ("gaussian", "identity", "y ~ x + (x|g) + (1|h)"),
    ("poisson", "log", "y ~ x + (x|g)"),
    ("negative_binomial", "log", "y ~ x + (1|g)"),
    ("gamma", "log", "y ~ x + (1|g)"),
    ("binomial", "logit", "y ~ x + (1|g) + (1|h)"),
]
pytestmark = pytest.mark.parametrize(("family", "link", "formula"), MODELS)


def sample(family, link):
    return clustered(family, link, 1, groups=20, size=10, sd=0.9, slopes=0.7)


def assert_same(first, second, names=slice(None)):
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    assert first.bic == pytest.approx(second.bic, abs=1e-5)
    np.testing.assert_allclose(first.all_params[names], second.all_params[names], atol=1e-4)
    np.testing.assert_allclose(first.all_bse[names], second.all_bse[names], rtol=1e-3)


def test_shuffled_rows(family, link, formula):
    data = sample(family, link)
    shuffled = data.sample(frac=1, random_state=0)
    fit, other = (smfi.glm(formula, each, family).fit() for each in (data, shuffled))
    assert_same(fit, other)
    np.testing.assert_allclose(fit.fittedvalues, other.fittedvalues.sort_index(), rtol=1e-5)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e6), (0, 1e-6), (2021.5, 2.5), (1e6, 1)])
def test_units_and_origin(family, link, formula, shift, scale):
    data = sample(family, link)
    moved = data.assign(x=shift + scale * data.x)
    fit, other = (smfi.glm(formula, each, family).fit() for each in (data, moved))
    assert other.converged
    assert_same(fit, other, [n for n in fit.all_params.index if "(" not in n][2:])
    assert other.params["x"] * scale == pytest.approx(fit.params["x"], rel=1e-4)
    assert other.pvalues["x"] == pytest.approx(fit.pvalues["x"], rel=5e-3)


def test_frequency_weights_repeat_rows(family, link, formula):
    data = sample(family, link)
    data["n"] = np.random.default_rng(2).integers(0, 4, len(data))
    weighted = smfi.glm(formula, data, family, freq_weights="n").fit()
    repeated = smfi.glm(formula, data.loc[data.index.repeat(data.n)], family).fit()
    assert_same(weighted, repeated)
    assert weighted.nobs == repeated.nobs
    np.testing.assert_allclose(weighted.pvalues, repeated.pvalues, rtol=1e-3)
