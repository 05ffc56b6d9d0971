"""Fits that rest on a default of release 0.1 which a later release may change.

A saved file holds the call, and not the models that were chosen by default. So these files check
that an old fit is still refitted as the model that it was. Under release 0.1,
`python tests/saved_defaults.py` adds those that tests/saved/format1 lacks, and rewrites none.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import smfi

FOLDER = Path(__file__).parent / "saved" / "format1"


def simulated(*columns, groups=16, size=5):
    """x, v, the ordered dose and the group-level w are incomplete. `rare` is observed 5 times."""
    rng, n = np.random.RandomState(6), groups * size
    g = np.repeat(np.arange(groups), size)
    w, centre, intercept, slope = rng.normal(size=(4, groups))[:, g]
    z = rng.normal(size=n)
    x, v, rare = 0.6 * z + rng.normal(size=(3, n))
    x += 0.7 * centre
    dose = np.digitize(z + rng.logistic(size=n), [-1, 0, 1])
    exposure = rng.uniform(1, 4, n).round(1)
    y = 1 + x + 0.5 * (v + z + x * z + dose) + rng.normal(size=n)
    data = pd.DataFrame({"g": g, "z": z, "y": y, "exposure": exposure}).assign(
        x=np.where(rng.uniform(size=n) < 0.15, np.nan, x),
        v=np.where(rng.uniform(size=n) < 0.25, np.nan, v),
        w=np.where(g < 2, np.nan, w),
        rare=np.where(np.arange(n) < 5, rare, np.nan),
        dose=pd.Categorical.from_codes(
            np.where(rng.uniform(size=n) < 0.2, -1, dose),
            ["none", "low", "medium", "high"],
            ordered=True,
        ),
        site=np.array(list("abcde"))[np.arange(n) % 5],
        aux=x + 0.3 * x * z + rng.normal(size=n),
        precision=rng.uniform(0.5, 2, n).round(1),
        repeats=rng.randint(1, 4, n),
        count=rng.poisson(exposure * np.exp(0.4 * x)),
        score=x + w + intercept + 0.8 * slope * z + rng.normal(size=n),
        growth=x + w + intercept + 0.8 * slope * x + rng.normal(size=n),
    )
    return data[list(columns)].round(3)


CASES = {
    "default_interaction": lambda: smfi.lm(
        "y ~ x * z", simulated("y", "x", "z", "aux"), auxiliary=["aux"]
    ).fit(),
    "default_reml": lambda: smfi.lm("y ~ x + v + z", simulated("y", "x", "v", "z")).fit(),
    "default_reml_mixed": lambda: smfi.lm("score ~ x + (1|g)", simulated("score", "x", "g")).fit(),
    "default_slope": lambda: smfi.lm(
        "score ~ x + z + w + (z|g)", simulated("score", "x", "z", "w", "g")
    ).fit(),
    "default_slope_incomplete": lambda: smfi.lm(
        "growth ~ x + w + (x||g)", simulated("growth", "x", "w", "g")
    ).fit(),
    "default_ordered": lambda: smfi.lm("y ~ dose + z", simulated("y", "dose", "z")).fit(),
    "default_few_rows": lambda: smfi.glm(
        "count ~ rare + z + site", simulated("count", "rare", "z", "site"), "poisson"
    ).fit(),
    "default_offset": lambda: smfi.glm(
        "count ~ x + z + offset(log(exposure))",
        simulated("count", "x", "z", "exposure", "repeats"),
        "poisson",
        freq_weights="repeats",
    ).fit(),
    "default_precisions": lambda: smfi.lm(
        "y ~ x + offset(z)", simulated("y", "x", "z", "precision"), var_weights="precision"
    ).fit(),
    "default_empirical": lambda: smfi.lm("y ~ x", simulated("y", "x")).fit(
        "empirical", calibration="chi2"
    ),
}


def recorded(fit):
    """What a loaded fit reads from its file."""
    return {name: [fit.all_params[name], fit.all_bse[name]] for name in fit.all_params.index}


def refitted(fit):
    """What a loaded fit needs its refit for: tests at two standard errors from an estimate."""
    name = fit.params.index[1]
    hypothesis = f"{name} = {fit.params[name] + 2 * fit.bse[name]}"
    wald = fit.wald_test(hypothesis)
    found = {"wald": wald.statistic, "wald_pvalue": wald.pvalue}
    found["deviance"] = fit.lr_test(hypothesis).statistic
    return found if fit.method == "empirical" else found | {"loglike": fit.loglike()}


if __name__ == "__main__":
    if smfi.__version__ != "0.1.0":
        sys.exit("These files stand for release 0.1, so only that release may write them.")
    warnings.simplefilter("ignore", smfi.SmfiWarning)
    for case, make in CASES.items():
        if not (path := FOLDER / f"{case}.smfi").exists():
            fit = make()
            figures = {"recorded": recorded(fit), "refitted": refitted(fit)}
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(figures) + "\n")
