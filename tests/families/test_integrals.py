"""Each family beyond the GLM's against sums of scipy's densities over plain grids."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import brute
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, stats
from scipy.special import expit

import smfi

ROWS, GROUPS = 120, 15


@cache
def simulated():
    rng, g = np.random.RandomState(0), np.arange(ROWS) % GROUPS
    z, x = rng.normal(size=(2, ROWS))
    eta = 0.3 + 0.5 * x + rng.normal(0, 0.7, GROUPS)[g]
    share, trials = rng.beta(6 * expit(eta), 6 * expit(-eta)), rng.randint(5, 12, ROWS)
    life, follow_up = np.exp(eta) * rng.weibull(1.5, ROWS), rng.exponential(4, ROWS)
    counts = rng.poisson(np.exp(eta + 1) * rng.gamma(3, 1 / 3, ROWS))
    data = pd.DataFrame({"g": g, "z": z, "x": x, "share": share, "n": trials, "life": life})
    return data.assign(
        level=np.digitize(eta + rng.logistic(size=ROWS), [-1, 0.3, 1.5]),
        count=counts * (rng.uniform(size=ROWS) > expit(x / 2 - 1)),
        k=rng.binomial(trials, share),
        heavy=eta + rng.standard_t(3, ROWS),
        y=eta + np.exp(0.3 * x) * rng.normal(size=ROWS),
        time=(time := np.minimum(life, follow_up)),
        event=1 * (life < follow_up),
        entry=time * np.maximum(rng.uniform(-1, 1, ROWS), 0),
        low=np.minimum(np.floor(2 * life) / 2, 3),
        high=np.where(life > 3, np.inf, np.floor(2 * life) / 2 + 0.5),
        noise=rng.normal(size=ROWS),
        hidden=rng.uniform(size=ROWS) < expit(z / 2 - 2),
    )


# Each density takes the columns d, eta and the parameters p by name.


def linear(p, name, d):
    return p[f"{name} ~ Intercept"] + p[f"{name} ~ x"] * d["x"]


def ordinal(link):
    def density(d, eta, p):
        cuts = np.array([-40, *(p[f"threshold[{k}|{k + 1}]"] for k in range(3)), 40])
        level, cdf = d["level"].astype(int), brute.INVERSE_LINKS[link]
        return np.log(cdf(cuts[level + 1] - eta) - cdf(cuts[level] - eta))

    return density


def poisson(y, eta, p):
    return stats.poisson.logpmf(y, np.exp(eta))


def negative_binomial(y, eta, p):
    return stats.nbinom.logpmf(y, p["theta"], p["theta"] / (p["theta"] + np.exp(eta)))


def inflated(base):
    def density(d, eta, p):
        zero, y = expit(linear(p, "zero", d)), d["count"]
        return np.log(zero * (y == 0) + (1 - zero) * np.exp(base(y, eta, p)))

    return density


def hurdle(base):
    def density(d, eta, p):
        zero, y = expit(linear(p, "zero", d)), d["count"]
        positive = base(y, eta, p) - np.log(-np.expm1(base(0, eta, p)))
        return np.where(y == 0, np.log(zero), np.log1p(-zero) + positive)

    return density


def beta(d, eta, p):
    precision = np.exp(linear(p, "dispersion", d))
    return stats.beta.logpdf(d["share"], precision * expit(eta), precision * expit(-eta))


def beta_binomial(d, eta, p):
    shapes = p["precision"] * expit(eta), p["precision"] * expit(-eta)
    return stats.betabinom.logpmf(d["k"], d["n"], *shapes)


def student(d, eta, p):
    return stats.t.logpdf(d["heavy"], p["df"], eta, p["sigma"])


def heteroscedastic(d, eta, p):
    return stats.norm.logpdf(d["y"], eta, np.exp(linear(p, "dispersion", d)))


def weibull(eta, p):
    return stats.weibull_min, (1 / p["scale"], 0, np.exp(eta))


def lognormal(eta, p):
    return stats.lognorm, (p["scale"], 0, np.exp(eta))


def complete(times):
    def density(d, eta, p):
        law, own = times(eta, p)
        return law.logpdf(d["life"], *own)

    return density


def truncated(times):
    def density(d, eta, p):
        law, own = times(eta, p)
        at_stop = np.where(d["event"], law.logpdf(d["time"], *own), law.logsf(d["time"], *own))
        return at_stop - law.logsf(d["entry"], *own)

    return density


def in_intervals(times):
    def density(d, eta, p):
        law, own = times(eta, p)
        return np.log(law.sf(d["low"], *own) - law.sf(d["high"], *own))

    return density


def baseline(times, p):
    """The log-hazard at these times, and its integral by Simpson's rule in log(time)."""
    knots = np.log(p["knots"])
    values = [p[f"baseline[{k}]"] for k in range(len(knots))]
    spline = interpolate.CubicSpline(knots, values, bc_type="natural")
    grid = np.linspace(knots[0] - 40, knots[-1] + 4, 4001)

    def log_hazard(logs):
        inside = np.clip(logs, knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (logs - inside)

    totals = integrate.cumulative_simpson(np.exp(log_hazard(grid) + grid), x=grid, initial=0)
    logs = np.clip(np.log(times), grid[0], grid[-1])
    return log_hazard(logs), np.where(
        np.isinf(times), np.inf, interpolate.CubicSpline(grid, totals)(logs)
    )


def hazards(d, eta, p):
    logs, (stop, entry) = baseline(np.array([d["time"], d["entry"]]), p)
    return d["event"] * (logs[0] + eta) - np.exp(eta) * (stop - entry)


def hazards_in_intervals(d, eta, p):
    low, high = baseline(np.array([d["low"], d["high"]]), p)[1]
    return np.log(np.exp(-low * np.exp(eta)) - np.exp(-high * np.exp(eta)))


@dataclass(frozen=True)
class Case:
    response: str
    family: str
    density: Callable
    options: dict = field(default_factory=dict)
    values: tuple = ()  # as a covariate: its column, a grid, and the grid's weights


def transformed(column, inverse, low, high):
    t, step = np.linspace(low, high, 161, retstep=True)
    return column, inverse(t), step * (inverse(t + 1e-6) - inverse(t - 1e-6)) / 2e-6


LEVELS, COUNTS = ("level", np.arange(4), 1), ("count", np.arange(80), 1)
LIVES = transformed("life", np.exp, -16, 4)
ZEROS, HURDLE, SPREAD = {"zero_inflation": "~ x"}, {"hurdle": "~ x"}, {"dispersion": "~ x"}
LATE, BETWEEN = "Surv(entry, time, event)", "Surv(low, high, type='interval2')"
CASES = {
    "ordinal": Case("level", "ordinal", ordinal("logit"), {}, LEVELS),
    "probit": Case("level", "ordinal", ordinal("probit"), {"link": "probit"}),
    "cloglog": Case("level", "ordinal", ordinal("cloglog"), {"link": "cloglog"}),
    "inflated_poisson": Case("count", "poisson", inflated(poisson), ZEROS),
    "inflated_nb": Case("count", "nbinom2", inflated(negative_binomial), ZEROS, COUNTS),
    "hurdle_poisson": Case("count", "poisson", hurdle(poisson), HURDLE, COUNTS),
    "hurdle_nb": Case("count", "nbinom2", hurdle(negative_binomial), HURDLE),
    "beta": Case("share", "beta", beta, SPREAD, transformed("share", expit, -30, 18)),
    "beta_binomial": Case(
        "cbind(k, n - k)", "beta_binomial", beta_binomial, {}, ("k", np.arange(12), 1)
    ),
    "student_t": Case("heavy", "student_t", student, {}, transformed("heavy", np.sinh, -5, 5)),
    "heteroscedastic": Case(
        "y", "gaussian", heteroscedastic, SPREAD, transformed("y", np.sinh, -4, 4)
    ),
    "weibull": Case("life", "weibull", complete(weibull), {}, LIVES),
    "lognormal": Case("life", "lognormal", complete(lognormal), {}, LIVES),
    "weibull_truncated": Case(LATE, "weibull", truncated(weibull)),
    "lognormal_intervals": Case(BETWEEN, "lognormal", in_intervals(lognormal)),
    "hazards_truncated": Case(LATE, "proportional_hazards", hazards),
    "hazards_intervals": Case(BETWEEN, "proportional_hazards", hazards_in_intervals),
}


@pytest.fixture(autouse=True)
def few_knots(monkeypatch):
    """The brute-force Hessian's cost grows with the square of their number."""
    monkeypatch.setattr("smfi.families.baseline._MOST_KNOTS", 0)


def check(fit, loglike):
    fixed = fit._fit.estimate().chain.main.family.state

    def of_values(values):
        with np.errstate(all="ignore"):
            return loglike(dict(zip(fit.all_params.index, values, strict=True)) | fixed)

    brute.assert_is_maximum(of_values, fit)


def columns(data):
    return dict(zip(data, brute.columns(data, data), strict=True))


def mean(p, d):
    return p.get("Intercept", 0) + p["x"] * d["x"]


@pytest.mark.parametrize("name", CASES)
def test_with_a_random_effect(name):
    case, data = CASES[name], simulated()
    model = smfi.glm(f"{case.response} ~ x + (1|g)", data, case.family, **case.options)
    d, (z, log_weights) = columns(data), brute.normal_grid(61, 6)

    def loglike(p):
        logs = case.density(d, mean(p, d) + p["sd(Intercept|g)"] * z, p)
        return brute.total(brute.group_sums(logs, data.g) + log_weights)

    check(model.fit(reml=False), loglike)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("weibull", "lognormal")])
def test_with_an_incomplete_covariate(name):
    case, data = CASES[name], simulated()
    data = data.assign(x=data.x.mask(data.hidden))
    options = case.options | {"covariate_models": ["x ~ 1"]}
    fit = smfi.glm(f"{case.response} ~ x", data, case.family, **options).fit(
        reml=False, check=False
    )
    x, log_weights = brute.over(data.x, *np.linspace(-6, 6, 61, retstep=True))
    d = columns(data) | {"x": x}

    def loglike(p):
        own = stats.norm.logpdf(x, p["x ~ Intercept"], p["x ~ sigma"])
        return brute.total(case.density(d, mean(p, d), p) + own + log_weights)

    check(fit, loglike)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.values])
def test_as_a_covariates_model(name):
    case, data = CASES[name], simulated()
    column, grid, steps = case.values
    data = data.assign(w=data[column] / data[column].std() + data.noise)
    data[column] = data[column].mask(data.hidden)
    own = smfi.Regression(f"{case.response} ~ x", case.family, **case.options)
    fit = smfi.lm(f"w ~ {column}", data, covariate_models=[own]).fit(reml=False)
    values, log_weights = brute.over(data[column], grid, steps)
    d = columns(data) | {column: values}

    def loglike(p):
        theirs = {
            name.removeprefix(f"{column} ~ ").replace(f"({column})", ""): value
            for name, value in p.items()
            if " ~ " in name
        }
        response = stats.norm.logpdf(d["w"], p["Intercept"] + p[column] * values, p["sigma"])
        return brute.total(case.density(d, mean(theirs, d), theirs) + response + log_weights)

    check(fit, loglike)
