"""Bias and coverage of the methods in docs/empirical.md, on simulated data."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import smfi

RESAMPLES = 19  # the fewest that allow a 5% test, which keeps the study short


def covariates(rng, count, n=300):
    return pd.DataFrame(rng.normal(size=(n, count))).add_prefix("x")


def hidden(rng, data, name, by):
    """About 40% of a column goes missing, more where another is high."""
    chances = expit(0.7 * (data[by] - data[by].mean()) / data[by].std() - 0.5)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < chances)})


# A design gives its data, its family and the true coefficient of x0.
def linear(rng, count, spread=0.0):
    data = covariates(rng, count)
    data["y"] = rng.normal(data.sum(axis=1), np.exp(spread * data.x0))
    return hidden(rng, data, "y", "x0"), "gaussian", 1


def sine(rng):
    data = covariates(rng, 2)
    data["y"] = rng.normal(1.5 * np.sin(2 * data.x0) + data.x1)
    return hidden(rng, data, "y", "x0"), "gaussian", 3 * np.exp(-2)


def missing_covariate(rng, is_binary):
    data = covariates(rng, 4)
    if is_binary:
        data["x0"] = rng.binomial(1, expit(data.x1))
    data["y"] = data.sum(axis=1) + (rng.gamma(4, size=len(data)) - 4) / 2
    return hidden(rng, data, "x0", "y"), "gaussian", 1


def binary_response(rng):
    data = covariates(rng, 4)
    data["y"] = rng.binomial(1, expit(0.7 * data.sum(axis=1)))
    return hidden(rng, data, "y", "x0"), "binomial", 0.7


def risk_ratio(rng, n=1000):
    data = pd.DataFrame({"x0": rng.exponential(size=n), "x1": rng.binomial(1, 0.5, n)})
    data["y"] = rng.binomial(1, 0.6 * np.exp(0.4 * data.x1 - 0.5 * data.x0))
    return hidden(rng, data, "x0", "y"), "poisson", -0.5


def skewed_response(rng, n=1000):
    data = pd.DataFrame({"x0": rng.binomial(1, 0.2, n), "x1": rng.normal(size=n)})
    data["y"] = (1 + data.x0) * rng.exponential(size=n) + data.x1 / 2
    return data.assign(x0=data.x0.mask(rng.random(n) < 0.4)), "gaussian", 1


def wald(fit, truth):
    """The error in x0's coefficient, and whether its interval covers."""
    low, high = fit.conf_int().loc["x0"]
    return fit.params["x0"] - truth, low < truth < high


def imputing(data, family, truth, seed):
    model = smfi.glm("y ~ .", data, family)
    fit = model.fit("empirical", n_boot=RESAMPLES, seed=seed)
    covers = fit.lr_test(f"x0 = {truth}").pvalue > 0.05
    return *wald(fit, truth), covers, *wald(model.fit("empirical", donors="values"), truth)


def working_family(data, family, truth, seed):
    model, dropped = (smfi.glm("y ~ .", each, family) for each in (data, data.dropna()))
    fits = (
        dropped.fit(cov_type="sandwich", reml=False),
        model.fit(cov_type="sandwich", reml=False, seed=seed),
        model.fit("doubly_robust", seed=seed),
    )
    return [figure for fit in fits for figure in wald(fit, truth)]


STUDIES = {
    imputing: {
        "1 covariate": partial(linear, count=1),
        "2 covariates": partial(linear, count=2),
        "4 covariates": partial(linear, count=4),
        "6 covariates": partial(linear, count=6),
        "4, heteroscedastic errors": partial(linear, count=4, spread=0.4),
        "2, sine-shaped mean": sine,
        "4, binary response": binary_response,
        "4, one missing, skewed errors": partial(missing_covariate, is_binary=False),
        "4, a binary one missing": partial(missing_covariate, is_binary=True),
    },
    working_family: {"Risk ratio": risk_ratio, "Skewed response": skewed_response},
}


def cell(values):
    if isinstance(values[0], bool | np.bool_):
        return f"{np.mean(values):.1%}"
    return f"{np.mean(values):.3f} ({np.std(values, ddof=1):.3f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", smfi.SmfiWarning)
    for study, (fits, designs) in enumerate(STUDIES.items()):
        for k, (label, design) in enumerate(designs.items()):
            rng = np.random.default_rng([study, k])
            found = [fits(*design(rng), seed) for seed in range(samples)]
            print("|", " | ".join([label, *map(cell, zip(*found, strict=True))]), "|", flush=True)
        print()
