"""Every route to a likelihood still gives the numbers in values.json, for about the same work.

These tests show that nothing has changed, not that it is right. freeze.py writes the values.
"""

import functools
import math

import pytest
from freeze import frozen, measure
from frozen_cases import CASES

# In standard errors. Rounding, which differs between BLAS builds, moves an estimate by far less,
# and another rule of integration or a search that stops early usually by more.
ESTIMATE_TOLERANCE = 1e-4
# For an estimate with no standard error to measure by, such as a variance of zero.
BOUNDARY_TOLERANCE = 1e-6
# Relative. The Hessian comes from differences of the gradient, which magnify rounding.
STD_ERROR_TOLERANCE = 1e-4
# A thousandth of the error that quadrature is allowed, so that a change of nodes shows.
LLF_TOLERANCE = 1e-6
# Work is counted and never timed. Rounding may cost a search a step, which is much in a small fit.
WORK_FACTOR = 1.5
WORK_SLACK = {"evaluations": 5, "densities": 2000}

FROZEN = frozen()
measured = functools.cache(measure)


def close_to(value, **tolerance):
    return pytest.approx(value, nan_ok=True, **tolerance)


def test_every_case_is_frozen():
    assert list(FROZEN) == list(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_numbers_have_not_moved(name):
    found, expected = measured(name), FROZEN[name]
    assert found["facts"] == expected["facts"]
    assert list(found["parameters"]) == list(expected["parameters"])
    assert found["llf"] == close_to(expected["llf"], abs=LLF_TOLERANCE)
    for key, (estimate, error) in expected["parameters"].items():
        new_estimate, new_error = found["parameters"][key]
        assert new_error == close_to(error, rel=STD_ERROR_TOLERANCE), f"standard error of {key}"
        if math.isinf(error):  # separation: the MLE is infinite, and only its sign means anything
            assert new_estimate * estimate > 0, key
        else:
            allowed = ESTIMATE_TOLERANCE * error if error > 0 else BOUNDARY_TOLERANCE
            assert new_estimate == close_to(estimate, abs=allowed), key


@pytest.mark.parametrize("name", CASES)
def test_the_work_has_not_grown(name):
    found = measured(name)["work"]
    for kind, count in FROZEN[name]["work"].items():
        assert found[kind] <= WORK_FACTOR * count + WORK_SLACK[kind], f"{kind}, frozen at {count}"
        assert found[kind] or not count, f"counting.py no longer sees the {kind}"
