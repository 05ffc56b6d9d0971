"""A loaded fit is the saved one, and a file that is not what it should be is refused."""

import datetime as dt
import enum
import io
import json
import math
import os
import pickle
import tracemalloc
import warnings
import zipfile
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from savable import (
    CASES,
    FUNCTIONS,
    KEPT,
    SAVED,
    celsius,
    clustered,
    figures,
    fitted,
    latent,
    typed,
)
from scipy import special, stats

import smfi
from smfi import limits
from smfi.results.refit import Refit


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.smfi"


@pytest.fixture
def reopened(path):
    def both_ways(fit, functions=FUNCTIONS):
        fit.save(path)
        return smfi.load(path, functions)

    return both_ways


@pytest.fixture
def no_refit(monkeypatch):
    monkeypatch.setattr(Refit, "results", property(lambda self: pytest.fail("It was refitted.")))


def assert_same(first, second, rtol=1e-9):
    if isinstance(first, dict):
        assert list(first) == list(second)
        for key in first:
            assert_same(first[key], second[key], rtol)
    elif isinstance(first, pd.Series | pd.DataFrame):
        pd.testing.assert_frame_equal(
            pd.DataFrame(first), pd.DataFrame(second), rtol=rtol, atol=1e-12
        )
    else:
        assert first == second


def outcome(action, fit):
    try:
        return action(fit)
    except smfi.SmfiError as error:
        return str(error)


def rewrite(path, change, member="fit.json"):
    """Alter one member of a file, and keep its checksums right."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if member.endswith(".json"):
        document = json.loads(members[member])
        change(document)
        members[member] = json.dumps(document)
    else:
        members[member] = change(members[member])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in members.items():
            archive.writestr(name, each)


def rewrite_array(path, find, change):
    with zipfile.ZipFile(path) as archive:
        member = find(json.loads(archive.read("fit.json")))["file"]

    def changed(stored):
        np.save(stream := io.BytesIO(), change(np.load(io.BytesIO(stored))))
        return stream.getvalue()

    rewrite(path, changed, member)


def data_of(fit):
    return fit._call.data.to_frame()


RECORDED = [
    repr,
    lambda fit: str(fit.summary()),
    lambda fit: fit.summary(alpha=0.2).as_html(),
    lambda fit: fit.tidy(alpha=0.01),
    lambda fit: fit.cov_params(),
    lambda fit: (fit.llf, fit.llf_mc_error, fit.aic, fit.info_criteria(n="all")),
    lambda fit: (fit.nobs, fit.converged, fit.method, fit.notes, fit.cov_type, fit.model),
    lambda fit: {name: getattr(fit, name) for name in ("params", "bse", "pvalues", "mc_error")},
    lambda fit: fit.random_effects,
    lambda fit: fit.random_effects_sd,
    lambda fit: fit.resid,
    lambda fit: fit.predict(data_of(fit)[::-3]),
    lambda fit: fit.predict(data_of(fit)[:9], "typical", "link"),
]


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_is_the_saved_one(case, reopened, no_refit, monkeypatch):
    fit = fitted(case)
    loaded = reopened(fit)
    assert isinstance(loaded, smfi.Results)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never saw|The prediction", smfi.SmfiWarning)
        for action in RECORDED:
            assert_same(outcome(action, loaded), outcome(action, fit))
    monkeypatch.undo()
    again = loaded._recorded._refit.results  # a disagreement would warn, which is an error here
    pd.testing.assert_series_equal(again.all_params, fit.all_params, check_exact=True)
    assert (again.method, again.cov_type, again.notes) == (fit.method, fit.cov_type, fit.notes)


def test_the_awkward_cases_are_awkward():
    assert fitted("zero_variance").all_params["sd(Intercept|g)"] == 0
    assert fitted("unit_correlation").all_params["cor(Intercept,week|g)"] == 1
    assert fitted("theta").all_params["theta"] == math.inf
    assert math.isnan(fitted("aliased").params["twice"])
    assert fitted("separated").bse["x"] == math.inf
    assert not fitted("unconverged").converged


@pytest.mark.parametrize(
    "case", ["sandwich", "importance", "censored", "mvn", "empirical", "quantile"]
)
def test_profiles_and_tests(case, reopened):
    fit = fitted(case)
    loaded, name = reopened(fit), fit.params.index[-1]
    assert str(loaded.summary(ci="profile")) == str(fit.summary(ci="profile"))
    near = fit.params[name] + fit.bse[name]
    assert_same(loaded.profile(name, [near]), fit.profile(name, [near]))
    assert loaded.lr_test(f"{name} = {near}") == fit.lr_test(f"{name} = {near}")
    assert loaded.wald_test(f"{name} = 0") == fit.wald_test(f"{name} = 0")


def test_comparison_imputation_and_simulation(reopened):
    small, large = smfi.lm("Ozone ~ Temp", smfi.datasets.load("airquality")).fit(), fitted("gaps")
    loaded = reopened(large)
    assert smfi.lrt(small, loaded) == smfi.lrt(small, large)
    assert str(smfi.table([reopened(small), loaded])) == str(smfi.table([small, large]))
    assert_same(loaded.anova(), large.anova())
    assert_same(loaded.fractional_data(3), large.fractional_data(3))
    fit = fitted("reml")
    assert_same(reopened(fit).simulate(2, seed=1), fit.simulate(2, seed=1))
    assert_same(reopened(fit).random_effects_se, fit.random_effects_se)


@pytest.mark.parametrize("case", ["quadrature", "mixed_gaps"])
def test_predictions_averaged_over_effects(case, reopened):
    fit = fitted(case)
    assert_same(reopened(fit).predict(effects="average"), fit.predict(effects="average"))


@pytest.mark.parametrize("case", ["reml", "functions", "equations"])
def test_a_loaded_fit_is_saved_again_unchanged_and_pickles(case, reopened, path, no_refit):
    loaded = pickle.loads(pickle.dumps(reopened(fitted(case))))
    loaded.save(other := path.with_name("other"))
    assert other.read_bytes() == path.read_bytes()
    with pytest.raises(AttributeError, match="cannot be changed"):
        loaded.params = 0


# Files of format 1


@pytest.mark.parametrize("case", KEPT)
def test_a_file_of_format_1_opens(case, no_refit):
    file = SAVED / "format1" / f"{case}.smfi"
    found, expected = (
        figures(smfi.load(file, FUNCTIONS)),
        json.loads(file.with_suffix(".json").read_text()),
    )
    assert list(found) == list(expected)
    for name in expected:
        # A prediction with a gap is an integral, which a later release may compute in its own way.
        rtol = (
            1e-3
            if (case, name) in {("gaps", "fittedvalues"), ("group_mean", "fittedvalues")}
            else 1e-9
        )
        np.testing.assert_allclose(found[name], expected[name], rtol, 1e-12)


@pytest.mark.parametrize("case", ["reml", "quadrature", "gaps", "dropout", "latent", "equations"])
def test_this_release_agrees_with_a_file_of_format_1(case):
    loaded = smfi.load(SAVED / "format1" / f"{case}.smfi", FUNCTIONS)
    name = loaded.params.index[0]
    assert loaded.wald_test(f"{name} = {loaded.params[name]}").statistic < 1e-3


@pytest.mark.parametrize("case", ["quadrature", "censored"])
def test_the_fingerprint_of_format_1_follows_from_the_data_as_documented(case):
    herds, tobin = smfi.datasets.load("cbpp"), smfi.datasets.load("tobin")
    columns = {
        "quadrature": {
            "(response)": herds.incidence / herds["size"],
            "(weights)": herds["size"],
            "period[T.2]": herds.period.astype(int) == 2,
            "(|herd)": herds.herd.astype(int) - 1,
        },
        "censored": {"(response)": tobin.durable, "(censoring)": -1 * (tobin.durable == 0)},
    }[case]
    with zipfile.ZipFile(SAVED / "format1" / f"{case}.smfi") as archive:
        stored = json.loads(archive.read("fit.json"))["results"]["fingerprint"]
        files = {key.partition(" ~ ")[2]: node["file"] for key, node in stored.items()}
        for key, v in columns.items():
            expected = np.sin(np.arange(len(v)) + 1) @ v, np.abs(v).sum()
            np.testing.assert_allclose(np.load(io.BytesIO(archive.read(files[key]))), expected)


def test_a_file_of_format_1_profiles_as_lme4_does():
    loaded = smfi.load(SAVED / "format1" / "reml.smfi")
    ends = loaded.conf_int(method="profile", which=["Days", "sigma"])
    np.testing.assert_allclose(ends, [[7.3587, 13.5759], [22.8983, 28.8580]], atol=1e-3)


def test_a_file_of_format_1_keeps_its_types():
    loaded = smfi.load(SAVED / "format1" / "types.smfi")
    pd.testing.assert_frame_equal(data_of(loaded), typed(), check_exact=True)


# Data


def with_column(values, index=None):
    data = pd.DataFrame({"y": np.sin(range(len(values))), "other": values})
    return data if index is None else data.set_axis(index)


CELLS = [
    *(None, math.nan, -math.inf, pd.NA, pd.NaT, 10**30, 1j, "\0\ud800", b"\xff", ["a", {1: 2}]),
    *(Decimal("1.10"), Fraction(1, 3), np.float32(0.1), np.bool_(True), np.str_("a"), {"$": 1}),
    *(dt.date(2024, 2, 29), dt.time(1, 2), dt.timedelta(1, 2, 3), dt.datetime(1500, 1, 1, 1)),
    *(pd.Timestamp("2024-10-27 00:30:00.000000001Z").tz_convert("Europe/Berlin"), pd.Timedelta(5)),
    *(pd.Timestamp("2024-01-01 12:00+05:30"), pd.Period("2024Q1"), pd.Interval(0, 1, "left")),
    np.datetime64("2024-01"),
]


def test_cells_keep_their_types(reopened):
    loaded = reopened(smfi.lm("y ~ 1", with_column(pd.Series(CELLS, dtype=object))).fit())
    assert [(type(c), str(c)) for c in data_of(loaded).other] == [(type(c), str(c)) for c in CELLS]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "b", "a", None], name="who"),
        pd.Index(["a", "b", "c", "d"], dtype=object),
        pd.Index([(1, 2), (3,), 4, "x"], tupleize_cols=False),
        pd.RangeIndex(9, 1, -2, name=("a", 1)),
        pd.date_range("2024-01-01", periods=4, freq="W", tz="UTC"),
        pd.period_range("2024-01-01", periods=4, freq="2h"),
        pd.CategoricalIndex(list("abba"), list("ba"), ordered=True),
        pd.interval_range(0, 4),
        pd.MultiIndex.from_arrays([[1, 1, None, 2], pd.Categorical(list("xyxy"))]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_are_kept(index, reopened):
    data = with_column(["p", "q", None, "p"], index).rename(columns={"other": 7})
    loaded = reopened(smfi.lm("y ~ 1", data).fit())
    pd.testing.assert_frame_equal(data_of(loaded), data, check_exact=True)
    pd.testing.assert_index_equal(loaded.predict().index, index, exact=True)


def test_arrow_columns_are_kept(reopened):
    pytest.importorskip("pyarrow")
    data = typed()[["y", "small", "maybe", "text", "local"]].convert_dtypes(dtype_backend="pyarrow")
    assert_same(data_of(reopened(smfi.lm("y ~ small", data).fit())), data)


@pytest.mark.parametrize("library", ["polars", "pyarrow", "dictionary"])
def test_other_frames(library, reopened):
    module = pytest.importorskip("polars" if library == "polars" else "pyarrow")
    columns = {"y": [1.0, None, 2, 5, 3, 9, 4], "f": ["z", "a", "z", "a", "m", "m", "a"]}
    if library == "polars":
        data = module.DataFrame(columns, schema_overrides={"f": module.Enum(["z", "m", "a"])})
    else:
        data = module.table(columns | {"f": module.array(columns["f"]).dictionary_encode()})
        data = data if library == "pyarrow" else data.to_pandas(types_mapper=pd.ArrowDtype)
    fit = smfi.lm("y ~ f", data).fit()
    assert_same(reopened(fit).predict(data), fit.predict(data))
    assert_same(reopened(fit).anova(), fit.anova())


def test_objects_that_cannot_be_stored(reopened):
    side = enum.Enum("Side", "left right")
    data = with_column([side.left, side.right, None] * 2)
    with pytest.warns(smfi.SmfiWarning, match="unused column 'other'.*Side.*as text"):
        loaded = reopened(smfi.lm("y ~ 1", data).fit())
    assert data_of(loaded).other.fillna("").tolist()[:3] == ["Side.left", "Side.right", ""]
    data["other"] = pd.Categorical([side.left, side.right] * 3)
    with pytest.raises(
        smfi.SmfiError, match=r"Column 'other' holds .* Side, which cannot be saved"
    ):
        reopened(smfi.lm("y ~ other", data).fit())
    with pytest.raises(smfi.SmfiError, match="Reset the index"):
        reopened(smfi.lm("y ~ 1", data[["y"]].set_axis([side.left] * 6)).fit())


def test_later_changes_to_the_data_are_not_saved(reopened):
    data = clustered()
    fit = smfi.correlation("x", "y", data)
    data.loc[:40, "y"] = 0
    assert reopened(fit).wald_test("cor(x,y) = 0") == fit.wald_test("cor(x,y) = 0")


# The caller's variables and code


def test_variables_are_saved_as_the_formula_read_them(reopened):
    power, cuts, scale, degree = 2, np.array([-1, 0, 1]), "private", "private"  # noqa: F841
    data = clustered().rename(columns={"week": "two  spaces"})
    formula = "y ~ I(x^power / math.pi) + bs(tied, knots=cuts, degree=1)"
    formula += " + scale(flat) + poly(`two  spaces`, degree=2)"
    fit = smfi.lm(formula, data).fit()
    power, cuts[1] = 3, 1  # noqa: F841
    loaded = reopened(fit)
    assert_same(loaded.predict(data[:5]), fit.predict(data[:5]))
    assert sorted(loaded._call.variables) == ["cuts", "math.pi", "power"]


def test_functions_are_handed_over_in_any_form(reopened, path):
    fit = fitted("functions")
    for functions in (celsius, [celsius], {"celsius": lambda f: (f - 32) * 5 / 9}):
        assert_same(reopened(fit, functions).predict(), fit.predict())
    with pytest.raises(smfi.SmfiError, match=r"your own celsius.*functions=\{'celsius': "):
        smfi.load(path)  # although it is in this scope
    with pytest.raises(smfi.SmfiError, match="list or dict"):
        smfi.load(path, "celsius")
    fit = smfi.lm("y ~ special.expit(x) + np.exp(x)", clustered()).fit()
    assert_same(reopened(fit, {"special.expit": special.expit}).predict(), fit.predict())


@pytest.mark.parametrize(
    ("case", "changed"),
    [
        ("functions", lambda f: (f - 32) / 1.8001),
        ("functions", lambda f: celsius(f) + 1e-5 * (f == 97)),
        ("latent", lambda d, u, t: FUNCTIONS[1](d, u, t) + 1e-4 * u),
        ("equations", lambda d, t: [d.Ozone - t["mean"], abs(d.Ozone - t["mean"]) - t["sd"]]),
    ],
)
def test_changed_code_is_refused(case, changed, reopened):
    with pytest.raises(smfi.SmfiError, match="does not give the saved values"):
        reopened(fitted(case), changed)


def test_a_function_is_checked_on_rows_without_a_response(reopened):
    data = clustered().assign(y=lambda d: d.y.mask(d.x == d.x.max()))
    fit = smfi.lm("y ~ celsius(x)", data).fit()
    with pytest.raises(smfi.SmfiError, match=r"values of celsius\(x\)"):
        reopened(fit, lambda x: celsius(np.minimum(x, data.x.max() - 0.01)))


def test_a_random_function_is_refused_when_saving(path):
    def jitter(x):
        return x + np.random.default_rng().normal(size=len(x))

    with pytest.raises(smfi.SmfiError, match="other values each time"):
        smfi.lm("y ~ jitter(x)", clustered()).fit().save(path)


def test_a_proposal_of_the_users_own_is_code(reopened):
    class Logistic(type(stats.logistic)):
        pass

    own = Logistic(name="logistic")()
    fit = latent(proposal=own)
    with pytest.raises(smfi.SmfiError, match="your own proposal"):
        reopened(fit)
    loaded = reopened(fit, {"density": FUNCTIONS[1], "proposal": own})
    assert loaded.loglike() == fit.loglike()


# A release that disagrees


def test_another_likelihood_is_named(path):
    fit = fitted("reml")
    fit.save(path)
    rewrite(path, lambda d: d["results"]["llf"].update(value=fit.llf + 0.001))
    loaded = smfi.load(path)
    assert loaded.llf == fit.llf + 0.001
    with pytest.warns(
        smfi.SmfiWarning, match=r"differ .* in llf \(-875.9687 saved, -875.9697 now\)\."
    ):
        assert loaded.lr_test("Days = 9") == fit.lr_test("Days = 9")
    assert loaded.llf == fit.llf + 0.001


@pytest.mark.parametrize(("column", "named"), [("estimate", "in x "), ("std_error", "error of x ")])
def test_other_estimates_are_named(column, named, path):
    fitted("sandwich").save(path)
    rewrite_array(path, lambda d: d["results"]["parameters"][column], lambda a: a * [1, 1.05, 1, 1])
    with pytest.warns(smfi.SmfiWarning, match=named):
        assert "differ by more than" in " ".join(smfi.load(path).summary(ci="profile").notes)


def test_other_draws_are_no_disagreement(path):
    fit = fitted("importance")
    fit.save(path)
    rewrite(path, lambda d: d["call"]["options"].update(seed=4))
    assert 0 < abs(smfi.load(path).loglike() - fit.llf) < 0.05


# Files that are not what they should be


def test_every_damaged_byte_is_refused_or_harmless(path):
    fit = smfi.lm("y ~ x", clustered()[["y", "x"]][:8]).fit()
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for k in range(0, len(whole), 37):
        path.write_bytes(whole[:k])
        with pytest.raises(smfi.SmfiError, match="damaged"):
            smfi.load(path)
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 0x10]) + whole[k + 1 :])
        try:
            assert smfi.load(path).params.equals(fit.params)
        except smfi.SmfiError:
            refused += 1
    assert refused > len(whole) / 37 / 2


def test_other_files_are_refused(path):
    with pytest.raises(smfi.SmfiError, match=r"Cannot load .*fit\.smfi\. No such file"):
        smfi.load(path)
    with pytest.raises(smfi.SmfiError, match="Give a path"):
        smfi.load(3)
    np.savez(other := io.BytesIO(), a=[1])
    for content in (b"", b"y,x\n1,2\n", pickle.dumps(fitted("types")), other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(smfi.SmfiError, match=r"not a file that fit\.save\(\) wrote"):
            smfi.load(path)


def test_a_newer_format_is_refused(path):
    fitted("types").save(path)
    rewrite(path, lambda d: d.update(format=2, release="9.1"), "format.json")
    rewrite(path, lambda d: d.update(data={"$": "not yet invented"}))
    with pytest.raises(smfi.SmfiError, match=r"format 2, from smfi 9\.1.*Upgrade smfi"):
        smfi.load(path)


def set_formula(text):
    return lambda d: d["call"]["arguments"].update(formula=text)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (set_formula("y ~ I(__import__('os'))"), "not allowed"),
        (set_formula("y ~ open(x)"), "not allowed"),
        (set_formula("y ~ celsius(x)"), "no function celsius"),
        (set_formula("y ~ bs(x, df=100000)"), "limit"),
        (set_formula("y ~ x"), "not give the model that was fitted"),
        (lambda d: d["results"].pop("notes"), "damaged"),
        (lambda d: d["results"]["random_effects"][0]["groups"].reverse(), "the groups of"),
        (lambda d: d["call"]["options"].update(unknown=1), "damaged"),
        (lambda d: d.update(data="data.csv"), "damaged"),
        (lambda d: d["data"]["index"].update(parts=[0, 10**15, 1]), "limit"),
        (lambda d: d["data"]["index"].update(parts=[0, 10**8, 1]), "damaged"),
        (lambda d: d["data"]["columns"].append(d["data"]["columns"][0]), "damaged"),
    ],
)
def test_faulty_contents_are_refused(change, message, path):
    fitted("sandwich").save(path)
    rewrite(path, change)
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.load(path)


def test_changed_data_are_refused(path):
    fitted("sandwich").save(path)
    rewrite_array(path, lambda d: d["data"]["columns"][2], lambda x: x[::-1])
    with pytest.raises(smfi.SmfiError, match=r"not give the model that was fitted \(y ~ x\)"):
        smfi.load(path)


def test_nothing_is_unpickled(path):
    fitted("sandwich").save(path)
    rewrite_array(path, lambda d: d["data"]["columns"][0], lambda a: a.astype(object))
    with pytest.raises(smfi.SmfiError, match=r"damaged.*type object"):
        smfi.load(path)


def test_sizes_are_checked_before_memory_is_taken(path, monkeypatch):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(claim := io.BytesIO(), header)
    monkeypatch.setattr(limits, "SAVED_BYTES", 10**6)
    for content, message in (
        (claim.getvalue(), "damaged.*shape"),
        (bytes(10**7), "past the limit"),
    ):
        fitted("sandwich").save(path)
        rewrite(path, lambda _, content=content: content, "arrays/0.npy")
        tracemalloc.start()
        with pytest.raises(smfi.SmfiError, match=message):
            smfi.load(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10**6
    monkeypatch.setattr(limits, "SAVED_TEXT", 100)
    with pytest.raises(smfi.SmfiError, match="bytes of text, past the limit"):
        fitted("sandwich").save(path)


def test_a_failed_save_leaves_the_older_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    fitted("types").save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(smfi.SmfiError, match="No space left"):
        fitted("reml").save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.parametrize(
    ("name", "message"), [("a.csv", r"summary\(\)"), ("no/a.smfi", "no folder")]
)
def test_a_wrong_destination(name, message, tmp_path):
    with pytest.raises(smfi.SmfiError, match=message):
        fitted("types").save(tmp_path / name)
