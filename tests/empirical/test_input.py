"""What the distribution-free methods refuse, and what they warn of."""

import numpy as np
import pandas as pd
import pytest

import smfi

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(80, 3)), columns=["y", "x", "z"])
DATA = DATA.assign(g=list("abcd") * 20, x=DATA.x.mask(DATA.index % 4 == 3))
DATA["w"] = DATA.z.mask(DATA.index % 5 == 0)


def fit(formula, data=DATA, family="gaussian", model=None, **options):
    return smfi.glm(formula, data, family, **model or {}).fit(**{"method": "empirical"} | options)


def own(g, start=0.0, **options):
    return smfi.estimating_equations(g, DATA, start, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("x ~ 1"), "nothing to condition on in row 3 and 19 more"),
        (lambda: fit("y ~ x", model={"auxiliary": "g"}), "no donor for x in row 3.*g = d"),
        (lambda: fit("y ~ z + (1|g)"), "no random terms"),
        (lambda: smfi.mvn(DATA[["y", "x"]]).fit(method="ipw"), "is for regressions"),
        (lambda: fit("y ~ I(z > 9)", DATA.assign(z=np.r_[10, DATA.z[1:]])), "collinear.*one row"),
        (lambda: fit("I(z > 0) ~ z", family="binomial"), "Separation"),
        (lambda: fit("y ~ z", model={"freq_weights": np.full(80, 1.5)}), "whole number"),
        (lambda: fit("y ~ x", bandwidth=0), "positive number"),
        (lambda: fit("y ~ x", bandwidth={"z": 1}), "no continuous variable"),
        (lambda: fit("y ~ x", draws=0), "draws must be"),
        (lambda: fit("y ~ x", n_boot=5), "n_boot must be"),
        (lambda: fit("y ~ x", n_jobs=0), "n_jobs must be"),
        (lambda: fit("y ~ x", calibration="quick"), "'bootstrap', 'chi2'"),
        (lambda: fit("y ~ x", calibration="chi2", n_boot=99), "no meaning"),
        (lambda: fit("y ~ x", method="ipw", draws=5), "no meaning"),
        (lambda: fit("y ~ x", method="ipw").lr_test("x = 0"), "no likelihood ratio"),
        (lambda: fit("y ~ x").conf_int(method="bootstrap"), "'wald', 'profile'"),
        (lambda: own(lambda d, t: d.y - t[0] - t[1], [0, 0]), "too few equations: 1 for 2"),
        (lambda: own(lambda d, t: [d.y - t, 2 * (d.y - t)]), "collinear"),
        (lambda: own(lambda d, t: [d.y - sum(t), d.z - sum(t)], [0, 0]), "do not determine"),
        (lambda: own(lambda d, t: np.log(d.y) - t), "NaN or infinite"),
        (lambda: own(lambda d, t: d.y**2 + t**2 + 1, 1.0), "No solution|do not determine"),
        (lambda: own(lambda d, t: (d.y <= t) - 0.5), "smfi.quantile"),
        (lambda: own(lambda d, t: (d.y - t) * (abs(d.y - t) < 1)), "jump"),
        (lambda: own(lambda d, t: (d.y - d.y.mean()) ** 2 - t), "depends on the other rows"),
        (lambda: own(lambda d, t: d.why - t), "why"),
        (lambda: own(lambda d, t: d.y.mean() - t), "for each of the"),
        (lambda: own(lambda d, t: d.y - t, "zero"), "start must be"),
        (lambda: own(lambda d, t: d.y - t, auxiliary="y"), "no auxiliary"),
        (lambda: smfi.correlation("y", "g", DATA), "numbers"),
        (lambda: smfi.correlation("y", "zz", DATA), "Did you mean 'z'"),
        (lambda: smfi.correlation("z", "w", DATA.dropna()), "one line"),
        (lambda: smfi.correlation("y", "z", DATA, n_boots=9), "Did you mean 'n_boot'"),
        (lambda: smfi.quantile("y", 50, DATA), "between 0 and 1"),
        (lambda: smfi.quantile("x", 0.5, DATA), "auxiliary"),
    ],
)
def test_a_named_error(call, message):
    with pytest.raises(smfi.SmfiError, match=message):
        call()


@pytest.mark.parametrize("method", ["empirical", "ipw"])
@pytest.mark.parametrize(
    "use",
    [
        lambda a: a.aic,
        lambda a: a.bic,
        lambda a: a.llf,
        lambda a: a.loglike(),
        lambda a: a.anova(),
        lambda a: a.simulate(),
        lambda a: a.fractional_data(),
        lambda a: a.estimate(lambda d: d.y),
        lambda a: smfi.lrt(smfi.lm("y ~ 1", DATA).fit(), a),
        lambda a: smfi.compare({"a": a}),
        lambda a: smfi.compare([a, a]),
        smfi.select,
    ],
)
def test_what_needs_a_likelihood_is_refused(method, use):
    with pytest.raises(smfi.SmfiError, match="no model for the distribution"):
        use(fit("y ~ x", method=method))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("y ~ x", DATA.assign(x=DATA.z.mask(DATA.y > 0.5))), "cannot extrapolate"),
        (lambda: fit("y ~ z", DATA[:8]), "only 8 complete rows"),
        (lambda: fit("y ~ z + I(2 * z)"), "aliased"),
        (lambda: own(lambda d, t: [d.y - t, d.z + 1 - t]), "hardly hold together"),
        (lambda: smfi.quantile("y", 0.99, DATA), "beyond this quantile"),
        (lambda: smfi.quantile("y", 0.5, DATA.round()), "values tie"),
    ],
)
def test_a_warning_that_the_summary_repeats(call, message):
    with pytest.warns(smfi.SmfiWarning, match=message):
        found = call()
    assert message in " ".join(str(found.summary("profile")).split())


def test_empty_rows_and_dtypes_change_nothing():
    data = DATA.assign(flag=DATA.z > 0)
    base = fit("y ~ x + flag", data).params
    padded = data.convert_dtypes().reindex(range(-3, 80)).set_axis([7] * 83)
    np.testing.assert_allclose(fit("y ~ x + flag", padded).params, base)
    np.testing.assert_allclose(
        smfi.correlation("x", "y", padded).params, smfi.correlation("x", "y", data).params
    )


def test_a_missing_value_in_an_auxiliary_alone_needs_no_imputation():
    found = fit("y ~ 1", model={"auxiliary": "w"})
    assert found.params.iloc[0] == pytest.approx(DATA.y.mean())
    assert found.lr_test("Intercept = 0").distribution == "chi2(1)"


def test_a_prediction_is_nan_where_a_covariate_is_missing():
    found = fit("y ~ x")
    np.testing.assert_allclose(found.predict(DATA), found.params.iloc[0] + found.params.x * DATA.x)


@pytest.mark.parametrize(
    ("formula", "bandwidth", "message"),
    [
        ("y ~ z", 1, "no missing values to fill"),
        ("w ~ g", 1, "matched exactly"),
        ("y ~ x", {"x": 1, "y": 0.3}, "No incomplete row has a value of x"),
    ],
)
def test_a_bandwidth_that_is_not_used_gets_a_note(formula, bandwidth, message):
    assert message in " ".join(fit(formula, bandwidth=bandwidth).notes)
