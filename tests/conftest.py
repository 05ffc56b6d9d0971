import os
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import smfi


@pytest.fixture(scope="session")
def outside():
    """Reads a data set that may not be redistributed from the folder in SMFI_TEST_DATA."""

    def read(name):
        folder = os.environ.get("SMFI_TEST_DATA")
        if not folder:
            pytest.skip(f"SMFI_TEST_DATA does not name a folder with {name}.csv")
        return pd.read_csv(Path(folder) / f"{name}.csv")

    return read


@pytest.fixture(scope="session")
def sleep():
    return smfi.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def sleep_fit(sleep):
    return smfi.lm("Reaction ~ Days + (Days|Subject)", sleep).fit()


@pytest.fixture(scope="session")
def herds():
    return smfi.datasets.load("cbpp")


@pytest.fixture(scope="session")
def herd_fit(herds):
    formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    return smfi.glm(formula, herds, "binomial").fit()


@pytest.fixture(scope="session")
def salamander():
    formula = "mate ~ 0 + cross + (1|female) + (1|male)"
    return smfi.glm(formula, smfi.datasets.load("salamander"), "binomial")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The tests run in parallel already."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        yield
