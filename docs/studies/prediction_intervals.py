"""How often impute()'s 95% intervals hold the censored and the missing values."""

import numpy as np
import pandas as pd
from study import run

import smfi


def covered(label, fit, truth):
    cells = fit.impute(draws=256)
    true = truth[cells.row]
    share = 100 * np.mean((cells.lower < true) & (true < cells.upper))
    figures = {"estimate": cells.value.mean(), "truth": true.mean(), "covered": share}
    return pd.DataFrame([{"method": label, "name": cells.variable[0], **figures}])


def work(rng, n=100):
    x, time = rng.normal(size=n), rng.exponential(2, n)
    y = 1 + x + rng.normal(size=n)
    hidden = np.where(rng.random(n) < 0.3, np.nan, x)
    data = {"y": y, "x": x, "v": hidden, "time": time}
    fits = {
        "Exponential": (smfi.glm("censored(time, upper=3) ~ 1", data, "exponential"), time),
        "Tobit": (smfi.lm("censored(y, lower=0) ~ x", data), y),
        "Missing covariate": (smfi.lm("y ~ v", data), x),
    }
    return pd.concat(covered(k, model.fit(), truth) for k, (model, truth) in fits.items())


if __name__ == "__main__":
    run(work, 200, __doc__)
