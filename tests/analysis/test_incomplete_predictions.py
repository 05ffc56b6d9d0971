"""Errors of predictions and imputations in incomplete mixed models, against dense algebra."""

import brute
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import smfi
from smfi.analysis.missing import normal_cells, sampled_cells

GROUPS, SIZE = 20, 4
N = GROUPS * SIZE
G = np.repeat(np.arange(GROUPS), SIZE)


def clustered(seed=0):
    """x varies within g, and v and the binary c do not. h is crossed with g."""
    rng, h = np.random.default_rng(seed), np.arange(N) % 7
    u, w = rng.normal(size=(5, GROUPS))[:, G], rng.normal(size=N)
    x, v, c = u[0] + rng.normal(size=N), u[1], 1.0 * (u[2] > 0)
    y = x + v + 2 * c + u[3] + u[4] * w + 1.5 * rng.normal(size=7)[h] + rng.normal(size=N)
    frame = pd.DataFrame({"y": y, "x": x, "v": v, "c": c, "w": w, "g": G, "h": h})
    return frame.assign(
        x=frame.x.mask(rng.random(N) < 0.25), v=frame.v.mask(G < 4), c=frame.c.mask(G < 4)
    )


def from_parameters(function, fit):
    """The variance that the parameters' error gives each of a function's values."""
    likelihood = fit._fit.estimate()
    names = fit.all_params.index

    def at(x):
        values = [likelihood.space[name].value(x)[0] for name in names]
        return np.asarray(function(pd.Series(values, names)))

    steps = 1e-5 * np.eye(len(likelihood.x))
    rates = np.array([at(likelihood.x + each) - at(likelihood.x - each) for each in steps]) / 2e-5
    return np.einsum("ai,ab,bi->i", rates, likelihood.covariance.matrix, rates)


class Normal:
    """Linear functions of independent standard normals. Column 0 holds the constant."""

    def __init__(self):
        self.used = 1

    def constant(self, value):
        return np.outer(value, np.eye(1, 600)[0])

    def new(self, codes, sd):
        self.used += (count := max(codes) + 1)
        return np.reshape(sd, (-1, 1)) * np.eye(600)[self.used - count + np.asarray(codes)]

    @staticmethod
    def given(wanted, known, values):
        """The conditional means and variances."""
        known, values = known[~np.isnan(values)], values[~np.isnan(values)]
        gain = wanted[:, 1:] @ np.linalg.pinv(known[:, 1:])
        rest = wanted[:, 1:] - gain @ known[:, 1:]
        return wanted[:, 0] + gain @ (values - known[:, 0]), (rest**2).sum(axis=1)


def assert_errors(fit, new, moments, rtol, **options):
    found, (mean, variance) = fit.get_prediction(new, **options), moments(fit.all_params)[:2]
    assert_allclose(found.predicted_mean, mean, atol=rtol)
    assert_allclose(
        found.se_mean**2, variance + from_parameters(lambda p: moments(p)[0], fit), rtol
    )
    return found


def assert_normal_interval(found, noise, rtol):
    """The interval for the mean shows which t the intervals take."""
    t = (found.conf_int()[1] - found.predicted_mean) / found.se_mean
    margin = t * np.sqrt(found.se_mean**2 + noise)
    ends = found.conf_int(obs=True).sub(found.predicted_mean, axis=0)
    assert_allclose(ends, np.c_[-margin, margin], rtol)


@pytest.mark.parametrize("terms", ["(1|g)", "(w|g)", "(1|g) + (1|h)"])
def test_several_effects_and_a_missing_covariate(terms):
    data = clustered()
    fit = smfi.lm(f"y ~ x + {terms}", data, covariate_models=["x ~ 1 + (1|g)"]).fit()
    new = pd.DataFrame({"x": [1, None, None, 2], "w": 1.5, "g": [0, 3, GROUPS, GROUPS], "h": 2})
    both = pd.concat([data, new], ignore_index=True)

    def moments(p):
        z, rows = Normal(), range(len(both))
        centre = z.constant(np.full(len(both), p["x ~ Intercept"]))
        centre += z.new(both.g, p["x ~ sd(Intercept|g)"])
        x, first = centre + z.new(rows, p["x ~ sigma"]), z.new(both.g, 1)
        rest = z.constant(np.full(len(both), p["Intercept"])) + p["sd(Intercept|g)"] * first
        if "w" in terms:
            r = p["cor(Intercept,w|g)"]
            slope = p["sd(w|g)"] * (r * first + z.new(both.g, np.sqrt(1 - r**2)))
            rest += both.w.to_numpy()[:, None] * slope
        if "h" in terms:
            rest += z.new(both.h, p["sd(Intercept|h)"])
        y = rest + p["x"] * x + z.new(rows, p["sigma"])
        filled = np.where(both.x.isna().to_numpy()[:, None], centre, z.constant(both.x))
        wanted = (rest + p["x"] * filled)[N:]
        return z.given(wanted, np.r_[x[:N], y[:N]], np.r_[data.x, data.y])

    found, p = assert_errors(fit, new, moments, 1e-4), fit.all_params
    noise = p["sigma"] ** 2 + new.x.isna() * (p["x"] * p["x ~ sigma"]) ** 2
    assert_normal_interval(found, noise, 3e-3)


@pytest.mark.parametrize("effects", ["group", "typical"])
def test_a_group_mean_with_missing_values(effects):
    data = clustered()
    fit = smfi.lm("y ~ x + group_mean(x, g) + (1|g)", data).fit()
    new = pd.DataFrame({"x": 1.0, "g": range(GROUPS)})

    def moments(p):
        z, ones = Normal(), np.ones(N)
        x = z.constant(p["x ~ Intercept"] * ones) + z.new(G, p["x ~ sd(Intercept|g)"])
        x += z.new(range(N), p["x ~ sigma"])
        means = x.reshape(GROUPS, SIZE, -1).mean(axis=1)[G]
        level = z.constant(p["Intercept"] * ones) + p["group_mean(x, g)"] * means
        effect = z.new(G, p["sd(Intercept|g)"])
        y = level + effect + p["x"] * x + z.new(range(N), p["sigma"])
        wanted = level + (effects == "group") * effect + z.constant(p["x"] * ones)
        return z.given(wanted[::SIZE], np.r_[x, y], np.r_[data.x, data.y])

    assert_errors(fit, new, moments, 5e-3, effects=effects)
    with pytest.warns(smfi.SmfiWarning, match="its group is new"):
        found = fit.get_prediction({"x": [1, None, 1], "g": [98, 98, 99]})
    assert found.se_mean.isna().tolist() == [True, True, False]


@pytest.mark.parametrize("terms", ["(1|g)", "(1|g) + (1|h)"])
def test_a_missing_group_level_number(terms):
    data = clustered()
    fit = smfi.lm(f"y ~ v + {terms}", data, covariate_models=["v ~ 1"]).fit()

    def moments(p):
        z, ones = Normal(), np.ones(N)
        v = z.constant(p["v ~ Intercept"] * ones) + z.new(G, p["v ~ sigma"])
        mean = z.constant(p["Intercept"] * ones) + p["v"] * v + z.new(G, p["sd(Intercept|g)"])
        mean += z.new(data.h, p.get("sd(Intercept|h)", 0))
        y = mean + z.new(range(N), p["sigma"])
        return z.given(mean, np.r_[v[::SIZE], y], np.r_[data.v[::SIZE], data.y])

    assert_normal_interval(
        assert_errors(fit, None, moments, 2e-3), fit.all_params["sigma"] ** 2, 3e-3
    )


def test_a_missing_group_level_binary_value():
    data = clustered()
    fit = smfi.lm("y ~ c + (1|g)", data).fit()
    averages = data.groupby("g").y.mean().to_numpy()[:4, None]

    def moments(p):
        between, within = p["sd(Intercept|g)"] ** 2, p["sigma"] ** 2 / SIZE
        levels, pull = p["Intercept"] + p["c"] * np.arange(2), between / (between + within)
        logs = stats.norm.logpdf(averages, levels, np.sqrt(between + within))
        shares = special.softmax(logs + p["c ~ Intercept"] * np.arange(2), axis=1)
        means = levels + pull * (averages - levels)
        mean = (shares * means).sum(axis=1)
        return mean, pull * within + (shares * means**2).sum(axis=1) - mean**2

    assert_errors(fit, {"c": [None] * 4, "g": range(4)}, moments, 1e-4)


def test_the_interval_for_a_missing_binary_covariate_is_the_mixtures():
    rng = np.random.default_rng(0)
    b = 1.0 * (rng.random(300) < 0.1)
    data = pd.DataFrame({"y": 8 * b + rng.normal(size=300), "b": np.r_[b[:250], [np.nan] * 50]})
    fit = smfi.lm("y ~ b", data).fit(reml=False)
    p, found = fit.all_params, fit.get_prediction({"b": [None]})
    shares = special.expit(p["b ~ Intercept"] * np.array([-1, 1]))
    sd = np.hypot(p["sigma"], found.se_mean[0])

    def excess(q, level):
        return shares @ stats.norm.cdf(q, p["Intercept"] + p["b"] * np.arange(2), sd) - level

    ends = np.array([optimize.brentq(excess, -20, 20, (each,)) for each in (0.025, 0.975)])
    mean, widening = found.predicted_mean[0], stats.t.ppf(0.975, 298) / stats.norm.ppf(0.975)
    assert_allclose(found.conf_int(obs=True).iloc[0], mean + widening * (ends - mean), 1e-5)


def test_a_new_groups_slope_on_a_missing_covariate_widens_the_interval():
    data = clustered()
    data = data.assign(w=data.w.mask(data.index % 9 == 0))
    fit = smfi.lm("y ~ w + (w|g)", data, covariate_models=["w ~ 1"]).fit()
    p, (z, logs) = fit.all_params, brute.normal_grid(201, 7)
    w, new = p["w ~ Intercept"] + p["w ~ sigma"] * z, {"w": [None], "g": [99]}
    first, slope = p["sd(Intercept|g)"], p["sd(w|g)"] * w
    variances = first**2 + slope**2 + 2 * p["cor(Intercept,w|g)"] * first * slope + p["sigma"] ** 2
    for effects in ("average", "group"):
        found, error = fit.get_prediction(new, effects), fit.get_prediction(new, "typical").se_mean
        mean = found.predicted_mean[0]
        widening = (found.conf_int()[1] - mean)[0] / found.se_mean[0] / stats.norm.ppf(0.975)
        ends = mean + (found.conf_int(obs=True).to_numpy().T - mean) / widening
        levels = stats.norm.cdf(
            ends, p["Intercept"] + p["w"] * w, np.sqrt(variances + error[0] ** 2)
        )
        assert_allclose(levels @ np.exp(logs), [0.025, 0.975], atol=1e-3)


@pytest.mark.parametrize("effects", ["typical", "average"])
def test_a_logistic_mean_over_a_missing_covariate(effects):
    data = clustered()
    fit = smfi.glm("b ~ x + (1|g)", data.assign(b=data.y > 1), "binomial").fit()
    z, logs = brute.normal_grid(61, 7)

    def moments(p):
        between = np.hypot(p["sd(Intercept|g)"], p["x"] * p["x ~ sd(Intercept|g)"])
        sd = np.hypot(p["x"] * p["x ~ sigma"], between * (effects == "average"))
        eta = p["Intercept"] + p["x"] * p["x ~ Intercept"] + sd * z
        return special.expit(eta)[None] @ np.exp(logs), 0

    assert_errors(fit, {"x": [None]}, moments, 5e-3, effects=effects)


@pytest.mark.parametrize("effects", ["group", "average"])
def test_a_later_covariate_informs_a_missing_one(effects):
    data = clustered()
    data = data.assign(w=(data.w + data.x.fillna(0) + data.g % 3).mask(data.index % 9 == 0))
    models = ["x ~ 1 + (1|g)", "w ~ x + (1|g)"]
    fit = smfi.lm("y ~ x + w + (1|g)", data, covariate_models=models).fit()

    def moments(p):
        z, rows, g = Normal(), range(N + 1), np.r_[G, 2 if effects == "group" else GROUPS]

        def parts(name):
            level = z.constant(np.full(N + 1, p[f"{name}Intercept"]))
            return level + z.new(g, p[f"{name}sd(Intercept|g)"]), z.new(rows, p[f"{name}sigma"])

        (a, e), (b, f), (c, noise) = (parts(each) for each in ("x ~ ", "w ~ ", ""))
        x = a + e
        w = b + p["w ~ x"] * x + f
        y = c + p["x"] * x + p["w"] * w + noise
        if effects == "average":
            return z.given(y[N:], w[N:], np.array([3.0]))[0], 0
        spread = p["w ~ x"] * p["x ~ sigma"] ** 2
        gain, three = spread / (p["w ~ x"] * spread + p["w ~ sigma"] ** 2), z.constant([3.0])
        wanted = c + p["x"] * (a + gain * (three - b - p["w ~ x"] * a)) + p["w"] * three
        return z.given(wanted[N:], np.r_[x[:N], w[:N], y[:N]], np.r_[data.x, data.w, data.y])

    rtol = 1e-4 if effects == "group" else 3e-2  # 256 points average over the effects
    assert_errors(fit, {"x": [None], "w": [3], "g": [2]}, moments, rtol, effects=effects)


@pytest.mark.parametrize(("terms", "draws"), [("", None), ("", 4096), ("+ (1|g)", None)])
def test_linearised_imputation_errors(terms, draws, monkeypatch):
    monkeypatch.setattr(sampled_cells, "WORK", 0)
    monkeypatch.setattr(sampled_cells.SampledCells, "_is_well_informed", lambda *_: True)
    for name, value in (("_SHARE", np.inf), ("_DEGREES", 1e-9)):
        monkeypatch.setattr(normal_cells, name, value)
    data = clustered()
    fit = smfi.lm(f"y ~ x {terms}", data).fit()

    def moments(p):
        z, ones = Normal(), np.ones(N)
        x = z.constant(p["x ~ Intercept"] * ones) + z.new(G, p.get("x ~ sd(Intercept|g)", 0))
        x += z.new(range(N), p["x ~ sigma"])
        y = z.constant(p["Intercept"] * ones) + p["x"] * x + z.new(G, p.get("sd(Intercept|g)", 0))
        y += z.new(range(N), p["sigma"])
        return z.given(x[data.x.isna()], np.r_[x, y], np.r_[data.x, data.y])

    table, (mean, variance) = fit.impute(draws=draws), moments(fit.all_params)
    errors = np.sqrt(variance + from_parameters(lambda p: moments(p)[0], fit))
    assert_allclose(table.std_error, errors, 1e-2)
    assert_allclose(table.upper - mean, stats.norm.ppf(0.975) * errors, 3e-2)
    # The parameters' part alone, which is too small to show in the above.
    for each in (normal_cells, sampled_cells):
        monkeypatch.setattr(each, "error_factor", lambda matrix: (0 * matrix, None))
    added = table.std_error**2 - fit.impute(draws=draws).std_error ** 2
    assert_allclose(added, errors**2 - variance, 5e-2)
