"""Functions in formulas give R's columns, and mean the same on new data."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import smfi

MONTHS = ["May", "Jun", "Jul", "Aug", "Sep"]
# Two of these winds lie outside the data.
NEW = {"Wind": [0.5, 9, 25], "Month": [9, 5, 7], "Day": [3, 20, 31], "m": ["Sep", "May", "Jul"]}
# R 4.5.3 with splines: coef(fit) and predict(fit, NEW) for fit <- lm(Temp ~ terms, airquality),
# where m is the month's name as a factor in the order above.
FROM_R = {
    "poly(Wind, 3)": (
        [77.88235294, -53.44520821, 3.742029606, -1.668498219],
        [92.1289516, 78.81080977, 59.68676422],
    ),
    "poly(Wind, 2, raw=TRUE)": (
        [91.87177556, -1.601606904, 0.01756870755],
        [91.07536428, 78.88037873, 62.81204518],
    ),
    "bs(Wind, df=5)": (
        [82.08751189, 12.79087373, -5.032827315, -5.569458885, -13.99937334, -17.93588204],
        [71.9214073, 77.69221689, 60.70828042],
    ),
    "bs(Wind, knots=c(8, 12), degree=2)": (
        [86.4259927, 0.9405659422, -10.8049743, -12.63351392, -23.84618549],
        [85.77290703, 78.15079687, 49.06291711],
    ),
    "ns(Wind, 3)": (
        [90.2028463, -12.85815269, -29.49303927, -19.80730558],
        [92.33685536, 78.68499686, 60.68576882],
    ),
    "ns(Wind, knots=c(8, 12), Boundary.knots=c(3, 18))": (
        [88.04556368, -10.59663502, -24.24293443, -15.00846456],
        [92.48498458, 78.62535363, 60.46878445],
    ),
    "scale(Wind)": ([77.88235294, -4.334978814], [89.5196272, 79.06055659, 59.37289426]),
    "scale(Wind, center=FALSE)": (
        [90.13486665, -13.03471488],
        [89.5196272, 79.06055659, 59.37289426],
    ),
    "scale(Wind, scale=FALSE)": (
        [77.88235294, -1.230478896],
        [89.5196272, 79.06055659, 59.37289426],
    ),
    "log(Wind, 2) + I(Day %% 7)": (
        [101.1842932, -7.191008325, -0.0677199451],
        [108.1721417, 77.98301647, 67.58712486],
    ),
    "I(-Day^2 %/% 50 * 2) + pmin(Wind, 10)": (
        [96.81157662, 0.07701178532, -2.080723702],
        [95.6171912, 76.85287475, 72.9238682],
    ),
    "relevel(factor(Month), ref='7')": (
        [83.90322581, -18.35483871, -4.803225806, 0.06451612903, -7.003225806],
        [76.9, 65.5483871, 83.90322581],
    ),
    "relevel(m, 2)": (
        [79.1, -13.5516129, 4.803225806, 4.867741935, -2.2],
        [76.9, 65.5483871, 83.90322581],
    ),
    "C(m, contr.sum)": (
        [77.88387097, -12.33548387, 1.216129032, 6.019354839, 6.083870968],
        [76.9, 65.5483871, 83.90322581],
    ),
    "C(m, contr.helmert)": (
        [77.88387097, 6.775806452, 3.859677419, 1.945967742, -0.2459677419],
        [76.9, 65.5483871, 83.90322581],
    ),
    "C(m, contr.poly)": (
        [77.88387097, 8.718705536, -12.2879822, 0.5110648735, -0.7653318676],
        [76.9, 65.5483871, 83.90322581],
    ),
    "C(m, contr.SAS)": (
        [76.9, -11.3516129, 2.2, 7.003225806, 7.067741935],
        [76.9, 65.5483871, 83.90322581],
    ),
    "C(m, contr.treatment(5, base=3))": (
        [83.90322581, -18.35483871, -4.803225806, 0.06451612903, -7.003225806],
        [76.9, 65.5483871, 83.90322581],
    ),
    "Wind * Day %in% Month": (
        [91.24803452, -1.328449834, -0.01043184758, 0.0009253523706],
        [90.31464197, 79.08161839, 60.79311436],
    ),
    "Wind + offset(Day / 10)": (
        [88.6225761, -1.237318112],
        [88.30391704, 79.48671309, 60.78962331],
    ),
}


@pytest.fixture(scope="module")
def air():
    frame = smfi.datasets.load("airquality")
    return frame.assign(m=pd.Categorical.from_codes(frame.Month - 5, MONTHS))


@pytest.mark.parametrize("terms", FROM_R)
def test_coefficients_and_predictions_are_those_of_r(air, terms):
    coefficients, predictions = FROM_R[terms]
    fit = smfi.lm(f"Temp ~ {terms}", air).fit()
    assert_allclose(fit.params, coefficients, rtol=1e-8)
    assert_allclose(fit.predict(NEW), predictions, rtol=1e-8)
    assert_allclose(fit.predict(pd.DataFrame(NEW).iloc[[1]]), predictions[1], rtol=1e-8)


BY_HAND = {
    "I(Day^2)": lambda d: d.Day * d.Day,
    "I(Day^15 / 1e20)": lambda d: d.Day.astype(float) ** 15 / 1e20,
    "I(-Wind**2)": lambda d: -d.Wind * d.Wind,
    "I(2 * Day %% 3)": lambda d: 2 * (d.Day % 3),
    "log(Wind)": lambda d: np.log(d.Wind),
    "exp(Wind / 10)": lambda d: np.exp(d.Wind / 10),
    "sqrt(Wind)": lambda d: d.Wind**0.5,
    "np.log1p(Wind)": lambda d: np.log(1 + d.Wind),
    "np.clip(Wind, 5, 12)": lambda d: d.Wind.clip(5, 12),
    "center(Wind)": lambda d: d.Wind - d.Wind.mean(),
    "standardize(Wind)": lambda d: (d.Wind - d.Wind.mean()) / d.Wind.std(ddof=0),
    "I(scale(log(Wind))^2)": lambda d: ((v := np.log(d.Wind)) - v.mean()) ** 2 / v.var(),
    "I((Wind - mean(Wind)) / sd(Wind))": lambda d: (d.Wind - d.Wind.mean()) / d.Wind.std(),
    "I(Wind / sum(Wind) * var(Day))": lambda d: d.Wind / d.Wind.sum() * d.Day.var(),
    "I(Wind - Wind.max())": lambda d: d.Wind - d.Wind.max(),
    "I(Wind > median(Wind, na.rm = TRUE))": lambda d: d.Wind > d.Wind.median(),
    "I(Wind > 8 & !Day < 10)": lambda d: (d.Wind > 8) & (d.Day >= 10),
    "I((Wind > 8) + (Day > 10))": lambda d: 1 * (d.Wind > 8) + 1 * (d.Day > 10),
    "I(m %in% c('May', 'Sep'))": lambda d: d.Month.isin([5, 9]),
    "ifelse(m == 'Jul', Wind, 0)": lambda d: d.Wind * (d.Month == 7),
    "(Wind - 1 > 8)": lambda d: d.Wind > 9,
    "asin(sqrt(Day / 31))": lambda d: np.arcsin((d.Day / 31) ** 0.5),
    "stats::qlogis(Day / 32)": lambda d: np.log(d.Day / (32 - d.Day)),
    "round(Wind / 7, digits=1)": lambda d: (d.Wind / 7).round(1),
    "I(Wind > quantile(Wind, probs=0.3))": lambda d: d.Wind > d.Wind.quantile(0.3),
}


@pytest.mark.parametrize("term", BY_HAND)
def test_a_term_equals_the_column_built_by_hand(air, term):
    peer = smf.ols("Temp ~ built", air.assign(built=1.0 * BY_HAND[term](air))).fit()
    fit = smfi.lm(f"Temp ~ {term}", air).fit()
    assert_allclose(fit.params, peer.params, rtol=1e-8)
    for rows in ([70], [150, 3, 70]):
        assert_allclose(fit.predict(air.iloc[rows]), peer.fittedvalues.iloc[rows], rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "options", "last"),
    [
        ("c(-Inf, 10, 20, Inf)", {"bins": [0, 10, 20, 40]}, "(20,Inf]"),
        ("c(1, 10, 31), right=FALSE, include.lowest=TRUE", {"bins": [0, 9, 31]}, "[10,31]"),
        ("c(1, 10, 31), c('low', 'high'), include.lowest=TRUE", {"bins": [0, 10, 31]}, "high"),
        ("3", {"bins": 3}, "(21,31.03]"),
    ],
)
def test_cut_makes_the_intervals_of_pandas(air, arguments, options, last):
    fit = smfi.lm(f"Temp ~ 0 + cut(Day, {arguments})", air).fit()
    means = air.groupby(pd.cut(air.Day, **options), observed=True).Temp.mean()
    assert_allclose(fit.params, means)
    assert fit.params.index[-1].endswith(f"[{last}]")
    assert_allclose(fit.predict({"Day": [30]}), means.iloc[-1])


@pytest.mark.parametrize("term", ["scale(Wind)", "poly(Wind, 2)", "bs(Wind, 5)", "ns(Wind, 3)"])
def test_constants_are_learnt_from_repeated_rows(air, term):
    weighted = smfi.lm(f"Temp ~ {term}", air, freq_weights=air.Day % 3).fit()
    repeated = smfi.lm(f"Temp ~ {term}", air.loc[air.index.repeat(air.Day % 3)]).fit()
    assert_allclose(weighted.params, repeated.params, rtol=1e-9)


def test_the_callers_functions_and_constants(air):
    def hinge(x, at):
        return np.maximum(x - at, 0)

    def season(month):
        return np.where(month.isin(["May", "Sep"]), "edge", "high")

    knot = 9.5  # noqa: F841
    formula = "Temp ~ season(m) + hinge(Wind, at=knot)"
    fit, peer = smfi.lm(formula, air).fit(), smf.ols(formula, air).fit()
    assert fit.params.to_dict() == pytest.approx(peer.params.to_dict())
    assert_allclose(fit.predict(NEW), peer.predict(pd.DataFrame(NEW)))


def test_a_fit_ignores_later_changes_to_the_callers_variables(air):
    def helper(x):
        return x**power * factors[0]

    def bent(x):
        return helper(x)

    fits, factors = {}, [1.0]
    for power in (1, 2):
        fits[power] = smfi.lm("Temp ~ bent(Wind)", air).fit()
    factors[0] = 5.0
    for exponent, fit in fits.items():
        peer = smf.ols(f"Temp ~ I(Wind**{exponent})", air).fit()
        assert_allclose(fit.fittedvalues, peer.fittedvalues)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: (x - x.mean()) * 1e-10,
        lambda x: x.rank(),
        lambda x: (x % 2) / (x % 2).max() + (x % 2).max(),
    ],
)
def test_a_function_of_other_rows_fits_but_does_not_predict(air, function):
    fit = smfi.lm("Temp ~ function(Day)", air).fit()
    slope = np.polyfit(function(air.Day), air.Temp, 1)[0]
    assert fit.params.iloc[1] == pytest.approx(slope, rel=1e-8)
    with pytest.raises(smfi.SmfiError, match="other rows"):
        fit.predict(NEW)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.sort_values(), "another order"),
        (lambda x: x.mean(), "one value for each row"),
        (lambda x: {}["key"], r"Cannot compute function\(Wind\)"),
    ],
)
def test_a_faulty_function_is_named(air, function, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.lm("Temp ~ function(Wind)", air)


def test_a_pickled_fit_predicts_the_same_in_a_new_process(air):
    shift = 2

    def shifted(x):
        return np.log(x + shift)

    fit = smfi.lm("Temp ~ shifted(Day) + ns(Wind, 2) + C(m, Sum)", air).fit()
    code = "import pickle, sys; f, new = pickle.load(sys.stdin.buffer); print(*f.predict(new))"
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, input=pickle.dumps((fit, NEW)), capture_output=True, check=True)
    assert_allclose(list(map(float, done.stdout.split())), fit.predict(NEW), rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(Day - 1)", r"undefined in row 0 .*Day = 1"),
        ("log(m)", "needs numbers"),
        ("as.numeric(m)", "no one numeric value"),
        ("poly(Month, 5)", "distinct values"),
        ("poly(Wind, Day)", "one number"),
        ("bs(Wind, knots=c(50))", "past an end"),
        ("ns(Wind, df=5, knots=c(9))", "Drop df"),
        ("sqr(Wind)", r"Did you mean sqrt\(\)"),
    ],
)
def test_a_term_that_cannot_be_computed_is_named(air, term, message):
    with pytest.raises(smfi.SmfiError, match=message):
        smfi.lm(f"Temp ~ {term}", air)


def test_new_data_is_checked_against_the_fit(air):
    fit = smfi.lm("Temp ~ m + Wind", air).fit()
    with pytest.raises(smfi.SmfiError, match=r"'Oct'.*never saw"):
        fit.predict({"m": ["Oct"], "Wind": [3.0]})
    with pytest.raises(smfi.SmfiError, match="numeric in the fit"):
        fit.predict({"m": ["May"], "Wind": ["calm"]})
    reordered = {"m": pd.Categorical(NEW["m"], categories=MONTHS[::-1]), "Wind": NEW["Wind"]}
    assert_allclose(fit.predict(reordered), fit.predict(NEW))
