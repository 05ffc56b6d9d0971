"""Terms expand, and coefficients are named and ordered, as in formulaic and R."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import smfi


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    n = 240
    frame = pd.DataFrame({name: rng.normal(size=n) for name in ("x", "z", "w")})
    frame["k"] = rng.integers(1, 5, n)
    frame["g"] = rng.choice(["b", "c", "a"], n)
    frame["h"] = rng.choice(["v", "u"], n)
    frame["flag"] = rng.random(n) < 0.4
    frame["school"] = np.repeat(np.arange(12), 20)
    frame["room"] = np.tile(np.arange(4), 60)
    frame["cell"] = 10 * frame.school + frame.room
    by_school = rng.normal(size=(12, 4))[frame.school]
    effects = (by_school * np.c_[np.ones(n), frame.x, frame.g == "b", frame.g == "c"]).sum(axis=1)
    frame["y"] = frame.x + effects + rng.normal(size=120)[frame.cell] + rng.normal(size=n)
    return frame


def least_squares(matrix, y):
    return np.linalg.lstsq(np.asarray(matrix, float), np.asarray(y), rcond=None)[0]


@pytest.mark.parametrize(
    "terms",
    [
        *("1", "x + z", "z + x + z", "0 + x", "x - 1", "-1 + g", "x + 0", "0 + g + h", "flag + x"),
        *("x:z + w", "x * g", "g * x", "g * h", "g:h", "0 + g:h", "x:g", "g + g:h", "x * g * h"),
        *("g / x", "g / h / x", "(g + h) / x", "x * z - x:z", "(x + z):g", "x:g + x:h"),
        *("(x + z + g)^2", "(x + z + w)**3", "(x + z + w)^2 - x:w", "C(k) * x", "I(x ** 2) + x"),
        *("C(g, contr.sum) * h", "C(g, contr.helmert)", "C(g, contr.treatment('b'))"),
        *("0 + x + h + z + g", "0 + C(g, contr.sum) + C(k) + x"),
        *("np.exp(x) + center(z):g", "poly(x, 2) * h", "bs(x, df=5)"),
    ],
)
def test_names_order_and_values_are_those_of_formulaic(data, terms):
    matrix = formulaic.model_matrix(terms, data)
    fit = smfi.lm(f"y ~ {terms}", data).fit()
    assert list(fit.params.index) == list(matrix.columns)
    assert_allclose(fit.params, least_squares(matrix, data.y), rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        *("C(g, Sum)", "C(g, Helmert)", "C(g, Diff)", "C(k, Poly)", "C(k, Treatment(3))"),
        *("C(g, Treatment('c'))", "C(g, Treatment(reference=1))", "C(g, levels=['c', 'a', 'b'])"),
        *("C(g, [[1, 0], [1, 2], [0, 3]])", "standardize(x)", "Q('x')", "x:flag", "0 + flag"),
        "I((x > 0) & (z < 0))",
    ],
)
def test_patsy_spellings_give_its_coefficients(data, terms):
    fit = smfi.lm(f"y ~ {terms}", data).fit()
    assert_allclose(fit.params, least_squares(patsy.dmatrix(terms, data), data.y), rtol=1e-8)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("factor(k)", ["factor(k)[T.2]", "factor(k)[T.3]", "factor(k)[T.4]"]),
        ("relevel(g, ref = 'b')", ["relevel(g, ref = 'b')[T.a]", "relevel(g, ref = 'b')[T.c]"]),
        ("I(x^2) + I(z ^ 2) + I(x ^ 2)", ["I(x^2)", "I(z ^ 2)"]),
        ("ns(x, 2)", ["ns(x, 2)[1]", "ns(x, 2)[2]"]),
        ("x * z %in% w", ["x", "z:w", "x:z:w"]),
        ("x +\n  `z`", ["x", "z"]),
    ],
)
def test_names_keep_the_spelling(data, terms, names):
    assert list(smfi.lm(f"y ~ {terms}", data).fit().params.index) == ["Intercept", *names]


def test_dot_is_every_column_without_another_role(data):
    frame = data[["z", "y", "x", "w", "k", "school"]]
    fit = smfi.lm("y ~ . + offset(w) + (1|school)", frame, freq_weights="k").fit()
    assert list(fit.params.index) == ["Intercept", "z", "x"]
    fit = smfi.lm("y ~ .^2 - z", frame[["z", "y", "x"]]).fit()
    assert_allclose(fit.params, smf.ols("y ~ x + z:x", data).fit().params)


def test_offsets_add_up_and_are_replayed(data):
    fit = smfi.lm("y ~ x + offset(z) + offset(log(k))", data).fit()
    peer = smf.ols("I(y - z - np.log(k)) ~ x", data).fit()
    assert_allclose(fit.params, peer.params)
    assert_allclose(fit.predict({"x": [2], "z": [5], "k": [1]}), peer.params @ [1, 2] + 5)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("(x|school)", "(1 + x | school)"),
        ("(0 + x|school)", "(x - 1|school)"),
        ("(x||school)", "(1|school) + (0 + x|school)"),
        ("(1|school/room)", "(1|school) + (1|cell)"),
        ("(1|school:room)", "(1|cell)"),
        ("(1|factor(school))", "(1|school)"),
        ("(g||school)", "(1|school) + (0 + is_b|school) + (0 + is_c|school)"),
    ],
)
def test_random_spellings_equal_the_terms_written_out(data, short, long):
    frame = data.assign(is_b=1.0 * (data.g == "b"), is_c=1.0 * (data.g == "c"))
    first, second = (smfi.lm(f"y ~ x + {terms}", frame).fit() for terms in (short, long))
    assert first.llf == pytest.approx(second.llf, abs=1e-7)
    assert_allclose(first.all_params, second.all_params, rtol=1e-5)
    assert_allclose(first.predict(frame.iloc[::-7]), second.fittedvalues.iloc[::-7], atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(x|school)", ["sd(Intercept|school)", "sd(x|school)", "cor(Intercept,x|school)"]),
        ("(x||school)", ["sd(Intercept|school)", "sd(x|school)"]),
        ("(1|school/room)", ["sd(Intercept|school)", "sd(Intercept|school:room)"]),
        ("(0 + h||school)", ["sd(h[u]|school)", "sd(h[v]|school)"]),
    ],
)
def test_names_of_variance_parameters(data, terms, names):
    fit = smfi.lm(f"y ~ {terms} + x", data).fit()
    assert list(fit.all_params.index) == ["Intercept", "x", *names, "sigma"]


def test_nested_terms_match_statsmodels(data):
    fit = smfi.lm("y ~ x + (1|school/room)", data).fit()
    parts = {"room": "0 + C(room)"}
    peer = smf.mixedlm("y ~ x", data, "1", parts, groups="school").fit(reml=False)
    assert fit.llf == pytest.approx(peer.llf, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ k^2", r"I\(k\^2\)"),
        ("y ~ x + k**2", r"I\(k\*\*2\)"),
        ("y ~ x + 1|school", "parentheses"),
        ("y ~ x * (1|school)", "on its own"),
        ("y ~ (1|school|room)", "one bar"),
        ("y ~ (1|school) + (x|school)", "two random effects"),
        ("y ~ (x + 0)", "intercept"),
        ("y ~ x +", "no term beside"),
        ("y ~ 2 * x", r"inside I\(\)"),
        ("y ~ log(x", "closing"),
        ("y ~ x)", "unmatched"),
        ("y ~ `x", "unclosed"),
        ("~ x", "response ~ terms"),
        ("y ~ x ~ z", "response ~ terms"),
        ("y ~ y + x", "both sides"),
        ("y + z ~ x", "ambiguous"),
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ C(g, Treatment('d'))", "no level 'd'"),
        ("y ~ C(g, contr.sum(4))", "4 levels"),
        ("y ~ factor(g, levels=c('a', 'b'))", "leave out c"),
        ("y ~ relevel(factor(school), 2)", "may mean"),
        ("y ~ cut(k, c(1, 2, 4))", "1 is in none of its intervals"),
        ("y ~ cut(k, 2, c('a', 'a'))", "2 different labels"),
        ("y ~ ordered(k)", "contr.poly"),
        ("y ~ factor(k, ordered=TRUE)", "no argument ordered"),
        (None, "must be text"),
    ],
)
def test_a_doubtful_formula_is_refused(data, formula, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.lm(formula, data)
