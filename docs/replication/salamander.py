"""The salamander model, which three of the papers fit."""

import pandas as pd
from figures import Figure

import smfi

CROSSES = ("RR", "RW", "WR", "WW")
VARIANCES = (*CROSSES, "Female variance", "Male variance")
SDS = (*CROSSES, "Female SD", "Male SD")


def model(data=None):
    data = smfi.datasets.load("salamander") if data is None else data
    return smfi.glm("mate ~ 0 + cross + (1|female) + (1|male)", data, "binomial")


def estimates(method, fit):
    """The four coefficients and the two standard deviations, with their errors."""
    columns = {"estimate": fit.all_params, "mc_error": fit.mc_error, "std_error": fit.all_bse}
    return pd.DataFrame(columns).assign(method=method, name=SDS)


def exact_and_laplace(rng):
    both = {"Exact": model().fit(), "Laplace": model().fit("laplace")}
    return pd.concat(estimates(method, fit) for method, fit in both.items())


def beside(rows, method, paper, squared):
    """One fit's figures beside a printed row, with variances or standard deviations."""
    cells = []
    for row, theirs in zip(rows[rows.method == method].itertuples(), paper, strict=True):
        value, error = row.estimate, row.mc_error
        if squared and row.name not in CROSSES:
            value, error = value**2, 2 * value * error
        cells.append(Figure(value, error, theirs))
    return cells
