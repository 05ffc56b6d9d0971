"""The reference values from likelihoods written out in full, printed as JSON. See README.md.

Nothing here uses smfi. An integral in one dimension is a sum over a fixed, fine grid.
"""

import json
import os
import sys
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from maximum import Maximum
from scipy import optimize, sparse, special, stats
from scipy.special import expit, log_expit, logsumexp

BUNDLED = Path(__file__).parents[2] / "datasets"
OUTSIDE = os.environ.get("SMFI_TEST_DATA")
GRID = np.linspace(-8, 8, 321)  # for a standard normal variable
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def read(name, folder=BUNDLED):
    return pd.read_csv(Path(folder) / f"{name}.csv")


def design(data, *columns):
    return np.column_stack([np.ones(len(data)), *(data[each] for each in columns)])


def least_squares(x, y):
    """From the complete rows, to start from."""
    rows = np.isfinite(x).all(axis=1) & np.isfinite(y)
    return np.linalg.lstsq(x[rows], y[rows], rcond=None)[0]


def named(names, values):
    return dict(zip(names, values, strict=True))


def normal(y, mean, sd):
    """The log-density, which is zero where y is missing, since it integrates to one."""
    return np.where(np.isnan(y), 0, -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)))


def integrated(logs):
    """For each row of log-densities on the grid, the log of their mean over a standard normal."""
    return logsumexp(logs + LOG_WEIGHTS, axis=-1)


def over_covariate(response, x, mean, sd):
    """Each row's log-likelihood. x is normal, and is integrated out where it is missing.

    `response(values, rows)` is the log-density of those rows' responses, with x at the values.
    """
    found, missing = np.empty(len(x)), np.isnan(x)
    found[~missing] = response(x[~missing, None], ~missing)[:, 0] + normal(x, mean, sd)[~missing]
    found[missing] = integrated(response(mean[missing, None] + sd * GRID, missing))
    return found


def summing(groups):
    """The matrix that sums rows by group."""
    return sparse.csr_array(pd.get_dummies(groups).to_numpy(float).T)


# Random effects


def binomial_intercepts(x, events, trials, groups):
    events, trials, by_group = events[:, None], trials[:, None], summing(groups)
    constant = np.log(special.comb(trials, events)).sum()

    def loglike(theta):
        eta = (x @ theta[:-1])[:, None] + theta[-1] * GRID
        rows = events * log_expit(eta) + (trials - events) * log_expit(-eta)
        return constant + integrated(by_group @ rows).sum()

    return loglike


def cbpp():
    data, sd = read("cbpp"), "sd(Intercept|herd)"
    x = np.column_stack([np.ones(len(data)), *(data.period == k for k in (2, 3, 4))])
    loglike = binomial_intercepts(x, *data[["incidence", "size"]].to_numpy().T, data.herd)
    start = {"Intercept": -1, "period 2": 0, "period 3": 0, "period 4": 0, sd: 1}
    return Maximum(loglike, start).values(4, [sd], [sd])


def booth_hobert():
    data, sd = read("booth_hobert", OUTSIDE), "sd(Intercept|cluster)"
    x, y = data[["x"]].to_numpy(), data.y.to_numpy()
    loglike = binomial_intercepts(x, y, np.ones(len(y)), data.cluster)
    return Maximum(loglike, {"x": 5, sd: 1}).values(1, [sd], ["x"])


def salamander(draws=2**15):
    """Six sets of 20 animals never meet. Each set's effects are integrated by importance sampling.

    The proposal is normal, at the mode of the effects, and a little wider than its Hessian says.
    """
    data = read("salamander")
    crosses = pd.get_dummies(data.cross)
    females, males = (pd.get_dummies(data[each]).to_numpy(float) for each in ("female", "male"))
    animals = np.hstack([females, males])
    is_male = np.arange(animals.shape[1]) >= females.shape[1]
    count, block_of = sparse.csgraph.connected_components(animals @ animals.T)
    blocks = []
    for k in range(count):
        rows = block_of == k
        own = animals[rows].any(axis=0)
        points = 1.05 * stats.norm.ppf(stats.qmc.Sobol(own.sum(), seed=k).random(draws))
        log_proposal = normal(points, 0, 1.05).sum(axis=1)
        x, y = crosses.to_numpy(float)[rows], data.mate.to_numpy()[rows]
        blocks.append((x, animals[rows][:, own], y, is_male[own], points, log_proposal))

    def block(theta, x, z, y, male, points, log_proposal):
        fixed, sd, mode = x @ theta[:4], np.where(male, theta[5], theta[4]), np.zeros(len(male))
        for _ in range(20):
            p = expit(fixed + z @ mode)
            information = z.T * (p * (1 - p)) @ z + np.diag(sd**-2)
            mode += np.linalg.solve(information, z.T @ (y - p) - mode / sd**2)
        root = np.linalg.cholesky(np.linalg.inv(information))
        effects = mode + points @ root.T
        p, squares = expit(fixed + effects @ z.T), (effects / sd) ** 2
        logs = np.log(np.abs(1 - y - p).prod(axis=1)) - squares.sum(axis=1) / 2 - log_proposal
        total = logsumexp(logs)
        constant = np.log(np.diag(root) / (sd * np.sqrt(2 * np.pi))).sum() - np.log(draws)
        # The gradient is the mean of the complete-data score, given the data.
        weights = np.exp(logs - total)
        in_sd = (weights @ squares - 1) / sd
        return np.r_[total + constant, (y - weights @ p) @ x, in_sd @ ~male, in_sd @ male]

    @lru_cache(1)
    def both(*theta):
        return sum(block(np.array(theta), *each) for each in blocks)

    sds = ["sd(Intercept|female)", "sd(Intercept|male)"]
    start = named([*(f"cross[{each}]" for each in crosses), *sds], [1, 0.3, -2, 1, 1.1, 1.1])
    found = Maximum(lambda theta: both(*theta)[0], start, lambda theta: both(*theta)[1:])
    return found.values(4, sds, start) | {"bic": len(start) * np.log(len(data)) - 2 * found.llf}


# Missing covariates


def ozone_on_light(transform, degree):
    """Ozone on a polynomial in Solar.R, Wind and Temp; and Solar.R on Wind and Temp."""
    data = read("airquality")
    y, light = transform(data.Ozone.to_numpy()), data["Solar.R"].to_numpy()
    weather, n_coef = design(data, "Wind", "Temp"), degree + 3

    def loglike(theta):
        coef, sigma, light_coef, light_sigma = np.split(theta, [n_coef, n_coef + 1, -1])

        def response(values, rows):
            curve = np.polynomial.polynomial.polyval(values, coef[:-2])
            return normal(y[rows, None], curve + (weather[rows, 1:] @ coef[-2:])[:, None], sigma)

        return over_covariate(response, light, weather @ light_coef, light_sigma).sum()

    x = np.column_stack([np.vander(light, degree + 1, increasing=True), weather[:, 1:]])
    names = [*["Intercept", "Solar.R", "Solar.R^2"][: degree + 1], "Wind", "Temp", "sigma"]
    names += [f"Solar.R ~ {each}" for each in ("Intercept", "Wind", "Temp", "sigma")]
    start = [*least_squares(x, y), 0.6 * np.nanstd(y), *least_squares(weather, light), 90]
    return Maximum(loglike, named(names, start)).values(
        n_coef, ["sigma", "Solar.R ~ Temp", "Solar.R ~ sigma"], ["Solar.R", "sigma"]
    )


def airquality():
    return ozone_on_light(np.asarray, 1)


def airquality_curved():
    return ozone_on_light(np.log, 2)


def nhanes():
    """chl on bmi and hyp; bmi on hyp; and hyp alone. A missing hyp is summed over."""
    data = read("nhanes")
    chl, bmi = data.chl.to_numpy(), data.bmi.to_numpy()
    possible = np.array([data.hyp != "yes", data.hyp != "no"])

    def given(hyp, intercept, slope, shift, sigma, log_odds, bmi_mean, bmi_shift, bmi_sigma):
        def response(values, rows):
            return normal(chl[rows, None], intercept + slope * values + shift * hyp, sigma)

        mean = np.full(len(data), bmi_mean + bmi_shift * hyp)
        return log_expit((2 * hyp - 1) * log_odds) + over_covariate(response, bmi, mean, bmi_sigma)

    def loglike(theta):
        return logsumexp([given(0, *theta), given(1, *theta)], b=possible, axis=0).sum()

    start = {"Intercept": 100, "bmi": 3, "hyp": 30, "sigma": 40, "hyp ~ Intercept": -1}
    start |= {"bmi ~ Intercept": 26, "bmi ~ hyp": 0, "bmi ~ sigma": 4}
    return Maximum(loglike, start).values(3, ["sigma", "hyp ~ Intercept"], ["bmi"])


def two_by_two():
    """A row's probability is the sum of the cells that agree with what is observed in it."""
    data = read("two_by_two")
    first, second = (np.array([y != 2, y != 1], float) for y in (data.y1, data.y2))

    def loglike(theta):
        margin, given = expit(theta[2]), expit(theta[0] + theta[1] * np.arange(2))
        cells = np.array([[1 - margin], [margin]]) * np.column_stack([1 - given, given])
        return data["count"] @ np.log(np.einsum("ar,ab,br->r", first, cells, second))

    return Maximum(loglike, {"Intercept": 0, "y1": 0, "y1 ~ Intercept": 0}).values(2)


def airquality_months():
    """Temp on Ozone, each with a random intercept. A month's values are jointly normal."""
    months = [np.r_[each.Ozone, each.Temp] for _, each in read("airquality").groupby("Month")]

    def month(values, intercept, slope, sd, sigma, ozone_mean, ozone_sd, ozone_sigma):
        n, observed = len(values) // 2, ~np.isnan(values)
        ozone, own = ozone_sd**2 + ozone_sigma**2 * np.eye(n), sd**2 + sigma**2 * np.eye(n)
        mean = np.repeat([ozone_mean, intercept + slope * ozone_mean], n)
        covariance = np.block([[ozone, slope * ozone], [slope * ozone, slope**2 * ozone + own]])
        parts = values[observed], mean[observed], covariance[np.ix_(observed, observed)]
        return stats.multivariate_normal.logpdf(*parts)

    start = {"Intercept": 70, "Ozone": 0.2, "sd(Intercept|Month)": 5, "sigma": 5}
    start |= {"Ozone ~ Intercept": 40, "Ozone ~ sd(Intercept|Month)": 15, "Ozone ~ sigma": 30}
    found = Maximum(lambda theta: sum(month(each, *theta) for each in months), start)
    return found.values(2, ["sd(Intercept|Month)", "sigma", "Ozone ~ sd(Intercept|Month)"])


# Missing not at random


def schizophrenia():
    """A patient's random intercept is also in the logistic model for being observed."""
    data = read("schizophrenia").eval("root = week ** 0.5").eval("both = drug * root")
    x, w = design(data, "drug", "root", "both"), design(data, "drug", "week")
    y, by_patient = data.severity.to_numpy(), summing(data.id)
    sign = np.where(np.isnan(y), -1, 1)
    kinds, kind_of = np.unique(np.column_stack([sign, w]), axis=0, return_inverse=True)
    visits = by_patient @ summing(kind_of.ravel()).T  # each patient's rows of each kind

    def loglike(theta):
        effects, sigma = theta[4] * GRID, theta[5]
        residuals, n = np.nan_to_num(y - x @ theta[:4]), by_patient @ (sign > 0)
        squares = (by_patient @ residuals**2)[:, None] + np.outer(n, effects**2)
        squares -= 2 * np.outer(by_patient @ residuals, effects)
        response = -squares / (2 * sigma**2) - n[:, None] * np.log(sigma * np.sqrt(2 * np.pi))
        eta = (kinds[:, 1:] @ theta[6:9])[:, None] + theta[9] * effects
        return integrated(response + visits @ log_expit(kinds[:, :1] * eta)).sum()

    shared = "observed ~ ranef(id)"
    start = named(["Intercept", "drug", "sqrt(week)", "drug:sqrt(week)"], least_squares(x, y))
    start |= {"sd(Intercept|id)": 1, "sigma": 1, "observed ~ Intercept": 3, "observed ~ drug": 0}
    start |= {"observed ~ week": 0, shared: 0}
    return Maximum(loglike, start).values(4, ["sd(Intercept|id)", "sigma", shared], [shared])


def mroz():
    """Whether a wage is observed depends on it. There may be several maxima, so five starts."""
    data, terms = read("mroz", OUTSIDE), ["educ", "exper", "age", "kids5", "nwifeinc"]
    x, w, y = design(data, "educ", "exper"), design(data, *terms), np.log(data.wage.to_numpy())
    missing, selection = np.isnan(y), "observed ~ log(wage)"

    def loglike(theta):
        mean, sigma, eta, slope = x @ theta[:3], theta[3], w @ theta[4:-1], theta[-1]
        observed = normal(y, mean, sigma)[~missing] + log_expit((eta + slope * y)[~missing])
        unobserved = log_expit(-(eta + slope * mean)[missing, None] - slope * sigma * GRID)
        return observed.sum() + integrated(unobserved).sum()

    start = named(["Intercept", "educ", "exper"], least_squares(x, y)) | {"sigma": 0.7}
    start |= {f"observed ~ {each}": 0 for each in ["Intercept", *terms]}
    starts = [
        start | {"observed ~ Intercept": -slope * np.nanmean(y), selection: slope}
        for slope in (-2, -1, 0, 1, 2)
    ]
    maxima = [optimize.minimize(lambda t: -loglike(t), list(each.values())) for each in starts]
    best = min(maxima, key=lambda each: each.fun)
    return Maximum(loglike, named(starts[0], best.x)).values(3, ["sigma", selection])


# Kernel imputation


def bxd_eye(bandwidth=1.5):
    """The limit of many imputations: an incomplete row takes every donor's Msh3, with a weight."""
    data = read("bxd_eye", OUTSIDE).dropna(subset="eye_weight")
    y, x = data.eye_weight.to_numpy(), data.Msh3.to_numpy()
    donors = ~np.isnan(x)
    weights = stats.norm.pdf(y[:, None], y[donors], bandwidth)
    weights[donors] = np.eye(donors.sum())
    weights /= weights.sum(axis=1, keepdims=True)
    pairs = np.tile(x[donors], len(y)), np.repeat(y, donors.sum())
    return {"named": {"Msh3": np.polyfit(*pairs, 1, w=np.sqrt(weights.ravel()))[0]}}


ON_BUNDLED_DATA = [
    *(cbpp, salamander, airquality, airquality_curved, nhanes, two_by_two, airquality_months),
    schizophrenia,
]
ON_OUTSIDE_DATA = [booth_hobert, mroz, bxd_eye]

if __name__ == "__main__":
    if not OUTSIDE:
        left_out = ", ".join(each.__name__ for each in ON_OUTSIDE_DATA)
        print(f"SMFI_TEST_DATA is not set, so {left_out} are left out.", file=sys.stderr)
    cases = {each.__name__: each for each in ON_BUNDLED_DATA + ON_OUTSIDE_DATA * bool(OUTSIDE)}
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"There is no case {', '.join(sorted(unknown))}.")
    print(json.dumps({name: cases[name]() for name in sys.argv[1:] or cases}, indent=1))
