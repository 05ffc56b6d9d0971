"""Simulated data sets that several test files share."""

import brute
import numpy as np
import pandas as pd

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
    g, h, x = np.repeat(np.arange(groups), size), rng.integers(6, size=n), rng.uniform(-1, 1, n)
    eta = 0.6 * x + sd * rng.normal(size=groups)[g] + slopes * x * rng.normal(size=groups)[g]
    eta = CENTRES.get(link, -0.2) + SCALES.get(link, 1.0) * eta
    y = brute.draw(family, brute.INVERSE_LINKS[link](eta), rng, 20.0 if link in SCALES else 3.0)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "top": g // 3})
