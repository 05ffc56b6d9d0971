"""A logistic model with an interaction, and 40% of a covariate missing at random."""

import pandas as pd
from scipy.special import expit
from study import intervals, run

import smfi

TRUTH = {"Intercept": -0.5, "x": 0.8, "z": 0.5, "x:z": -0.5}


def work(rng, n=600):
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    y = rng.binomial(1, expit(-0.5 + 0.8 * x + 0.5 * z - 0.5 * x * z))
    hidden = rng.random(n) < expit(-1.15 + 1.5 * y + y * z - 0.3 * z)
    data = pd.DataFrame({"y": y, "x": x, "z": z}).assign(x=lambda d: d.x.mask(hidden))
    return pd.concat(
        intervals(label, smfi.glm("y ~ x * z", data, "binomial", missing=rule).fit(), TRUTH)
        for label, rule in (("Complete cases", "drop"), ("All rows", "model"))
    )


if __name__ == "__main__":
    run(work, 1000, __doc__)
