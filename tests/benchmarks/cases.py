"""What is timed. A contestant goes from a formula and a frame to estimates and their errors."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import workloads

import smfi


@dataclass(frozen=True)
class Case:
    title: str
    data: Callable
    formula: str
    family: str
    peer: str = ""  # "glmm", or a function in peers.R
    peer_title: str = ""
    target: float = 0  # the peer's time over ours
    agreement: float = 0  # the most that a figure may differ by, in its standard errors
    options: dict = field(default_factory=dict)
    formulas: dict = field(default_factory=dict)  # for the model, beside its mean
    peer_options: dict = field(default_factory=dict)
    profiles: bool = False
    pvalues: bool = False
    imputations: int = 0  # to draw from the fit, within the time
    scales: bool = False  # `data` takes a share of the full size
    is_used: bool = False  # what is computed from the fit is timed too

    def ours(self, data):
        fit = smfi.glm(self.formula, data, self.family, **self.formulas).fit(**self.options)
        answer = {"estimates": list(fit.params), "errors": list(fit.bse), "method": fit.method}
        if self.imputations:
            fit.imputations(self.imputations)
        if self.pvalues:
            answer["pvalues"] = list(fit.pvalues)
        if self.profiles:
            ends = fit.conf_int(method="profile", which="all")
            answer["ends"] = ends.loc[fit.params.index].to_numpy().ravel().tolist()
        return answer | {"llf_error": fit.llf_mc_error}

    def uses(self, data):
        """The seconds for the fit, and for each use of it."""
        times = [time.perf_counter()]
        fit = smfi.glm(self.formula, data, self.family).fit()
        profile = partial(fit.conf_int, method="profile", which=["x1"])
        for use in (fit.impute, fit.get_prediction, profile):
            times.append(time.perf_counter())
            use()
        return {"steps": np.diff([*times, time.perf_counter()]).tolist()}

    def glmm(self, data):
        import glmm

        fit = glmm.fit(data, self.formula, self.family, **self.peer_options)
        return {"estimates": np.ravel(fit.beta).tolist(), "errors": np.ravel(fit.se).tolist()}


def salamander():
    return smfi.datasets.load("salamander")


def sleepstudy():
    return smfi.datasets.load("sleepstudy")


def aggression():
    data = workloads.outside("VerbAgg", ["Gender", "btype", "situ", "id", "item"])
    return data.assign(r2=1 * (data.r2 == "Y"))


def ratings():
    return workloads.outside("InstEval", ["s", "d", "service", "dept"])


def acuity():
    return workloads.outside("bcva", ["USUBJID", "AVISIT", "ARMCD", "RACE"])


def on_all(count):
    return f"y ~ {' + '.join(f'x{k}' for k in range(count))} + (1|g)"


CROSSED = "y ~ x1 + x2 + (1|a) + (1|b)"
MATING = "mate ~ 0 + cross + (1|female) + (1|male)"
ANGER = "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)"

# Where the peer approximates or imputes, the answers should be near, and cannot be the same.
CASES = {
    "salamander": Case(
        "Salamander, exact", salamander, MATING, "binomial", "glmer", "lme4's Laplace", 3, 0.15
    ),
    "profiles": Case(
        "Salamander, six exact profile intervals",
        *(salamander, MATING, "binomial", "profiles", "lme4's `confint`", 20, 0.3),
        profiles=True,
    ),
    "sleepstudy": Case(
        "sleepstudy, REML",
        *(sleepstudy, "Reaction ~ Days + (Days|Subject)", "gaussian", "lmer", "lme4", 1, 0.001),
    ),
    "verbagg_laplace": Case(
        "VerbAgg, Laplace",
        *(aggression, ANGER, "binomial", "glmm", "glmm", 1, 0.02),
        options={"method": "laplace"},
    ),
    "verbagg": Case(
        "VerbAgg, exact", aggression, ANGER, "binomial", "glmer", "lme4's Laplace", 1, 0.05
    ),
    "insteval": Case(
        "InstEval, REML",
        *(ratings, "y ~ service*dept + (1|s) + (1|d)", "gaussian", "glmm", "glmm", 1.5, 0.01),
        peer_options={"satterthwaite": False},
    ),
    "clustered_binary": Case(
        "A million rows in clusters of ten, exact",
        *(workloads.clustered_binary, "y ~ x1 + x2 + x3 + x4 + (1|g)", "binomial"),
        *("glmm", "glmm with 11 nodes", 3, 0.1),
        peer_options={"nagq": 11},
        scales=True,
    ),
    "three_levels": Case(
        "Logistic, 20,000 rows in three nested factors, exact",
        *(workloads.three_levels, "y ~ x1 + (1|a/b/c)", "binomial"),
        *("glmer", "lme4's Laplace", 1, 0.3),
    ),
    "ordinal": Case(
        "Ordinal, 10,000 rows in clusters of 20, exact",
        *(workloads.clustered_ratings, "y ~ x1 + x2 + (1|g)", "ordinal"),
        *("clmm", "ordinal's `clmm` with 10 nodes", 30, 0.01),
    ),
    "zero_inflated": Case(
        "Zero-inflated Poisson, 10,000 rows in clusters of 20, exact",
        *(workloads.clustered_zeros, "y ~ x1 + x2 + (1|g)", "poisson"),
        *("zero_inflated", "glmmTMB's Laplace", 3, 0.15),
        formulas={"zero_inflation": "~ x1"},
    ),
    "slopes": Case(
        "Linear, 2,000 groups with three correlated effects, with p-values",
        *(workloads.correlated_slopes, "y ~ x1 + x2 + (x1 + x2|g)", "gaussian"),
        *("glmm", "glmm", 0.5, 0.01),
        pvalues=True,
    ),
    "repeated": Case(
        "bcva, an unstructured covariance over ten visits, with p-values",
        *(acuity, "BCVA_CHG ~ RACE + BCVA_BL + ARMCD*AVISIT", "gaussian", "mmrm", "mmrm", 5, 0.01),
        formulas={"residual": "us(AVISIT|USUBJID)"},
        pvalues=True,
    ),
    "many_missing": Case(
        "Logistic, 200 groups of 20, ten incomplete covariates",
        *(workloads.many_missing, on_all(10), "binomial"),
        *("pan", "mice's `2l.pan`, 20 imputations", 20, 1.5),
        scales=True,
        is_used=True,
    ),
    "linear_missing": Case(
        "Linear, 100,000 rows, ten incomplete covariates",
        *(
            workloads.linear_missing,
            "y ~ " + " + ".join(f"x{k + 1}" for k in range(10)),
            "gaussian",
        ),
        *("fiml", "lavaan's FIML", 20, 0.01),
        scales=True,
        is_used=True,
    ),
    "logistic_missing": Case(
        "Logistic, 10,000 rows, three incomplete covariates",
        *(workloads.logistic_missing, "y ~ x1 + x2 + x3 + x4 + b", "binomial"),
        *("imputations", "mice, 20 imputations", 10, 0.75),
        scales=True,
    ),
    "imputations": Case(
        "The same, with twenty completed data sets",
        *(workloads.logistic_missing, "y ~ x1 + x2 + x3 + x4 + b", "binomial"),
        *("imputations", "mice, 20 imputations", 10, 0.75),
        imputations=20,
        scales=True,
    ),
    "clustered_missing": Case(
        "Logistic, 200 clusters of 20, three incomplete covariates",
        *(workloads.clustered_missing, "y ~ x + z + w + (1|g)", "binomial"),
        scales=True,
    ),
    "large_groups": Case(
        "Logistic, 20 groups of 200, ten incomplete covariates",
        *(partial(workloads.many_missing, groups=20, size=200), on_all(10), "binomial"),
    ),
    "small_groups": Case(
        "Logistic, 1,000 groups of 4, ten incomplete covariates",
        *(partial(workloads.many_missing, groups=1000, size=4), on_all(10), "binomial"),
    ),
    "thirty_missing": Case(
        "Logistic, 50 groups of 20, thirty incomplete covariates",
        *(partial(workloads.many_missing, 0.25, numeric=21, binary=9), on_all(30), "binomial"),
    ),
    "pbcseq": Case(
        "Linear, pbcseq, a random slope, three incomplete covariates",
        partial(smfi.datasets.load, "pbcseq"),
        *("log(bili) ~ year + age + ascites + hepato + log(chol) + (year|id)", "gaussian"),
    ),
    "crossed_binary": Case(
        "Logistic, 1,000 rows in 50 by 20 crossed groups, two incomplete covariates",
        *(partial(workloads.two_factors, 1000, (50, 20), True, 2), CROSSED, "binomial"),
    ),
    "crossed_linear": Case(
        "Linear, 40,000 rows in 2,000 by 500 crossed groups, one incomplete covariate",
        *(workloads.two_factors, CROSSED, "gaussian"),
    ),
    "crossed_complete": Case(
        "The same with nothing missing",
        *(partial(workloads.two_factors, incomplete=0), CROSSED, "gaussian"),
    ),
    "sloped_missing": Case(
        "Logistic, 50 clusters of 20, a random slope, two incomplete covariates",
        *(workloads.sloped_missing, "y ~ x*z + (x|g)", "binomial"),
    ),
    "nested_missing": Case(
        "Logistic, 80 clusters of 15 in 20 districts, an incomplete cluster-level covariate",
        *(workloads.nested_missing, "y ~ x + z + w + (1|top/g)", "binomial"),
    ),
    "crossed_missing": Case(
        "Logistic, 20 by 10 crossed groups, one incomplete covariate",
        *(workloads.crossed_missing, "y ~ x + z + (1|g) + (1|h)", "binomial"),
    ),
}
