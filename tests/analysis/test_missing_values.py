"""Comparison, selection, completed data and predictions with missing values."""

import itertools
import pickle

import brute
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats
from simulated import punched, with_missing

import smfi


@pytest.fixture(scope="module")
def air():
    return smfi.datasets.load("airquality")


@pytest.fixture(scope="module")
def logistic():
    data = with_missing("binomial", "logit", 200, 3, ("x", "b", "y"))
    models = ["x ~ z + b", "b ~ z"]
    return data, smfi.glm("y ~ x * b + z", data, "binomial", covariate_models=models).fit()


def test_fits_are_refitted_under_one_covariate_model(air):
    small, large = (smfi.lm(f"Ozone ~ {t}Wind + Temp", air).fit() for t in ("", "Solar.R + "))
    test, table = smfi.lrt(small, large), smfi.compare([small, large])
    assert (test.statistic, test.df) == pytest.approx((large.lr_test("Solar.R = 0").statistic, 1))
    assert "Solar.R ~ Wind + Temp" in str(test)
    assert (list(table.k), list(table.n), table.refitted.all()) == ([8, 9], [151, 151], True)
    assert table.llf.iloc[0] == pytest.approx(
        small.llf + smfi.lm("Solar.R ~ Wind + Temp", air).fit().llf
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_units_change_no_test_and_no_bic_difference(air, family):
    found = []
    for data in (air, air.assign(**{"Solar.R": air["Solar.R"] * 1e-4, "Wind": air.Wind * 1e3})):
        data = data.assign(Ozone=data.Ozone // 10)
        terms = ("Wind", "Wind + Solar.R", "Solar.R + Temp")
        fits = [smfi.glm(f"Ozone ~ {each}", data, family).fit() for each in terms]
        found.append([smfi.lrt(*fits[:2]).statistic, *smfi.compare(fits).delta_bic])
    np.testing.assert_allclose(*found, atol=1e-4)


def test_a_covariate_that_only_predicts_an_incomplete_one_keeps_its_size():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(150):
        z = rng.normal(size=120)
        x = z + rng.normal(size=120)
        y = x + rng.normal(size=120)
        data = {"y": y, "z": z, "x": np.where(rng.random(120) < special.expit(y - 1), np.nan, x)}
        pvalues.append(
            smfi.lrt(*(smfi.lm(f, data).fit(check=False) for f in ("y ~ x", "y ~ x + z"))).pvalue
        )
    # Without the shared model nearly all would reject. Over 1,500 samples 5.3% do.
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert stats.binomtest(sum(p < 0.05 for p in pvalues), len(pvalues), 0.05).pvalue > 0.001


def test_comparison_checks_the_input(air):
    fit = smfi.lm("Ozone ~ Solar.R", air).fit()
    with pytest.warns(smfi.SmfiWarning, match="left out"):
        dropped = smfi.lm("Ozone ~ Solar.R + Wind", air, missing="drop").fit()
    shuffled = smfi.lm("Ozone ~ Solar.R + Wind", air.sample(frac=1, random_state=0)).fit()
    assert smfi.lrt(fit, shuffled).statistic == pytest.approx(shuffled.anova().statistic["Wind"])
    others = dropped, smfi.lm("Ozone ~ Solar.R + Wind", punched(air, ["Solar.R"])).fit()
    for other in (*others, smfi.mvn(air[["Ozone", "Solar.R"]]).fit()):
        with pytest.raises(smfi.SmfiError, match="cannot be compared"):
            smfi.compare([fit, other])


def test_an_auxiliary_of_one_fit_may_be_a_covariate_of_the_other(air):
    small = smfi.lm("Ozone ~ Wind", air, auxiliary=["Solar.R"]).fit()
    large = smfi.lm("Ozone ~ Wind + Solar.R", air).fit()
    assert smfi.lrt(small, large).statistic == pytest.approx(large.anova().statistic["Solar.R"])


def test_select_ranks_what_compare_gives(logistic):
    data, fit = logistic
    table = smfi.select(fit)
    assert len(table) == 10
    assert table.bic.is_monotonic_increasing
    assert "y ~ z + x:b" not in table.index
    small = smfi.glm("y ~ x", data, "binomial").fit()
    both = smfi.compare([small, fit])
    np.testing.assert_allclose(
        table.loc[["y ~ x", "y ~ x + b + z + x:b"]].bic, both.bic, atol=0.003
    )


def test_select_goes_stepwise_past_512_subsets():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(300, 10))).add_prefix("x")
    data = punched(data.assign(y=data.x0 - data.x5 + rng.normal(size=300)), ["x0", "x1"])
    with pytest.warns(smfi.SmfiWarning, match="stepwise"):
        assert smfi.select(smfi.lm("y ~ .", data)).index[0] == "y ~ x0 + x5"


def test_select_keeps_random_terms_and_odd_names(sleep):
    data = sleep.rename(columns={"Days": "the day"})
    table = smfi.select(smfi.lm("Reaction ~ `the day` + (`the day`||Subject)", data), "aic")
    np.testing.assert_allclose(table.aic, [smfi.lm(each, data).fit().aic for each in table.index])


def test_mvn_against_the_density_of_each_pattern():
    data = with_missing(n=60)[["y", "x", "z"]]
    fit = smfi.mvn(data).fit()

    def loglike(p):
        correlations = np.eye(3)
        for value, (i, j) in zip(p[6:], itertools.combinations(range(3), 2), strict=True):
            correlations[i, j] = correlations[j, i] = value
        covariance, found = correlations * np.outer(p[3:6], p[3:6]), 0
        for observed, rows in data.groupby([data[name].notna() for name in data]):
            k = np.flatnonzero(observed)
            found += (
                stats.multivariate_normal(p[k], covariance[np.ix_(k, k)])
                .logpdf(rows.iloc[:, k])
                .sum()
            )
        return found

    brute.assert_is_maximum(loglike, fit, share=1e-3)
    start = fit.params.to_numpy()
    assert fit.loglike({"sd(x)": 1.0}) == pytest.approx(
        loglike(np.where(np.arange(9) == 4, 1, start))
    )


def test_mvn_tests_and_profiles_in_closed_form():
    data = with_missing(n=40, names=())[["x", "z"]]
    fit = smfi.mvn(data).fit()
    t = stats.ttest_rel(data.x, data.z).statistic
    assert fit.lr_test("mean(x) = mean(z)").statistic == pytest.approx(40 * np.log1p(t**2 / 39))
    r, ends = data.x.corr(data.z), fit.conf_int(method="profile").loc["cor(x,z)"]
    deviances = 40 * np.log((1 - r * ends) ** 2 / (1 - r**2) / (1 - ends**2))
    np.testing.assert_allclose(deviances, stats.chi2.ppf(0.95, 1), atol=1e-3)
    assert "cor(x,z)" in str(fit.summary())
    with pytest.raises(smfi.SmfiError, match="no response"):
        fit.predict()


@pytest.mark.parametrize(
    ("columns", "message"),
    [(["x", "f"], "'f' is not"), (["x", "double"], "exactly"), (["x", "once"], "constant")],
)
def test_bad_mvn_columns_are_named(columns, message):
    data = with_missing().assign(double=lambda d: 2 * d.x, once=lambda d: d.z.where(d.index == 0))
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.mvn(data[columns]).fit()


def test_multinomial_is_statsmodels():
    data = with_missing(names=())
    fit = smfi.glm("f ~ z + x", data, "multinomial").fit()
    design = sm.add_constant(data[["z", "x"]])
    peer = sm.MNLogit(data.f, design).fit(disp=0)
    assert list(fit.params.index[2:4]) == ["f[b] ~ x", "f[c] ~ Intercept"]
    np.testing.assert_allclose(
        [fit.params, fit.bse], [peer.params.unstack(), peer.bse.unstack()], atol=1e-6
    )
    np.testing.assert_allclose(fit.predict(), peer.predict(design), atol=1e-6)
    np.testing.assert_allclose(fit.resid.sum(), 0, atol=1e-6)
    small = sm.MNLogit(data.f, design[["const", "z"]]).fit(disp=0)
    assert tuple(fit.anova().loc["x"][:2]) == pytest.approx((2 * (peer.llf - small.llf), 2))
    np.testing.assert_allclose(
        (fit.simulate(4000, 0) == 2).mean(axis=1), fit.predict().c, atol=0.035
    )
    assert (
        smfi.glm("f ~ z + x", punched(data, "xf"), "multinomial")
        .fit()
        .predict()
        .notna()
        .all(axis=None)
    )


def test_fractional_data_is_the_conditional_distribution():
    data = with_missing(names="x").set_axis(range(1000, 1150)).assign(extra="kept")
    fit = smfi.lm("y ~ x", data).fit()
    long, missing = fit.fractional_data(draws=500), data.x.isna()
    assert long.groupby(".row").size().equals(missing.map({True: 500, False: 1}))
    np.testing.assert_allclose(long.groupby(".row")[".weight"].sum(), 1)
    assert long.notna().all(axis=None)
    assert (long.extra == "kept").all()
    a, b, sigma, centre, sd = fit.all_params
    expected = centre + (data.y - a - b * centre) * b * sd**2 / (sigma**2 + (b * sd) ** 2)
    means = (long.x * long[".weight"]).groupby(long[".row"]).sum()
    np.testing.assert_allclose(means, data.x.fillna(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "logit"), ("poisson", "log"), ("gamma", "log")]
)
def test_the_fit_is_the_weighted_fit_of_its_fractional_data(family, link):
    data = with_missing(family, link, 100, 2, ("x", "f", "y")).set_axis([7] * 100)
    fit = smfi.glm("y ~ x + f", data, family).fit()
    long = fit.fractional_data(draws=512)
    np.testing.assert_allclose(long.groupby(".row")[".weight"].sum(), np.ones(100))
    with pytest.warns(smfi.SmfiWarning, match="not a whole number"):
        again = smfi.glm("y ~ x + f", long, family, freq_weights=".weight").fit()
    np.testing.assert_allclose((again.params - fit.params) / fit.bse, 0, atol=0.05)


def test_missing_successes_are_filled_from_their_trials(herds):
    data = punched(herds, ["incidence"])
    fit = smfi.glm("cbind(incidence, size - incidence) ~ period", data, "binomial").fit()
    expected = data.incidence.fillna(fit.fittedvalues * data["size"]).mean()
    assert fit.estimate(lambda d: d.incidence).estimate == pytest.approx(expected)


def test_a_mean_has_the_regression_estimators_error(air):
    fit = smfi.lm("log(Ozone) ~ Wind + Temp", air).fit()
    found = fit.estimate(lambda d: np.log(d.Ozone))
    x, observed = sm.add_constant(air[["Wind", "Temp"]]).to_numpy(), air.Ozone.notna()
    lever = x @ np.linalg.solve(x[observed].T @ x[observed], x.sum(axis=0))
    influence = fit.fittedvalues + lever * fit.resid.fillna(0)
    assert found.estimate == pytest.approx(fit.fittedvalues.mean())
    assert found.std_error == pytest.approx(influence.std(ddof=0) / np.sqrt(153), rel=1e-3)
    assert np.ptp(found.conf_int()) == pytest.approx(3.92 * found.std_error, rel=1e-4)
    share = fit.estimate(lambda d: d.Ozone < 30).estimate
    chances = stats.norm.cdf(np.log(30), fit.fittedvalues, fit.all_params["sigma"])
    assert share == pytest.approx(np.where(observed, air.Ozone < 30, chances).mean(), abs=1e-4)


def test_stated_errors_of_estimates_match_their_spread():
    rng, found = np.random.default_rng(2), []
    for _ in range(120):
        x = rng.normal(size=150)
        y = np.where(rng.random(150) < special.expit(x), np.nan, x + rng.normal(size=150))
        fit = smfi.lm("y ~ x", {"y": y, "x": x}).fit()
        both = (
            fit.estimate(lambda d: d.y < 1, draws=32),
            fit.estimate(equation=lambda d, median: (d.y < median) - 0.5, start=0, draws=32),
        )
        found.append(
            [
                (each.estimate - truth) / each.std_error
                for each, truth in zip(both, (0.76025, 0), strict=True)
            ]
        )
    np.testing.assert_allclose(np.mean(found, axis=0), 0, atol=0.3)
    np.testing.assert_allclose(np.std(found, axis=0), 1, atol=0.2)


def test_the_normal_equations_give_the_fit_and_its_sandwich():
    model = smfi.lm("y ~ x", with_missing())
    fit = model.fit(cov_type="sandwich")

    def normal(d, theta):
        rest = d.y - theta["a"] - theta["b"] * d.x
        return rest, rest * d.x

    found = fit.estimate(equation=normal, start={"a": 0, "b": 0})
    np.testing.assert_allclose([found.estimate, found.std_error], [fit.params, fit.bse], rtol=2e-3)
    assert list(found.conf_int().index) == ["a", "b"]
    assert "std err" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a function"),
        ({"function": lambda d: d.Ozone.mean()}, "Leave out any mean"),
        ({"function": lambda d: d["Solar.R"] > 100}, "'Solar.R', whose missing values"),
        ({"function": lambda d: d.ozone}, "failed on the completed data"),
        ({"function": lambda d: np.log(d.Ozone)}, "infinite or undefined"),
        ({"equation": lambda d, t: d.Ozone - t}, "needs start"),
        ({"equation": lambda d, t: d.Ozone - t[0], "start": [0, 0]}, "1 equations for 2"),
        ({"equation": lambda d, t: d.Wind + t**2, "start": 0}, "no root"),
    ],
)
def test_bad_estimands_are_named(air, options, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.lm("Ozone ~ Wind", air).fit().estimate(**options)


def test_the_fraction_of_missing_information(air):
    fit = smfi.lm("Ozone ~ Wind", air).fit()
    full, observed = (sm.add_constant(d[["Wind"]]) for d in (air, air.dropna(subset="Ozone")))
    expected = 1 - np.diag(np.linalg.inv(full.T @ full)) / np.diag(
        np.linalg.inv(observed.T @ observed)
    )
    np.testing.assert_allclose(fit.tidy().fmi[:2], expected, atol=1e-4)
    text = str(smfi.lm("Ozone ~ Solar.R + Wind + Temp", air).fit().summary(ci="profile"))
    for words in (
        "151 of 153: 111 complete, 40 partial",
        "Solar.R ~ Wind + Temp (gaussian)",
        " fmi",
    ):
        assert words in text
    assert max(map(len, text.splitlines())) <= 80


def test_predict_integrates_over_missing_values(logistic):
    data, fit = logistic
    p = fit.all_params

    def mean(b, z=0.5):
        def integrand(x):
            eta = p["Intercept"] + p["x"] * x + p["b"] * b + p["z"] * z + p["x:b"] * x * b
            centre = p["x ~ Intercept"] + p["x ~ z"] * z + p["x ~ b"] * b
            return special.expit(eta) * stats.norm.pdf(x, centre, p["x ~ sigma"])

        return integrate.quad(integrand, -9, 9)[0]

    chance = special.expit(p["b ~ Intercept"] + p["b ~ z"] * 0.5)
    new = pd.DataFrame({"x": np.nan, "b": [1, None, 1], "z": [0.5, 0.5, None]}, list("abc"))
    expected = [mean(1), chance * mean(1) + (1 - chance) * mean(0), np.nan]
    np.testing.assert_allclose(fit.predict(new), expected, rtol=1e-6)
    pd.testing.assert_series_equal(fit.predict(data.drop(columns="y")), fit.fittedvalues)
    np.testing.assert_allclose(fit.simulate(3000, 0).mean(axis=1), fit.fittedvalues, atol=0.04)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(new), fit.predict(new))


def test_profile_ends_are_where_the_test_rejects(logistic):
    fit = logistic[1]
    for name, ends in fit.conf_int(method="profile", which=["x:b", "x ~ sigma"]).iterrows():
        found = [fit.lr_test(f"{name} = {end}").statistic for end in ends]
        np.testing.assert_allclose(found, stats.chi2.ppf(0.95, 1), atol=0.003)


def test_missing_patterns():
    table = smfi.missing_patterns({"count": [1, None, None, 4], "f": ["a", None, "", None]})
    assert table.to_numpy().tolist() == [
        [True, True, 2, 2],
        [False, False, 1, 0],
        [False, True, 1, 1],
    ]
    assert list(table) == ["count", "f", "(count)", "n_missing"]


def test_a_row_that_is_empty_in_the_narrower_frame_is_still_given(air):
    large = smfi.lm("Ozone ~ Solar.R + Wind", air).fit()
    small = smfi.lm("Ozone ~ Solar.R", air[["Ozone", "Solar.R"]]).fit()
    assert smfi.lrt(small, large).statistic == pytest.approx(large.lr_test("Wind = 0").statistic)


def test_mvn_keeps_what_is_identified_of_columns_never_observed_together():
    values = np.random.default_rng(0).normal(size=(60, 2))
    values[:30, 0] = values[30:, 1] = np.nan
    with pytest.warns(smfi.SmfiWarning) as caught:
        fit = smfi.mvn(pd.DataFrame(values, columns=["a", "b"])).fit()
    assert any("never observed together: a and b" in str(each.message) for each in caught)
    assert fit.params.iloc[:2].to_numpy() == pytest.approx(np.nanmean(values, 0), abs=1e-6)
    assert fit.bse.iloc[:2].to_numpy() == pytest.approx(np.nanstd(values, 0) / 30**0.5, rel=1e-4)
    assert np.isnan(fit.bse["cor(a,b)"])


@pytest.mark.parametrize(
    "function", [lambda d: (d.Ozone - d.Ozone.mean()) ** 2, lambda d: d.Wind > d.Wind.median()]
)
def test_a_function_that_pools_rows_is_refused(air, function):
    with pytest.raises(smfi.SmfiError, match="depends on the other rows"):
        smfi.lm("Ozone ~ Wind", air).fit().estimate(function, draws=8)


def test_equations_in_any_units_and_with_a_root_at_zero(air):
    fit, x = smfi.lm("Ozone ~ Wind", air).fit(), 1e6 * (air.Wind - air.Wind.mean())

    def equations(d, t):
        own = 1e6 * (d.Wind - air.Wind.mean())
        return {"mean": own - t[0], "variance": (own - t[0]) ** 2 - t[1], "twice": 2 * t[1] - t[2]}

    found = fit.estimate(equation=equations, start=[0, 1e10, 1e10], draws=1)
    errors = np.array([x.std(ddof=0), (x**2).std(ddof=0), 2 * (x**2).std(ddof=0)]) / 153**0.5
    variance = x.var(ddof=0)
    assert list(found.estimate) == pytest.approx([0, variance, 2 * variance], rel=1e-7, abs=0.01)
    assert list(found.std_error) == pytest.approx(errors, rel=1e-5)


def test_rows_that_cannot_be_completed_are_named(air):
    fit = smfi.lm("Ozone ~ Wind", air.assign(Wind=air.Wind.where(air.Ozone.notna()))).fit()
    assert fit.estimate(lambda d: d.Ozone).estimate == pytest.approx(air.Ozone.mean())
    with pytest.warns(smfi.SmfiWarning, match="leave out 37 rows.*'Temp' is observed there"):
        fit.estimate(lambda d: d.Temp)
    with pytest.warns(smfi.SmfiWarning, match="leave out 37 rows"):
        fit.fractional_data()


def test_predictions_that_do_not_exist_are_named():
    rng = np.random.default_rng(0)
    x, k = rng.lognormal(0, 0.7, 80), rng.poisson(2, 80)
    data = punched(pd.DataFrame({"x": x, "k": k, "y": rng.poisson(np.exp(0.4 * x))}), ["x"], 0.1)
    fit = smfi.glm("y ~ x", data, "poisson", covariate_models=["log(x) ~ 1"]).fit()
    with pytest.warns(smfi.SmfiWarning, match="row 0 is NaN: the mean over its missing values"):
        assert list(fit.predict({"x": [None, 1]}).isna()) == [True, False]
    count = smfi.Regression("k ~ 1", family="poisson")
    fit = smfi.lm("y ~ x + k", punched(data, ["k"], 0.05, 4), covariate_models=[count]).fit()
    with pytest.raises(smfi.SmfiError, match="k is -1 in row 0"):
        fit.predict({"x": [None], "k": [-1]})
