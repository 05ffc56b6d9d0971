"""Predictions, random effects, simulation, summaries and pickling."""

import pickle
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from simulated import clustered

import smfi


def test_random_effects_are_lme4s(sleep_fit, herd_fit):
    """ranef(condVar = TRUE) from lme4 2.0, with nAGQ = 25 for the herds."""
    expected = [[2.25855, 9.19898], [-40.39874, -8.61968], [-38.96041, -5.44886]]
    np.testing.assert_allclose(sleep_fit.random_effects["Subject"][:3], expected, atol=2e-3)
    sds = sleep_fit.random_effects_sd["Subject"].loc[308]
    np.testing.assert_allclose(sds, [12.07086, 2.30484], rtol=1e-4)
    np.testing.assert_allclose(
        sleep_fit.fittedvalues[:3], [253.6637, 273.3299, 292.9962], atol=2e-3
    )
    modes, sds = herd_fit.random_effects["herd"], herd_fit.random_effects_sd["herd"]
    np.testing.assert_allclose(modes.Intercept[:3], [0.59302, -0.30026, 0.40786], atol=2e-4)
    np.testing.assert_allclose(sds.Intercept[:3], [0.34889, 0.36667, 0.29772], atol=2e-4)


def test_crossed_effects_solve_hendersons_equations():
    data = clustered("gaussian", "identity", 1, groups=10)
    data["y"] += np.random.default_rng(2).normal(size=6)[data.h]
    fit = smfi.lm("y ~ x + (1|h) + (1|g)", data).fit()
    z = np.hstack([np.eye(6)[data.h], np.eye(10)[data.g]])
    h, g, sigma = fit.all_params.iloc[2:]
    covariance = np.linalg.inv(z.T @ z / sigma**2 + np.diag(np.repeat([h, g], [6, 10]) ** -2.0))
    modes = covariance @ z.T @ (data.y - fit.predict(effects="typical")) / sigma**2
    np.testing.assert_allclose(pd.concat(fit.random_effects).Intercept, modes, atol=1e-8)
    np.testing.assert_allclose(pd.concat(fit.random_effects_sd).Intercept ** 2, np.diag(covariance))


@pytest.fixture(scope="module")
def rates():
    data = clustered("poisson", "log", 3, groups=12).assign(t=lambda d: 1 + d.h / 4)
    data = data.assign(f=np.array(["a", "b", "c"])[data.h % 3]).set_axis(np.arange(96) // 2)
    return data, smfi.glm("y ~ scale(x) + f + offset(log(t)) + (1|g)", data, "poisson").fit()


def test_predict_on_the_training_rows(rates):
    data, fit = rates
    pd.testing.assert_series_equal(fit.predict(data.drop(columns="y")), fit.fittedvalues)
    pd.testing.assert_series_equal(fit.predict(data.iloc[[7]]), fit.fittedvalues.iloc[[7]])
    assert fit.fittedvalues.index.equals(data.index)
    np.testing.assert_allclose(fit.resid, data.y - fit.fittedvalues)
    np.testing.assert_allclose(fit.predict(data.assign(t=2 * data.t)), 2 * fit.fittedvalues)
    np.testing.assert_allclose(np.exp(fit.predict(scale="link")), fit.fittedvalues)


def test_unseen_groups_and_levels(rates):
    data, fit = rates
    np.testing.assert_allclose(fit.predict(data.assign(g=99)), fit.predict(effects="typical"))
    with pytest.raises(smfi.SmfiError, match="level 'd'"):
        fit.predict(data.assign(f="d"))
    with pytest.raises(smfi.SmfiError, match="no column 'g'"):
        fit.predict(data.drop(columns="g"))


def test_average_predictions_integrate(herd_fit):
    centre, sd = herd_fit.params["Intercept"], herd_fit.all_params["sd(Intercept|herd)"]
    expected = integrate.quad(lambda z: special.expit(centre + sd * z) * stats.norm.pdf(z), -9, 9)
    assert herd_fit.predict({"period": [1]}, "average")[0] == pytest.approx(expected[0])


def test_simulated_responses_have_the_fitted_moments(sleep_fit, herds, herd_fit):
    draws = sleep_fit.simulate(4000, seed=0)
    pd.testing.assert_frame_equal(draws, sleep_fit.simulate(4000, seed=0))
    first, slope, cor, sigma = sleep_fit.all_params.iloc[2:]
    z = np.array([[1, 0], [1, 9]]) * [first, slope]
    expected = z @ [[1, cor], [cor, 1]] @ z.T + sigma**2 * np.eye(2)
    np.testing.assert_allclose(np.cov(draws.iloc[[0, 9]]), expected, rtol=0.1, atol=100)
    assert abs(np.corrcoef(draws.iloc[[9, 19]])[0, 1]) < 0.06
    shares = herd_fit.simulate(4000, seed=1).mean(axis=1) / herds["size"]
    np.testing.assert_allclose(shares, herd_fit.predict(effects="average"), atol=0.015)


@pytest.mark.parametrize("family", ["negative_binomial", "gamma", "exponential"])
def test_refitting_simulated_responses_recovers_the_fit(family):
    data = clustered(family, "log", groups=500)
    fit = smfi.glm("y ~ x", data, family).fit()
    again = smfi.glm("y ~ x", data.assign(y=fit.simulate(seed=0)[0]), family).fit()
    assert ((again.all_params - fit.all_params).abs() < 4 * fit.all_bse).all()


def test_a_pickled_fit_opens_in_a_new_process(rates, tmp_path):
    def bend(x):
        return x * abs(x)

    data = rates[0]
    fit = smfi.glm("y ~ bend(x) + bs(t, df=4) + (1|g)", data, "poisson").fit(draws=64)
    (tmp_path / "fit").write_bytes(pickle.dumps((fit, data[:9])))
    program = (
        "import pickle; fit, data = pickle.load(open('fit', 'rb')); "
        "print(*fit.predict(data), fit.lr_test('bend(x) = 0').statistic)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    expected = [*fit.fittedvalues.iloc[:9], fit.lr_test("bend(x) = 0").statistic]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=1e-8)


def test_results_never_change(sleep):
    data = sleep.copy()
    fit = smfi.lm("Reaction ~ Days + (1|Subject)", data).fit()
    before = str(fit.summary()), fit.fittedvalues.sum()
    params, effects = fit.params, fit.random_effects["Subject"]
    params.iloc[0] = effects.iloc[0, 0] = data.loc[:, "Days"] = 0
    assert (str(fit.summary()), fit.fittedvalues.sum()) == before
    with pytest.raises(AttributeError):
        fit.llf = 0


def test_the_summary_shows_the_fit(herd_fit):
    text = str(herd_fit.summary(ci="profile"))
    for words in ("adaptive quadrature", "Numerical error", "56 of 56", "herd (15)", "-91.983"):
        assert words in text
    row = next(line for line in text.splitlines() if line.startswith("sd(Intercept|herd)"))
    assert row.split()[1::2] == ["0.6475", "0.3488"]


def test_awkward_labels_fit_80_columns_and_stay_text():
    label = "<script>a_b & c</script> " + "very long " * 9
    data = clustered("gaussian", "identity").assign(f=lambda d: np.where(d.h > 2, label, "0"))
    summary = smfi.lm("I(y * 1e9) ~ f * I(x * 1e12) + (1|g)", data).fit().summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    parser, texts, tags = HTMLParser(), [], set()
    parser.handle_data, parser.handle_starttag = (texts.append, lambda tag, _: tags.add(tag))
    parser.feed(summary._repr_html_())
    assert f"f[T.{label}]" in texts
    assert "script" not in tags


def test_habits_from_elsewhere_are_named(sleep, sleep_fit):
    with pytest.raises(smfi.SmfiError, match="data comes before the family"):
        smfi.glm("Days ~ Reaction", "poisson", sleep)
    with pytest.raises(smfi.SmfiError, match="negative_binomial"):
        smfi.glm("Days ~ Reaction", sleep, "quasipoisson")
    with pytest.raises(AttributeError, match=r"fit\(\)\.summary"):
        smfi.lm("Days ~ Reaction", sleep).summary()
    with pytest.warns(smfi.SmfiWarning, match="write alpha=0.05"):
        sleep_fit.conf_int(0.95)
