"""A logistic mixed model whose covariate is missing more often where the response is 1."""

import numpy as np
import pandas as pd
from scipy.special import expit
from study import intervals, run

import smfi

TRUTH = {"Intercept": -0.5, "x": 0.7, "w": 0.5}


def work(rng, groups=50, size=8):
    g = np.repeat(np.arange(groups), size)
    w, own, effect = rng.normal(size=(3, groups))[:, g]
    x = 0.3 * w + 0.6 * own + rng.normal(size=len(g))
    y = rng.binomial(1, expit(-0.5 + 0.7 * x + 0.5 * w + 0.8 * effect))
    hidden = rng.random(len(g)) < expit(-2 + 1.7 * y + 0.8 * y * w)
    data = pd.DataFrame({"y": y, "x": np.where(hidden, np.nan, x), "w": w, "g": g})
    formula = "y ~ x + w + (1|g)"
    return pd.concat(
        intervals(label, smfi.glm(formula, data, "binomial", missing=rule).fit(), TRUTH, "wald")
        for label, rule in (("Complete cases", "drop"), ("All rows", "model"))
    )


if __name__ == "__main__":
    run(work, 500, __doc__)
