"""The accuracy controller, over the rules of one mixed regression."""

import warnings

import pytest

import smfi
from smfi.integration import control, targets
from smfi.integration.random import adaptive
from smfi.integration.random.integral import MixedIntegral

HERDS = "cbind(incidence, size - incidence) ~ period + (1|herd)"


@pytest.fixture
def herds():
    return smfi.glm(HERDS, smfi.datasets.load("cbpp"), "binomial")


def refuse(*arguments):
    raise AssertionError("The search began before the warning.")


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"draws": 4096}, "lower draws"), ({"nodes": 25}, "lower nodes"), ({}, "method='laplace'")],
)
def test_a_costly_fit_says_so_before_its_search(herds, options, remedy, monkeypatch):
    monkeypatch.setattr(control, "_VERY_COSTLY", 1000)
    with pytest.warns(smfi.SmfiWarning, match=f"This fit is large.* 56 rows.*{remedy}") as caught:
        herds.fit(**options)
    assert len(caught) == 1
    monkeypatch.setattr(MixedIntegral, "evaluate", refuse)
    with warnings.catch_warnings():
        warnings.simplefilter("error", smfi.SmfiWarning)
        with pytest.raises(smfi.SmfiWarning, match="This fit is large"):
            herds.fit(**options)


def test_many_draws_for_many_rows_are_costly():
    data = smfi.datasets.load("salamander")
    model = smfi.glm("mate ~ cross + (1|female) + (1|male)", data, "binomial")
    with warnings.catch_warnings():
        warnings.simplefilter("error", smfi.SmfiWarning)
        with pytest.raises(smfi.SmfiWarning, match=r"may take \d minutes or more"):
            model.fit(draws=2**20)


def test_sampling_stops_at_the_budget_and_says_so(herds, monkeypatch):
    monkeypatch.setattr(targets, "SHARE_OF_SE", 1e-6)
    monkeypatch.setattr(adaptive, "work_budget", lambda rows, cells: rows * 1024)
    with pytest.warns(smfi.SmfiWarning, match="The budget ended at 1,024 (t )?draws"):
        herds.fit(method="importance")


def test_a_fit_that_just_misses_its_bound_draws_more():
    """The search's own estimate of the information passes 256 draws, and the exact one does not."""
    formula = "log(bili) ~ year + age + ascites + hepato + log(chol) + (year|id)"
    fit = smfi.lm(formula, smfi.datasets.load("pbcseq")).fit(check=False)  # a warning would fail
    shares = fit.mc_error / fit.all_bse
    assert shares[~shares.index.str.contains("~")].max() < 0.02


def test_variances_that_run_away_get_a_small_budget(herds):
    mle = herds.fit()._fit.estimate().mle
    integral, x = mle.objective, mle.optimum.x.copy()
    usual = integral.budget(x)
    x[-1] = 100
    assert integral.budget(x) < usual / 10
