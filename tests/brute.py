"""Likelihoods by brute force, from scipy's densities and plain grids. Nothing here uses smfi."""

import numpy as np
from scipy import special, stats

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "inverse": lambda eta: 1 / eta,
}
DISPERSIONS = {"gaussian": "sigma", "negative_binomial": "theta", "gamma": "shape"}


def log_density(family, y, mean, dispersion=None):
    """-inf where the mean is impossible."""
    with np.errstate(all="ignore"):
        found = {
            "gaussian": lambda: stats.norm.logpdf(y, mean, dispersion),
            "binomial": lambda: stats.bernoulli.logpmf(y, mean),
            "poisson": lambda: stats.poisson.logpmf(y, mean),
            "negative_binomial": lambda: stats.nbinom.logpmf(
                y, dispersion, dispersion / (dispersion + mean)
            ),
            "gamma": lambda: stats.gamma.logpdf(y, dispersion, scale=mean / dispersion),
            "exponential": lambda: stats.expon.logpdf(y, scale=mean),
        }[family]()
    return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)


def draw(family, mean, rng, dispersion=3.0):
    return {
        "gaussian": lambda: rng.normal(mean, 0.3),
        "binomial": lambda: rng.binomial(1, mean),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(dispersion, mean / dispersion)),
        "gamma": lambda: rng.gamma(dispersion, mean / dispersion),
        "exponential": lambda: rng.exponential(mean),
    }[family]()


def normal_grid(count=161, half_width=8.0):
    """The trapezoid rule for a standard normal: points and log-weights."""
    z = np.linspace(-half_width, half_width, count)
    return z, stats.norm.logpdf(z) + np.log(z[1] - z[0])


def group_sums(values, groups):
    """Sum the first axis within groups, which come out sorted."""
    codes = np.unique(np.asarray(groups), return_inverse=True)[1]
    sums = np.zeros((codes.max() + 1, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


def random_intercept(family, link, y, eta, groups, sd, dispersion=None, count=161):
    """The log-likelihood of each group."""
    z, log_weights = normal_grid(count)
    mean = INVERSE_LINKS[link](np.asarray(eta)[:, None] + sd * z)
    logs = log_density(family, np.asarray(y)[:, None], mean, dispersion)
    return special.logsumexp(group_sums(logs, groups) + log_weights, axis=1)


def gradient(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def information(loglike, x, step=1e-3):
    x, steps = np.asarray(x, float), 2 * step * np.eye(len(x))
    centre = loglike(x)

    def bend(h):
        return (2 * centre - loglike(x + h) - loglike(x - h)) / (2 * step) ** 2

    result = np.diag([bend(h) for h in steps])
    for j, k in zip(*np.triu_indices(len(x), 1), strict=True):
        result[j, k] = result[k, j] = (bend(steps[j] + steps[k]) - result[j, j] - result[k, k]) / 2
    return result


def assert_is_maximum(loglike, fit, share=0.01, names=None):
    """The fit has the independent likelihood's value, maximiser and standard errors.

    `loglike` takes the reported parameters. Steps are in standard errors, so units do not matter.
    """
    names = list(fit.all_params.index) if names is None else names
    centre, errors = fit.all_params[names].to_numpy(), fit.all_bse[names].to_numpy()

    def scaled(steps):
        return loglike(centre + errors * steps)

    origin = np.zeros(len(names))
    covariance = np.linalg.inv(information(scaled, origin, 0.01))
    np.testing.assert_allclose(fit.llf, scaled(origin), 0, max(0.002, 4 * fit.llf_mc_error))
    np.testing.assert_allclose(covariance @ gradient(scaled, origin, 0.001), 0, atol=share)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), 1, atol=share)


def over(column, grid, step=1.0):
    """Values (rows, grid) and log-weights: the grid if missing, else the value counted once."""
    observed = np.asarray(column, float)[:, None]
    once = np.where(np.arange(len(grid)) == 0, 0, -np.inf)
    return np.where(np.isnan(observed), grid, observed), np.where(
        np.isnan(observed), np.log(step), once
    )


def where_observed(y, logs):
    """A response's log-density, or zero in the rows that lack it."""
    return np.where(np.isnan(y), 0, logs)


def columns(data, names):
    return [data[name].to_numpy(float)[:, None] for name in names]


def total(logs):
    return special.logsumexp(logs.reshape(len(logs), -1), axis=1).sum()
