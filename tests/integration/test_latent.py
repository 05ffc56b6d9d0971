"""A user's own log-density, against the models that formulas give and against closed forms."""

import pickle

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from simulated import clustered

import smfi

MIXTURE = {"p": (0.5, 0, 1), "low": 900, "high": 1300, "sd": (150, 0, None)}


def mixture(data, k, theta):
    means, chances = (
        np.array([theta["low"], theta["high"]])[k],
        np.where(k, theta["p"], 1 - theta["p"]),
    )
    return np.log(chances) + stats.norm.logpdf(data.y, means, theta["sd"])


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(1000 + 300 * (rng.random(200) < 0.3), 100)})
    return data, smfi.LatentModel(mixture, data, MIXTURE, proposal=stats.bernoulli(0.5)).fit()


def test_a_normal_mixture(mixed):
    data, fit = mixed

    def joint(p):
        return np.array(
            [
                (1 - p[0]) * stats.norm.pdf(data.y, p[1], p[3]),
                p[0] * stats.norm.pdf(data.y, p[2], p[3]),
            ]
        )

    assert fit.method == "closed_form"
    brute.assert_is_maximum(lambda p: np.log(joint(p).sum(axis=0)).sum(), fit, share=1e-3)
    chances = joint(fit.params.to_numpy()) / joint(fit.params.to_numpy()).sum(axis=0)
    np.testing.assert_allclose(
        fit.impute()[["value", "probability"]].T, [chances.argmax(0), chances.max(0)]
    )
    share = fit.estimate(lambda d: d.latent)
    assert (share.estimate, share.std_error) == pytest.approx(
        (fit.params["p"], fit.bse["p"]), rel=0.1
    )
    assert len(fit.fractional_data()) == 400


def test_the_results_object_works(mixed):
    fit = mixed[1]
    for end in fit.conf_int(method="profile").loc["p"]:
        assert fit.lr_test(f"p = {end}").statistic == pytest.approx(
            stats.chi2.ppf(0.95, 1), abs=1e-3
        )
    assert fit.bic == pytest.approx(-2 * fit.llf + 4 * np.log(200))
    assert "Latent variable model" in str(pickle.loads(pickle.dumps(fit)).summary(ci="profile"))
    with pytest.raises(smfi.SmfiError, match="formula"):
        fit.predict()


def test_latent_fits_of_the_same_data_are_compared(mixed):
    data, fit = mixed

    def even(data, k, theta):
        return mixture(data, k, theta | {"p": 0.5})

    start = {name: each for name, each in MIXTURE.items() if name != "p"}
    small = smfi.LatentModel(even, data, start, proposal=stats.bernoulli(0.5)).fit()
    assert smfi.lrt(small, fit).statistic == pytest.approx(
        fit.lr_test("p = 0.5").statistic, abs=1e-5
    )
    assert list(smfi.compare([small, fit]).k) == [3, 4]
    other = smfi.LatentModel(even, data[:100], start, proposal=stats.bernoulli(0.5)).fit()
    for refused in (other, smfi.lm("y ~ 1", data).fit()):
        with pytest.raises(smfi.SmfiError, match="cannot be compared"):
            smfi.compare([fit, refused])


@pytest.mark.parametrize(
    "options", [{}, {"draws": 512}, {"method": "monte_carlo", "draws": 2000}], ids=str
)
def test_a_random_intercept_by_hand(options):
    long = clustered("binomial", "logit", groups=50, size=6, sd=1.2)
    counts = long.groupby("g").y.sum().to_frame()

    def density(data, u, theta):
        eta = theta["mu"] + theta["sd"] * u
        return data.y * eta - 6 * np.logaddexp(0, eta) - (u**2 + np.log(2 * np.pi)) / 2

    fit = smfi.LatentModel(density, counts, {"mu": 0, "sd": (1, 0, None)}, dimension=1).fit(
        **options
    )
    exact = smfi.glm("y ~ 1 + (1|g)", long, "binomial").fit()
    assert abs(fit.llf - exact.llf) < 1e-3 + 3 * fit.llf_mc_error
    assert (np.abs(fit.params - exact.all_params.to_numpy()) < 1e-3 + 3 * fit.mc_error).all()


def test_a_positive_latent_value():
    """A Poisson count with a gamma rate is negative binomial."""
    data = clustered("negative_binomial", "log", groups=12)

    def density(data, rate, theta):
        prior = stats.gamma.logpdf(rate, theta["theta"], scale=np.exp(theta["a"]) / theta["theta"])
        return prior + special.xlogy(data.y, rate) - rate - special.gammaln(data.y + 1)

    fit = smfi.LatentModel(
        density, data[["y"]], {"a": 1, "theta": (2, 0, None)}, proposal=stats.expon(scale=3)
    ).fit()
    exact = smfi.glm("y ~ 1", data, "negative_binomial").fit()
    np.testing.assert_allclose(
        [fit.llf, *fit.params, *fit.bse], [exact.llf, *exact.all_params, *exact.all_bse], atol=2e-3
    )


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        (lambda d, u, t: np.log(u) + t["a"], {"dimension": 1}, "is NaN in row"),
        (lambda d, u, t: (u * t["a"]).sum(), {"dimension": 1}, "wrong shape"),
        (lambda d, u, t: u * t["a"], {"dimension": 2}, "wrong shape"),
        (lambda d, u, t: u * t["b"], {"dimension": 1}, "failed: KeyError"),
        (lambda d, u, t: np.log(d.y > 1) - (u - t["a"]) ** 2, {"dimension": 1}, "-inf in row 0"),
        (lambda d, u, t: u, {"proposal": stats.norm(0, -1)}, "impossible parameters"),
        (lambda d, u, t: u, {}, "give dimension, or proposal"),
        (lambda d, u, t: u, {"proposal": "t"}, "scipy.stats distribution"),
        (lambda d, u, t: u, {"dimension": 1, "parameters": {"a": (0, 0, 1)}}, "strictly between"),
    ],
)
def test_bad_densities_are_named(density, options, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.LatentModel(density, {"y": [1, 2, 3]}, **{"parameters": {"a": 0}} | options).fit()


@pytest.mark.parametrize("start", [1, 8])
def test_latent_values_that_the_data_all_but_determine(start):
    y, noise = np.random.default_rng(3).normal(0, 3, 30), 0.01

    def density(data, u, theta):
        return stats.norm.logpdf(u) + stats.norm.logpdf(data.y, theta["b"] * u, noise)

    fit = smfi.LatentModel(density, {"y": y}, {"b": (start, 0, None)}, dimension=1).fit()
    exact = np.sqrt(np.mean(y**2) - noise**2)
    assert (fit.params.b, fit.bse.b) == pytest.approx((exact, exact / np.sqrt(60)), rel=2e-3)
    for end in fit.conf_int(method="profile").loc["b"]:
        log_ratio = fit.llf - stats.norm.logpdf(y, 0, np.hypot(end, noise)).sum()
        assert 2 * log_ratio == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.005)


def normal(y, mean=0, sd=1):
    return -(((y - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def noisy(data, u, theta):
    return normal(u) + normal(data.y.to_numpy(), theta["mu"] + theta["sd"] * u)


NOISY = {"mu": 0, "sd": (1, 0, None)}


def test_a_bound_can_be_tested():
    y = np.random.default_rng(0).normal(2, 1.3, 40)
    fit = smfi.LatentModel(noisy, {"y": y}, NOISY, dimension=1).fit()
    null, test = normal(y, y.mean()).sum(), fit.lr_test("sd = 0")
    statistic = 2 * (normal(y, y.mean(), y.std()).sum() - null)
    assert (test.statistic, test.pvalue) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 1) / 2), abs=1e-4
    )
    assert fit.loglike({"sd": 0}) == pytest.approx(null, abs=1e-4)

    def centred(data, b, theta):
        return normal(b, theta["mu"], theta["sd"]) + normal(data.y.to_numpy(), b)

    with pytest.raises(smfi.SmfiError, match="undefined on the bound sd = 0"):
        smfi.LatentModel(centred, {"y": y}, NOISY, dimension=1).fit().loglike({"sd": 0})


def test_an_estimate_on_its_bound_is_a_valid_fit(tmp_path):
    y = np.random.default_rng(0).normal(2, 0.8, 40)
    fit = smfi.LatentModel(noisy, {"y": y, "latent": y}, NOISY, dimension=1).fit()
    assert (fit.params.sd, fit.lr_test("sd = 0").pvalue) == (0, 1)
    assert fit.notes[0].startswith("On the boundary: sd = 0")
    end = optimize.brentq(
        lambda sd: fit.llf - normal(y, y.mean(), np.hypot(1, sd)).sum() - 3.841459 / 2, 0, 3
    )
    assert list(fit.conf_int(method="profile").loc["sd"]) == pytest.approx([0, end], abs=1e-4)
    assert list(fit.fractional_data(2).columns[-2:]) == ["latent", "(latent)"]
    fit.save(tmp_path / "fit.smfi")
    pd.testing.assert_frame_equal(smfi.load(tmp_path / "fit.smfi", noisy).tidy(), fit.tidy())


def test_a_covariate_in_years():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": rng.integers(2019, 2025, 60), "y": rng.normal(0, 2, 60)})

    def density(data, u, theta):
        return noisy(data, u, theta | {"mu": theta["mu"] + theta["b"] * data.year.to_numpy()})

    fit = smfi.LatentModel(density, data, {"b": 0} | NOISY, dimension=1).fit()
    exact = smfi.lm("y ~ year", data).fit(reml=False)
    np.testing.assert_allclose(
        [fit.params[["mu", "b"]], fit.bse[["mu", "b"]]], [exact.params, exact.bse], rtol=1e-3
    )


def frontier(seed):
    """A stochastic frontier's fit, and its likelihood in closed form."""
    rng = np.random.default_rng(seed)
    y = rng.normal(1, 0.4, 100) - np.abs(rng.normal(size=100))

    def density(data, u, theta):
        noise = normal(data.y.to_numpy() + u, theta["top"], theta["noise"])
        return np.log(2) + normal(u, 0, theta["shortfall"]) + noise

    start = {"top": 1, "shortfall": (1, 0, None), "noise": (0.5, 0, None)}
    fit = smfi.LatentModel(density, {"y": y}, start, proposal=stats.halfnorm()).fit()
    return fit, lambda p: stats.skewnorm.logpdf(y, -p[1] / p[2], p[0], np.hypot(p[1], p[2])).sum()


def test_a_stochastic_frontier_needs_no_draws():
    fit, loglike = frontier(0)
    assert fit.method == "quadrature"
    brute.assert_is_maximum(loglike, fit)


def test_a_maximum_just_above_the_plateau_at_a_bound():
    fit, loglike = frontier(15)  # so little skew that shortfall = 0 is only 0.05 lower
    top = optimize.minimize(lambda p: -loglike(p), [1, 1, 0.5], method="Nelder-Mead")
    assert fit.llf == pytest.approx(-top.fun, abs=1e-3)


def test_counts_far_above_the_proposal():
    y = np.array([90, 104, 111, 95])

    def density(data, n, theta):
        return stats.poisson.logpmf(n, theta["mean"]) + stats.binom.logpmf(data.y, n, 0.8)

    fit = smfi.LatentModel(density, {"y": y}, {"mean": (100, 0, None)}, proposal=stats.poisson(3))
    assert fit.fit().params["mean"] == pytest.approx(y.mean() / 0.8, rel=1e-5)
