"""A file of release 0.1 is refitted as the model that it was, whatever the defaults are now."""

import json

import pytest
from saved_defaults import CASES, FOLDER, recorded, refitted

import smfi

# Room for another rule of integration. REML in place of ML would move a test by several percent.
TEST_TOLERANCE = 0.01
LOGLIKE_TOLERANCE = 0.005


@pytest.mark.parametrize("case", CASES)
def test_an_old_file_keeps_its_model(case):
    loaded = smfi.load(FOLDER / f"{case}.smfi")
    expected = json.loads((FOLDER / f"{case}.json").read_text())
    assert list(recorded(loaded)) == list(expected["recorded"])
    for name, values in recorded(loaded).items():
        assert values == pytest.approx(expected["recorded"][name], rel=1e-12, nan_ok=True), name

    found = refitted(loaded)  # a refit that disagrees with its file also warns, which fails a test
    for name, value in expected["refitted"].items():
        tolerance = {"abs": LOGLIKE_TOLERANCE} if name == "loglike" else {"rel": TEST_TOLERANCE}
        assert found[name] == pytest.approx(value, **tolerance), name
