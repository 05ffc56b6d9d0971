"""method="doubly_robust", against statsmodels, a closed form, the jackknife and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize
from scipy.special import expit

import smfi
from smfi.empirical.robust import augmented

ROBUST = "doubly_robust"
pytestmark = pytest.mark.filterwarnings("ignore:missing='drop' left out")


def sample(n=200, seed=0):
    """Each column that ends in _ is the one before it, with values missing at random."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x, b = rng.normal(z / 2), rng.binomial(1, expit(z))
    data = pd.DataFrame({"z": z, "x": x, "b": b, "y": x + z + b + rng.gamma(2, size=n)})
    data["a"], data["w"] = rng.normal(x), rng.uniform(0.5, 2, n)
    data["hit"] = rng.binomial(1, expit(x - 1))
    data["count"] = rng.negative_binomial(2, 2 / (2 + data.w * np.exp(x / 2)))
    data["size"] = rng.integers(3, 9, n)
    data["some"] = rng.binomial(data["size"], expit(x))
    data["g"] = np.array([*"abc"])[np.digitize(x + rng.logistic(size=n), [-1, 1])]
    for name in ("x", "b", "y", "a", "hit", "g", "some"):
        data[f"{name}_"] = data[name].mask(rng.random(n) < expit(z / 2 - 1.3))
    return data


@pytest.mark.parametrize(
    ("formula", "family", "theirs"),
    [
        ("y ~ x * g", "gaussian", sm.families.Gaussian()),
        ("hit ~ x + z", "binomial", sm.families.Binomial()),
        ("hit ~ x + z", "poisson", sm.families.Poisson()),
    ],
)
def test_without_missing_values_it_is_the_glm_with_a_sandwich(formula, family, theirs):
    data = sample()
    fit = smfi.glm(formula, data, family, var_weights="w" if family == "gaussian" else None)
    fit, weights = fit.fit(ROBUST), data.w if family == "gaussian" else None
    other = smf.glm(formula, data, family=theirs, var_weights=weights).fit(
        tol=1e-12, cov_type="HC0"
    )
    np.testing.assert_allclose(fit.params[other.params.index], other.params, atol=1e-8)
    np.testing.assert_allclose(fit.bse[other.params.index], other.bse, rtol=1e-6)


def test_a_normal_covariate_in_closed_form():
    data = sample(400)
    model = smfi.lm("y ~ x_ + z", data, covariate_models=["x_ ~ z"])
    ml, y, z = model.fit(reml=False).all_params, data.y.to_numpy(), data.z.to_numpy()
    seen, x, ones = data.x_.notna().to_numpy(), data.x_.fillna(0).to_numpy(), np.ones(400)
    variance = 1 / (ml["x_ ~ sigma"] ** -2 + (ml["x_"] / ml["sigma"]) ** 2)
    mean = variance * (
        (ml["x_ ~ Intercept"] + ml["x_ ~ z"] * z) / ml["x_ ~ sigma"] ** 2
        + ml["x_"] * (y - ml["Intercept"] - ml["z"] * z) / ml["sigma"] ** 2
    )
    weights = seen / sm.Logit(seen, np.column_stack([ones, y, z])).fit(disp=0).predict()

    def equations(beta):
        full, expected = (
            design * (y - design @ beta)[:, None]
            for design in (np.column_stack([ones, each, z]) for each in (x, mean))
        )
        expected[:, 1] -= beta[1] * variance
        prior = 15 / seen.mean() * (full.T * weights) @ full / weights.sum()
        weighted = expected.T * weights
        slopes = np.linalg.solve(weighted @ expected + prior, weighted @ full + prior)
        return weights @ full + (1 - weights) @ expected @ slopes

    fit = model.fit(ROBUST)
    # The weak ridge on the logistic regression is all that differs.
    np.testing.assert_allclose(fit.params, optimize.fsolve(equations, [2, 1, 1]), atol=2e-4)


@pytest.mark.filterwarnings("ignore::smfi.SmfiWarning")
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x_ * z", "gaussian", {"var_weights": "w"}),
        ("y_ ~ x_ + b_", "gaussian", {"auxiliary": ["a_", "z"]}),
        ("hit_ ~ g_ + z", "poisson", {}),
        ("count ~ b_ + x + offset(log(w))", "negative_binomial", {}),
        ("g ~ x_ + z", "multinomial", {}),
        ("cbind(some_, size - some_) ~ b_ + z", "binomial", {}),
    ],
)
def test_the_errors_are_the_infinitesimal_jackknifes(formula, family, options, monkeypatch):
    """The whole fit is differentiated in the rows' frequencies, along one random direction."""
    data, kept = sample(300), []
    influence = augmented.Augmented.influence

    def spy(self, x):
        kept.append((self.monotone.rows, influence(self, x)[0] @ self._inverse_jacobian(x)))
        return influence(self, x)

    monkeypatch.setattr(augmented.Augmented, "influence", spy)
    direction = np.random.default_rng(1).normal(size=300)
    fit, up, down = (
        smfi.glm(
            formula, data.assign(f=1 + h * direction), family, freq_weights="f", **options
        ).fit(ROBUST)
        for h in (0, 0.02, -0.02)
    )
    rows, values = kept[0]
    values = -values @ fit._fit.fitted().chain.main.transform.T
    np.testing.assert_allclose(np.linalg.norm(values, axis=0), fit.bse, rtol=1e-6)
    apart = (direction[rows] @ values - (up.params - down.params) / 0.04) / fit.bse
    np.testing.assert_allclose(apart, 0, atol=0.01)


def test_right_weights_suffice():
    """Risk ratios by Poisson regression, with a skewed covariate that is modelled as normal."""
    rng, n = np.random.default_rng(2), 10_000
    x = rng.exponential(size=n)
    y = rng.binomial(1, 0.9 * np.exp(-0.7 * x))
    data = {"y": y, "x": np.where(rng.random(n) < expit(y - 0.7), np.nan, x)}
    model = smfi.glm("y ~ x", data, "poisson", covariate_models=["x ~ 1"])
    fit, truth = model.fit(ROBUST), np.array([np.log(0.9), -0.7])
    np.testing.assert_array_less(abs(fit.params - truth), 3 * fit.bse)
    dropped = smfi.glm("y ~ x", data, "poisson", missing="drop").fit(ROBUST)
    assert (abs(dropped.params - truth) > 5 * dropped.bse).any()


def test_a_right_chain_suffices():
    rng, n = np.random.default_rng(3), 10_000
    z = rng.normal(size=n)
    x = rng.normal(z / 2)
    y = rng.normal(x + z)
    data = {"y": y, "z": z, "x": np.where(rng.random(n) < 0.2 + 0.6 * (abs(y) > 1.5), np.nan, x)}
    fit = smfi.lm("y ~ x + z", data).fit(ROBUST)
    np.testing.assert_array_less(abs(fit.params - [0, 1, 1]), 3 * fit.bse)
    dropped = smfi.lm("y ~ x + z", data, missing="drop").fit(ROBUST)
    assert dropped.params["x"] < 1 - 5 * dropped.bse["x"]


def test_a_bad_chain_costs_no_precision_and_an_auxiliary_adds_some():
    rng, n = np.random.default_rng(4), 5000
    x = rng.lognormal(0, 0.7, n)
    data = pd.DataFrame({"y": np.sqrt(x) * rng.exponential(size=n), "a": rng.normal(x, 0.2)})
    data["x"] = np.where(rng.random(n) < 0.5, np.nan, x)
    dropped, plain, helped = (
        smfi.lm("y ~ x", data, **options).fit(ROBUST).bse
        for options in ({"missing": "drop"}, {}, {"auxiliary": "a"})
    )
    np.testing.assert_array_less(plain, 1.02 * dropped)
    np.testing.assert_array_less(helped, 0.9 * dropped)


def test_order_and_frequencies_change_nothing():
    data = sample().assign(times=lambda d: 1 + d.hit, u_=lambda d: d.w.mask(d.index % 9 == 0))

    def figures(frame, **options):
        fit = smfi.lm("y_ ~ x_ + a_ + u_ + z", frame, **options).fit(ROBUST)
        return np.r_[fit.params, fit.bse]

    repeated = data.loc[data.index.repeat(data.times)]
    base = figures(repeated)
    np.testing.assert_allclose(figures(repeated.sample(frac=1, random_state=0)), base, rtol=1e-6)
    np.testing.assert_allclose(figures(data, freq_weights="times"), base, rtol=1e-6)


def test_extreme_weights_warn():
    data = sample(400)
    lost = np.random.default_rng(5).random(400) < expit(4 * data.z - 1)
    with pytest.warns(smfi.SmfiWarning, match="weights are extreme.*complete in x"):
        smfi.lm("y ~ x + z", data.assign(x=data.x.mask(lost))).fit(ROBUST)


def test_one_missing_cell_changes_little():
    data = sample()
    whole, fit = (
        smfi.lm("y ~ x + z + g + w", each).fit(ROBUST)
        for each in (data, data.assign(x=data.x.mask(data.index == 0)))
    )
    np.testing.assert_array_less(abs(fit.params - whole.params), 0.3 * whole.bse)
    np.testing.assert_allclose(fit.bse, whole.bse, rtol=0.05)


def test_rows_without_a_response_and_its_offset_are_named():
    data = sample().assign(w=lambda d: d.w.mask(d.hit_.isna()))
    with pytest.warns(smfi.SmfiWarning, match="weights do not stand for"):
        fit = smfi.glm("hit_ ~ x_ + offset(log(w))", data, "poisson").fit(ROBUST)
    assert fit.nobs == data.hit_.count()


def test_the_results(tmp_path):
    data = sample()
    fit = smfi.glm("hit ~ x_ + z", data, "poisson").fit(ROBUST)
    fit.save(tmp_path / "fit.smfi")
    for each in (fit, smfi.load(tmp_path / "fit.smfi"), pickle.loads(pickle.dumps(fit))):
        assert each.method == ROBUST and str(each.summary()) == str(fit.summary())
        assert each.wald_test("z = 0").statistic == pytest.approx(fit.tvalues["z"] ** 2)
        np.testing.assert_allclose(
            each.predict(data), np.exp(sm.add_constant(data[["x_", "z"]]) @ fit.params.to_numpy())
        )
        with pytest.raises(smfi.SmfiError, match="'doubly_robust' has no likelihood ratio"):
            each.conf_int(method="profile")
        with pytest.raises(smfi.SmfiError, match="doubly_robust"):
            _ = each.llf
    assert "x_" in str(smfi.table([fit])) and len(fit.tidy()) == 3


@pytest.mark.parametrize(
    ("formula", "model", "options", "text"),
    [
        ("y ~ x_ + (1|size)", {}, {}, "takes no random terms"),
        ("y ~ x_", {"family": "student_t"}, {}, "takes a plain regression"),
        ("y ~ x_", {"dispersion": "~ z"}, {}, "takes a plain regression"),
        ("y ~ x_", {}, {"bandwidth": 1}, "bandwidth has no meaning"),
        ("y ~ x_", {}, {"draws": 10}, "draws has no meaning"),
        ("y ~ x_", {}, {"reml": True}, "reml has no meaning"),
        ("I(z > 0) ~ x_ + z", {"family": "binomial"}, {}, "may be separated"),
    ],
)
def test_refusals(formula, model, options, text):
    with pytest.raises(smfi.SmfiError, match=text):
        smfi.glm(formula, sample(), **{"family": "gaussian"} | model).fit(ROBUST, **options)


def test_equations_without_a_likelihood_are_refused():
    with pytest.raises(smfi.SmfiError, match="needs a regression's likelihood"):
        smfi.correlation("x_", "y", sample(), method=ROBUST)
