"""A mixed model's information by Louis' formula, against differences of the gradient."""

import numpy as np
import pandas as pd
import pytest
from simulated import PAIRS, clustered

import smfi
from smfi.integration.options import Options
from smfi.integration.random import adaptive
from smfi.integration.random.blocks import Layout
from smfi.integration.random.importance import Importance, SamplingPlan
from smfi.integration.random.integral import MixedIntegral
from smfi.integration.random.louis import coefficient_information
from smfi.integration.random.merging import merged
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.quadrature import Quadrature
from smfi.integration.random.rows import MixedRows


def modes_of(model):
    return ModeFinder(merged(Layout(MixedRows.of(model._chain.main))))


@np.errstate(invalid="ignore")  # as in a fit, where the search for a mode may overshoot
def assert_agrees(model, rule, x, tolerance):
    p = rule.layout.rows.n_coef
    expected = MixedIntegral(model._chain, rule, Options()).differences(x, range(p))[:p]
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    found = coefficient_information(rule, x)
    np.testing.assert_allclose(found / scale, expected / scale, atol=tolerance)


def anywhere(model):
    return np.random.default_rng(0).uniform(0.2, 0.8, model._chain.size)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_every_family(family, link):
    model = smfi.glm("y ~ x + (1|g)", clustered(family, link), family, link)
    x = model.fit(method="laplace", reml=False)._fit.estimate().x
    assert_agrees(model, Quadrature(modes_of(model), 42), x, 1e-4)


@pytest.mark.parametrize("cells", [2**8, 2**22], ids=["in parts", "whole"])
@pytest.mark.parametrize("terms", ["(x|g)", "(1|top/g)", "(x|top) + (1|g)"])
def test_slopes_and_two_levels(terms, cells, monkeypatch):
    monkeypatch.setattr(adaptive, "_CELLS", cells)
    data = clustered("binomial", "logit", groups=45, slopes=0.5).sample(frac=0.7, random_state=0)
    model = smfi.glm(f"y ~ x + {terms}", data, "binomial")
    assert_agrees(model, Quadrature(modes_of(model), 12), anywhere(model), 1e-4)


def test_blocks_that_count_several_times():
    y = np.random.default_rng(0).integers(2, size=900)
    data = pd.DataFrame({"y": y, "x": np.arange(900) % 3, "g": np.arange(900) // 3})
    model = smfi.glm("y ~ x + (1|g)", data, "binomial")
    rule = Quadrature(modes_of(model), 16)
    assert rule.layout.counts.max() > 1
    assert_agrees(model, rule, anywhere(model), 1e-4)


@pytest.mark.parametrize("proposal", ["normal", "t"])
@pytest.mark.parametrize("nodes", [1, 7])
def test_draws(salamander, nodes, proposal):
    rule = Importance(modes_of(salamander), SamplingPlan(2048, nodes, proposal, 0))
    assert_agrees(salamander, rule, anywhere(salamander), 5e-3)


@pytest.mark.parametrize("terms", ["(1|g)", "(1|g) + (1|h)"])
def test_only_the_variances_take_a_pass_each(terms, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 30))).add_prefix("x")
    formula, g = f"y ~ {' + '.join(data)} + {terms}", np.arange(600) // 10
    y = rng.logistic(size=600) < rng.normal(size=60)[g] + rng.normal(size=8)[np.arange(600) % 8]
    model = smfi.glm(formula, data.assign(y=1 * y, g=g, h=np.arange(600) % 8), "binomial")
    mle = model.fit()._fit.estimate().mle
    passes, original = [], adaptive.Adaptive._integrate_pieces
    monkeypatch.setattr(
        adaptive.Adaptive, "_integrate_pieces", lambda *a: passes.append(a) or original(*a)
    )
    found = mle.objective.information(mle.optimum.x)
    assert len(passes) <= 2 + terms.count("|")
    expected = mle.objective.differences(mle.optimum.x, range(len(found)))
    errors = (np.sqrt(np.diag(np.linalg.inv(each))) for each in (found, expected))
    np.testing.assert_allclose(*errors, rtol=2e-3)
