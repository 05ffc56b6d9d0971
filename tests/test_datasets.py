"""The bundled data sets."""

import pytest

import smfi

# From the source files, read by pandas alone: shape, empty cells, and one column's sum.
SOURCES = {
    "airquality": ((153, 6), 44, "Ozone", 4887),
    "bxd": ((198, 6), 131, "trait", 620.844),
    "cbpp": ((56, 4), 0, "incidence", 99),
    "nhanes": ((25, 4), 27, "bmi", 425),
    "salamander": ((360, 8), 0, "mate", 189),
    "schizophrenia": ((1748, 4), 179, "severity", 6888.7),
    "sleepstudy": ((180, 3), 0, "Reaction", 53731.4205),
    "tobin": ((20, 3), 0, "durable", 28.9),
    "two_by_two": ((8, 3), 4, "count", 478),
}


def test_names():
    assert smfi.datasets.names() == list(SOURCES)


@pytest.mark.parametrize("name", SOURCES)
def test_a_data_set_equals_its_source(name):
    shape, gaps, column, total = SOURCES[name]
    frame = smfi.datasets.load(name)
    assert (frame.shape, frame.isna().sum().sum()) == (shape, gaps)
    assert frame[column].sum() == pytest.approx(total, rel=1e-11)
    assert frame.select_dtypes(exclude=["number", "category"]).columns.empty


@pytest.mark.parametrize("name", SOURCES)
def test_a_description_has_every_column_and_the_source(name):
    text = smfi.datasets.describe(name)
    assert text.startswith(f"{name}\n") and "##" not in text
    assert "Study:" in text or "Source:" in text
    assert all(f"`{column}`" in text for column in smfi.datasets.load(name))


@pytest.mark.parametrize(
    ("name", "column", "levels"),
    [
        ("cbpp", "period", 4),
        ("cbpp", "herd", 15),
        ("salamander", "female", 60),
        ("schizophrenia", "id", 437),
        ("sleepstudy", "Subject", 18),
    ],
)
def test_identifiers_are_categories(name, column, levels):
    assert len(smfi.datasets.load(name)[column].cat.categories) == levels


def test_each_load_is_a_fresh_copy():
    first = smfi.datasets.load("tobin")
    first.loc[0, "age"] = 0
    assert smfi.datasets.load("tobin").age[0] == 57.7


@pytest.mark.parametrize("function", [smfi.datasets.load, smfi.datasets.describe])
@pytest.mark.parametrize("name", ["sleep_study", "../datasets/sleepstudy"])
def test_an_unknown_name_gets_a_suggestion(function, name):
    with pytest.raises(smfi.SmfiError, match="Did you mean 'sleepstudy'"):
        function(name)
