"""Donors that give their residuals, against closed forms and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import smfi
from smfi.numerics.arrays import numerical_work

QUICK = {"method": "empirical", "calibration": "chi2"}


def sample(n=300, count=2, seed=0):
    """The data, and the rows in which to hide a value."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, count))).add_prefix("x")
    data["y"] = data.sum(axis=1) + rng.normal(size=n)
    return data, rng.random(n) < expit(0.7 * data.x0 - 0.5)


def completion(fit):
    return fit._fit.estimate().solution.completion


def quadratic(x):
    """Its square stops growing beyond the range of the rows that come first."""
    return lambda at: np.column_stack([at**0, at, at.clip(x.min(), x.max()) ** 2])


def test_imputation_tends_to_the_regression_plus_the_kernels_mean_residual():
    data, hidden = sample(count=1)
    x, y, lost = data.x0[~hidden].to_numpy(), data.y[~hidden].to_numpy(), data.x0[hidden].to_numpy()
    model = smfi.lm("y ~ 1", data.assign(y=data.y.mask(hidden)), auxiliary="x0")
    fit, columns = model.fit(bandwidth=0.5, draws=5000, **QUICK), quadratic(x)
    line = sm.OLS(y, columns(x)).fit()
    near = np.exp(-(((lost[:, None] - x) / 0.5) ** 2) / 2)
    filled = columns(lost) @ line.params + near @ line.resid / near.sum(axis=1)
    assert fit.params.iloc[0] == pytest.approx(
        np.r_[y, filled].mean(), abs=4 * fit.mc_error.iloc[0]
    )
    assert fit.mc_error.iloc[0] < 0.02 * fit.bse.iloc[0]


@pytest.mark.filterwarnings("ignore:Incomplete rows lie outside")
@pytest.mark.parametrize("is_binary", [False, True])
def test_with_a_flat_kernel_the_error_is_that_of_regression_imputation(is_binary):
    """Nearly all that a donor then adds comes through the working regression."""
    data, _ = sample(1500, count=1)
    hidden = np.random.default_rng(1).random(1500) < expit(1.5 * data.x0)
    y = 1.0 * (data.y > 0) if is_binary else data.y
    model = smfi.lm("y ~ 1", data.assign(y=y.mask(hidden)), auxiliary="x0")
    fit = model.fit(bandwidth=1e3, draws=400, **QUICK)
    design = quadratic(data.x0[~hidden])(data.x0.to_numpy())
    family = sm.families.Binomial() if is_binary else sm.families.Gaussian()
    other = sm.GLM(y[~hidden], design[~hidden], family).fit()
    means = other.predict(design)
    slopes = family.variance(means)
    information = (design[~hidden].T * slopes[~hidden]) @ design[~hidden]
    reuse = design @ np.linalg.solve(information, slopes[hidden] @ design[hidden])
    influence = means - means.mean() + np.where(hidden, 0, (y - means) * (1 + reuse))
    assert fit.params.iloc[0] == pytest.approx(means.mean(), abs=0.25 * fit.bse.iloc[0])
    assert fit.bse.iloc[0] == pytest.approx(np.linalg.norm(influence) / 1500, rel=0.1)


def test_without_noise_six_slopes_are_recovered():
    data, hidden = sample(count=6)
    noise = np.random.default_rng(1).normal(0, 0.001, 300)
    data["y"] = (data.drop(columns="y").sum(axis=1) + noise).mask(hidden)
    fit = smfi.lm("y ~ .", data).fit(**QUICK)
    np.testing.assert_allclose(fit.params[1:], 1, atol=5e-4)
    assert "residuals about a working regression" in str(fit.summary())


def test_the_bootstrap_refits_the_regression():
    """If it did not, its cut-off would be under half of the large-sample one."""
    data, hidden = sample(600, count=2)
    model = smfi.lm("y ~ x0 + x1", data.assign(y=data.y.mask(hidden)))
    quick, slow = (
        model.fit("empirical", bandwidth=100, draws=4, **options)
        .conf_int(0.2, "profile", ["x0"])
        .attrs["cutoff"]["x0"]
        for options in ({"calibration": "chi2"}, {"n_boot": 400})
    )
    assert slow == pytest.approx(quick, rel=0.35)  # three errors of a quantile of 400


KINDS = {
    "positive": (lambda y: np.exp(y / 2), "log(v)", lambda v: v > 0),
    "negative": (lambda y: -np.exp(y / 4), "v", lambda v: v < 0),
    "proportion": (lambda y: expit(y / 2), "v", lambda v: (v > 0) & (v < 1)),
    "whole": (lambda y: np.round(10 * y), "v", lambda v: v == np.round(v)),
    "count": (lambda y: np.floor(np.exp(y / 2)), "sqrt(v)", lambda v: (v >= 0) & (v % 1 == 0)),
    "halves": (lambda y: np.round(y.clip(-2, 2)) / 2, "v", lambda v: v.isin([-1, -0.5, 0, 0.5, 1])),
    "shifted": (lambda y: 20 + np.exp(y / 4), "log(v - 20)", lambda v: v > 20),
    "binned": (
        lambda y: 30 + 40 * expit(y),
        "cut(v, [30, 50, 70])",
        lambda v: (v > 30) & (v <= 70),
    ),
    "flag": (lambda y: y > 0, "v", lambda v: v.isin([True, False])),
    "label": (lambda y: pd.cut(y, 3, labels=[*"abc"]).astype(str), "v", lambda v: v.isin([*"abc"])),
}


@pytest.mark.parametrize("kind", KINDS)
def test_imputed_values_are_possible(kind):
    make, term, is_possible = KINDS[kind]
    data, hidden = sample()
    data["v"] = make(data.y)
    whole = smfi.lm(f"x0 ~ {term} + x1", data).fit()
    model = smfi.lm(f"x0 ~ {term} + x1", data.assign(v=data.v.mask(hidden)))
    fit = model.fit(method="empirical", n_boot=19)
    found = completion(fit)
    with numerical_work():
        rng = np.random.default_rng(0)
        again = found.resample(rng.integers(300, size=(5, 300)), rng)[0]
    assert is_possible(found.stack.points.column("v")).all()
    assert is_possible(again.points.column("v")).all()
    assert found.uncorrected() == [[]]
    np.testing.assert_array_less(abs(fit.params - whole.params), 3 * fit.bse)


@pytest.mark.filterwarnings("ignore:Donors differ")
def test_a_value_that_is_tied_to_its_row_is_not_moved():
    data, hidden = sample()
    data["v"] = (data.x0 + 2.5 + expit(data.y)).mask(hidden)
    model = smfi.lm("y ~ log(v - x0)", data, covariate_models=["v ~ x0"])
    ours, theirs = (
        model.fit(donors=each, bandwidth={"x0": 0.05, "y": 5}, **QUICK)
        for each in ("residuals", "values")
    )
    pd.testing.assert_series_equal(ours.params, theirs.params)


@pytest.mark.filterwarnings("ignore:Incomplete rows lie outside")
def test_too_few_donors_for_a_quadratic_keep_the_terms_that_matter():
    data, hidden = sample(120, count=8)
    noise = np.random.default_rng(1).normal(0, 0.2, 120)
    data["y"] = (data.x0 + data.x1 * data.x2 + noise).mask(hidden)
    fit = smfi.lm("y ~ x0 + x1 * x2", data, auxiliary=list(data)[3:-1]).fit(**QUICK)
    assert any("too few donors for a whole quadratic" in note for note in fit.notes)
    assert abs(fit.params["x1:x2"] - 1) < 3 * fit.bse["x1:x2"] < 0.2


@pytest.mark.filterwarnings("ignore:Incomplete rows lie outside")
def test_too_few_donors_for_a_line_are_named():
    data, hidden = sample(40, count=12)
    model = smfi.lm("y ~ x0", data.assign(y=data.y.mask(hidden)), auxiliary=list(data)[1:-1])
    with pytest.warns(smfi.SmfiWarning, match="y cannot be corrected"):
        model.fit(**QUICK)


def test_every_entry_point_takes_donors_and_checks_it():
    air = smfi.datasets.load("airquality")
    for fit in (
        lambda **options: smfi.lm("Ozone ~ Temp", air).fit(**{"method": "empirical"} | options),
        lambda **options: smfi.correlation("Ozone", "Temp", air, **options),
        lambda **options: smfi.quantile("Ozone", 0.6, air, auxiliary="Temp", **options),
        lambda **options: smfi.estimating_equations(
            lambda d, theta: d.Ozone - theta, air, 40, auxiliary="Temp", **options
        ),
    ):
        assert "Donors:" in str(fit().summary())
        assert "Donors:" not in str(fit(donors="values").summary())
        with pytest.raises(smfi.SmfiError, match="donors must be"):
            fit(donors="value")
        with pytest.raises(smfi.SmfiError, match="donors has no meaning for method='ipw'"):
            fit(donors="values", method="ipw")
    with pytest.raises(smfi.SmfiError, match="donors has no meaning for method='auto'"):
        smfi.lm("Ozone ~ Temp", air).fit(donors="values")
