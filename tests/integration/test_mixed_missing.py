"""Mixed models with incomplete covariates, against brute force and the dense normal density."""

import pickle

import brute
import numpy as np
import pandas as pd
import pytest
from brute import columns, over, total, where_observed
from scipy import special, stats
from simulated import punched

import smfi
from smfi.numerics.arrays import numerical_work


def schools(family="binomial", link="logit", groups=24, size=5, seed=0, incomplete="x", slopes=0.0):
    """x and the binary b vary within g; v and the binary c do not. g is nested in top."""
    rng = np.random.default_rng(seed)
    n, g = groups * size, np.repeat(np.arange(groups), size)
    effects, h = rng.normal(size=(7, groups)), np.arange(n) % 7
    x = 0.8 * effects[0, g] + rng.normal(size=n)
    b = 1.0 * (1.3 * effects[1, g] + rng.logistic(size=n) > 0)
    v, c = effects[2, g], 1.0 * (effects[3, g] > 0)
    eta = (
        0.4 * (x + b + v + c)
        - 0.4
        + effects[4, g]
        + slopes * effects[5, g] * x
        + effects[6, g // 3] * 0.6
    )
    y = brute.draw(family, brute.INVERSE_LINKS[link](eta * (0.6 if link == "log" else 1)), rng)
    data = pd.DataFrame({"y": y, "x": x, "b": b, "v": v, "c": c, "g": g, "top": g // 3, "h": h})
    data = punched(data, [name for name in incomplete if name in "xby"], 0.25, seed + 1)
    return data.assign(
        **{n: data[n].mask(rng.random(groups)[g] < 0.3) for n in incomplete if n in "vc"}
    )


def normal(y, mean, sd):
    return -(((y - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2


def response(family, y, eta):
    own = y * eta - (
        np.logaddexp(0, eta) if family == "binomial" else np.exp(eta) + special.gammaln(y + 1)
    )
    return where_observed(y, own)


Z, LOGS = brute.normal_grid(37, 5.4)


def over_two_effects(data, first, second, weights, first_logs=LOGS):
    """Both are (rows, values, effect). Sum over the values, then over the two effects."""
    tops = (
        first.max(axis=1, keepdims=True),
        (second + weights[:, :, None]).max(axis=1, keepdims=True),
    )
    rows = np.exp(first - tops[0]).transpose(0, 2, 1) @ np.exp(
        second + weights[:, :, None] - tops[1]
    )
    rows = np.log(rows + 1e-300) + tops[0].transpose(0, 2, 1) + tops[1]
    return total(brute.group_sums(rows, data.g) + LOGS + first_logs[:, None])


@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("poisson", "log")])
def test_a_missing_number_has_its_own_random_intercept(family, link):
    data = schools(family, link, incomplete="xy")
    fit = smfi.glm("y ~ x + (1|g)", data, family).fit()
    assert list(fit.all_params.index[3:]) == ["x ~ Intercept", "x ~ sd(Intercept|g)", "x ~ sigma"]
    y, (x, weights) = (
        columns(data, "y")[0][:, :, None],
        over(data.x, np.linspace(-8, 8, 65), 0.25),
    )

    def loglike(p):
        own = response(family, y, p[0] + p[1] * x[:, :, None] + p[2] * Z)
        return over_two_effects(data, own, normal(x[:, :, None], p[3] + p[4] * Z, p[5]), weights)

    brute.assert_is_maximum(loglike, fit)


def assert_missing_binaries_are_exact(data):
    fit = smfi.glm("y ~ b + (1|g)", data, "binomial").fit()
    y, (b, weights) = columns(data, "y")[0][:, :, None], over(data.b, np.arange(2))

    def loglike(p):
        own = response("binomial", y, p[0] + p[1] * b[:, :, None] + p[2] * Z)
        return over_two_effects(
            data, own, response("binomial", b[:, :, None], p[3] + p[4] * Z), weights
        )

    brute.assert_is_maximum(loglike, fit)


def test_a_missing_binary():
    assert_missing_binaries_are_exact(schools(incomplete="b"))


def test_small_groups_with_large_variances():
    """Three nodes give a fair likelihood there, and poor errors."""
    rng, g = np.random.default_rng(2), np.arange(60).repeat(4)
    first, second = 1.5 * rng.normal(size=(2, 60))[:, g]
    b = 1.0 * (first + rng.logistic(size=240) > 0)
    data = pd.DataFrame({"g": g, "b": b, "y": 1.0 * (b + second + rng.logistic(size=240) > 0.5)})
    assert_missing_binaries_are_exact(punched(data, "b", 0.25))


def test_a_group_with_its_slope_variable_all_missing():
    data = schools("gaussian", "identity", groups=12, size=6, incomplete="", slopes=0.7)
    data["y"] += np.random.default_rng(1).normal(0, 0.7, 72)
    data.loc[data.g == 0, "x"] = np.nan
    fit = smfi.lm("y ~ x + (x||g)", data).fit(reml=False, check=False)
    z, logs = brute.normal_grid(121, 6)

    def loglike(p):
        """Given a group's slope, its x and y are jointly normal."""
        slope, found = (p[1] + p[3] * z)[:, None, None], 0.0
        in_x, own = p[6] ** 2 + p[7] ** 2 * np.eye(6), p[2] ** 2 + p[4] ** 2 * np.eye(6)
        for x, y in zip(*data[["x", "y"]].to_numpy().T.reshape(2, 12, 6), strict=True):
            covariance, rest = own, y - p[0] - slope[:, 0] * np.nan_to_num(x, nan=p[5])
            if np.isnan(x).all():
                covariance = own + slope**2 * in_x
            else:
                found += stats.multivariate_normal.logpdf(x - p[5], cov=in_x)
            squares = (rest[:, None] @ np.linalg.inv(covariance) @ rest[:, :, None]).ravel()
            sizes = np.linalg.slogdet(2 * np.pi * covariance)[1]
            found += special.logsumexp(logs - (squares + sizes) / 2)
        return found

    brute.assert_is_maximum(loglike, fit)


def test_two_missing_numbers_whose_product_a_large_count_pins_down():
    data = schools("poisson", "log", groups=10, incomplete="")
    data["z"] = np.random.default_rng(4).normal(size=50)
    data["y"] = np.random.default_rng(5).poisson(np.exp(1 + 0.5 * data.x * data.z + data.v / 2))
    data.loc[[data.y.argmax(), 1], ["x", "z"]] = np.nan
    models = ["x ~ 1", "z ~ 1"]
    fit = smfi.glm("y ~ x:z + (1|g)", data, "poisson", covariate_models=models).fit()
    p, (u, logs) = fit.all_params, brute.normal_grid(121, 6)
    grid, weights = brute.normal_grid(201, 6)
    x, z = (p[f"{name} ~ Intercept"] + p[f"{name} ~ sigma"] * grid for name in "xz")
    level, rows = p.Intercept + p["sd(Intercept|g)"] * u, []
    for row in data.itertuples():
        if np.isnan(row.x):
            eta = level + p["x:z"] * np.outer(x, z).reshape(-1, 1)
            own = response("poisson", row.y, eta) + np.add.outer(weights, weights).reshape(-1, 1)
            rows.append(special.logsumexp(own, axis=0))
        else:
            own = [normal(getattr(row, n), p[f"{n} ~ Intercept"], p[f"{n} ~ sigma"]) for n in "xz"]
            rows.append(response("poisson", row.y, level + p["x:z"] * row.x * row.z) + sum(own))
    exact = total(brute.group_sums(np.array(rows), data.g) + logs)
    assert fit.method == "quadrature"
    assert fit.llf == pytest.approx(exact, abs=1e-3)


def test_a_random_slope_on_an_incomplete_covariate():
    data = schools("poisson", "log", slopes=0.6, groups=16)
    fit = smfi.glm("y ~ x + (0 + x|g)", data, "poisson", covariate_models=["x ~ 1 + (1|g)"]).fit()
    y, (x, weights) = (
        columns(data, "y")[0][:, :, None],
        over(data.x, np.linspace(-8, 8, 129), 0.125),
    )

    z, logs = brute.normal_grid(161, 5)

    def loglike(p):
        own = response("poisson", y, p[0] + (p[1] + p[2] * z) * x[:, :, None])
        prior = normal(x[:, :, None], p[3] + p[4] * Z, p[5])
        return over_two_effects(data, own, prior, weights, logs)

    brute.assert_is_maximum(loglike, fit)


def test_group_level_missing_values_count_once():
    data = schools(groups=40, incomplete="vc")
    observed_once = data.assign(v=data.v.where(data.index % 5 < 2))
    fit = smfi.glm(
        "y ~ v + c + (1|g)", observed_once, "binomial", covariate_models=["c ~ 1", "v ~ c"]
    ).fit()
    groups = data.groupby("g").agg({"y": "sum", "v": "first", "c": "first"})
    k = groups.y.to_numpy()[:, None, None, None]
    v, v_weights = (each[:, :, None, None] for each in over(groups.v, np.linspace(-6, 6, 41), 0.3))
    c, c_weights = (each[:, None, :, None] for each in over(groups.c, np.arange(2)))

    def loglike(p):
        eta = p[0] + p[1] * v + p[2] * c + p[3] * Z
        prior = response("binomial", c, p[4]) + normal(v, p[5] + p[6] * c, p[7])
        return total(k * eta - 5 * np.logaddexp(0, eta) + prior + v_weights + c_weights + LOGS)

    brute.assert_is_maximum(loglike, fit)
    assert "one for each g" in str(fit.summary())
    filled = fit.completed()
    assert filled[["v", "c"]].notna().all(axis=None)
    assert (filled.groupby("g")[["v", "c"]].std() < 1e-12).all(axis=None)


def test_a_group_level_missing_value_in_the_middle_of_three_levels():
    data, rng = schools(groups=48, incomplete="c"), np.random.default_rng(0)
    effects = rng.normal(size=16)[data.top] + rng.normal(size=48)[data.g]  # both far from zero
    data["y"] = rng.binomial(1, special.expit(data.c.fillna(0.5) - 0.5 + effects))
    fit = smfi.glm("y ~ c + (1|top/g)", data, "binomial", covariate_models=["c ~ 1"]).fit()
    groups = data.groupby("g").agg({"y": "sum", "c": "first", "top": "first"})
    k = groups.y.to_numpy()[:, None, None, None]
    c, weights = (each[:, None, :, None] for each in over(groups.c, np.arange(2)))

    def loglike(p):
        eta = p[0] + p[1] * c + p[2] * Z[:, None, None] + p[3] * Z
        logs = k * eta - 5 * np.logaddexp(0, eta) + response("binomial", c, p[4]) + weights + LOGS
        return total(brute.group_sums(special.logsumexp(logs, axis=(2, 3)), groups.top) + LOGS)

    brute.assert_is_maximum(loglike, fit)


def dense(data, loadings, mean):
    """The log-density of the observed cells of (x, y), which are `mean + loadings @ normals`."""
    values = np.r_[data.x, data.y]
    observed = ~np.isnan(values)
    return stats.multivariate_normal.logpdf(
        values[observed], mean[observed], loadings[observed] @ loadings[observed].T
    )


@pytest.mark.parametrize(("random", "other"), [("(1|g) + (1|h)", "h"), ("(1|g) + (1|top)", "top")])
def test_the_linear_chain_is_in_closed_form(random, other):
    data = schools("gaussian", "identity", groups=15, size=4, incomplete="xy")
    rng = np.random.default_rng(3)
    data[["x", "y"]] += rng.normal(size=(7, 2))[data[other]]
    fit = smfi.lm(f"y ~ x * b + {random}", data, covariate_models="main_effects").fit(
        reml=False, check=False
    )
    g, h, b = np.eye(15)[data.g], np.eye(7)[data[other]], data.b.to_numpy()
    names = [f"{lead}sd(Intercept|{each})" for lead in ("", "x ~ ") for each in ("g", other)]

    def loglike(values):
        p = dict(zip(fit.all_params.index, values, strict=True))
        x = np.hstack([p[names[2]] * g, p[names[3]] * h, p["x ~ sigma"] * np.eye(60)])
        own = np.hstack([p[names[0]] * g, p[names[1]] * h, p["sigma"] * np.eye(60)])
        slope, centre = p["x"] + p["x:b"] * b, p["x ~ Intercept"] + p["x ~ b"] * b
        mean = np.r_[centre, p["Intercept"] + p["b"] * b + slope * centre]
        return dense(data, np.block([[x, 0 * own], [slope[:, None] * x, own]]), mean)

    assert fit.method == "closed_form"
    brute.assert_is_maximum(loglike, fit, share=2e-3)


@pytest.mark.parametrize(
    ("formula", "incomplete", "options"),
    [
        ("y ~ x + v + (1|g)", "xvy", {"method": "quadrature"}),
        ("y ~ x + (1|g)", "x", {"draws": 256}),
        ("y ~ v + (1|top/g)", "v", {"method": "quadrature"}),
        ("y ~ x + (1|g) + (1|h)", "x", {"draws": 512}),
    ],
)
def test_the_engines_give_the_closed_form(formula, incomplete, options):
    data = schools("gaussian", "identity", groups=18, incomplete=incomplete)
    data[["x", "y"]] += np.random.default_rng(3).normal(0, 0.7 * ("h" in formula), (7, 2))[data.h]
    model = smfi.lm(formula, data)
    exact, fit = model.fit(), model.fit(**options)
    assert exact.method == "closed_form" != fit.method
    assert abs(fit.llf - exact.llf) < 1e-3 + 3 * fit.llf_mc_error
    assert (
        (fit.all_params - exact.all_params).abs()
        < 0.01 * exact.all_bse.fillna(1) + 4 * fit.mc_error
    ).all()
    np.testing.assert_allclose(fit.all_bse, exact.all_bse, rtol=0.03)
    np.testing.assert_allclose(
        *(pd.concat(each.random_effects) for each in (fit, exact)), atol=0.02
    )
    np.testing.assert_allclose(
        *(pd.concat(each.random_effects_sd) for each in (fit, exact)), rtol=0.03
    )


def test_a_group_level_value_is_drawn_with_the_effects():
    data = schools("gaussian", "identity", groups=9, size=4, incomplete="")
    data = data.assign(y=data.y + np.sin(np.arange(36)), v=data.v.mask(data.g == 1))
    model = smfi.lm("y ~ v + (1|g)", data)
    exact, fit = model.fit(), model.fit(draws=32)
    assert abs(fit.llf - exact.llf) < 1e-3 + 3 * fit.llf_mc_error


def test_a_group_mean_is_recomputed_from_the_imputed_values():
    data = schools("gaussian", "identity", groups=16, size=4)
    fit = smfi.lm("y ~ x + group_mean(x, g) + (1|g)", data).fit(reml=False, check=False)
    g = np.eye(16)[data.g]

    def loglike(p):
        x, own = (
            np.hstack([p[6] * g, p[7] * np.eye(64)]),
            np.hstack([p[3] * g, p[4] * np.eye(64)]),
        )
        mean = np.repeat([p[5], p[0] + (p[1] + p[2]) * p[5]], 64)
        return dense(data, np.block([[x, 0 * own], [p[1] * x + p[2] * g @ g.T @ x / 4, own]]), mean)

    brute.assert_is_maximum(loglike, fit, share=0.03)
    assert fit.predict(data[:1])[0] == pytest.approx(fit.fittedvalues[0])


def test_a_group_mean_of_complete_values_is_a_column():
    data = schools(incomplete="").assign(m=lambda d: d.groupby("g").x.transform("mean"))
    fit, plain = (
        smfi.glm(f"y ~ x + {m} + (1|g)", data, "binomial").fit() for m in ("group_mean(x, g)", "m")
    )
    np.testing.assert_allclose(fit.all_params, plain.all_params, atol=1e-6)
    np.testing.assert_allclose(fit.predict(data[3:4]), plain.fittedvalues[3:4], atol=1e-6)


def test_a_multinomial_response_of_two_levels_is_the_binomial_one():
    data = schools(incomplete="")
    fit, plain = (
        smfi.glm("y ~ x + (1|g)", data, family).fit() for family in ("multinomial", "binomial")
    )
    np.testing.assert_allclose(
        [fit.llf, *fit.all_params], [plain.llf, *plain.all_params], atol=2e-3
    )
    np.testing.assert_allclose(fit.predict()[1], plain.fittedvalues, atol=2e-3)


def test_a_missing_category_has_an_intercept_for_each_level():
    data, rng = schools(incomplete="", size=8), np.random.default_rng(5)
    codes = (
        rng.gumbel(size=(192, 3)) + np.c_[np.zeros(24), 1.2 * rng.normal(size=(24, 2))][data.g]
    ).argmax(1)
    data = punched(data.assign(f=codes), "f", 0.2)
    fit = smfi.glm("y ~ factor(f)", data, "binomial", covariate_models=["f ~ 1 + (1|g)"]).fit()
    (y,), (f, weights) = columns(data, "y"), over(data.f, np.arange(3))

    def loglike(p):
        etas = np.broadcast_arrays(0.0, p[3] + p[5] * Z[:, None], p[4] + p[6] * Z)
        own = response("binomial", y, p[0] + p[1] * (f == 1) + p[2] * (f == 2)) + weights
        rows = np.log(
            (np.exp(own)[:, :, None, None] * special.softmax(etas, axis=0)[f.astype(int)]).sum(1)
        )
        return total(brute.group_sums(rows, data.g) + LOGS + LOGS[:, None])

    brute.assert_is_maximum(loglike, fit)


def test_with_censoring_and_missingness():
    data = schools("gaussian", "identity", incomplete="xy", groups=16)
    data["y"] += np.random.default_rng(6).normal(0, 0.8, 80)
    options = {"missingness": "~ ranef(g)", "covariate_models": ["x ~ 1"]}
    fit = smfi.lm("censored(y, upper=1) ~ x + (1|g)", data, **options).fit()
    y, (x, weights) = (
        columns(data, "y")[0][:, :, None],
        over(data.x, np.linspace(-8, 8, 65), 0.25),
    )

    def loglike(p):
        mean = p[0] + p[1] * x[:, :, None] + p[2] * Z
        own = where_observed(
            y, np.where(y >= 1, special.log_ndtr((mean - 1) / p[3]), normal(y, mean, p[3]))
        )
        rows = special.logsumexp(own + (normal(x, *p[4:6]) + weights)[:, :, None], axis=1)
        rows += response("binomial", 1.0 * ~np.isnan(y[:, 0]), p[6] + p[7] * p[2] * Z)
        return total(brute.group_sums(rows, data.g) + LOGS)

    brute.assert_is_maximum(loglike, fit)


@pytest.fixture(scope="module")
def fitted():
    data = schools(groups=30, incomplete="xcy")
    return data, smfi.glm("y ~ x + c + (1|g)", data, "binomial").fit()


@pytest.mark.parametrize("options", [{"nodes": 3}, {"draws": 32}], ids=str)
@pytest.mark.filterwarnings("ignore::smfi.SmfiWarning")  # the search is cut short
def test_the_gradient_counts_the_movement_of_the_points(options):
    model = smfi.glm(
        "y ~ x + c + (1|top/g)",
        schools(groups=9, incomplete="xcy"),
        "binomial",
        missingness="~ ranef(top)",
        covariate_models=["x ~ 1 + (1|top:g)", "c ~ 1"],
    )
    estimate = model.fit(maxiter=1, **options)._fit.estimate()
    objective, x = estimate.mle.objective, estimate.x + 0.03
    with numerical_work():
        expected = brute.gradient(lambda p: objective.evaluate(p)[0], x)
        np.testing.assert_allclose(objective.evaluate(x)[1], expected, atol=2e-5)


def test_tests_and_profiles_agree(fitted):
    data, fit = fitted
    small = smfi.glm("y ~ c + (1|g)", data, "binomial").fit()
    statistic = fit.anova().statistic["x"]
    assert smfi.lrt(small, fit).statistic == pytest.approx(statistic, abs=3e-3)
    assert smfi.select(fit).llf["y ~ c + (1|g)"] == pytest.approx(fit.llf - statistic / 2, abs=2e-3)
    end = fit.conf_int(method="profile", which=["c"]).iloc[0, 1]
    assert fit.lr_test(f"c = {end}").statistic == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


def test_order_of_rows_and_pickling(fitted):
    data, fit = fitted
    other = smfi.glm("y ~ x + c + (1|g)", data.sample(frac=1, random_state=0), "binomial").fit()
    np.testing.assert_allclose(
        [other.llf, *other.all_params], [fit.llf, *fit.all_params], atol=1e-5
    )
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(other)).predict(data), fit.fittedvalues, atol=1e-4
    )
    assert fit.simulate(3, 0).notna().all(axis=None)


def test_imputation_in_a_linear_chain():
    data = schools("gaussian", "identity", groups=40, size=4, incomplete="xy")
    fit = smfi.lm("y ~ x + (1|g)", data).fit()
    p, g = fit.all_params.to_numpy(), np.eye(40)[data.g]
    x, own = (np.hstack([p[5] * g, p[6] * np.eye(160)]), np.hstack([p[2] * g, p[3] * np.eye(160)]))
    loadings, values = np.block([[x, 0 * own], [p[1] * x, own]]), np.r_[data.x, data.y]
    covariance, mean, observed = (
        loadings @ loadings.T,
        np.repeat([p[4], p[0] + p[1] * p[4]], 160),
        ~np.isnan(values),
    )
    slopes = np.linalg.solve(covariance[np.ix_(observed, observed)], covariance[observed])
    means = mean + (values - mean)[observed] @ slopes
    sds = np.sqrt(np.abs(np.diag(covariance - covariance[:, observed] @ slopes)))
    table = fit.impute().sort_values(["variable", "row"])
    np.testing.assert_allclose(table.value, means[~observed], atol=1e-4)
    assert (table.std_error / sds[~observed]).between(0.97, 1.1).all()
    assert fit.estimate(lambda d: d.x).estimate == pytest.approx(means[:160].mean(), abs=3e-3)


def test_predictions_integrate_over_missing_values_and_effects(fitted):
    p, new = fitted[1].all_params, {"x": [None], "c": [1], "g": [0]}
    centre = p["Intercept"] + p["c"] + p["x"] * (p["x ~ Intercept"] + p["x ~ c"])
    spreads = {"typical": [p["x"] * p["x ~ sigma"]]}
    spreads["average"] = [
        *spreads["typical"],
        p["x"] * p["x ~ sd(Intercept|g)"],
        p["sd(Intercept|g)"],
    ]
    for kind, parts in spreads.items():
        expected = special.expit(centre + np.linalg.norm(parts) * Z) @ np.exp(LOGS)
        assert fitted[1].predict(new, kind)[0] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(
    ("formula", "options", "method", "message"),
    [
        ("y ~ x + (1|g)", {}, "laplace", "no Laplace approximation"),
        ("y ~ x + (1|g)", {}, "monte_carlo", "cannot be combined with incomplete covariates"),
        ("y ~ x + (1|g) + (1|h)", {}, "quadrature", "past the limit"),
        ("y ~ v + (1|g)", {"covariate_models": ["v ~ b"]}, "auto", "varies within g"),
        ("y ~ x + (1|g)", {"auxiliary": ["c"]}, "auto", "cannot be an auxiliary"),
        ("y ~ group_mean(x, g)", {}, "auto", "needs a random term"),
    ],
)
def test_what_does_not_combine_is_named(formula, options, method, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.glm(formula, schools(incomplete="xv"), "binomial", **options).fit(method)


def test_missing_values_that_move_far_with_their_intercept():
    """x hardly varies within a group, and in some groups it is never observed."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(30), 5)
    x = 2 * rng.normal(size=30)[g] + 0.15 * rng.normal(size=150)
    y = 1.0 * (rng.random(150) < special.expit(x + rng.normal(size=30)[g]))
    fit = smfi.glm("y ~ x + (1|g)", {"g": g, "x": np.where(g < 8, np.nan, x), "y": y}, "binomial")
    fit = fit.fit()
    (a, b, sd, mean, between, within), exact = fit.all_params, 0.0
    for k, (own, signs) in enumerate(
        zip(x.reshape(30, 5), 2 * y.reshape(30, 5, 1) - 1, strict=True)
    ):
        if k < 8:
            eta = a + b * mean + np.hypot(b * between, sd) * Z[:, None] + b * within * Z
            rows = special.expit(signs[:, :, None] * eta) @ np.exp(LOGS)
        else:
            rows = special.expit(signs * (a + b * own[:, None] + sd * Z))
            exact += stats.multivariate_normal.logpdf(
                own, [mean] * 5, within**2 * np.eye(5) + between**2
            )
        exact += np.log(rows.prod(axis=0) @ np.exp(LOGS))
    assert fit.llf == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "quadrature"])
def test_a_group_level_missing_value_is_predicted_with_its_group(method):
    data = schools("gaussian", "identity", incomplete="")
    data = data.assign(y=data.y + 1.5 * data.v, v=data.v.mask(data.g < 4))
    fit = smfi.lm("y ~ v + (1|g)", data).fit(method)
    p = fit.all_params
    shared = p["sd(Intercept|g)"] ** 2 + (p.v * p["v ~ sigma"]) ** 2
    rest = (data.y - p.Intercept - p.v * p["v ~ Intercept"]).groupby(data.g).mean()[:4]
    expected = rest * (1 - shared / (shared + p.sigma**2 / 5))
    np.testing.assert_allclose(fit.resid.groupby(data.g).mean()[:4], expected, atol=1e-3)
    np.testing.assert_allclose(fit.predict(data.iloc[::-1]), fit.predict().iloc[::-1])
    if method == "auto":
        new = fit.simulate(200, seed=0).to_numpy()[:20].reshape(4, 5, -1)
        assert new.var(axis=1, ddof=1).mean() == pytest.approx(p.sigma**2, rel=0.1)
        assert new.mean(axis=1).var() == pytest.approx(shared + p.sigma**2 / 5, rel=0.2)


@pytest.mark.parametrize("random", ["(x|g)", "(1|g) + (1|h)"])
def test_laplace_for_two_levels_is_the_binomial_one(random):
    data = schools(groups=30, size=10, incomplete="", slopes=1.0)
    data["y"] = np.maximum(data.y, data.h == 3)
    fit, plain = (
        smfi.glm(f"y ~ x + {random}", data, family).fit("laplace")
        for family in ("multinomial", "binomial")
    )
    assert fit.method == "laplace"
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(fit.all_params, plain.all_params, atol=2e-4)
    np.testing.assert_allclose(fit.all_bse, plain.all_bse, rtol=2e-3)


def test_laplace_for_three_levels():
    rng, g = np.random.default_rng(5), np.arange(20).repeat(12)
    f = (rng.gumbel(size=(240, 3)) + np.c_[np.zeros(20), rng.normal(size=(20, 2))][g]).argmax(1)
    fit = smfi.glm("f ~ 1 + (1|g)", {"f": f, "g": g}, "multinomial").fit("laplace")
    counts = pd.crosstab(g, f).to_numpy()

    def loglike(p):
        u = np.zeros((20, 2))
        for _ in range(30):
            logs = special.log_softmax(np.c_[np.zeros(20), p[:2] + p[2:] * u], axis=1)
            shares = np.exp(logs[:, 1:, None])
            spread = 12 * (shares * np.eye(2) - shares * shares.swapaxes(1, 2))
            precision = np.eye(2) + np.outer(p[2:], p[2:]) * spread
            gradient = p[2:] * (counts[:, 1:] - 12 * shares[:, :, 0]) - u
            u += np.linalg.solve(precision, gradient[:, :, None])[:, :, 0]
        return (counts * logs).sum() - ((u**2).sum() + np.linalg.slogdet(precision)[1].sum()) / 2

    brute.assert_is_maximum(loglike, fit)


def test_a_positive_covariate_beside_a_random_intercept():
    data = schools(incomplete="x").assign(x=lambda d: np.exp(d.x / 2))
    models = [smfi.Regression("x ~ 1", "gamma")]
    model = smfi.glm("y ~ x + (1|g)", data, "binomial", covariate_models=models)
    y, grid = columns(data, "y")[0][:, :, None], np.linspace(-6, 3, 91)
    logs, weights = over(np.log(data.x), grid, 0.1)
    x, weights = np.exp(logs), weights + logs * data.x.isna().to_numpy()[:, None]
    for fit in (model.fit(), model.fit(draws=64)):
        a, b, sd, level, shape = fit.all_params
        own = response("binomial", y, a + b * x[:, :, None] + sd * Z)
        prior = stats.gamma.logpdf(x, shape, scale=np.exp(level) / shape) + weights
        rows = special.logsumexp(own + prior[:, :, None], axis=1)
        exact = total(brute.group_sums(rows, data.g) + LOGS)
        assert fit.llf == pytest.approx(exact, abs=1e-3 + 4 * fit.llf_mc_error)


def test_narrow_modes_that_the_most_nodes_cannot_resolve_are_not_passed_as_exact():
    data = schools("gaussian", "identity", groups=10, size=4, incomplete="")
    data["y"] = data.x**2 + np.random.default_rng(0).normal(0, 0.15, 40) + data.v
    model = smfi.lm("y ~ x + I(x**2) + (1|g)", punched(data, "x", 0.3), covariate_models=["x ~ 1"])
    with pytest.warns(smfi.SmfiWarning, match="stable only to"):
        model.fit("quadrature", reml=False, check=False)


def test_many_listed_values_in_one_block_are_announced_before_any_work():
    data = schools(groups=200, size=10, incomplete="c")
    model = smfi.glm("y ~ c + (1|g) + (1|h)", data[data.g < 150], "binomial")
    with pytest.raises(smfi.SmfiWarning, match="each imputation of c needs its own integral"):
        model.fit()
