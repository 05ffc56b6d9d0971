"""Empirical likelihood and weighting, against closed forms, statsmodels and brute force."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import expit

import smfi
from smfi.empirical import calibration
from smfi.numerics.arrays import numerical_work

QUICK = {"method": "empirical", "calibration": "chi2"}
PAPER = {"method": "empirical", "donors": "values"}


def sample(n=120, seed=0, incomplete=True):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "z": z, "y": 1 + x + rng.normal(size=n)})
    data["g"] = rng.choice(list("abc"), n)
    data["hit"] = rng.binomial(1, expit(x))
    data["count"] = rng.negative_binomial(2, 2 / (2 + np.exp(1 + x / 2)))
    data["size"] = rng.integers(3, 9, n)
    data["some"] = rng.binomial(data["size"], expit(x))
    data["time"] = rng.gamma(3, np.exp(x / 2))
    return data.assign(x=data.x.mask(rng.random(n) < expit(data.y / 2 - 1))) if incomplete else data


def ratio(values):
    """Minus twice the log ratio, by a general optimiser on the dual with Owen's extended log."""
    values, n = np.reshape(values, (len(values), -1)), len(values)

    def dual(t):
        z = 1 + values @ t
        inside = np.log(np.maximum(z, 1 / n))
        return -np.where(z > 1 / n, inside, inside - 1.5 + 2 * n * z - (n * z) ** 2 / 2).sum()

    return -2 * optimize.minimize(dual, np.zeros(values.shape[1]), tol=1e-9).fun


def kernel_weights(data, given, bandwidths):
    """(incomplete rows, complete rows)"""
    incomplete = data.isna().any(axis=1)
    a, b = (part[given].to_numpy() / bandwidths for part in (data[incomplete], data[~incomplete]))
    squares = (a[:, None] - b) ** 2
    weights = np.exp(-squares.sum(axis=2) / 2)
    if len(given) >= 4:
        signed = weights * (3 - squares).prod(axis=2)
        weights = np.where(signed.sum(axis=1, keepdims=True) > 0, signed.clip(0), weights)
    return weights / weights.sum(axis=1, keepdims=True)


def test_reference_value(outside):
    cases = json.loads((Path(__file__).parents[1] / "reference" / "values.json").read_text())
    model = smfi.lm("eye_weight ~ Msh3", outside("bxd_eye"))
    fit, value = (
        model.fit(**PAPER, bandwidth=1.5, draws=2000),
        cases["bxd_eye"]["named"],
    )
    assert fit.params["Msh3"] == pytest.approx(value["Msh3"], abs=4 * fit.mc_error["Msh3"])


def test_a_mean_without_missing_values_is_statsmodels():
    data = sample(40, incomplete=False)
    fit, other = (smfi.lm("time ~ 1", data).fit(method="empirical"), sm.emplike.DescStat(data.time))
    np.testing.assert_allclose(fit.conf_int(method="profile").iloc[0], other.ci_mean(), rtol=1e-5)
    test = fit.lr_test("Intercept = 3")
    assert (test.statistic, test.pvalue) == pytest.approx(other.test_mean(3), rel=1e-6)
    assert test.distribution == "chi2(1)"


@pytest.mark.parametrize(
    ("formula", "family", "theirs"),
    [
        ("y ~ x * g", "gaussian", sm.families.Gaussian()),
        ("hit ~ x + z", "binomial", sm.families.Binomial()),
        ("count ~ x", "poisson", sm.families.Poisson()),
        ("time ~ x", "gamma", sm.families.Gamma(sm.families.links.Log())),
        ("time ~ x", "exponential", sm.families.Gamma(sm.families.links.Log())),
    ],
)
@pytest.mark.parametrize("method", ["empirical", "ipw"])
def test_without_missing_values_it_is_the_glm_with_a_sandwich(formula, family, theirs, method):
    data = sample(incomplete=False)
    fit = smfi.glm(formula, data, family).fit(method=method)
    other = smf.glm(formula, data, family=theirs).fit(tol=1e-12)
    bread = np.linalg.inv(other.model.hessian(other.params.values, scale=1, observed=True))
    errors = np.linalg.norm(other.model.score_obs(other.params.values, scale=1) @ bread, axis=0)
    np.testing.assert_allclose(fit.params[other.params.index], other.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse[other.params.index], errors, rtol=1e-5)
    np.testing.assert_allclose(fit.fittedvalues, other.fittedvalues, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("count ~ x", "negative_binomial", {}),
        ("g ~ x", "multinomial", {}),
        ("cbind(some, size - some) ~ x", "binomial", {}),
        ("log(time) ~ x + offset(z)", "gaussian", {"var_weights": "size"}),
    ],
)
def test_other_regressions_have_the_likelihoods_estimate_and_sandwich(formula, family, options):
    model = smfi.glm(formula, sample(incomplete=False), family, **options)
    fit, other = (model.fit(method="empirical"), model.fit(cov_type="sandwich", reml=False))
    np.testing.assert_allclose(fit.params, other.params, atol=1e-6)
    np.testing.assert_allclose(fit.resid, other.resid, atol=1e-5)
    # The likelihood's sandwich also counts the error in theta, which vanishes in large samples.
    np.testing.assert_allclose(fit.bse, other.bse, rtol=0.02 if "negative" in family else 1e-4)


def test_a_logistic_profile_by_brute_force():
    data = sample(incomplete=False)
    fit = smfi.glm("hit ~ x", data, "binomial").fit(method="empirical")
    design = np.column_stack([np.ones(len(data)), data.x])

    def profile(slope):
        def at(level):
            return ratio(design * (data.hit.to_numpy() - expit(design @ [level, slope]))[:, None])

        return optimize.minimize_scalar(at, (-0.1, 0.1), tol=1e-5).fun

    ends = fit.conf_int(method="profile").loc["x"]
    assert [profile(end) for end in ends] == pytest.approx([3.841459] * 2, abs=1e-3)
    assert fit.lr_test("x = 0").statistic == pytest.approx(profile(0), rel=1e-5)
    assert fit.profile("x", ends).statistic.tolist() == pytest.approx([3.841459] * 2, abs=1e-3)


def test_imputation_tends_to_kernel_weighted_least_squares():
    data = sample()[["y", "x"]]
    fit = smfi.lm("y ~ x + I(x^2)", data).fit(**PAPER, bandwidth=0.4, draws=5000)
    whole, weights = data.dropna(), kernel_weights(data, ["y"], 0.4)
    y, x = np.meshgrid(data.y[data.x.isna()], whole.x, indexing="ij")
    roots = np.sqrt(np.r_[np.ones(len(whole)), weights.ravel()])
    expected = np.polyfit(np.r_[whole.x, x.ravel()], np.r_[whole.y, y.ravel()], 2, w=roots)[::-1]
    np.testing.assert_array_less(abs(fit.params - expected), 4 * fit.mc_error)
    np.testing.assert_array_less(fit.mc_error, 0.02 * fit.bse)


@pytest.mark.parametrize("count", [3, 4])
def test_the_kernel_is_a_product_and_of_fourth_order_from_four_variables(count):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(200, count)), columns=list("abcd")[:count])
    given, widths = list(data), np.linspace(0.8, 1.4, count)
    data["y"] = (data**2).sum(axis=1).mask(rng.random(200) < 0.4)
    model = smfi.lm("y ~ 1", data, auxiliary=given)
    fit = model.fit(**PAPER, draws=4000, bandwidth=dict(zip(given, widths, strict=True)))
    observed = data.y.dropna()
    expected = (observed.sum() + (kernel_weights(data, given, widths) @ observed).sum()) / 200
    assert fit.params.iloc[0] == pytest.approx(expected, abs=4 * fit.mc_error.iloc[0])
    assert ("fourth order" in str(fit.summary())) == (count == 4)


def test_the_bias_from_unlike_donors_is_sized_and_named():
    """With no noise to speak of, all that the slopes miss is that bias."""
    rng = np.random.default_rng(10)
    data = pd.DataFrame(rng.normal(size=(400, 4)), columns=list("abcd"))
    data["y"] = (data.sum(axis=1) + rng.normal(0, 0.01, 400)).mask(rng.random(400) < 0.4)
    with pytest.warns(smfi.SmfiWarning, match="enough to bias .*a, b, c, d") as caught:
        fit = smfi.lm("y ~ a + b + c + d", data).fit(**PAPER)
    said = float(str(caught[0].message).partition("about ")[2].split()[0])
    assert said == pytest.approx(((1 - fit.params) / fit.bse)[1:].max(), rel=0.2)


def test_that_bias_is_sized_for_a_binary_response():
    """A bandwidth so wide that donors are drawn blindly shrinks the slope by the share missing."""
    rng = np.random.default_rng(11)
    x = rng.normal(size=1000)
    data = {"x": x, "y": np.where(rng.random(1000) < 0.4, np.nan, rng.binomial(1, expit(x)))}
    model = smfi.glm("y ~ x", data, "binomial")
    with pytest.warns(smfi.SmfiWarning, match="enough to bias x,") as caught:
        fit = model.fit(bandwidth=100, **PAPER)
    said = float(str(caught[0].message).partition("about ")[2].split()[0])
    assert said == pytest.approx((model.fit().params.x - fit.params.x) / fit.bse.x, rel=0.3)


def test_the_default_bandwidth_is_half_of_cross_validations():
    data = sample(200)[["y", "x"]]
    fit = smfi.lm("y ~ x", data).fit(**PAPER)
    used = fit._fit.estimate().solution.completion.kernels[0].bandwidths["y"]
    y, x = data.dropna().to_numpy().T
    below = x[:, None] <= x

    def loss(h):
        weights = np.exp(-(((y[:, None] - y) / h) ** 2) / 2) * (1 - np.eye(len(y)))
        return ((below - weights @ below / weights.sum(axis=1, keepdims=True)) ** 2).sum()

    best = min(np.geomspace(0.15, 3, 100), key=loss)
    assert used == pytest.approx(best / 2, rel=0.2)  # the grid's spacing


@pytest.mark.parametrize("options", [{"method": "ipw"}, {"method": "empirical", "draws": 20000}])
def test_exact_matching_gives_the_stratified_mean_and_its_variance(options):
    data, rng = sample(900, incomplete=False), np.random.default_rng(2)
    hidden = rng.random(900) < data.g.map({"a": 0.1, "b": 0.4, "c": 0.7})
    data["y"] = (data.y + 2 * (data.g == "c")).mask(hidden)
    fit = smfi.lm("y ~ 1", data, auxiliary="g").fit(**options)
    by = data.groupby("g").y
    shares = by.size() / 900
    mean = shares @ by.mean()
    variance = shares**2 @ (by.var(ddof=0) / by.count()) + shares @ (by.mean() - mean) ** 2 / 900
    assert fit.params.iloc[0] == pytest.approx(mean, abs=1e-12 + 4 * fit.mc_error.iloc[0])
    assert fit.bse.iloc[0] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_weighting_by_brute_force():
    data = sample(60)[["y", "x"]]
    fit = smfi.lm("y ~ x", data).fit(method="ipw", bandwidth=0.8)
    y, x, observed = data.y.to_numpy(), data.x.to_numpy(), data.x.notna().to_numpy()
    near = np.exp(-(((y[observed, None] - y) / 0.8) ** 2) / 2)

    def estimate(counts):
        weights = counts[observed] * (near @ counts) / (near @ (counts * observed))
        return np.polyfit(x[observed], y[observed], 1, w=np.sqrt(weights))[::-1]

    moves = [(estimate(1 + h) - estimate(1 - h)) / 2e-5 for h in 1e-5 * np.eye(60)]
    np.testing.assert_allclose(fit.params, estimate(np.ones(60)), rtol=1e-8)
    np.testing.assert_allclose(fit.bse, np.linalg.norm(moves, axis=0), rtol=1e-6)


def test_missing_values_in_both_variables_do_not_shrink_the_slope():
    rng, n = np.random.default_rng(3), 3000
    z, e, f = rng.normal(size=(3, n))
    x, kind = z / 2 + e, rng.integers(3, size=n)
    data = pd.DataFrame({"z": z, "x": np.where(kind == 1, np.nan, x)})
    data["y"] = np.where(kind == 2, np.nan, x + f)
    fit = smfi.lm("y ~ x", data, auxiliary="z").fit(**QUICK)
    assert fit.params["x"] == pytest.approx(1, abs=3 * fit.bse["x"])
    assert fit.bse["x"] < 0.035 and fit.nobs == n
    assert list(fit.all_params.index) == ["Intercept", "x"]
    assert "Covariate" not in str(fit.summary()) and "integrates" not in str(fit.summary())


@pytest.mark.filterwarnings("ignore::smfi.SmfiWarning")
def test_standard_errors_match_the_spread_over_samples():
    """Also where a row has one donor in effect, or one draw."""
    rng, found = np.random.default_rng(4), []
    for seed in range(150):
        z = rng.normal(size=150)
        y = np.where(rng.random(150) < 0.5, np.nan, z / 2 + rng.normal(size=150))
        model = smfi.lm("y ~ 1", {"y": y, "z": z}, auxiliary="z")
        for bandwidth, draws in ((0.3, 20), (0.02, 20), (0.3, 1)):
            fit = model.fit(method="empirical", bandwidth=bandwidth, draws=draws, seed=seed)
            found.append(fit.wald_test("Intercept").statistic)
    spreads = np.sqrt(np.reshape(found, (150, 3)).mean(axis=0))
    np.testing.assert_allclose(spreads, 1, atol=3 / np.sqrt(2 * 150))


def test_the_calibrations_agree_with_theorem_3():
    """With half of y missing and z useless, V1 / V2 is 4; the 20 draws take it to 2.025 / 0.525."""
    rng, n = np.random.default_rng(5), 400
    data = pd.DataFrame({"y": rng.normal(size=n), "z": np.arange(n) % 2})
    model = smfi.lm("y ~ 1", data.assign(y=data.y.mask(data.index % 4 < 2)), auxiliary="z")
    expected = 3.841 * (2 + 0.025) / (0.5 + 0.025)
    for options, tolerance in ((QUICK, 0.1), ({"method": "empirical", "n_boot": 1500}, 0.2)):
        fit = model.fit(**options)
        ends = fit.conf_int(method="profile")
        assert ends.attrs["cutoff"]["Intercept"] == pytest.approx(expected, rel=tolerance)
        assert fit.lr_test(f"Intercept = {ends.iloc[0, 1]}").pvalue == pytest.approx(0.05, abs=2e-3)


@pytest.mark.parametrize(("formula", "family"), [("y ~ x", "gaussian"), ("hit ~ x", "binomial")])
@numerical_work()
def test_the_batch_equals_separate_searches(formula, family):
    fit = smfi.glm(formula, sample(), family).fit(**PAPER, n_boot=19)
    solution, (response, _) = fit._fit.estimate().solution, formula.split(" ~ ")
    rows = fit._fit.estimate().space["x"].row[None]
    resampler = calibration._Resampler(
        solution.equations, solution.completion, solution.whitening, solution.optimum.x, 200
    )
    found = resampler.batch([4], [rows], 0, np.random.SeedSequence(0))[0][0]
    rng = np.random.default_rng(np.random.SeedSequence(0))
    chosen = rng.integers(120, size=(4, 120))
    stack, _, donors, *_ = solution.completion.draw(chosen, rng)
    y, x = (stack.points.column(name).to_numpy() for name in (response, "x"))
    mean = expit if family == "binomial" else np.positive
    for k in range(4):
        part = stack.part(np.array([k]))
        assert set(donors[part.indices]) <= set(chosen[k])

        def at(level, part=part):
            residuals = y - mean(level + fit.params["x"] * x)
            return ratio(part @ np.column_stack([residuals, residuals * x]))

        best = optimize.minimize_scalar(
            at, fit.params["Intercept"] + np.array([-0.1, 0.1]), tol=1e-5
        )
        assert found[k] == pytest.approx(best.fun, abs=1e-4)


def test_the_bootstrap_runs_once_and_only_when_needed(monkeypatch):
    calls, run = [], calibration.run_tasks
    monkeypatch.setattr(calibration, "run_tasks", lambda *a, **k: calls.append(1) or run(*a, **k))
    fit = smfi.lm("y ~ x", sample()).fit(method="empirical", n_boot=99)
    fit.summary(), fit.wald_test("x = 1"), fit.profile("x")
    assert not calls
    fit.summary("profile"), fit.conf_int(0.1, "profile")
    assert fit.lr_test("x = 0").pvalue == 1 / 100
    assert len(calls) == 1
    with pytest.raises(smfi.SmfiError, match="n_boot=10000"):
        fit.conf_int(0.001, "profile")


def test_resamples_without_a_donor_are_counted():
    data = pd.DataFrame(
        {"y": np.random.default_rng(6).normal(size=60), "g": ["a"] * 54 + ["b"] * 6}
    )
    data.loc[[0, 1, 2, 56, 57, 58, 59], "y"] = np.nan
    fit = smfi.lm("y ~ 1", data, auxiliary="g").fit(method="empirical")
    with pytest.warns(smfi.SmfiWarning, match="of 1,000 resamples failed.*no donor"):
        kept = int(fit.lr_test("Intercept = 0").distribution.split()[1])
    assert 1000 - kept == pytest.approx(1000 * ((58 / 60) ** 60 - 0.9**60), abs=35)


def test_a_point_outside_the_hull():
    data = sample(40, incomplete=False)
    fit = smfi.lm("y ~ 1", data).fit(method="empirical")
    with pytest.warns(smfi.SmfiWarning, match="convex hull"):
        test = fit.lr_test(f"Intercept = {data.y.max() + 0.01}")
    assert (test.statistic, test.pvalue) == (np.inf, 0)
    near = data.y.max() - 0.05
    assert fit.lr_test(f"Intercept = {near}").statistic == pytest.approx(ratio(data.y - near), 1e-5)


def test_order_units_and_frequencies_change_nothing():
    data = sample().assign(times=lambda d: 1 + d.hit)

    def figures(frame, **options):
        fit = smfi.lm("y ~ x + g", frame, **options).fit(method="empirical", n_boot=39)
        ends = fit.conf_int(method="profile", which=["x"]).iloc[0]
        return np.r_[fit.params["x"], fit.bse["x"], ends]

    repeated = data.loc[data.index.repeat(data.times)]
    base = figures(repeated)
    np.testing.assert_array_equal(
        figures(repeated.sample(frac=1, random_state=0)).round(9), base.round(9)
    )
    np.testing.assert_allclose(figures(data, freq_weights="times"), base, rtol=1e-5)
    moved = repeated.assign(x=1e6 + 1e3 * repeated.x, y=1e-4 * repeated.y)
    np.testing.assert_allclose(1e7 * figures(moved), base, rtol=1e-4)


def test_a_missing_count_of_successes_is_imputed_as_a_share():
    data = sample(400, incomplete=False)
    whole = smfi.glm("cbind(some, size - some) ~ x", data, "binomial").fit()
    data["some"] = data.some.mask(data.index % 3 == 0)
    fit = smfi.glm("cbind(some, size - some) ~ x", data, "binomial").fit(**QUICK)
    np.testing.assert_array_less(abs(fit.params - whole.params), 2 * fit.bse)
    assert fit.nobs == 400


def test_memory_is_linear_in_the_rows():
    data = sample(8000)[["y", "x"]]
    model = smfi.lm("y ~ x", data)
    tracemalloc.start()
    model.fit(method="empirical", bandwidth=0.2, draws=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * data.x.count() * data.x.isna().sum() / 5


def test_correlation():
    data = sample(incomplete=False)
    fit = smfi.correlation("x", "time", data)
    u, v = stats.zscore(data[["x", "time"]].to_numpy()).T
    r = np.mean(u * v)
    assert fit.params["cor(x,time)"] == pytest.approx(r)
    assert fit.bse.iloc[0] == pytest.approx(np.std(u * v - r * (u**2 + v**2) / 2) / np.sqrt(120))
    other = sm.emplike.DescStat(data[["x", "time"]].to_numpy())
    for end in fit.conf_int(method="profile").iloc[0]:
        assert other.test_corr(end)[0] == pytest.approx(3.8415, abs=2e-3)
    assert smfi.correlation("hit", "x", data).params.iloc[0] == pytest.approx(data.x.corr(data.hit))


def test_own_equations_equal_the_ready_made_ones():
    def line(d, theta):
        residuals = d.y - theta["a"] - theta["b"] * d.x
        return [residuals, residuals * d.x]

    def moments(d, theta):
        u, v = (d.x - theta[1]) / theta[3], (d.y - theta[2]) / theta[4]
        return [u * v - theta[0], u, v, u**2 - 1, v**2 - 1]

    data, options = sample(), {"auxiliary": ["z"], "n_boot": 19}
    own = smfi.estimating_equations(line, data, {"a": 0, "b": 0}, **options)
    ready = smfi.lm("y ~ x", data, auxiliary=["z"]).fit(method="empirical", n_boot=19)
    columns = ["estimate", "std_error", "lower", "upper"]
    own = pickle.loads(pickle.dumps(own))
    np.testing.assert_allclose(own.tidy("profile")[columns], ready.tidy("profile")[columns], 1e-4)
    own = smfi.estimating_equations(moments, data, [0, 0, 0, 1, 1], calibration="chi2")
    ready = smfi.correlation("x", "y", data, calibration="chi2")
    assert own.bse.iloc[0] == pytest.approx(ready.bse.iloc[0], rel=1e-5)
    tests = own.lr_test("theta[0] = 0.6"), ready.lr_test("cor(x,y) = 0.6")
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue, rel=1e-4)


def poisson_moments(d, mean):
    return [d.k - mean, (d.k - mean) ** 2 - mean]


def test_over_identified_equations_by_brute_force():
    data = pd.DataFrame({"k": np.random.default_rng(7).poisson(4, 80)})
    fit = smfi.estimating_equations(poisson_moments, data, 1)

    def at(mean):
        return ratio(np.column_stack(poisson_moments(data, mean)))

    best = optimize.minimize_scalar(at, (3.8, 4.2), tol=1e-7)
    assert fit.params["theta"] == pytest.approx(best.x, abs=1e-5)
    assert f"statistic = {best.fun:.4f}, p = {stats.chi2.sf(best.fun, 1):.4g}" in fit.notes[0]
    for end in fit.conf_int(method="profile").iloc[0]:
        assert at(end) - best.fun == pytest.approx(3.8415, abs=1e-3)
    values = np.column_stack(poisson_moments(data, best.x))
    gradient = np.array([80, 2 * (data.k - best.x).sum() + 80])
    assert fit.bse.iloc[0] ** -2 == pytest.approx(
        gradient @ np.linalg.solve(values.T @ values, gradient), 1e-4
    )
    gmm = smfi.estimating_equations(poisson_moments, data, 1, method="ipw")
    assert gmm.params.iloc[0] == pytest.approx(best.x, abs=0.2 * fit.bse.iloc[0])
    assert gmm.bse.iloc[0] == pytest.approx(fit.bse.iloc[0], rel=0.02)


def test_over_identified_equations_with_missing_values_have_like_calibrations():
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"k": rng.poisson(4, 300), "z": rng.integers(2, size=300)})
    data["k"] = data.k.mask(rng.random(300) < 0.4)
    quick, slow = (
        smfi.estimating_equations(poisson_moments, data, 1, auxiliary="z", **options)
        .conf_int(0.3, "profile")
        .attrs["cutoff"]["theta"]
        for options in ({"calibration": "chi2"}, {"n_boot": 199})
    )
    assert slow == pytest.approx(quick, rel=0.4)  # three errors of a quantile of 199


@pytest.mark.parametrize(("n", "q"), [(60, 0.5), (61, 0.5), (90, 0.8)])
def test_a_quantile_without_missing_values_is_binomial(n, q):
    y = np.sort(sample(n, incomplete=False).time.to_numpy())
    fit = smfi.quantile("y", q, {"y": y})
    assert fit.params.iloc[0] == np.quantile(y, q, method="averaged_inverted_cdf")
    k = np.arange(1, n)
    statistics = 2 * (k * np.log(k / n / q) + (n - k) * np.log((n - k) / n / (1 - q)))
    inside = k[statistics <= stats.chi2.isf(0.05, 1)]
    assert fit.conf_int(method="profile").iloc[0].tolist() == [y[inside[0] - 1], y[inside[-1]]]
    test = fit.lr_test(f"quantile(y) = {y[24:26].mean()}")
    assert test.statistic == pytest.approx(statistics[24])


def test_a_quantile_with_missing_values_removes_the_bias():
    rng, n = np.random.default_rng(9), 1500
    z = rng.normal(size=n)
    y = np.where(rng.random(n) < expit(z), np.nan, 0.8 * z + 0.6 * rng.normal(size=n))
    fit = smfi.quantile("y", 0.5, {"y": y, "z": z}, auxiliary="z", calibration="chi2")
    grid = np.linspace(-7, 7, 2001)
    below = stats.norm.cdf(-grid * 0.8 / 0.6)
    terms = below * (1 - below) / expit(-grid) + (below - 0.5) ** 2  # Theorem 2
    error = np.sqrt(np.average(terms, weights=stats.norm.pdf(grid)) / n) / stats.norm.pdf(0)
    assert abs(fit.params.iloc[0]) < 3 * error < abs(np.nanmedian(y))
    assert fit.bse.iloc[0] == pytest.approx(error, rel=0.3)
    assert np.ptp(fit.conf_int(method="profile").iloc[0]) == pytest.approx(3.92 * error, rel=0.3)
