"""Imputations and predictions of a linear Gaussian chain, which need no draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smfi
from smfi.analysis.missing import imputation, sampled_cells
from smfi.analysis.missing.cells import parameter_draws

NAMES = ["a", "b", "c", "d", "y"]


def incomplete(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4)) + rng.normal(size=(rows, 1))
    data = pd.DataFrame(np.c_[x, x.sum(axis=1) / 2 + rng.normal(size=rows)], columns=NAMES)
    hidden = rng.random(data.shape) < 0.2
    hidden[hidden.all(axis=1), 0] = False
    return data.mask(hidden)


def joint_normal(p):
    """The mean and the covariance that a chain's parameters give."""
    prefixes = [f"{name} ~ " for name in NAMES[:-1]] + [""]
    slopes = np.array([[p.get(own + name, 0) for name in NAMES] for own in prefixes])
    inverse = np.linalg.inv(np.eye(len(NAMES)) - slopes)
    factor = inverse * [p[own + "sigma"] for own in prefixes]
    return inverse @ [p[own + "Intercept"] for own in prefixes], factor @ factor.T


def given_the_rest(p, values):
    """The mean and the variance of every cell, (2, rows, columns)."""
    mean, covariance = joint_normal(p)
    found = np.zeros((2, *values.shape))
    for seen in np.unique(~np.isnan(values), axis=0):
        rows = (np.isnan(values) != seen).all(axis=1)
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
        found[0, rows] = mean + (values[rows][:, seen] - mean[seen]) @ slopes
        found[1, rows] = np.diag(covariance - covariance[:, seen] @ slopes)
    return found


def reported(likelihood, x):
    return {each.name: each.value(x)[0] for each in likelihood.space}


def delta_variance(function, fit):
    likelihood = fit._fit.estimate()
    x, steps = likelihood.x, 1e-5 * np.eye(len(likelihood.x))
    ends = [[function(reported(likelihood, x + sign * e)) for e in steps] for sign in (1, -1)]
    gradients = np.subtract(*ends) / 2e-5
    return np.einsum("pc,pq,qc->c", gradients, likelihood.covariance.matrix, gradients)


@pytest.fixture
def no_draws(monkeypatch):
    monkeypatch.setattr(imputation, "SampledCells", None)


def cells_of(table):
    return table.row.to_numpy(), table.variable.map(NAMES.index).to_numpy()


def test_many_rows_against_the_joint_normal(no_draws):
    data = incomplete(3000)
    fit = smfi.lm("y ~ a + b + c + d", data).fit(reml=False)
    table = fit.impute(alpha=0.1)
    assert len(table) == data.isna().sum().sum()

    def moments(p):
        return given_the_rest(p, data.to_numpy())[:, *cells_of(table)]

    mean, variance = moments(fit.all_params)
    errors = np.sqrt(variance + delta_variance(lambda p: moments(p)[0], fit))
    assert_allclose(table.value, mean, atol=1e-9)
    assert_allclose(table.std_error, errors, rtol=1e-7)
    assert_allclose(table[["lower", "upper"]].T, stats.norm.interval(0.9, mean, errors), atol=1e-6)
    assert_allclose(fit.completed().to_numpy()[cells_of(table)], mean, atol=1e-9)


def test_a_log_normal_column_against_its_closed_form(no_draws):
    data = incomplete(3000)
    fit = smfi.lm("log(y) ~ a + b + c + d", data.assign(y=np.exp(data.y))).fit(reml=False)
    table = fit.impute().query("variable == 'y'")

    def moments(p):
        return given_the_rest(p, data.to_numpy())[:, *cells_of(table)]

    mean, variance = moments(fit.all_params)
    added = delta_variance(lambda p: np.exp([1, 0.5] @ moments(p)), fit)
    own = stats.lognorm.var(np.sqrt(variance), scale=np.exp(mean))
    assert_allclose(table.value, np.exp(mean))
    assert_allclose(table.std_error**2, own + added, rtol=1e-6)
    spread = np.sqrt(variance + delta_variance(lambda p: moments(p)[0], fit))
    assert_allclose(np.log(table[["lower", "upper"]].T), stats.norm.interval(0.95, mean, spread))


def test_few_rows_against_the_joint_normal_at_each_draw_of_the_parameters(no_draws):
    data = incomplete(40)
    fit = smfi.lm("y ~ a + b + c + d", data).fit(reml=False)
    table, likelihood = fit.impute(), fit._fit.estimate()

    def moments(x):
        return given_the_rest(reported(likelihood, x), data.to_numpy())[:, *cells_of(table)]

    mean, variance = moments(likelihood.x)
    means, variances = np.swapaxes([moments(x) for x in parameter_draws(likelihood, 1, 0)], 0, 1)
    assert_allclose(table.std_error**2, variance + ((means - mean) ** 2).mean(axis=0))
    for name, level in (("lower", 0.025), ("upper", 0.975)):
        below = stats.norm.cdf(table[name], means, np.sqrt(variances)).mean(axis=0)
        assert_allclose(below, level, atol=1e-8)


@pytest.mark.parametrize("response", ["y", "log(y)", "sqrt(y)", "I(5 - 2 * y)"])
def test_few_rows_against_draws_of_the_cells(response):
    data = incomplete(60)[["a", "b", "y"]].dropna(how="all").eval("y = 12 + y")
    fit = smfi.lm(f"{response} ~ a + b", data, freq_weights=1 + np.arange(len(data)) % 2).fit()
    exact, drawn = fit.impute(), fit.impute(draws=16384)  # fewer miss the ends by more
    pd.testing.assert_frame_equal(exact[["row", "variable"]], drawn[["row", "variable"]])
    for name in ("value", "std_error", "lower", "upper"):
        assert_allclose((exact[name] - drawn[name]) / exact.std_error, 0, atol=0.03, err_msg=name)
    assert not exact.upper.equals(drawn.upper)


def test_rows_without_a_response_do_not_narrow_the_others_intervals(monkeypatch):
    monkeypatch.setattr(sampled_cells, "WORK", 0)  # as if draws of the parameters were costly
    rng = np.random.default_rng(0)
    x = rng.normal(size=520)
    data = pd.DataFrame({"x": x, "y": np.exp(x + rng.normal(size=520))})
    data.loc[8:, "y"], data.loc[0, "x"] = np.nan, np.nan  # so that every row counts, for x's model
    few, many = (smfi.lm("log(y) ~ x", data.head(n)).fit() for n in (480, 520))
    exact, drawn, columns = many.impute(), many.impute(draws=1024), ["std_error", "lower", "upper"]
    assert_allclose(exact[columns].head(12), few.impute()[columns].head(12), rtol=0.05)
    # A drawn log-normal cell's ends are far steadier than its standard deviation.
    assert_allclose(np.log(drawn.upper / exact.upper).mean(), 0, atol=0.03)


def test_a_reciprocal_that_may_pass_zero_is_drawn():
    data = incomplete(80).eval("y = 1 / (y + 0.5)")
    fit = smfi.lm("I(1 / y) ~ a", data).fit()
    pd.testing.assert_frame_equal(fit.impute(), fit.impute(draws=4096))


def test_predictions_and_their_intervals_against_the_joint_normal():
    data = incomplete(300)
    fit = smfi.lm("y ~ a + b + c + d", data).fit(reml=False)
    frame = fit.get_prediction().summary_frame()

    def moments(p):
        return given_the_rest(p, data.assign(y=np.nan).to_numpy())[:, :, -1]

    mean, variance = moments(fit.all_params)
    from_parameters = delta_variance(lambda p: moments(p)[0], fit)
    assert_allclose(frame["mean"], mean, atol=1e-9)
    assert_allclose(frame.mean_se**2, from_parameters, rtol=1e-6)
    critical = (frame.mean_ci_upper - frame["mean"]) / frame.mean_se
    assert_allclose(frame.obs_ci_upper, mean + critical * np.sqrt(variance + from_parameters))


def test_each_predictions_degrees_of_freedom_are_those_of_its_t_test():
    data = incomplete(60)
    fit = smfi.lm("y ~ a + b", data).fit()
    new = data[["a", "b"]].dropna().head(5)
    ends = fit.get_prediction(new).conf_int()
    assert_allclose(ends, fit.t_test(np.c_[np.ones(5), new]).conf_int())
