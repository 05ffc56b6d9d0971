"""Quadrature level by level, and the information of an integral by draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp, roots_hermitenorm

import smfi
from smfi.integration.random import adaptive
from smfi.integration.random.nested import NestedQuadrature
from smfi.numerics.objective import Objective


def schools(seed=0, n=500, tops=6):
    """Four nested factors with groups of uneven size, in no order."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.integers(0, tops, n), "x": rng.normal(size=n)})
    for above, name, count in (("a", "b", 4), ("b", "c", 3), ("c", "d", 2)):
        data[name] = data[above] * count + np.minimum(*rng.integers(0, count, (2, n)))
    eta = 0.5 * data.x + sum(0.7 * rng.normal(size=n)[data[name]] for name in "abc")
    return data.assign(y=1 * (rng.random(n) < expit(eta)), z=rng.normal(eta))


def by_plain_nodes(data, intercept, slope, *sds):
    """Gauss-Hermite rules that ignore the data, one inside the other."""
    nodes, weights = roots_hermitenorm(40)
    logs = np.log(weights / weights.sum())
    random = sum(sd * axis for sd, axis in zip(sds, np.ix_(nodes, nodes, nodes), strict=True))

    def level(rows, names):
        if not names:
            pairs = zip(2 * rows.y - 1, intercept + slope * rows.x, strict=True)
            return -sum(np.logaddexp(0, -sign * (eta + random)) for sign, eta in pairs)
        groups = (level(each, names[1:]) for _, each in rows.groupby(names[0]))
        return sum(logsumexp(each + logs, axis=-1) for each in groups)

    return level(data, "abc")


def objective_at_estimate(fit):
    estimate = fit._fit.estimate()
    return estimate.mle.objective, estimate.x


def test_three_nested_factors_have_the_likelihood_of_plain_nodes():
    fit = smfi.glm("y ~ x + (1|a/b/c)", data := schools(n=200), "binomial").fit()
    assert fit.method == "quadrature"
    assert fit.llf == pytest.approx(by_plain_nodes(data, *fit.all_params), abs=1e-3)


def test_identical_blocks_are_counted():
    data = schools(n=30, tops=2)
    copies = pd.concat([data.assign(a=data.a + 2 * k) for k in range(12)])
    fit = smfi.glm("y ~ x + (1|a/b/c)", copies, "binomial").fit()
    assert objective_at_estimate(fit)[0].layout.n_blocks == 2
    assert fit.llf == pytest.approx(12 * by_plain_nodes(data, *fit.all_params), abs=1e-3)


TERMS = ["(1|a/b/c/d)", "(1|c) + (x|a) + (1|b)", "(1|a) + (x||b) + (x|c)", "(x|b) + (1|a) + (1|d)"]


@pytest.mark.parametrize("terms", TERMS)
def test_a_linear_model_has_its_closed_form(terms):
    model = smfi.lm(f"z ~ x + {terms}", schools())
    fit, exact = model.fit(nodes=3), model.fit(reml=False)
    assert isinstance(objective_at_estimate(fit)[0].rule, NestedQuadrature)
    assert fit.llf == pytest.approx(exact.llf, abs=1e-5)
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::smfi.SmfiWarning")
@pytest.mark.parametrize("cells", [2**6, 2**22], ids=["in parts", "whole"])
@pytest.mark.parametrize("terms", TERMS)
def test_the_gradient_is_that_of_the_value(terms, cells, monkeypatch):
    monkeypatch.setattr(adaptive, "_CELLS", cells)
    fit = smfi.glm(f"y ~ x + {terms}", schools(), "binomial").fit(nodes=2, maxiter=0)
    objective, x = objective_at_estimate(fit)
    x = x + np.random.default_rng(0).normal(0, 0.2, len(x))
    steps = 1e-5 * np.eye(len(x))
    differences = [objective.evaluate(x + h)[0] - objective.evaluate(x - h)[0] for h in steps]
    np.testing.assert_allclose(objective.evaluate(x)[1], np.divide(differences, 2e-5), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_errors_from_fewer_draws_are_those_from_many(salamander, seed):
    objective, x = objective_at_estimate(salamander.fit(seed=seed))
    many = Objective.information(
        objective.with_levels([objective.rule.under(draws=4096, seed=9)]), x
    )
    errors = (np.sqrt(np.diag(np.linalg.inv(each))) for each in (objective.information(x), many))
    np.testing.assert_allclose(*errors, rtol=0.01)
