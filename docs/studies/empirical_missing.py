"""A line with skewed errors, whose covariate is missing at random in about 40% of 150 rows."""

import pandas as pd
from scipy.special import expit
from study import intervals, run

import smfi

TRUTH = {"x": 1.0}


def work(rng, n=150):
    x = rng.normal(size=n)
    y = x + (rng.gamma(4, size=n) - 4) / 2
    data = pd.DataFrame({"y": y, "x": pd.Series(x).mask(rng.random(n) < expit(0.6 * y - 0.5))})
    model, seed = smfi.lm("y ~ x", data), int(rng.integers(2**30))
    quick = model.fit(method="empirical", calibration="chi2", seed=seed)
    fits = (
        ("Complete cases", smfi.lm("y ~ x", data, missing="drop").fit(), "wald"),
        ("Empirical, bootstrap", model.fit(method="empirical", n_boot=199, seed=seed), "profile"),
        ("Empirical, chi2", quick, "profile"),
        ("Empirical, Wald", quick, "wald"),
        ("Weighting, Wald", model.fit(method="ipw"), "wald"),
    )
    return pd.concat(intervals(label, fit, TRUTH, method) for label, fit, method in fits)


if __name__ == "__main__":
    run(work, 300, __doc__)
