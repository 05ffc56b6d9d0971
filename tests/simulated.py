"""Simulated data sets that several test files share."""

import brute
import numpy as np
import pandas as pd
from scipy import special

PAIRS = [
    ("gaussian", "identity"),
    ("gaussian", "log"),
    ("gaussian", "inverse"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("poisson", "identity"),
    ("negative_binomial", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
    ("gamma", "identity"),
    ("exponential", "log"),
]
CENTRES = {"identity": 12.0, "inverse": 1.0, "log": 1.0}
SCALES = {"identity": 1.5, "inverse": 0.12}


def clustered(family, link, seed=0, groups=30, size=8, sd=0.7, slopes=0.0):
    """Simulated rows with groups g, nested in top, and crossed with h."""
    rng = np.random.default_rng(seed)
    n = groups * size
    g, h, x = (np.repeat(np.arange(groups), size), rng.integers(6, size=n), rng.uniform(-1, 1, n))
    eta = 0.6 * x + sd * rng.normal(size=groups)[g] + slopes * x * rng.normal(size=groups)[g]
    eta = CENTRES.get(link, -0.2) + SCALES.get(link, 1.0) * eta
    y = brute.draw(family, brute.INVERSE_LINKS[link](eta), rng, 20.0 if link in SCALES else 3.0)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "top": g // 3})


def punched(data, names, share=0.3, seed=0):
    """With values missing at random in these columns."""
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in names})


def with_missing(family="gaussian", link="identity", n=150, seed=0, names=("x", "y")):
    """Simulated independent rows: z is complete, and x, the binary b and the label f follow it."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    b = rng.binomial(1, brute.INVERSE_LINKS["logit"](z)).astype(float)
    x = 0.5 * z + 0.4 * b + rng.normal(0, 0.7, n)
    f = np.array(["a", "b", "c"])[(rng.gumbel(size=(3, n)) + np.outer([0, 1, -1], z)).argmax(0)]
    eta = CENTRES.get(link, -0.2) + SCALES.get(link, 1.0) * (0.6 * x - 0.3 * z + 0.4 * b)
    y = brute.draw(family, brute.INVERSE_LINKS[link](eta), rng, 20.0 if link in SCALES else 3.0)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "b": b, "f": f, "w": y + rng.normal(size=n)})
    return punched(data, names, seed=seed + 1)


def many_covariates(n=500, share=0.15, seed=0):
    """A binary response on ten numeric, seven binary and three labelled incomplete covariates."""
    rng = np.random.default_rng(seed)
    latent = 0.5 * rng.normal(size=(n, 1)) + rng.normal(size=(n, 20))
    data = pd.DataFrame(latent, columns=[f"x{j}" for j in range(20)])
    for j in range(10, 20):
        edges, name = ([0] if j < 17 else [-0.5, 0.5]), f"x{j}"
        data[name] = np.array(["a", "b", "c"])[np.digitize(data[name], edges)]
    y = rng.binomial(1, brute.INVERSE_LINKS["logit"](0.5 * latent[:, 0] + (data.x10 == "b") - 0.5))
    return punched(data, list(data), share, seed + 1).assign(y=y)


def shared(family="gaussian", link="identity", groups=30, size=6, seed=0, slopes=0.0):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), size), np.tile(np.linspace(0, 1, size), groups)
    b = rng.normal(size=(2, groups))[:, g]
    y = brute.draw(family, brute.INVERSE_LINKS[link](0.3 + x + 0.8 * b[0] + slopes * b[1] * x), rng)
    observed = rng.random(len(g)) < special.expit(1 + b[0] + b[1] * (slopes > 0))
    return pd.DataFrame({"y": np.where(observed, y, np.nan), "x": x, "g": g})
