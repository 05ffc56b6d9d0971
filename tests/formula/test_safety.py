"""A formula cannot run code, and names and labels are never evaluated."""

import os  # noqa: F401  (within the formulas' reach)
from pathlib import Path  # noqa: F401
from shutil import copyfile  # noqa: F401

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smfi

WRITES = "open('made', 'w')"


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": rng.normal(size=30), "g": np.resize(["a", "b", "c"], 30)})
    return frame.assign(y=rng.normal(size=30) + np.resize([0, 3, 6], 30))


@pytest.mark.parametrize(
    "place", ["y ~ I(x + {})", "I(y + {}) ~ x", "y ~ offset(x + {})", "y ~ (1|C(g, {}))"]
)
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("x.__class__", "not allowed"),
        ("(x).__class__", "not allowed"),
        ("import os", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        (WRITES, "not allowed"),
        ("eval('1')", "not allowed"),
        ("exec('1')", "not allowed"),
        ("os.mkdir('made')", "not allowed"),
        ("Path('made')", "not allowed"),
        ("copyfile('absent', 'made')", "not allowed"),
        ("np.save('made', x)", "not allowed"),
        ("np.load('made')", "not allowed"),
        ("pd.read_csv('made')", "not allowed"),
        ("np.exp(x, out=x)", "not allowed"),
        ("np.exp(x, where=False)", "not allowed"),
        ("x.to_csv('made')", "no function"),
        ("getattr(x, 'to_csv')", "no function"),
        ("(x).to_csv('made')", "only named functions"),
        ("[v for v in x]", "not a valid expression"),
        ("x[0]", "only columns"),
        ("f'{x}'", "not a valid expression"),
    ],
)
def test_code_is_refused(data, tmp_path, place, code, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.lm(place.format(code), data)
    assert not list(tmp_path.iterdir())


def test_the_whole_formula_is_checked_before_any_of_it_runs(data):
    def spy(x):
        pytest.fail("It ran.")

    with pytest.raises(smfi.SmfiError, match="not allowed"):
        smfi.lm("y ~ spy(x) + I(x.__class__)", data)


@pytest.mark.parametrize("name", [WRITES, "__import__('os').mkdir('made')", "{x} + {0}", "a ~ b|c"])
def test_names_and_labels_stay_text(data, tmp_path, name):
    odd = data.replace({"g": {"c": f"c{name}"}}).rename(columns={"x": name})
    plain = smfi.lm("y ~ x + g", data).fit()
    for terms in (".", f"`{name}` + g", f'Q("{name}") + C(g)'):
        fit = smfi.lm(f"y ~ {terms}", odd).fit()
        assert_allclose(fit.params, plain.params)
        assert_allclose(fit.predict(odd), plain.fittedvalues)
        assert fit.params.index[-1].endswith(f"[T.c{name}]")
        assert name in str(fit.summary())
    grouped = smfi.lm("y ~ (1|g)", odd).fit()
    assert f"c{name}" in grouped.random_effects["g"].index
    assert not list(tmp_path.iterdir())
