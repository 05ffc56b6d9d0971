"""Delimited files, read through the command."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import smfi
from smfi.cli import main

_RNG = np.random.default_rng(5)
DATA = pd.DataFrame(
    {
        "y": [np.nan, *_RNG.normal(5, 2, 17).round(2)],
        "größe": _RNG.integers(1000, 9000, 18),
        "site": np.resize(["Zürich", "Rome, NY", "Oslo"], 18),
        "ok": _RNG.random(18) < 0.5,
    }
)
TEXT = DATA.to_csv(index=False, lineterminator="\n")
HEADER = TEXT.splitlines(keepends=True)[0]


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, formula="y ~ ."):
        path = tmp_path / "my data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return main(["fit", str(path), formula]), *capsys.readouterr()

    return run


SAME = {
    "plain": TEXT,
    "tabs": DATA.to_csv(index=False, sep="\t"),
    "semicolons": DATA.to_csv(index=False, sep=";"),
    "quoted": DATA.to_csv(index=False, quoting=1),
    "row names and NA": DATA.to_csv(na_rep="NA"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "empty rows": f"\n{TEXT},,,\n  \n",
    "trailing separator": TEXT.replace("\n", ",\n"),
    "spaces": TEXT.replace(",Oslo,", ", Oslo , ", 2),
    "R's truth values": TEXT.replace("True", "TRUE").replace("False", "FALSE"),
    "some decomposed accents": TEXT.replace("ü", "u\u0308", 2).replace("ö", "o\u0308"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_gives_the_fit_of_its_frame(run, form):
    assert run(SAME[form]) == (0, f"{smfi.lm('y ~ .', DATA).fit().summary()}\n", "")


def test_a_formula_with_decomposed_accents_finds_its_column(run):
    assert run(TEXT, unicodedata.normalize("NFD", "y ~ größe")) == run(TEXT, "y ~ größe")


REFUSED = {
    "is empty": "",
    "no rows": HEADER,
    "not UTF-8": TEXT.encode("latin-1"),
    "Line 2 of": f"Report\n{TEXT}",
    "column 2 no name": f"Report,,,\n{TEXT}",
    "has 2 fields": f"{TEXT}1,2\n",
    "repeats the header": TEXT + TEXT,
    "Cannot read line 20": f'{TEXT}1,2,"Oslo',
    "Cannot read line 1": "y" * 200_000,
    "row 20 holds '#DIV/0!'": f"{TEXT}#DIV/0!,1,Oslo,True\n",
    "'N/A' in row 20": f"{TEXT}1,1,N/A,True\n",
    "looks numeric but is text": DATA.to_csv(index=False, sep=";", decimal=","),
    "decimals or thousands": "y;x\n1;1.200\n4;950\n2;12.345\n7;3.100\n",
    "two columns called 'y'": TEXT.replace("ok", "y"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_file_is_refused_in_one_line(run, message):
    status, out, err = run(REFUSED[message])
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_long_identifiers_stay_distinct_beside_a_gap(run):
    rows = [f"{5 * (k % 4) + k / 7},{10**17 + k % 4},1" for k in range(16)]
    status, out, _ = run("\n".join(["y,id,other", *rows, ",,1"]), "y ~ (1|id)")
    assert status == 0
    assert "id (4)" in out
