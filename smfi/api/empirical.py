"""Fits with no model for the distribution: of a correlation, a quantile, or your own equations."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

from smfi.api import defaults
from smfi.api.results.kinds import announced
from smfi.api.results.likelihood import Results
from smfi.data.table import Table
from smfi.empirical.custom import columns_read
from smfi.empirical.definition import CorrelationDefinition, CustomDefinition, QuantileDefinition
from smfi.empirical.fit import fit_equations
from smfi.empirical.function import UserFunction
from smfi.errors import SmfiError
from smfi.formula.expression import Scope
from smfi.formula.own import Own
from smfi.model.arguments import read_auxiliary
from smfi.numerics.arrays import numerical_work
from smfi.numerics.newton import MAX_ITERATIONS


def _auxiliary(given: Any, table: Table) -> tuple[str, ...]:
    return read_auxiliary(given, Scope(table.names, {}))


def _table(data: Any, names: Sequence[Any]) -> Table:
    if not all(isinstance(name, str) for name in names):
        raise SmfiError("Name each column by text, and give the data after the names.")
    return Table(data).snapshot()


@numerical_work()
def estimating_equations(
    g: Callable[..., Any],
    data: Any,
    start: Any,
    *,
    auxiliary: Any = None,
    method: str = "empirical",
    draws: int | None = None,
    donors: str | None = None,
    bandwidth: Any = None,
    n_boot: int | None = None,
    calibration: str | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    maxiter: int = MAX_ITERATIONS,
) -> Results:
    """Estimate the `theta` at which the population mean of ``g(data, theta)`` is zero.

    Missing values in the columns that `g` reads are imputed from similar complete rows.

    Parameters
    ----------
    g : callable
        Takes a frame of complete rows and `theta`, and gives each row a value or a row of
        values: at least as many as there are unknowns. It must be continuous in `theta`.
    data : pandas or polars frame, Arrow table, or dict of columns
    start : float, array or dict
        Where the search starts. It also gives `theta` its shape and names.
    auxiliary : list of str, optional
        Columns that inform about the missing values without entering the equations.
    method : {"empirical", "ipw"}
        Empirical likelihood with kernel imputation, or GMM on the complete rows with inverse
        probability weights. The latter has Wald inference only.
    draws : int, optional
        The imputations of each row; 20 by default.
    donors : {"residuals", "values"}, optional
        By default a donor gives its residual about a quadratic working regression, which removes
        the bias from its being only like the row that it fills. "values" is Wang and Chen's method.
    bandwidth : float or dict, optional
        In the variable's own units: one for all continuous variables, or by name. By default
        half of what cross-validation picks, and for "ipw" all of it.
    n_boot : int, optional
        The resamples that calibrate profile intervals and `lr_test`; 1,000 by default.
    calibration : {"bootstrap", "chi2"}, optional
        By default the bootstrap. "chi2" is the quick large-sample weighted chi-square.
    n_jobs : int, optional
        Workers for the bootstrap; -1 for all cores.
    seed : int
        Fixes the draws and the resamples.
    maxiter : int
        The most steps in one search.

    Returns
    -------
    Results
        Without `llf`, `aic` and `bic`.

    Examples
    --------
    >>> import smfi
    >>> air = smfi.datasets.load("airquality")
    >>> def g(d, theta):
    ...     return [d.Ozone - theta["mean"], (d.Ozone - theta["mean"]) ** 2 - theta["sd"] ** 2]
    >>> fit = smfi.estimating_equations(g, air, {"mean": 40, "sd": 30}, auxiliary=["Temp"])
    >>> fit.params.round().to_dict()
    {'mean': 42.0, 'sd': 33.0}
    """
    settings = defaults.empirical_settings(
        method,
        draws=draws,
        donors=donors,
        bandwidth=bandwidth,
        n_boot=n_boot,
        calibration=calibration,
        n_jobs=n_jobs,
        seed=seed,
        maxiter=maxiter,
    )
    function, table = UserFunction(Own.of(g), start), Table(data).snapshot()
    if not len(table):
        raise SmfiError("The data has no rows.")
    needed = columns_read(function, table, function.first.to_numpy())
    model = CustomDefinition(table, needed, _auxiliary(auxiliary, table), function)
    return announced(fit_equations(model, settings))


@numerical_work()
def correlation(x: str, y: str, data: Any, *, auxiliary: Any = None, **options: Any) -> Results:
    """Pearson's correlation of two incomplete columns, for any distribution.

    Parameters
    ----------
    x, y : str
    data, auxiliary, **options
        As in `estimating_equations`.

    Returns
    -------
    Results
        With one parameter, ``cor(x,y)``.

    Examples
    --------
    >>> import smfi
    >>> fit = smfi.correlation("Ozone", "Temp", smfi.datasets.load("airquality"))
    >>> fit.params.round(1).to_dict()
    {'cor(Ozone,Temp)': 0.7}
    """
    settings = defaults.empirical_settings(**options)
    if isinstance(x, str) and isinstance(y, str) and x == y:
        raise SmfiError(f"x and y are both {x!r}. Name two columns.")
    table = _table(data, (x, y))
    model = CorrelationDefinition(table, (x, y), _auxiliary(auxiliary, table))
    return announced(fit_equations(model, settings))


@numerical_work()
def quantile(y: str, q: float, data: Any, *, auxiliary: Any = None, **options: Any) -> Results:
    """A quantile of an incomplete column, for any distribution.

    Parameters
    ----------
    y : str
    q : float
        Between 0 and 1; 0.5 gives the median.
    data, auxiliary, **options
        As in `estimating_equations`. If `y` has missing values, `auxiliary` is needed.

    Returns
    -------
    Results
        With one parameter, ``quantile(y)``. With complete data it is R's quantile of type 2.

    Examples
    --------
    >>> import smfi
    >>> air = smfi.datasets.load("airquality")
    >>> smfi.quantile("Temp", 0.5, air).params.to_dict()
    {'quantile(Temp)': 79.0}
    """
    settings = defaults.empirical_settings(**options)
    if not isinstance(q, Real) or not 0 < q < 1:
        raise SmfiError(f"q must be one number between 0 and 1, such as 0.5, not {q!r}.")
    table = _table(data, (y,))
    model = QuantileDefinition(table, (y,), _auxiliary(auxiliary, table), float(q))
    return announced(fit_equations(model, settings))
