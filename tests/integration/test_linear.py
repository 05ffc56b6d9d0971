"""The linear Gaussian closed forms, against the dense normal density and differences."""

import pickle
import re

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smfi
from smfi.fitting.restricted import Adjusted, Adjustment
from smfi.fitting.start import chain_start
from smfi.integration.linear import equations
from smfi.integration.linear.equations import is_linear_chain
from smfi.integration.linear.likelihood import LinearChain
from smfi.integration.missing.units import Units
from smfi.integration.random import gaussian
from smfi.integration.random.blocks import Layout
from smfi.integration.random.cross_products import RowProducts
from smfi.integration.random.gaussian import LinearMixedModel, Restricted
from smfi.integration.random.mixed import Mixed
from smfi.integration.random.rows import MixedRows

ROWS = 72


def sample(incomplete="", seed=0):
    """g is nested in top and crossed with h. v belongs to g, t to top, and a is an auxiliary."""
    rng = np.random.default_rng(seed)
    g = np.sort(np.r_[np.arange(18), rng.integers(0, 18, ROWS - 18)])
    data = pd.DataFrame({"g": g, "top": g // 2, "h": rng.permutation(ROWS) % 7, "pair": g // 6})
    for name in ("x", "w", "z", "y", "a", "o"):
        shared = sum(rng.normal(size=18)[data[each]] for each in ("g", "top", "h"))
        data[name] = shared + rng.normal(size=ROWS)
    data["v"], data["t"] = rng.normal(size=18)[g], rng.normal(size=9)[g // 2]
    data["y"] += data.x + data.v + data.z * rng.normal(size=18)[g]
    data["a"] += data.y
    data["weight"], data["count"] = rng.uniform(0.5, 2, ROWS), rng.integers(1, 3, ROWS)
    for name in incomplete:
        owner = {"v": g, "t": g // 2}.get(name, np.arange(ROWS))
        data[name] = data[name].mask((rng.permutation(owner.max() + 1) % 4 == 0)[owner])
    return data


def reported(chain, x):
    return {each.name: each.value(x)[0] for each in chain.space}


def random_loadings(p, data):
    """Of a regression's random effects on the rows, for standard normals."""
    terms, found = {}, []
    for name in p:
        if match := re.fullmatch(r"sd\((\w+)\|(\w+)\)", name):
            terms.setdefault(match[2], []).append(match[1])
    for group, names in terms.items():
        upper = np.array([[p.get(f"cor({a},{b}|{group})", 0) for b in names] for a in names])
        sds = np.array([p[f"sd({a}|{group})"] for a in names])
        factor = sds[:, None] * np.linalg.cholesky(np.eye(len(names)) + upper + upper.T)
        for column in (data.assign(Intercept=1.0)[names].to_numpy() @ factor).T:
            found.append(pd.get_dummies(data[group]).to_numpy() * column[:, None])
    return found


def dense_loglike(values, order, data, weighted=False, offset=False):
    """Write every variable as a mean plus loadings on standard normals, and keep what is seen."""
    linear, seen, used = {}, [], 1  # column zero holds the mean
    for name in order:
        lead = "" if name == "y" else f"{name} ~ "
        p = {key.removeprefix(lead): v for key, v in values.items() if key.startswith(lead)}
        p = {key: v for key, v in p.items() if "~" not in key}
        owner = data[{"v": "g", "t": "top"}[name]] if name in "vt" else data.index.to_series()
        noise = p.pop("sigma") * pd.get_dummies(owner).to_numpy()
        noise /= np.sqrt(data[["weight"]].to_numpy()) if weighted and name == "y" else 1
        fresh = np.hstack([noise, *random_loadings(p, data)])
        own = np.zeros((len(data), 1500))
        own[:, used : used + fresh.shape[1]] = fresh
        used += fresh.shape[1]
        own[:, 0] = data.o if offset and name == "y" else 0
        for term in (key for key in p if "|" not in key):
            factors = [] if term == "Intercept" else term.split(":")
            column = p[term] * data[[f for f in factors if f not in linear]].prod(axis=1).to_numpy()
            modelled = [linear[f] for f in factors if f in linear]
            own += column[:, None] * (modelled[0] if modelled else np.eye(1, 1500))
        linear[name] = own
        kept = (data[name].notna() & ~owner.duplicated()).to_numpy()
        seen.append(np.c_[data[name].to_numpy()[kept], own[kept]])
    y, mean, loadings = np.split(np.vstack(seen), [1, 2], axis=1)
    lower = np.linalg.qr(loadings[:, :used].T, mode="r").T  # which squares nothing
    return stats.norm.logpdf(np.linalg.solve(lower, y - mean)).sum() - np.linalg.slogdet(lower)[1]


def assert_derivatives(objective, x):
    """The gradient and the information, against central differences."""
    gradient, information = objective.evaluate(x)[1], objective.information(x)
    expected = brute.gradient(lambda each: objective.evaluate(each)[0], x)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-5)
    expected = -brute.gradient(lambda each: objective.evaluate(each)[1], x)
    np.testing.assert_allclose(information, expected, rtol=1e-6, atol=1e-5)


def some_point(chain):
    return chain_start(chain) + np.random.default_rng(1).normal(0, 0.1, chain.size)


CHAINS = {
    "one factor": ("y ~ x + w + z + (1|g)", "xwy", {}),
    "crossed": ("y ~ x + w + (1|g) + (1|h)", "xwy", {}),
    "nested": ("y ~ x + (1|pair) + (1|top) + (1|g)", "x", {}),
    "slopes and interactions": ("y ~ x * z + (z|g) + (z|h)", "xy", {}),
    "group level": ("y ~ x + v * z + (1|g)", "xv", {}),
    "group level alone": ("y ~ v + (1|g) + (1|h)", "v", {}),
    "two levels": ("y ~ x + v + t + (1|top) + (1|g)", "xvty", {}),
    "weights and offset": ("y ~ x + offset(o) + (1|g)", "x", {"var_weights": "weight"}),
    "repeated rows": ("y ~ x + w + (1|g) + (1|top)", "xw", {"freq_weights": "count"}),
    "auxiliary": ("y ~ x + (1|g)", "xya", {"auxiliary": ["a"]}),
    "nothing integrated": ("y ~ z + (1|g)", "a", {"auxiliary": ["a"]}),
}


@pytest.mark.parametrize("name", CHAINS)
def test_a_linear_chain_has_the_dense_density_and_its_derivatives(name):
    formula, incomplete, options = CHAINS[name]
    data = sample(incomplete)
    models = ["main_effects", *options.get("covariate_models", [])]
    chain = smfi.lm(formula, data, **options | {"covariate_models": models})._chain
    units, x = Units.of_likelihood(chain), some_point(chain)
    assert is_linear_chain(units)
    objective = LinearChain(units)
    if "freq_weights" in options:
        data = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    order = [step.name for step in chain.steps]
    facts = "var_weights" in options, "offset" in formula
    expected = dense_loglike(reported(chain, x), order, data, *facts)
    assert objective.evaluate(x)[0] == pytest.approx(expected, abs=1e-8)
    assert_derivatives(objective, x)
    assert np.linalg.eigvalsh(objective.rough_information(x))[0] > 0


def test_a_score_is_the_gradient_of_its_own_block():
    data = sample("xvy")
    chain = smfi.lm("y ~ x + v + (1|top) + (1|g)", data)._chain
    x, order = some_point(chain), [step.name for step in chain.steps]
    scores, counts = LinearChain(Units.of_likelihood(chain)).scores(x)
    block = data[data.top == 4]
    expected = brute.gradient(lambda each: dense_loglike(reported(chain, each), order, block), x)
    assert counts.tolist() == [1] * 9
    assert np.abs(scores - expected).max(axis=1).min() < 1e-6


@pytest.mark.parametrize("name", ["two levels", "crossed"])
def test_pieces_chunks_and_pickling_change_nothing(name, monkeypatch):
    formula, incomplete, _ = CHAINS[name]
    chain = smfi.lm(formula, sample(incomplete))._chain
    x, whole = some_point(chain), LinearChain(Units.of_likelihood(chain))
    monkeypatch.setattr(equations, "CHUNK_CELLS", 1000)
    parts = pickle.loads(pickle.dumps(LinearChain(Units.of_likelihood(chain))))
    assert parts.evaluate(x)[0] == pytest.approx(whole.evaluate(x)[0], abs=1e-9)
    np.testing.assert_allclose(parts.information(x), whole.information(x), atol=1e-8)


def test_a_chain_with_zero_variances_keeps_its_derivatives():
    chain = smfi.lm("y ~ x + v + (z|g) + (1|h)", sample("xv"))._chain
    x = some_point(chain)
    for term in chain.terms:
        x[term.cholesky.diagonal[0]] = 0
    assert_derivatives(LinearChain(Units.of_likelihood(chain)), x)


@pytest.mark.parametrize(
    "formula", ["y ~ x * w + (1|g)", "y ~ x + (x|g)", "y ~ x + I(x**2) + (1|g)"]
)
def test_a_chain_that_is_not_jointly_normal_is_refused(formula):
    assert not is_linear_chain(Units.of_likelihood(smfi.lm(formula, sample("xw"))._chain))


MIXED = {
    "intercepts": ("y ~ x + v + (1|g)", {}),
    "more effects than some groups have rows": ("y ~ x + (x + z|g)", {}),
    "a slope that is constant in a group": ("y ~ x + (v|g)", {}),
    "two terms on one factor": ("y ~ x + offset(o) + (1|g) + (0 + z|g)", {}),
    "no coefficients": ("y ~ 0 + (1|g)", {}),
    "weights": ("y ~ x + (z|g)", {"var_weights": "weight"}),
    "repeated rows": ("y ~ x + (z|g)", {"freq_weights": "count"}),
    "nested": ("y ~ x + v + (1|pair) + (x|top) + (1|g)", {"var_weights": "weight"}),
    "crossed": ("y ~ x + v + (z|g) + (x|h)", {}),
}


def mixed_model(name):
    formula, options = MIXED[name]
    data = sample()
    chain = smfi.lm(formula, data, **options)._chain
    if "freq_weights" in options:
        data = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    return chain, data, Layout(MixedRows.of(chain.main)), some_point(chain)


@pytest.mark.parametrize("name", MIXED)
def test_a_mixed_model_has_the_dense_density_and_its_derivatives(name):
    chain, data, layout, x = mixed_model(name)
    facts = "var_weights" in MIXED[name][1], "offset" in MIXED[name][0]
    objective = LinearMixedModel(layout)
    value = objective.evaluate(x)[0]
    assert value == pytest.approx(dense_loglike(reported(chain, x), "y", data, *facts), abs=1e-8)
    np.testing.assert_allclose(objective.scores(x)[0], Mixed.scores(objective, x)[0], atol=1e-8)
    assert_derivatives(objective, x)
    assert_derivatives(Restricted(layout), x)
    by_row = RowProducts(layout, x).average_information()
    np.testing.assert_allclose(objective.products(x).average_information(), by_row, atol=1e-8)


@pytest.mark.parametrize("name", ["more effects than some groups have rows", "crossed"])
def test_the_precision_and_its_derivatives_are_the_dense_ones(name):
    chain, data, layout, x = mixed_model(name)
    columns = layout.rows.mean.columns

    def precision(at):
        values = reported(chain, at)
        loadings = np.hstack([values["sigma"] * np.eye(ROWS), *random_loadings(values, data)])
        return columns.T @ np.linalg.solve(loadings @ loadings.T, columns)

    products = LinearMixedModel(layout).products(x)
    np.testing.assert_allclose(products.precision, precision(x), atol=1e-9)
    expected = brute.gradient(precision, x)[columns.shape[1] :]
    np.testing.assert_allclose(products.precision_derivatives, expected, atol=1e-6)


def test_differences_for_a_large_dense_part_agree_with_the_closed_form(monkeypatch):
    _, _, layout, x = mixed_model("crossed")
    closed = Restricted(layout).information(x)
    monkeypatch.setattr(gaussian, "_DENSE_ORDER", 0)
    np.testing.assert_allclose(Restricted(layout).information(x), closed, atol=0.01)


@pytest.mark.parametrize("random", ["(z|g)", "(1|g) + (1|h)"])
def test_the_adjusted_likelihood_has_its_derivatives(random):
    chain = smfi.lm(f"y ~ x + {random}", sample("xy"))._chain
    x = some_point(chain)
    parts = [(step.span, Adjustment(chain, step, x[step.span])) for step in chain.steps]
    assert_derivatives(Adjusted(LinearChain(Units.of_likelihood(chain)), parts), x)


@pytest.mark.parametrize("incomplete", ["", "x"])
@pytest.mark.parametrize("random", ["(1|g)", "(1|top) + (1|g)"])
def test_the_information_survives_effects_far_larger_than_the_noise(random, incomplete):
    data, rng = sample(incomplete), np.random.default_rng(2)
    data["y"] += 1e4 * (rng.normal(size=18)[data.g] + 2 * rng.normal(size=9)[data.top])
    model = smfi.lm(f"y ~ x + {random}", data)
    fit, order = model.fit(reml=False), [step.name for step in model._chain.steps]

    def loglike(values):
        return dense_loglike(dict(zip(fit.all_params.index, values, strict=True)), order, data)

    brute.assert_is_maximum(loglike, fit, share=2e-3)


def test_repeated_incomplete_rows_give_the_fit_of_the_rows_written_out():
    data, formula = sample("xv"), "y ~ x + v + (1|g)"
    counted = smfi.lm(formula, data, freq_weights="count").fit()
    written = smfi.lm(formula, data.loc[data.index.repeat(data["count"])]).fit()
    assert counted.method == "closed_form"
    np.testing.assert_allclose(counted.all_params, written.all_params, atol=1e-5)
    np.testing.assert_allclose(counted.all_bse, written.all_bse, rtol=1e-4)
    np.testing.assert_allclose(counted.random_effects["g"], written.random_effects["g"], atol=1e-5)


def test_a_chain_does_not_depend_on_origins_and_units():
    data, formula = sample("xv"), "y ~ x + v + (1|g) + (1|h)"
    moved = data.assign(x=1e-6 * (data.x + 1e5), v=1e6 * data.v, y=data.y + 1e6)
    first, second = smfi.lm(formula, data).fit(), smfi.lm(formula, moved).fit()
    np.testing.assert_allclose(first.tvalues[1:], second.tvalues[1:], rtol=1e-4)
