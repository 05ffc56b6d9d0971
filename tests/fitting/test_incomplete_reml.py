"""Small samples with incomplete covariates: REML, its degrees of freedom, and what is lost."""

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import smfi
from smfi.fitting import restricted


def wide(seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(40, 11)), columns=[*"yabcdefghij"])


def test_one_missing_cell_leaves_the_errors_and_df_between_all_rows_and_one_fewer():
    data = wide()
    whole, fewer = (smfi.lm("y ~ .", each).fit() for each in (data, data[1:]))
    model = smfi.lm("y ~ .", data.assign(a=data.a.mask(data.index == 0)))
    fit, ml = model.fit(), model.fit(reml=False)
    low, high = np.sort([(each.bse / whole.bse).mean() for each in (whole, fewer)])
    assert low - 0.01 < (fit.bse / whole.bse).mean() < high + 0.01
    assert 28 < fit.tidy().df["b"] <= 29.01
    assert (ml.bse / whole.bse).mean() < 0.9
    assert fit.llf == pytest.approx(ml.llf)


def test_reml_maximises_the_adjusted_likelihood():
    rng = np.random.default_rng(0)
    data = wide()[["y", "a", "b"]].assign(y=lambda d: d.y + d.a)
    data["a"] = data.a.mask(rng.random(40) < 0.3)
    fit = smfi.lm("y ~ a + b", data).fit()
    y, b, (a, log_weights) = (
        data[["y"]].to_numpy(),
        data[["b"]].to_numpy(),
        brute.over(data.a, *np.linspace(-8, 8, 321, retstep=True)),
    )

    def adjusted(p):
        logs = stats.norm.logpdf(y, p[0] + p[1] * a + p[2] * b, p[3])
        logs += stats.norm.logpdf(a, p[4] + p[5] * b, p[6]) + log_weights
        return brute.total(logs) + 3 * np.log(p[3]) + 2 * np.log(p[6])

    centre, errors = fit.all_params.to_numpy(), fit.all_bse.to_numpy()

    def scaled(steps):
        return adjusted(centre + errors * steps)

    np.testing.assert_allclose(brute.gradient(scaled, np.zeros(7), 1e-3), 0, atol=1e-4)
    covariance = np.linalg.inv(brute.information(scaled, np.zeros(7), 0.01))
    np.testing.assert_allclose(np.diag(covariance), 1, atol=1e-3)
    # Satterthwaite's, from the error of log(sigma), which the missing values raise.
    assert fit.tidy().df["a"] == pytest.approx((centre[3] / errors[3]) ** 2 / 2, rel=1e-6)
    assert fit.tidy().df["a"] < 37


def test_the_t_tests_keep_their_size():
    rng, rejected = np.random.default_rng(0), []
    for seed in range(60):
        data = wide(seed).assign(a=lambda d: d.a.mask(rng.random(40) < 0.2))
        rejected.append((smfi.lm("y ~ .", data).fit(check=False).pvalues < 0.05).mean())
    assert np.mean(rejected) == pytest.approx(0.05, abs=3 * stats.sem(rejected))


def clustered(groups=300, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(4 * groups) // 4
    data = pd.DataFrame({"g": g, "z": rng.normal(size=len(g))})
    data["x"] = rng.normal(rng.normal(size=groups)[g])
    data["y"] = rng.normal(data.x + data.z + rng.normal(size=groups)[g])
    data["event"] = 1 * (rng.random(len(g)) < special.expit(0.7 * data.y))
    return data, data.assign(x=data.x.mask(rng.random(len(g)) < 0.4))


def test_the_shortcut_for_many_rows_agrees_with_the_full_search(monkeypatch):
    model = smfi.lm("y ~ x + z + (1|g)", clustered()[1])
    short = model.fit(check=False)
    monkeypatch.setattr(restricted, "_MANY_ROWS", np.inf)
    full = model.fit(check=False)
    assert 0 < ((short.all_params - full.all_params) / full.all_bse).abs().max() < 0.01
    np.testing.assert_allclose(short.bse, full.bse, rtol=2e-3)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_fmi_with_random_terms_is_the_loss_against_the_complete_data(response, family):
    whole, fit = (
        smfi.glm(f"{response} ~ x + z + (1|g)", each, family).fit(reml=False, check=False)
        for each in clustered(600)
    )
    np.testing.assert_allclose(
        fit.tidy().fmi[fit.bse.index], 1 - (whole.bse / fit.bse) ** 2, atol=0.08
    )


def test_fmi_counts_missing_values_and_not_censoring():
    whole = clustered()[0]
    assert "fmi" not in smfi.lm("censored(y, lower=0) ~ x + z", whole).fit().tidy()
    one = whole.assign(x=whole.x.mask(whole.index == 0))
    assert smfi.lm("censored(y, lower=0) ~ x + z", one).fit().tidy().fmi.max() < 0.01


@pytest.mark.parametrize("random", ["", " + (1|g)"])
def test_marginal_means_hold_a_covariate_at_its_estimated_mean(random):
    rng, data = np.random.default_rng(1), clustered()[0]
    data["arm"], truth = data.g % 2, data.x.mean()
    data["x"] = data.x.mask(rng.random(len(data)) < special.expit(data.y - 1))
    fit = smfi.lm("y ~ x + z + arm" + random, data).fit(check=False)
    (held,) = fit.marginal_means("arm").grid["x"]
    assert held == pytest.approx(np.ravel(fit.estimate(lambda d: d.x).estimate)[0], abs=0.01)
    assert abs(held - truth) < 0.1
    assert data.x.mean() < truth - 5 * data.x.sem()  # so the observed mean could not pass
