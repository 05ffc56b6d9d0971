"""A logistic mixed model whose three covariates are missing more often where the response is 1."""

import numpy as np
import pandas as pd
from scipy.special import expit
from study import intervals, run

import smfi

TRUTH = {"Intercept": -0.5, "x": 0.7, "z": 0.5, "w": 0.5}


def work(rng, groups=50, size=8):
    g = np.repeat(np.arange(groups), size)
    w, in_z, in_x, in_y = rng.normal(size=(4, groups))[:, g]
    z = rng.binomial(1, expit(0.3 * w + 0.6 * in_z))
    x = 0.3 * w + 0.4 * z + 0.6 * in_x + rng.normal(size=len(g))
    y = rng.binomial(1, expit(-0.5 + 0.7 * x + 0.5 * z + 0.5 * w + 0.8 * in_y))
    share = y.reshape(groups, size).mean(axis=1)
    hidden = {
        "x": rng.random(len(g)) < expit(-2 + 1.5 * y),
        "z": rng.random(len(g)) < expit(-2.5 + 1.3 * y),
        "w": (rng.random(groups) < expit(-3 + 3 * share))[g],
    }
    full = pd.DataFrame({"x": x, "z": z, "w": w, "y": y, "g": g})
    data = full.assign(**{name: full[name].mask(missing) for name, missing in hidden.items()})
    formula = "y ~ x + z + w + (1|g)"
    models = {
        "Full data": smfi.glm(formula, full, "binomial"),
        "Complete cases": smfi.glm(formula, data, "binomial", missing="drop"),
        "All rows": smfi.glm(formula, data, "binomial"),
    }
    return pd.concat(intervals(label, each.fit(), TRUTH, "wald") for label, each in models.items())


if __name__ == "__main__":
    run(work, 500, __doc__)
