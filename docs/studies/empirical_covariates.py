"""The kernel's bias as covariates are added: 300 simulated rows, about 40% without a response."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import smfi


def one(rng, count, n=300):
    data = pd.DataFrame(rng.normal(size=(n, count))).add_prefix("x")
    y = data.sum(axis=1) + rng.normal(size=n)
    data["y"] = y.mask(rng.random(n) < expit(0.7 * data.x0 - 0.5))
    fit = smfi.lm("y ~ .", data).fit(method="empirical")
    low, high = fit.conf_int().loc["x0"]
    return fit.params["x0"] - 1, low < 1 < high, "enough to bias" in " ".join(fit.notes)


if __name__ == "__main__":
    warnings.simplefilter("ignore", smfi.SmfiWarning)
    rng = np.random.default_rng(0)
    for count in (1, 2, 4, 6):
        errors, covered, warned = np.transpose([one(rng, count) for _ in range(100)])
        bias = f"{errors.mean():.3f} ({errors.std(ddof=1) / 10:.3f})"
        print(f"| {count} | {bias} | {covered.mean():.0%} | {warned.mean():.0%} |", flush=True)
