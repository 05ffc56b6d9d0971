"""The search ends on the highest maximum, and begins where the user says."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import smfi
from smfi.fitting import maxima
from smfi.fitting.start import chain_start

SLEEP = "Reaction ~ Days + (Days|Subject)"
FLAT = {"sd(Intercept|g)": 6, "sd(x|g)": 0.01}  # by the lower of two maxima


def doses(seed):
    """One subject on a low dose has a steep slope."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(48), 12)
    x = np.array([0, 2, 4, 8, 16, 32, 64, 0])[g % 8] * np.tile(np.exp(-np.arange(12) / 4), 48)
    x = x * rng.lognormal(0, 0.2, len(g))
    y = 6 * rng.normal(size=48)[g] + 5 * rng.normal(size=len(g))
    return pd.DataFrame({"y": y + (g == 2) * x * rng.uniform(8, 20), "x": x, "g": g})


def dense_maximum(data, reml):
    """The highest profiled likelihood from three starts, and the slope's deviation there."""
    design = np.c_[data.x**0, data.x].reshape(48, 12, 2)
    response, n = data.y.to_numpy().reshape(48, 12, 1), len(data) - 2 * reml

    def profiled(t):
        z = design @ np.array([[t[0], 0], [t[1], t[2]]])
        v = np.eye(12) + z @ z.mT
        weighted = np.linalg.solve(v, design).mT
        precision = (weighted @ design).sum(0)
        r = response - design @ np.linalg.solve(precision, (weighted @ response).sum(0))
        variance = (r * np.linalg.solve(v, r)).sum() / n
        logs = np.linalg.slogdet(v)[1].sum() + reml * np.linalg.slogdet(precision)[1]
        return logs + n * (1 + np.log(2 * np.pi * variance)), np.hypot(*t[1:]) * np.sqrt(variance)

    ends = [minimize(lambda t: profiled(t)[0], [1, 0, s]) for s in (0.003, 0.1, 1.5)]
    best = min(ends, key=lambda end: end.fun)
    return -best.fun / 2, profiled(best.x)[1]


@pytest.fixture(scope="module")
def sleep_model():
    return smfi.lm(SLEEP, smfi.datasets.load("sleepstudy"))


@pytest.mark.parametrize("seed", [8, 17, 74])  # on which one start ends on the lower maximum
def test_a_random_slope_gets_the_higher_of_two_maxima(seed):
    model = smfi.lm("y ~ x + (x|g)", data := doses(seed))
    llf, restricted = dense_maximum(data, False)[0], model.fit()
    assert model.fit(reml=False).llf == pytest.approx(llf, abs=1e-4)
    assert model.fit("laplace").llf == pytest.approx(llf, abs=1e-4)
    assert model.fit("quadrature").llf == pytest.approx(llf, abs=1e-4)
    assert restricted.llf == pytest.approx(llf, abs=1e-4)
    slope = dense_maximum(data, True)[1]
    assert restricted.all_params["sd(x|g)"] == pytest.approx(slope, abs=2e-3)


def test_each_regression_of_a_chain_starts_by_its_highest_maximum():
    data = doses(74)
    chain = smfi.lm("y ~ x + (x|g)", data)._chain
    slope = chain.space["sd(x|g)"].value(chain_start(chain))[0]
    assert slope == pytest.approx(dense_maximum(data, False)[1], rel=0.1)


def test_balanced_or_many_groups_need_no_further_start(sleep_model, monkeypatch):
    monkeypatch.setattr(maxima, "maximize", None)
    rng, g = np.random.default_rng(0), np.repeat(np.arange(500), 8)
    x, u = rng.normal(size=len(g)), rng.normal(size=(2, 500))[:, g]
    many = smfi.lm("y ~ x + (x|g)", {"y": rng.normal(u[0] + u[1] * x), "x": x, "g": g})
    assert np.isfinite([sleep_model.fit().llf, many.fit().llf]).all()


def test_a_better_optimum_comes_with_a_start_that_reaches_it_and_is_saved(tmp_path):
    model = smfi.lm("y ~ x + (x|g)", data := doses(74))
    low, llf = model.fit(reml=False, start=FLAT), dense_maximum(data, False)[0]
    assert low.llf < llf - 1
    with pytest.warns(smfi.SmfiWarning, match="better optimum") as caught:
        low.lr_test("sd(x|g) = 2")
    start = ast.literal_eval(re.search(r"fit\(start=(.*)\)", str(caught[0].message))[1])
    for options in ({"reml": False}, {"reml": True}, {"method": "quadrature"}):
        assert model.fit(start=start, **options).llf == pytest.approx(llf, abs=1e-4)
    low.save(tmp_path / "low.smfi")
    refit = smfi.load(tmp_path / "low.smfi")._fit.estimate()
    assert refit.mle.optimum.value == pytest.approx(low.llf, abs=1e-8)


def test_the_search_begins_at_the_start(sleep_model):
    start = {"Days": 3.0, "sd(Days|Subject)": 2.0, "cor(Intercept,Days|Subject)": -0.5, "sigma": 40}
    with pytest.warns(smfi.SmfiWarning, match="maxiter=0. Raise maxiter"):
        fit = sleep_model.fit(reml=False, maxiter=0, start=pd.Series(start))
    assert fit.all_params[list(start)].to_dict() == pytest.approx(start)


@pytest.mark.parametrize(
    "start",
    [
        {},
        {"Intercept": -1e4},
        {"sigma": 1e-6},
        {"sd(Days | Subject)": 0, "sd(Intercept|Subject)": 0},
        {"cor(Intercept,Days|Subject)": -1},
        {"cor(Intercept,Days|Subject)": np.nan},
    ],
    ids=str,
)
def test_a_poor_start_still_gives_lme4s_maximum(sleep_model, start):
    assert sleep_model.fit(start=start).llf == pytest.approx(-875.9697, abs=1e-4)


MODELS = {
    "plain": lambda air: smfi.glm("Temp ~ Wind", air, "poisson"),
    "aliased": lambda air: smfi.lm("Temp ~ Wind + I(2 * Wind)", air),
    "mixed": lambda air: smfi.glm("Temp ~ Wind + (1|Month)", air, "negative_binomial"),
    "chain": lambda air: smfi.lm("Temp ~ Wind + Ozone", air),
    "normal": lambda air: smfi.mvn(air[["Ozone", "Wind"]]),
}


@pytest.mark.filterwarnings("ignore:Cannot estimate")
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_starts_from_an_earlier_fit(name, tmp_path):
    model = MODELS[name](smfi.datasets.load("airquality"))
    fit = model.fit()
    for start in (fit, fit.all_params, fit.all_params[-1:]):
        again = model.fit(start=start)
        assert again.llf == pytest.approx(fit.llf, abs=1e-4)
        again.save(tmp_path / "again.smfi")
        assert not smfi.load(tmp_path / "again.smfi")._fit.estimate().caveats


def test_a_latent_model_starts_by_the_maximum_that_is_asked_for():
    def density(data, u, theta):
        return stats.norm.logpdf(data.y, theta["a"] ** 2 + theta["sd"] * u) + stats.norm.logpdf(u)

    y = np.array([0.0, 3, 3, 6, 8])
    model = smfi.LatentModel(density, {"y": y}, {"a": 1, "sd": (1, 0, None)}, dimension=1)
    for start, a in ((None, 2), ({"a": -1}, -2), ({"a": -1, "sd": 0}, -2)):
        estimates = model.fit(start=start).params
        np.testing.assert_allclose(estimates, [a, np.sqrt(y.var() - 1)], atol=1e-3)


def test_comparisons_and_bootstraps_refit_a_fit_that_had_a_start():
    air = smfi.datasets.load("airquality")
    models = smfi.lm("Temp ~ Wind", air), smfi.lm("Temp ~ Wind + Ozone", air)
    plain = [each.fit(reml=False) for each in models]
    started = [each.fit(reml=False, start=plain[1]) for each in models]
    assert smfi.lrt(*started).statistic == pytest.approx(smfi.lrt(*plain).statistic, abs=1e-5)
    ends = [fits[1].conf_int(method="bootstrap", n_boot=39, n_jobs=1) for fits in (plain, started)]
    np.testing.assert_allclose(*ends, rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([250, 10], "dict or Series by name"),
        ({"Day": 1}, "In start: There is no parameter 'Day'. Did you mean 'Days'"),
        ({"Days": "1"}, "must be a number"),
        ({"Days": np.nan}, "must lie between"),
        ({"sigma": 0}, "between 0 and inf"),
        ({"cor(Intercept,Days|Subject)": 2}, "between -1 and 1"),
        ({"Days": 1, " Days": 2}, "twice"),
        ({"sigma": 1e-300}, "at the values in start"),
    ],
)
def test_a_bad_start_is_refused(sleep_model, start, message):
    with pytest.raises(smfi.SmfiError, match=message):
        sleep_model.fit(start=start)


def test_a_start_that_cannot_apply_is_refused(sleep_model):
    other = smfi.mvn(smfi.datasets.load("airquality")[["Ozone", "Wind"]]).fit()
    with pytest.raises(smfi.SmfiError, match="none of this model's parameters"):
        sleep_model.fit(start=other)
    with pytest.raises(smfi.SmfiError, match="start has no meaning"):
        sleep_model.fit("empirical", start={"Days": 1})
