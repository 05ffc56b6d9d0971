"""Families beyond the GLM's against R, whose values families.R wrote to families.json."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import smfi

VALUES = json.loads(Path(__file__).with_name("families.json").read_text())
SAME_MODEL, SMOOTH_FOR_COX = 0.005, 0.15  # in standard errors


@cache
def data(name):
    if name == "air":
        return smfi.datasets.load("airquality").dropna(subset="Ozone")
    if name == "spells":
        visits = smfi.datasets.load("pbcseq").dropna(subset="ascites")
        own = visits.groupby("id", observed=True)
        spells = visits.assign(stop=own.year.shift(-1), event=own.ascites.shift(-1))
        return spells[spells.stop.notna() & (own.ascites.cumsum() == 0)]
    if name == "patients":
        last = data("spells").drop_duplicates("id", keep="last")
        lower = last.stop.where(last.event == 0, last.year)
        return last.assign(lower=lower, upper=last.stop.where(last.event == 1))
    return smfi.datasets.load(name)


ARTICLES, RISKS = "art ~ fem + kid5 + ment", "~ age + log(bili)"
CASES = {
    **{
        f"{peer}_{link}": (f"rating ~ temp + contact{judge}", "wine", "ordinal", {"link": link})
        for peer, judge in (("clm", ""), ("clmm", " + (1|judge)"))
        for link in ("logit", "probit", "cloglog")
    },
    **{
        f"{peer}_{family}": (ARTICLES, "biochemists", family, {option: "~ ment"})
        for peer, option in (("zeroinfl", "zero_inflation"), ("hurdle", "hurdle"))
        for family in ("poisson", "negbin")
    },
    "nbinom2_dispersion": ("art ~ fem + kid5", "biochemists", "nbinom2", {"dispersion": "~ kid5"}),
    "betabinomial": ("cbind(incidence, size - incidence) ~ period", "cbpp", "betabinomial", {}),
    "beta": ("I(Ozone / 200) ~ Wind", "air", "beta", {"dispersion": "~ Wind"}),
    "t": ("I(Ozone / 20) ~ Wind", "air", "student_t", {}),
    "gls_varExp": ("Reaction ~ Days", "sleepstudy", "gaussian", {"dispersion": "~ Days"}),
    "gls_varIdent": ("Ozone ~ Wind", "air", "gaussian", {"dispersion": "~ factor(Month)"}),
    "lme_varExp": (
        *("Reaction ~ Days + (1|Subject)", "sleepstudy", "gaussian"),
        {"dispersion": "~ Days"},
    ),
    **{
        f"{family}_{kind}": (f"Surv({response}) {RISKS}", "patients", family, {})
        for family in ("weibull", "lognormal")
        for kind, response in (
            ("right", "stop, event"),
            ("left", "stop, event, type='left'"),
            ("interval", "lower, upper, type='interval2'"),
        )
    },
    "cox": (f"Surv(stop, event) {RISKS}", "patients", "cox", {}),
    "cox_spells": (f"Surv(year, stop, event) {RISKS}", "spells", "cox", {}),
    "cox_age": ("Surv(age + year, age + stop, event) ~ trt + log(bili)", "spells", "cox", {}),
}


def test_every_value_is_used():
    assert CASES.keys() == VALUES.keys()


SMALL_RISK_SETS = pytest.mark.xfail(
    reason="few are at risk at any one age, and a smooth hazard is 0.24 errors from Cox's",
    strict=True,
)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=SMALL_RISK_SETS) if n == "cox_age" else n for n in CASES]
)
def test_against_r(name):
    (formula, frame, family, options), theirs = CASES[name], VALUES[name]
    fit = smfi.glm(formula, data(frame), family, **options).fit()
    share = SMOOTH_FOR_COX if family == "cox" else SAME_MODEL
    np.testing.assert_allclose((fit.params - theirs["estimates"]) / fit.bse, 0, atol=share)
    np.testing.assert_allclose(fit.bse, theirs["errors"], rtol=min(share, 0.03))
    if theirs["llf"] is not None:
        assert fit.llf == pytest.approx(theirs["llf"], abs=0.002)
    for other, value in dict(theirs["others"]).items():
        assert fit.all_params[other] == pytest.approx(value, abs=share * fit.all_bse[other])


def test_two_groups_with_their_own_variances_give_welchs_test():
    two = data("air").query("Month in (6, 7)")
    fit = smfi.lm("Ozone ~ Month", two, dispersion="~ Month").fit()
    welch = stats.ttest_ind(*(two.Ozone[two.Month == k] for k in (7, 6)), equal_var=False)
    assert fit.tvalues["Month"] == pytest.approx(welch.statistic, rel=1e-5)
    assert fit.pvalues["Month"] == pytest.approx(welch.pvalue, rel=1e-3)
    np.testing.assert_allclose(fit.conf_int().loc["Month"], welch.confidence_interval(), 1e-4)
