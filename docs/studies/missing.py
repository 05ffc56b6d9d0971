"""The default fit with missing values, beside complete cases and R's mice."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import smfi

SAMPLES, SLOW_SAMPLES = 300, 100
CHECK = "contradict the model that imputes it"  # in the text of the note "contradicted_model"
ROTTERDAM = Path(os.environ.get("SMFI_TEST_DATA", "."), "rotterdam.csv")

MICE = """
suppressMessages(library(mice))
a <- commandArgs(TRUE)
rows <- read.csv(a[1]); model <- as.formula(a[2]); family <- a[3]; name <- a[4]
mixed <- "g" %in% names(rows)
analyse <- function(d) {
  d[] <- lapply(d, function(v) if (is.factor(v)) as.numeric(as.character(v)) else v)
  fit <- if (mixed) lme4::lmer(model, d) else glm(model, family, d)
  v <- if (family == "poisson") sandwich::sandwich(fit) else vcov(fit)
  c(coef(summary(fit))[name, 1], v[name, name], nrow(v))
}
one <- function(d) {
  d[] <- lapply(d, function(v) if (anyNA(v) && all(v %in% c(0, 1, NA))) factor(v) else v)
  method <- make.method(d); predictors <- make.predictorMatrix(d)
  if (mixed) { method["x"] <- "2l.pan"; predictors["x", "g"] <- -2 }
  filled <- mice(d, method = method, predictorMatrix = predictors, printFlag = FALSE)
  fits <- sapply(complete(filled, "all"), analyse)
  p <- pool.scalar(fits[1, ], fits[2, ], n = nrow(d), k = fits[3, 1])
  p$qbar + c(0, -1, 1) * qt(0.975, p$df) * sqrt(p$t)
}
set.seed(0)
for (d in split(rows[-1], rows$sample))
  cat(tryCatch(suppressMessages(one(d)), error = function(e) { message(e); rep(NaN, 3) }), "\\n")
"""


def hide(rng, d, name, chance=0.4):
    return d.assign(**{name: d[name].mask(rng.random(len(d)) < chance)})


def treatment(rng, groups=100):
    g, t = np.divmod(np.arange(4 * groups), 4)
    d = pd.DataFrame({"g": g, "t": t, "arm": rng.integers(0, 2, groups)[g]})
    d["x"] = rng.normal(rng.normal(size=groups)[g] + 0.5 * d.arm * t, 0.7)
    d["y"] = rng.normal(d.x + 0.2 * t + rng.normal(size=groups)[g])
    return hide(rng, d, "x")


def auxiliary(rng, n=500):
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "a"])
    d["y"] = rng.normal(d.x + d.z + 0.5 * d.x * d.z + d.a, 0.7)
    return hide(rng, d, "y")


def spread(rng, n=500):
    d = pd.DataFrame({"arm": rng.integers(0, 2, n)})
    d["x"] = rng.normal(0, 1 + d.arm)
    d["y"] = rng.normal(d.x)
    return hide(rng, d, "x")


def small(rng):
    d = pd.DataFrame(rng.normal(size=(40, 11)), columns=["y", *"abcdefhijk"])
    return d.assign(y=d.y + d.a, a=d.a.mask(d.index == 0))


def linear(rng, n=400):
    d = pd.DataFrame({"z": rng.normal(size=n)})
    d["x"] = rng.normal(0.5 * d.z)
    d["y"] = rng.normal(d.x + 0.5 * d.z)
    return hide(rng, d, "x", expit(d.y - 0.5))


def logistic(rng, n=600):
    d = pd.DataFrame({"z": rng.normal(size=n)})
    d["b"] = rng.binomial(1, expit(0.5 * d.z))
    d["w"] = rng.normal(0.5 * d.b + 0.3 * d.z)
    d["x"] = rng.normal(0.4 * d.w + 0.3 * d.z)
    d["y"] = rng.binomial(1, expit(d.x + 0.5 * d.w - d.b + 0.5 * d.z))
    for name, level in {"b": -2.7, "w": -2, "x": -1.3}.items():
        d = hide(rng, d, name, expit(level + d.y + 0.5 * d.z))
    return d


def mixed(rng, groups=80):
    g = np.arange(5 * groups) // 5
    d = pd.DataFrame({"g": g, "z": rng.normal(size=len(g))})
    d["x"] = rng.normal(0.5 * d.z + 0.7 * rng.normal(size=groups)[g])
    d["y"] = rng.normal(d.x + 0.5 * d.z + rng.normal(size=groups)[g])
    return hide(rng, d, "x", expit(0.6 * d.y - 0.7))


@cache
def patients():
    return pd.read_csv(ROTTERDAM)[["nodes", "age", "hormon", "chemo"]]


def rotterdam(rng):
    rows = patients().sample(frac=1, replace=True, random_state=rng, ignore_index=True)
    return hide(rng, rows, "hormon")


def lognormal(rng, by_response, n=1000):
    d = pd.DataFrame({"z": rng.normal(size=n)})
    d["x"] = rng.lognormal(0.4 * d.z, 0.7)
    d["y"] = rng.normal(0.8 * d.x + 0.5 * d.z)
    return hide(rng, d, "x", expit(0.6 * d.y - 1.1) if by_response else 0.4)


def curve(rng, by_response, n=1000):
    d = pd.DataFrame({"z": rng.normal(size=n)})
    d["x"] = rng.normal(0.7 * (d.z**2 - 1))
    d["y"] = rng.normal(d.x + 0.5 * d.z)
    return hide(rng, d, "x", expit(0.6 * d.y - 0.5) if by_response else 0.4)


def risk(rng, by_response, n=1000):
    d = pd.DataFrame({"z": rng.uniform(-1, 1, n)})
    d["x"] = rng.binomial(1, expit(d.z))
    d["y"] = rng.binomial(1, 0.35 * np.exp(0.7 * d.x + 0.2 * d.z))
    return hide(rng, d, "x", expit(d.y - 1) if by_response else 0.4)


@dataclass
class Design:
    label: str
    draw: Callable
    formula: str
    name: str
    truth: float | None  # None for the estimate from all the real rows
    right: bool = True
    family: str = "gaussian"
    options: dict = field(default_factory=dict)
    remedy: str | None = None


def both(label, draw, truth, **rest):
    """A wrong model, with x missing completely at random and by the response."""
    return [
        Design(f"{label}, {how}", lambda r, k=k: draw(r, k), "y ~ x + z", "x", truth, False, **rest)
        for k, how in enumerate(["MCAR", "MAR"])
    ]


DESIGNS = [
    Design("Treatment, MCAR", treatment, "y ~ x + arm*t + (1|g)", "arm:t", 0),
    Design("Auxiliary, MCAR", auxiliary, "y ~ x*z", "x:z", 0.5, options={"auxiliary": ["a"]}),
    Design("Spread, MCAR", spread, "y ~ x*arm", "x:arm", 0),
    Design("Small, MCAR", small, "y ~ a + b + c + d + e + f + h + i + j + k", "b", 0),
    Design("Linear, MAR", linear, "y ~ x + z", "x", 1),
    Design("Logistic, MAR", logistic, "y ~ x + w + b + z", "x", 1, family="binomial"),
    Design("Mixed, MAR", mixed, "y ~ x + z + (1|g)", "x", 1),
    Design(
        "Rotterdam, MCAR",
        rotterdam,
        "nodes ~ age + hormon + chemo",
        "hormon",
        None,
        right=False,
        remedy="Doubly robust",
    ),
    *both("Log-normal", lognormal, 0.8, remedy="Flexible"),
    *both("Curve", curve, 1),
    *both("Risk ratio", risk, 0.7, family="poisson", remedy="Doubly robust"),
]


def sample(number, k):
    """Sample `k` of a design. Designs are numbered from 1, as in the table."""
    return DESIGNS[number - 1].draw(np.random.default_rng([number, k]))


def fit(design, data, method):
    options = dict(design.options)
    how = {"cov_type": "sandwich"} if design.family == "poisson" else {}
    if method == "Complete cases":
        data, options = data.dropna(), {}
    elif method == "Flexible":
        options["covariate_models"] = "flexible"
    elif method == "Doubly robust":
        how = {"method": "doubly_robust"}
    return smfi.glm(design.formula, data, design.family, **options).fit(**how)


def ours(number, method, samples):
    """Each sample's estimate, interval and warnings. Errors and other warnings go to stderr."""
    design, rows, others = DESIGNS[number - 1], [], Counter()
    for k in range(samples):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = fit(design, sample(number, k), method)
                figures = [found.params[design.name], *found.conf_int().loc[design.name]]
            except Exception as error:
                print(f"{method} fails on sample({number}, {k}): {error!r}", file=sys.stderr)
                figures = [np.nan] * 3
        texts = [str(each.message) for each in caught]
        rest = [text for text in texts if CHECK not in text]
        if rest and not others[rest[0][:30]]:
            print(f"{method} warns on sample({number}, {k}): {rest[0]}", file=sys.stderr)
        others.update(text[:30] for text in rest)
        rows.append([*figures, len(rest) < len(texts), bool(rest)])
    return pd.DataFrame(rows, columns=["estimate", "lower", "upper", "check", "other"])


def mice(number, samples, rscript):
    design = DESIGNS[number - 1]
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "mice.R"), Path(folder, "samples.csv")
        script.write_text(MICE)
        rows = pd.concat({k: sample(number, k) for k in range(samples)}, names=["sample"])
        rows.droplevel(1).to_csv(data)
        command = [rscript, script, data, design.formula, design.family, design.name]
        shown = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    figures = np.array(shown.split(), float).reshape(samples, 3)
    return pd.DataFrame(figures, columns=["estimate", "lower", "upper"])


def percent(flags):
    share = flags.mean()
    return f"{100 * share:.1f} ({100 * np.sqrt(share * (1 - share) / len(flags)):.1f})"


def cells(rows, truth, right, judged):
    """A method's part of the table. A fit that fails counts as a miss."""
    error = rows.estimate - truth
    covers = (rows.lower <= truth) & (truth <= rows.upper)
    found = [f"{error.mean():z.3f} ({error.sem():.3f})", f"{error.std():.3f}", percent(covers)]
    if not judged:
        return found + [""] * 4
    warns = rows.check | rows.other
    meets = covers.mean() >= 0.92 or rows.check.mean() >= 0.9
    meets &= not right or warns.mean() <= 0.05
    quiet = percent(~covers & ~warns)
    return [*found, percent(rows.check), str(rows.other.sum()), quiet, "yes" if meets else "**no**"]


def main():
    numbers = range(1, len(DESIGNS) + 1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, nargs="+", choices=numbers, default=numbers)
    parser.add_argument("--samples", type=int, help="for every method, in place of its own number")
    parser.add_argument("--rscript", default="Rscript", help="that of an R with mice")
    given = parser.parse_args()
    rscript = shutil.which(given.rscript)
    needs = "for (p in c('mice', 'pan', 'lme4', 'sandwich')) find.package(p)"
    if not rscript or subprocess.run([rscript, "-e", needs], capture_output=True).returncode:
        print("mice is left out: --rscript names no R with its packages.", file=sys.stderr)
        rscript = None
    print(
        "| Design | Method | Bias | SD | Covers, % | Check warns, % | Other warnings "
        "| Quiet misses, % | Meets |\n" + "|---" * 9 + "|"
    )
    for number in given.designs:
        design = DESIGNS[number - 1]
        label, truth = f"{number}. {design.label}", design.truth
        if truth is None:
            if not ROTTERDAM.exists():
                print(f"{label} is left out: SMFI_TEST_DATA lacks rotterdam.csv.", file=sys.stderr)
                continue
            truth = fit(design, patients(), "Default").params[design.name]
        for method in filter(
            None, ["Default", design.remedy, "Complete cases", rscript and "mice"]
        ):
            samples = given.samples or (SLOW_SAMPLES if method in ("Flexible", "mice") else SAMPLES)
            if method == "mice":
                rows = mice(number, samples, rscript)
            else:
                rows = ours(number, method, samples)
            found = cells(rows, truth, design.right, method in ("Default", design.remedy))
            print("| " + " | ".join([label, method, *found]) + " |", flush=True)
            label = ""


if __name__ == "__main__":
    main()
