"""What a pass over a mixed model's draws reuses or leaves out changes none of its numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smfi
from smfi.integration.random import adaptive, importance, integrand, moments
from smfi.integration.random.blocks import Layout
from smfi.integration.random.importance import Importance, SamplingPlan
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.rows import MixedRows
from smfi.numerics.newton import maximize

CROSSED = "y ~ x + (1|a) + (1|b)"


def crossed(rows=300, groups=40, family="binomial"):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(groups, size=rows), rng.integers(3, size=rows), rng.normal(size=rows)
    eta = x / 2 + rng.normal(size=groups)[a] + rng.normal(size=3)[b] / 2
    y = 1 * (rng.logistic(size=rows) < eta) if family == "binomial" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def sampler(formula=CROSSED, family="binomial", draws=96, nodes=5, **sizes):
    chain = smfi.glm(formula, crossed(family=family, **sizes), family)._chain
    modes = ModeFinder(Layout(MixedRows.of(chain.main)))
    x = np.random.default_rng(1).uniform(0.3, 0.9, chain.size)
    return Importance(modes, SamplingPlan(draws, nodes, "normal", 0)), x


@pytest.mark.parametrize("draws", [32, 256])  # stored along the groups, and along the draws
@pytest.mark.parametrize("formula", [CROSSED, "y ~ x + (x|a) + (1|b)"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_factored_integrand_is_the_direct_one_at_draws(family, formula, draws, monkeypatch):
    found = []
    for largest in (300, 0):
        monkeypatch.setattr(integrand, "_LARGEST", largest)
        rule, x = sampler(formula, family, draws, rows=400, groups=120)
        found.append(np.r_[*rule.evaluate(x), rule.noise(x).gradient.ravel()])
    assert_allclose(*found, rtol=1e-8, atol=1e-11)


@np.errstate(over="ignore")  # as in a fit
def test_groups_too_large_for_one_product(monkeypatch):
    found = []
    for largest in (300, 0):
        monkeypatch.setattr(integrand, "_LARGEST", largest)
        rule, x = sampler(draws=32, rows=6000, groups=4)
        found.append(np.r_[rule.evaluate(x)])
    assert np.isfinite(found).all()
    assert_allclose(*found, rtol=1e-9)


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
@pytest.mark.parametrize("nodes", [1, 5])
@pytest.mark.parametrize(("cells", "kept"), [(2**7, 1e9), (2**13, 1e9), (2**22, 0), (2**13, 0)])
def test_the_errors_do_not_depend_on_the_batches(family, nodes, cells, kept, monkeypatch):
    """Against each replicate's own integral and score, computed from its draws alone."""
    monkeypatch.setattr(adaptive, "_CELLS", cells)
    monkeypatch.setattr(importance, "_KEPT_PASS", kept)
    rule, x = sampler(family=family, nodes=nodes)
    (piece,), values, scores = rule._pieces(), [], []
    mode = rule.modes.find(piece, x)
    for k in range(16):
        (own,) = moments.summed(rule._weighed(mode, [rule._draw(piece, slice(k, k + 1))]))
        values.append(own.log_total[0])
        scores.append(rule.layout.gradient(piece, rule._total_derivatives(mode, own)))
    ratios = np.exp(values - np.max(values))
    ratios /= ratios.mean()
    deviations = ratios[:, None] * (scores - np.average(scores, axis=0, weights=ratios))
    noise = rule.noise(x)
    assert_allclose(noise.value, ratios.var(ddof=1) / 16, rtol=1e-8)
    assert_allclose(noise.gradient, np.cov(deviations.T) / 16, rtol=1e-6, atol=1e-14)


def test_the_errors_of_a_small_model_take_no_further_pass(monkeypatch):
    rule, x = sampler()
    rule.evaluate(x)
    monkeypatch.setattr(moments, "integrand", None)
    assert rule.noise(x).gradient.any()


def test_a_fit_holds_no_batches_even_after_a_profile(salamander):
    fit = salamander.fit()
    fit.conf_int(method="profile", which=["cross[RR]"])
    assert not any(each.batches for each in fit._fit.estimate().mle.objective.rule._passes.values())


def test_an_evaluation_leaves_the_totals_that_louis_formula_needs(monkeypatch):
    (rule, x), (fresh, _) = sampler(), sampler()
    expected = fresh.log_totals(x)
    rule.evaluate(x)
    monkeypatch.setattr(moments, "integrand", None)
    assert_allclose(rule.log_totals(x), expected, rtol=1e-12)


@pytest.mark.parametrize("cells", [2**7, 2**22])
def test_the_error_of_the_nodes_is_the_same_without_the_gradient(cells, monkeypatch):
    monkeypatch.setattr(adaptive, "_CELLS", cells)
    rule, x = sampler(nodes=3)
    for at in (x, 1.5 * x):
        assert_allclose(rule.value_node_error(at), rule.node_error(at)[0], rtol=1e-7)
    assert rule.value_node_error(x) > 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_last_step_that_is_not_evaluated_ends_at_the_maximum(salamander, seed):
    mle = salamander.fit(seed=seed)._fit.estimate().mle
    objective, found = mle.objective, mle.optimum
    best = maximize(objective, found.x, tolerance=1e-14)
    errors, expected = (np.sqrt(np.diag(np.linalg.inv(e.information))) for e in (found, best))
    assert np.abs((found.x - best.x) / errors).max() < 1e-4
    assert_allclose(found.value, best.value, atol=1e-7, rtol=0)
    assert_allclose(errors, expected, rtol=1e-3)  # they vary by 0.1% to 0.3% with the seed
