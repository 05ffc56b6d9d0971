"""Censored responses, and maximum likelihood imputation."""

import brute
import numpy as np
import pandas as pd
import pytest
from brute import columns, over, total
from scipy import optimize, special, stats
from simulated import clustered, punched, with_missing

import smfi
from smfi.families.censored import Censored
from smfi.families.lookup import find_family
from smfi.families.observations import Observations

PAIRS = [("gaussian", "identity"), ("gaussian", "log"), ("gamma", "log"), ("exponential", "log")]


def distribution(family, mean, dispersion=None):
    if family == "gaussian":
        return stats.norm(mean, dispersion)
    shape = dispersion or 1
    return stats.gamma(shape, scale=mean / shape)


def censored_density(law, y, lower, upper):
    with np.errstate(all="ignore"):
        inside = np.where(y >= upper, law.logsf(upper), law.logpdf(y))
        return np.where(y <= lower, law.logcdf(lower), inside)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_both_bounds_against_scipy(family, link):
    data = with_missing(family, link, names="y")
    lower, data["top"] = data.y.quantile(0.2), data.y.quantile(0.7) + data.b
    fit = smfi.glm("censored(y, lower=lower, upper=top) ~ x", data, family, link).fit()
    data = data.dropna()

    def loglike(p):
        law = distribution(family, brute.INVERSE_LINKS[link](p[0] + p[1] * data.x), *p[2:])
        return censored_density(law, data.y, lower, data.top).sum()

    brute.assert_is_maximum(loglike, fit, share=1e-3)
    assert fit.nobs == len(data)
    assert fit.simulate(20, 0).min(axis=None) == lower


@pytest.mark.parametrize(("family", "link"), [PAIRS[0], *PAIRS[2:]])
def test_with_random_effects(family, link):
    data = clustered(family, link, groups=15, size=5)
    top = data.y.quantile(0.7)
    data = data.assign(time=data.y.clip(upper=top), status=1 + (data.y < top))
    fit = smfi.glm("Surv(time, status) ~ x + (1|g)", data, family).fit()
    (y, x), (z, log_weights) = columns(data, "yx"), brute.normal_grid(161, 5)

    def loglike(p):
        law = distribution(family, brute.INVERSE_LINKS[link](p[0] + p[1] * x + p[2] * z), *p[3:])
        return total(brute.group_sums(censored_density(law, y, -np.inf, top), data.g) + log_weights)

    brute.assert_is_maximum(loglike, fit)


def test_with_an_incomplete_covariate():
    data = with_missing(n=80)
    fit = smfi.lm("censored(y, lower=11) ~ x", data).fit()
    (y,), (x, weights) = columns(data, "y"), over(data.x, np.linspace(-6, 6, 301), 0.04)

    def loglike(p):
        response = censored_density(stats.norm(p[0] + p[1] * x, p[2]), y, 11, np.inf)
        return total(brute.where_observed(y, response) + stats.norm.logpdf(x, *p[3:]) + weights)

    brute.assert_is_maximum(loglike, fit)


def test_with_an_auxiliary():
    data = with_missing(n=60, names=())
    fit = smfi.lm("censored(y, upper=12.5) ~ 1", data, auxiliary=["w"]).fit()
    assert fit.method == "quadrature"
    grid = np.arange(12.505, 20, 0.01)
    (w,), (y, weights) = (columns(data, "w"), over(data.y.where(data.y < 12.5), grid, 0.01))

    def loglike(p):
        return total(
            stats.norm.logpdf(y, *p[:2]) + stats.norm.logpdf(w, p[2] + p[3] * y, p[4]) + weights
        )

    brute.assert_is_maximum(loglike, fit)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "exponential"])
@pytest.mark.parametrize("approximate", [False, True])
def test_tails_are_smooth_far_out(family, approximate):
    chosen = Censored(find_family(family), approximate=approximate)
    eta = np.tile([-60.0, -3, 0.5, 4, 60] if family == "gaussian" else [-8.0, -2, 0.1, 3, 9], 2)
    data = Observations(
        np.ones(10),
        np.full(10, 2.0 ** (family != "exponential")),
        np.ones(10),
        np.repeat([1, -1], 5),
    )
    with np.errstate(all="ignore"):
        kernel = chosen.kernel(data, eta, [0.0] * len(chosen.ancillary), 3)
        above, below = (
            chosen.kernel(data, eta + h, [0.0] * len(chosen.ancillary), 3).eta
            for h in (1e-4, -1e-4)
        )
    for order in range(3):
        expected = (above[order] - below[order]) / 2e-4
        np.testing.assert_allclose(kernel.eta[order + 1], expected, rtol=1e-4, atol=1e-5)
    if family == "gamma" and not approximate:  # with shape 2 the upper tail is (1 + u) exp(-u)
        u = 2 * np.exp(-eta[:5])
        np.testing.assert_allclose(kernel.eta[0][:5], np.log1p(u) - u, rtol=1e-8)


@pytest.mark.parametrize(("family", "link"), [PAIRS[0], PAIRS[2]])
def test_laplace_is_on_the_log_of_the_distance(family, link):
    data = with_missing(family, link, n=30, names=())
    top = data.y.quantile(0.7)
    fit = smfi.glm("censored(y, upper=top) ~ 1", data, family).fit("laplace")

    def loglike(p):
        law = distribution(family, brute.INVERSE_LINKS[link](p[0]), p[1])

        def height(b):
            return law.logpdf(top + np.exp(b[0])) + b[0]

        mode = optimize.brentq(
            lambda b: brute.gradient(height, np.array([b]))[0], -9, 5, xtol=1e-13
        )
        information = brute.information(height, [mode], 3e-3)[0, 0]
        tail = height([mode]) + np.log(2 * np.pi / information) / 2
        return np.where(data.y >= top, tail, law.logpdf(data.y)).sum()

    assert fit.method == "laplace"
    brute.assert_is_maximum(loglike, fit)


def test_censored_exponential_in_closed_form():
    y = np.random.default_rng(0).exponential(2, 200)
    observed, hidden = y[y < 3], (y >= 3).sum()
    fit = smfi.glm("censored(y, upper=3) ~ 1", {"y": y}, "exponential").fit()
    mean, table = observed.mean() + hidden * 3 / len(observed), fit.impute()
    assert np.exp(fit.params.iloc[0]) == pytest.approx(mean)
    assert list(table.row) == list(np.flatnonzero(y >= 3))
    np.testing.assert_allclose(table.value, mean + 3, rtol=1e-6)
    np.testing.assert_allclose(table.std_error, mean * np.sqrt(1 + 1 / len(observed)), rtol=5e-3)
    means = mean * np.exp(stats.norm.ppf(np.arange(0.5, 500) / 500) / np.sqrt(len(observed)))
    chances = [stats.expon.cdf(table[end][0] - 3, scale=means).mean() for end in ("lower", "upper")]
    assert chances == pytest.approx([0.025, 0.975], abs=1e-3)
    np.testing.assert_allclose(fit.completed().y, np.where(y < 3, y, mean + 3), rtol=1e-6)


@pytest.mark.parametrize(("bound", "sign"), [("upper", 1), ("lower", -1)])
def test_tobit_imputation_in_closed_form(bound, sign):
    fit = smfi.lm(f"censored(y, {bound}=12) ~ x", with_missing(names=())).fit()
    table = fit.impute()
    d = sign * (fit.fittedvalues[table.row] - 12)
    expected = 12 + sign * (d + np.sqrt(d**2 + 4 * fit.all_params["sigma"] ** 2)) / 2
    np.testing.assert_allclose(table.value, expected, rtol=1e-7)
    assert (sign * (table[["lower", "upper"]] - 12) > 0).all(axis=None)


def test_a_missing_gaussian_response_gets_the_prediction_interval():
    data = with_missing(n=300, names="y").set_axis(range(500, 800))
    fit = smfi.lm("y ~ x", data).fit()
    table, design = fit.impute(), np.column_stack([np.ones(300), data.x])[data.y.isna()]
    errors = np.sqrt(
        fit.all_params["sigma"] ** 2 + ((design @ fit.cov_params().to_numpy()) * design).sum(1)
    )
    np.testing.assert_allclose(table.value, fit.fittedvalues[table.row], rtol=1e-8)
    np.testing.assert_allclose(table.std_error, errors, rtol=1e-3)
    np.testing.assert_allclose(
        (table.upper - table.value) / errors, stats.t.ppf(0.975, fit.nobs - 2), atol=0.01
    )


def test_a_far_extrapolation_counts_the_error_in_the_slope():
    data = with_missing(n=100, names=())
    data.loc[0, ["x", "y"]] = 60, np.nan
    fit = smfi.lm("y ~ x", data).fit()
    cell, row = fit.impute(draws=512).iloc[0], np.array([1, 60])
    error = np.sqrt(fit.all_params["sigma"] ** 2 + row @ fit.cov_params().to_numpy() @ row)
    assert cell.std_error == pytest.approx(error, rel=1e-3)
    margins = [cell.value - cell.lower, cell.upper - cell.value]
    assert margins == pytest.approx([1.96 * error] * 2, rel=0.05)


def test_covariates_are_imputed_on_their_own_scale():
    data = with_missing(names=()).assign(v=lambda d: np.exp(d.x))
    data = data.assign(v=data.v.mask(data.index < 20), f=data.f.mask(data.index >= 140))
    fit = smfi.lm("y ~ log(v) + f", data, covariate_models=["log(v) ~ 1", "f ~ 1"]).fit()
    table, p = fit.impute().set_index("row"), fit.all_params
    effects = pd.Series([0, p["f[T.b]"], p["f[T.c]"]], list("abc"))
    centre, variance = p["log(v) ~ Intercept"], p["log(v) ~ sigma"] ** 2
    rest = data.y - p["Intercept"] - data.f.map(effects) - p["log(v)"] * centre
    logs = centre + rest * p["log(v)"] * variance / (p["sigma"] ** 2 + p["log(v)"] ** 2 * variance)
    np.testing.assert_allclose(table.value[:20].astype(float), np.exp(logs[:20]), rtol=1e-6)
    means = (p["Intercept"] + p["log(v)"] * data.x[140:].to_numpy())[:, None] + effects.to_numpy()
    odds = stats.norm.logpdf(data.y[140:].to_numpy()[:, None], means, p["sigma"])
    chances = special.softmax(odds + np.r_[0, p["f[b] ~ Intercept"], p["f[c] ~ Intercept"]], axis=1)
    assert list(table.value[20:]) == list(effects.index[chances.argmax(axis=1)])
    np.testing.assert_allclose(table.probability[20:], chances.max(axis=1))
    assert fit.completed().notna().all(axis=None)


def test_nothing_to_impute(sleep_fit, sleep):
    assert sleep_fit.impute().empty
    pd.testing.assert_frame_equal(sleep_fit.completed(), sleep)


def test_prediction_errors_of_random_effects(sleep):
    """Han, Lee and Kim's Example 3.2."""
    fit = smfi.lm("Reaction ~ 1 + (1|Subject)", sleep).fit(reml=False)
    means = sleep.groupby("Subject", observed=True).Reaction.mean().to_numpy()

    def loglike(p):
        law = stats.multivariate_normal(np.full(10, p[0]), p[1] ** 2 + p[2] ** 2 * np.eye(10))
        return law.logpdf(sleep.Reaction.to_numpy().reshape(18, 10)).sum()

    point = fit.all_params.to_numpy()
    gradient = brute.gradient(lambda p: (means - p[0]) / (1 + p[2] ** 2 / (10 * p[1] ** 2)), point)
    added = (np.linalg.solve(brute.information(loglike, point, 0.01), gradient) * gradient).sum(
        axis=0
    )
    expected = np.sqrt(1 / (point[1] ** -2 + 10 * point[2] ** -2) + added)
    np.testing.assert_allclose(fit.random_effects_se["Subject"].Intercept, expected, rtol=1e-3)


def test_a_missing_response_is_imputed_from_its_group(sleep):
    data = punched(sleep, ["Reaction"], 0.1)
    fit = smfi.lm("Reaction ~ Days + (1|Subject)", data).fit()
    table = fit.impute()
    np.testing.assert_allclose(table.value, fit.fittedvalues[table.row], rtol=1e-6)
    own = fit.random_effects_sd["Subject"].Intercept[data.Subject[table.row]].to_numpy()
    np.testing.assert_allclose(table.std_error, np.hypot(own, fit.all_params["sigma"]), rtol=0.02)


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("censored(y, lower=5, upper=1)", "gaussian", "wrong order"),
        ("censored(y, lower=99)", "gaussian", "Every value of y is censored"),
        ("Surv(y, 0 * b)", "exponential", "Every value of y is censored"),
        ("censored(y)", "gaussian", "needs a response and a bound"),
        ("censored(y, left=0)", "gaussian", "Its arguments are y, lower, upper"),
        ("censored(y, upper=x)", "gaussian", "'x' is missing"),
        ("censored(b, upper=1)", "poisson", "must be gaussian, gamma, exponential, w"),
        ("censored(b, lower=0)", "exponential", "cannot be censored there"),
        ("Surv(y, z)", "gamma", "an event must be 0 or 1"),
        ("log(censored(y, lower=1))", "gaussian", "as the whole response"),
    ],
)
def test_bad_censoring_is_named(response, family, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.glm(f"{response} ~ z", with_missing(names="x"), family).fit()


def test_fits_with_other_bounds_are_not_comparable():
    data = with_missing(names=())
    fits = [
        smfi.lm(f"{y} ~ x", data.assign(y=data.y.clip(12))).fit() for y in ("y", "censored(y, 12)")
    ]
    with pytest.raises(smfi.SmfiError, match="cannot be compared"):
        smfi.compare(fits)
