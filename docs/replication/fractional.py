"""Parametric fractional imputation for mixed models with nonignorable missing data."""

import numpy as np
import pandas as pd
import salamander
from figures import Figure, Study, mean, printed, variance
from scipy.special import expit

import smfi

NAMES = {
    "slope": "Slope, 1",
    "mean": "Mean of y, 2.53",
    "below": "Pr(y < 2), 0.22",
    "tau2": "Group variance, 0.2",
    "sigma2": "Error variance, 0.2",
}
# The mean, the variance, and the variance as a percentage of the complete sample's.
TABLE_1 = printed(
    """
    slope  Complete   1.00 0.01601   -
    slope  Incomplete 1.00 0.02791   174
    slope  ML         1.00 0.02735   171
    slope  APL        1.00 0.02613   163
    mean   Complete   2.53 0.02157   -
    mean   Incomplete 2.60 0.02281   106
    mean   ML         2.53 0.02085   97
    mean   APL        2.53 0.02018   94
    below  Complete   0.22 0.004994  -
    below  Incomplete 0.19 0.004657  93
    below  ML         0.22 0.004837  97
    below  APL        0.22 0.004662  93
    tau2   Complete   0.19 0.009033  -
    tau2   Incomplete 0.19 0.010063  111
    tau2   ML         0.18 0.007450  82
    tau2   APL        0.19 0.008795  97
    sigma2 Complete   0.20 0.0005717 -
    sigma2 Incomplete 0.20 0.0009732 170
    sigma2 ML         0.20 0.0009501 166
    sigma2 APL        0.20 0.0009019 158
    """,
    keys=2,
)
# The relative bias of the variance estimator in per cent, and its t statistic.
TABLE_2 = printed("""
    slope 3.12 1.03
    mean  2.40 0.87
    below 1.31 0.43
""")
TABLE_3 = printed("""
    MCEM        1.02 0.32 -1.94 0.99 1.39 1.23
    MLE         1.01 0.31 -1.90 0.99 1.17 1.04
    Imputation  0.97 0.33 -1.81 0.95 1.13 0.89
""")


def targets(data):
    return np.column_stack([data.y, data.y < 2])


def shared_parameter(rng, groups=10, size=15):
    g, x = np.repeat(np.arange(groups), size), np.tile(np.arange(1, size + 1) / size, groups)
    b = rng.normal(0, np.sqrt(0.2), groups)[g]
    full = pd.DataFrame({"g": g, "x": x, "y": 2 + x + b + rng.normal(0, np.sqrt(0.2), len(g))})
    data = full.assign(y=full.y.where(rng.random(len(g)) < expit(0.5 + b)))
    formula, parts = "y ~ x + (1|g)", []

    def keep(method, fit, means, errors=(np.nan, np.nan)):
        slope, tau, sigma = fit.all_params[["x", "sd(Intercept|g)", "sigma"]]
        columns = {
            "estimate": [slope, *means, tau**2, sigma**2],
            "std_error": [fit.bse["x"], *errors, np.nan, np.nan],
        }
        parts.append(pd.DataFrame(columns).assign(method=method, name=list(NAMES)))

    for method, rows in {"Complete": full, "Incomplete": data.dropna()}.items():
        keep(method, smfi.lm(formula, rows).fit(), targets(rows).mean(axis=0))
    model = smfi.lm(formula, data, missingness="~ ranef(g)")
    for method, reml in {"ML": False, "APL": True}.items():
        fit = model.fit(reml=reml)
        found = fit.estimate(targets, draws=64)
        keep(method, fit, found.estimate, found.std_error)
    return pd.concat(parts)


def percentage(top, bottom, paper, less=0):
    """100 times a ratio of two means over the same samples, with its error by the delta method."""
    top, bottom = top.to_numpy(), bottom.to_numpy()
    ratio = top.mean() / bottom.mean()
    error = (top - ratio * bottom).std(ddof=1) / bottom.mean() / np.sqrt(len(top))
    return Figure(100 * (ratio - less), 100 * error, paper, 1)


def squares(values):
    return (values - values.mean()) ** 2 * len(values) / (len(values) - 1)


def tables_1_and_2(rows):
    parts, first, second = rows.groupby(["name", "method"]), [], []
    for (name, method), paper in TABLE_1.items():
        ours, complete = (parts.get_group((name, m)).estimate for m in (method, "Complete"))
        relative = percentage(squares(ours), squares(complete), paper[2]) if paper[2] else 100
        first.append(
            {
                "Parameter, truth": NAMES[name] if method == "Complete" else "",
                "Method": method,
                "Mean": mean(ours, paper[0]),
                "Variance": variance(ours, paper[1], 5),
                "Variance, % of complete": relative,
            }
        )
    for name, (bias, t) in TABLE_2.items():
        part = parts.get_group((name, "APL"))
        ours = percentage(part.std_error**2, squares(part.estimate), bias, less=1)
        second.append(
            {
                "Parameter, truth": NAMES[name],
                "Mean of the estimated variance": mean(part.std_error**2, digits=5),
                "Its relative bias, %": ours,
                "t": f"{ours.value / ours.error:.2f} / {t}",
            }
        )
    return [first, second]


def table_3(rows):
    table = []
    for label, paper in TABLE_3.items():
        method = "Laplace" if label == "MLE" else "Exact"
        cells = salamander.beside(rows, method, paper, squared=True)
        row = {"Our fit": method, "Paper's row": label}
        table.append(row | dict(zip(salamander.VARIANCES, cells, strict=True)))
    return [table]


STUDIES = [
    Study("fractional-1-2", shared_parameter, tables_1_and_2, 300, 2000),
    Study("fractional-3", salamander.exact_and_laplace, table_3),
]
