import pytest
from savable import FUNCTIONS

import smfi
from smfi.model import definition, planner
from smfi.storage import document


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.smfi"


@pytest.fixture
def reopened(path):
    def both_ways(fit, functions=FUNCTIONS):
        fit.save(path)
        return smfi.load(path, functions)

    return both_ways


def _forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, _fail)


def _fail(*arguments):
    pytest.fail("This was to come from the file alone.")


@pytest.fixture
def no_refit(monkeypatch):
    for name in ("refit_likelihood", "refit_empirical"):
        _forbid(monkeypatch, document, name)


@pytest.fixture
def no_model(monkeypatch):
    _forbid(monkeypatch, planner, "_make_plan")
    for kind in ("Formula", "Normal", "Latent"):
        _forbid(monkeypatch, getattr(definition, f"{kind}Definition"), "build")
