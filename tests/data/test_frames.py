"""Ordinary frames: every container and dtype, missing values, odd names, and mistaken cells."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smfi

FORMULA = "y ~ x + k + flag + g + (1|id)"


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    n = 72
    frame = pd.DataFrame({"x": rng.uniform(1, 9, n), "k": rng.integers(1, 6, n)})
    frame["flag"] = rng.random(n) < 0.5
    frame["g"] = np.resize(["c", "a", "b"], n)
    frame["id"] = np.repeat(np.arange(8), 9)
    frame["y"] = frame.x * (1 + rng.normal(size=8)[frame.id]) + 3 * rng.normal(size=8)[frame.id]
    return frame.assign(y=frame.y + rng.normal(size=n))


def dropping(formula, data, **options):
    with pytest.warns(smfi.SmfiWarning, match="left out"):
        return smfi.lm(formula, data, missing="drop", **options).fit()


def with_cell(data, name, value, row=5):
    cells = data[name].tolist()
    cells[row] = value
    return data.assign(**{name: pd.Series(cells, dtype=object)})


def assert_same(first, second):
    assert list(first.all_params.index) == list(second.all_params.index)
    assert_allclose(first.all_params, second.all_params, rtol=1e-7)
    assert (first.llf, first.bic) == pytest.approx((second.llf, second.bic), abs=1e-8)


def encoded(columns):
    return pa.table({**columns, "g": pa.array(columns["g"]).dictionary_encode()})


NULLABLE = {"x": "Float64", "k": "Int64", "flag": "boolean", "g": "string", "id": "UInt8"}
CONTAINERS = {
    "dict": dict,
    "dict of Series": lambda c: {name: pd.Series(cells) for name, cells in c.items()},
    "object": lambda c: pd.DataFrame(c, dtype=object),
    "object with NA": lambda c: pd.DataFrame(c).astype(NULLABLE).astype(object),
    "nullable": lambda c: pd.DataFrame(c).astype(NULLABLE),
    "category": lambda c: pd.DataFrame(c).astype({"g": "category", "id": "category"}),
    "Arrow dtypes": lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow dictionary dtype": lambda c: encoded(c).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": pa.table,
    "Arrow dictionary": encoded,
    "polars": pl.DataFrame,
    "polars categorical": lambda c: pl.DataFrame(c, schema_overrides={"g": pl.Categorical}),
    "polars lazy": pl.LazyFrame,
}


@pytest.mark.parametrize("incomplete", [False, True])
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_plain_fit(data, kind, incomplete):
    columns = data.to_dict("list")
    lost = len(columns) * incomplete
    for row, name in enumerate(list(columns)[:lost]):
        columns[name][row] = None
    given = CONTAINERS[kind](columns)
    fit = dropping(FORMULA, given) if incomplete else smfi.lm(FORMULA, given).fit()
    plain = smfi.lm(FORMULA, data.iloc[lost:]).fit()
    assert_same(fit, plain)
    predicted = plain.predict(given)
    assert_allclose(predicted.iloc[lost:], plain.fittedvalues)
    assert predicted.isna().sum() == 5 * incomplete  # the response is not read


def test_declared_orders_of_levels_are_kept(data):
    order = ["b", "c", "a"]
    expected = smf.ols("y ~ C(g, levels=order)", data).fit().params
    for given in (
        data.assign(g=pd.Categorical(data.g, order)),
        data.assign(g=pd.Categorical(data.g, order, ordered=True)),
        pl.DataFrame(data.to_dict("list"), schema_overrides={"g": pl.Enum(order)}),
    ):
        params = smfi.lm("y ~ g", given).fit().params
        assert list(params.index) == ["Intercept", "g[T.c]", "g[T.a]"]
        assert_allclose(params, expected)


def test_the_data_is_neither_changed_nor_relied_on(data):
    def doubled(x):
        x[:] = 2 * x
        return x

    given = with_cell(data, "g", " ").assign(id=pd.Categorical(data.id, range(10)))
    before = given.copy(deep=True)
    with pytest.warns(smfi.SmfiWarning, match="left out"):
        fit = smfi.lm("y ~ doubled(x) + g + (1|id)", given, freq_weights="k", missing="drop").fit()
    expected = fit.predict(given)
    assert_frame_equal(given, before)
    given.loc[:, ["x", "y"]] = 0.0
    assert_allclose(fit.fittedvalues, expected)
    assert_allclose(fit.resid, before.y - expected)


def test_repeated_index_labels_with_a_missing_value(data):
    given = with_cell(data, "x", None).set_axis(np.resize(["p", "q"], len(data)))
    fit, peer = dropping("y ~ x + g", given), smf.ols("y ~ x + g", data.drop(5)).fit()
    for output in (fit.fittedvalues, fit.predict(given)):
        assert output.index.equals(given.index)
        assert_allclose(output, peer.fittedvalues.reindex(data.index))
    assert fit.resid.index.equals(given.index)


@pytest.mark.parametrize("function", ["scale", "center"])
def test_constants_come_from_the_observed_values(data, function):
    x = data.x.drop(5)
    built = (x - x.mean()) / (x.std() if function == "scale" else 1)
    fit = dropping(f"y ~ {function}(x)", with_cell(data, "x", np.nan))
    assert_allclose(fit.params, np.polyfit(built, data.y.drop(5), 1)[::-1])


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, "", " "])
@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 'a')"])
def test_a_missing_label_is_not_the_reference_level(data, missing, term):
    fit = dropping(f"y ~ {term}", with_cell(data, "g", missing))
    assert_allclose(fit.params, smf.ols(f"y ~ {term}", data.drop(5)).fit().params)


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ (1|g)"])
@pytest.mark.parametrize("word", ["NA", "nan", "n/a"])
def test_a_missing_value_written_as_text_is_not_a_level(data, formula, word):
    given = with_cell(data, "g", word)
    with pytest.raises(smfi.SmfiError, match=rf"'{word}' in row 5.*factor\(g\)"):
        smfi.lm(formula, given)
    assert len(smfi.lm("y ~ factor(g)", given).fit().params) == 4


@pytest.mark.parametrize("name", ["Solar.R", "body weight", "class", "C", "größe", "sigma"])
def test_odd_names_work_in_every_kind_of_term(data, name):
    spelt = f"`{name}`" if " " in name else name
    for column, formula in (
        ("x", "y ~ {0} * C(g) + I({0}^2) + offset(log({0})) + (0 + {0}|id)"),
        ("g", "y ~ C({0}, Sum) + x:{0}"),
        ("id", "y ~ x + (1|{0})"),
        ("y", "{0} ~ x"),
    ):
        renamed = data.rename(columns={column: name})
        fit = smfi.lm(formula.format(spelt), renamed).fit()
        plain = smfi.lm(formula.format(column), data).fit()
        assert_allclose(fit.all_params, plain.all_params)
        assert_allclose(fit.predict(renamed), plain.fittedvalues)
        assert fit.all_params.index.is_unique
        assert fit.all_params.index[-1] == ("(sigma)" if name == "sigma" else "sigma")


@pytest.mark.parametrize("terms", ["flagg", "log(flagg)", "(1|flagg)", "x - Flag", "Q('flagg')"])
def test_a_misspelt_column_gets_a_suggestion(data, terms):
    with pytest.raises(smfi.SmfiError, match="Did you mean 'flag'"):
        smfi.lm(f"y ~ {terms}", data)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("cell", ["n/a", "1,5", "<0.1"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "x ~ k"])
def test_numbers_read_as_text_show_the_cell(data, formula, cell, dtype):
    given = with_cell(data.astype({"x": str}), "x", cell).astype({"x": dtype})
    with pytest.raises(smfi.SmfiError, match=f"'x'.*row 5 holds '{cell}'"):
        smfi.lm(formula, given)


def test_a_category_may_mix_doses_with_words(data):
    doses = pd.Categorical(data.k.map({1: "control", 2: "0.5", 3: "1", 4: "1.5", 5: "2"}))
    fit = smfi.lm("y ~ dose", data.assign(dose=doses)).fit()
    assert_allclose(fit.fittedvalues, data.groupby("k").y.transform("mean"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: with_cell(d, "x", np.inf), "x is infinite.*row 5"),
        (lambda d: with_cell(d, "y", -np.inf), "y is infinite.*row 5"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.assign(y=2.0), "y is constant"),
        (lambda d: d.assign(x=np.nan), "'x' is empty"),
        (lambda d: d.assign(g="a"), "g has the one level"),
        (lambda d: d.assign(id=1), "id has only one level"),
        (lambda d: d.assign(id=d.index), "id has a level for every row"),
        (lambda d: d.assign(x=pd.date_range("2020", periods=len(d))), "x holds date"),
        (lambda d: d.assign(x=[[1, 2]] * len(d)), "'x' holds lists"),
        (lambda d: pd.concat([d, d.x], axis=1), "two columns called 'x'"),
        (lambda d: {**d.to_dict("list"), "x": [1, 2]}, "differ in length"),
        (lambda d: {**d, "x": d.x.iloc[::-1]}, "different indexes"),
        (lambda d: d.to_numpy(), "not ndarray"),
    ],
)
def test_unusable_data_gets_a_named_error(data, change, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.lm(FORMULA, change(data)).fit()


def test_unused_levels_go(data):
    given = data.assign(
        g=pd.Categorical(data.g, ["none", "a", "b", "c"]), id=pd.Categorical(data.id, range(-1, 9))
    )
    assert_same(smfi.lm(FORMULA, given).fit(), smfi.lm(FORMULA, data).fit())


@pytest.mark.parametrize("level", ["a", "b"])
def test_a_level_without_responses_is_nan_and_not_counted(data, level):
    with pytest.warns(smfi.SmfiWarning, match=rf"g\[T.{level}\]"):
        fit = smfi.lm("y ~ g + x", data.assign(y=data.y.where(data.g != level))).fit()
    rest = smfi.lm("y ~ g + x", data[data.g != level]).fit()
    assert np.isnan(fit.params[f"g[T.{level}]"])
    assert fit.params.dropna().to_dict() == pytest.approx(rest.params.to_dict())
    assert fit.bic == pytest.approx(rest.bic)


def test_an_aliased_column_is_nan_and_not_counted(data):
    with pytest.warns(smfi.SmfiWarning, match="total"):
        fit = smfi.lm("y ~ x + k + total", data.assign(total=data.x + data.k)).fit()
    peer = smf.ols("y ~ x + k", data).fit()
    assert_allclose(fit.params, [*peer.params, np.nan])
    assert fit.aic == pytest.approx(peer.aic + 2)  # statsmodels does not count sigma


@pytest.mark.parametrize(
    ("column", "formula", "options"),
    [
        ("id", "y ~ x + (1|id)", {}),
        ("k", "y ~ x + offset(k)", {}),
        ("k", "y ~ x", {"freq_weights": "k"}),
        ("k", "y ~ x", {"var_weights": "k"}),
    ],
)
def test_a_missing_value_in_a_group_weight_or_offset(data, column, formula, options):
    given = with_cell(data, column, None)
    with pytest.raises(smfi.SmfiError, match=r"is missing in row 5.*missing='drop'"):
        smfi.lm(formula, given, **options)
    assert_same(
        dropping(formula, given, **options), smfi.lm(formula, data.drop(5), **options).fit()
    )


@pytest.mark.parametrize("missing", ["model", "drop", "raise"])
def test_wholly_empty_rows_change_nothing(data, missing):
    padded = smfi.lm(FORMULA, data.reindex(range(-2, 80)), missing=missing).fit()
    plain = smfi.lm(FORMULA, data).fit()
    assert_same(padded, plain)
    assert padded.info_criteria("bic", n="all") == pytest.approx(plain.bic)


def test_long_identifiers_stay_distinct(data):
    ids = pd.array([None, *(2**60 + data.id[1:])], "Int64")
    assert_same(dropping(FORMULA, data.assign(id=ids)), smfi.lm(FORMULA, data.iloc[1:]).fit())


def test_tuples_can_label_groups(sleep):
    data = sleep.assign(pair=[divmod(int(each), 10) for each in sleep.Subject])
    fit, plain = (smfi.lm(f"Reaction ~ Days + (1|{g})", data).fit() for g in ("pair", "Subject"))
    assert fit.random_effects["pair"].index[0] == (30, 8)
    np.testing.assert_allclose(fit.random_effects["pair"], plain.random_effects["Subject"])
