"""A new rule for the default regressions leaves old fits alone, and comparable with new ones."""

import numpy as np
import pandas as pd
import pytest

import smfi
from smfi.api import defaults
from smfi.model import planner


class Independent(planner.MainEffects):
    def regression(self, name, role, predictors):
        return super().regression(name, role, [])


class OwnTerms(planner.MainEffects):
    """A faulty rule, which overlooks the peers' terms."""

    def regression(self, name, role, predictors):
        own = [each for each in predictors if each in self.spec.formula.expressions]
        return super().regression(name, role, own)


@pytest.fixture
def data():
    z, e, noise = np.random.default_rng(0).normal(size=(3, 80))
    x = 2 * z + e
    return pd.DataFrame({"y": x + 0.3 * z + noise, "x": np.where(noise > 1, np.nan, x), "z": z})


@pytest.fixture
def new_default(monkeypatch):
    def adopt(rule):
        monkeypatch.setitem(planner.RULES, "new", rule)
        monkeypatch.setattr(defaults, "COVARIATE_RULE", "new")

    return adopt


def test_a_rule_is_a_class_and_a_saved_fit_keeps_its_own(data, new_default, tmp_path):
    old = smfi.lm("y ~ x + z", data).fit(check=False)
    old.save(tmp_path / "old.smfi")
    new_default(Independent)
    assert "x ~ z" not in smfi.lm("y ~ x + z", data).fit(check=False).all_params
    loaded = smfi.load(tmp_path / "old.smfi")
    assert "x ~ z" in loaded.all_params
    assert loaded.loglike() == pytest.approx(old.llf)


@pytest.mark.parametrize("older", [0, 1])
def test_fits_under_two_rules_are_compared_under_the_richer(older, data, new_default, tmp_path):
    formulas = ["y ~ x", "y ~ x + z"]
    smfi.lm(formulas[older], data).fit(check=False).save(tmp_path / "old.smfi")
    new_default(Independent)
    fits = [smfi.lm(each, data).fit(check=False) for each in formulas]
    expected = 2 * (fits[1].llf - fits[0].llf)
    fits[older] = smfi.load(tmp_path / "old.smfi")
    test = smfi.lrt(*fits)
    assert (test.statistic, test.df) == pytest.approx((expected, 1))


def test_fits_whose_other_regressions_still_differ_are_refused(data, new_default):
    new_default(OwnTerms)
    fits = [smfi.lm(each, data).fit(check=False) for each in ("y ~ x", "y ~ x + z")]
    with pytest.raises(smfi.SmfiError, match="no shared model for x"):
        smfi.compare(fits)
