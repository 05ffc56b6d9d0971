"""Fits with no model for the distribution: a regression's, a correlation, a quantile, your own."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from smfi.data.table import Table
from smfi.empirical.custom import Custom, columns_read
from smfi.empirical.equations import Pearson
from smfi.empirical.quantile import Quantile
from smfi.empirical.rows import Rows
from smfi.empirical.scores import Scores, regression_rows
from smfi.empirical.solve import Settings, complete, solve
from smfi.errors import Note, SmfiError, suggestion, warn
from smfi.formula.expression import Expression, Scope
from smfi.formula.variable import Variable
from smfi.joint.chain import Chain
from smfi.joint.parameters import Linear
from smfi.models.options import read_auxiliary
from smfi.numerics.arrays import numerical_work
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.results.call import Call, name_of
from smfi.results.empirical import EmpiricalResults
from smfi.results.empirical_estimate import FisherZ, Subject, empirical_estimate
from smfi.results.empirical_function import UserFunction
from smfi.results.results import Results

_ROLES = ("covariate", "response", "auxiliary")
_FAMILIES = (
    "gaussian",
    "binomial",
    "poisson",
    "negative_binomial",
    "gamma",
    "exponential",
    "multinomial",
)


def _results(call: Call | None, *parts: Any) -> Results:
    found = empirical_estimate(*parts)
    for note in found.notes:
        if note.warns:
            warn(note.text)
    return EmpiricalResults(found, call)


def _check_plain(chain: Chain, method: str) -> None:
    if chain.has_random:
        raise SmfiError(
            f"method={method!r} needs independent rows, so it takes no random terms. Remove "
            "them, or fit by likelihood."
        )
    if chain.response is None:
        raise SmfiError(f"method={method!r} is for regressions. Use smfi.correlation, or lm.")
    roles = {step.role for step in chain.steps}
    if (
        not roles.issubset(_ROLES)
        or chain.spec.formula.censoring
        or chain.main.family.name not in _FAMILIES
    ):
        raise SmfiError(
            f"method={method!r} takes a plain regression, with no censoring and no model for "
            "missingness. Fit this one by likelihood."
        )
    if not chain.main.n_coef:
        raise SmfiError("The formula has no coefficient to estimate. Add a term.")


def fit_empirical(chain: Chain, call: Call | None, method: str, **options: Any) -> Results:
    """The work of `Model.fit` for the methods "empirical" and "ipw"."""
    settings = Settings.of(method, **options)
    _check_plain(chain, method)
    main, (title, facts) = chain.main, chain.describe()
    notes = [note for note in (*main.sample.notes, *main.notes) if note.warns]
    if chain.spec.models:
        notes.append(Note(f"method={method!r} does not use covariate_models.", warns=False))
    facts = [pair for pair in facts if pair[0] in ("Formula", "Event", "Reference")]
    solution = solve(Scores(main), complete(regression_rows(chain), settings), settings.maxiter)
    coefficients = [each for each in main.parameters(0, main.size, False) if each.kind == "coef"]
    parameters = [
        Linear(each.name, row) for each, row in zip(coefficients, main.transform, strict=True)
    ]
    call = call and call.fitted(method=method, **options)
    return _results(
        call, Subject(title, facts, chain.n_given, notes, chain), parameters, solution, settings
    )


def _rows(table: Table, needed: Sequence[str], auxiliary: Any) -> Rows:
    helpers = read_auxiliary(auxiliary, Scope(table.names, {}))
    if twice := [name for name in helpers if name in needed]:
        raise SmfiError(f"{twice[0]} is in the equations, so it is no auxiliary. Remove it there.")
    used = table.select([*needed, *helpers])
    blank = np.logical_and.reduce([used.gaps([name]) for name in used.names])
    return Rows(used, 1.0 * ~table.wholly_empty(blank), needed)


def _numeric_rows(data: Any, names: Sequence[Any], auxiliary: Any) -> tuple[Table, Rows]:
    if not all(isinstance(name, str) for name in names):
        raise SmfiError("Name each column by text, and give the data after the names.")
    table = Table(data).snapshot()
    rows, every = _rows(table, names, auxiliary), np.ones(len(table), bool)
    for name in names:
        Variable.learn(Expression.of_column(name), table, every).numbers(table, every)
    return table, rows


@numerical_work()
def estimating_equations(
    g: Callable[..., Any],
    data: Any,
    start: Any,
    *,
    auxiliary: Any = None,
    method: str = "empirical",
    draws: int | None = None,
    bandwidth: Any = None,
    n_boot: int | None = None,
    calibration: str | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    maxiter: int = MAX_ITERATIONS,
) -> Results:
    """Estimate the `theta` at which the population mean of ``g(data, theta)`` is zero.

    Gaps in the columns that `g` reads are imputed from complete rows that resemble the row.

    Parameters
    ----------
    g : callable
        Takes a frame of rows with no gaps and `theta`, and gives each row a value or a row of
        values: at least as many as there are unknowns. It must be continuous in `theta`.
    data : pandas or polars frame, Arrow table, or dict of columns
    start : float, array or dict
        Where the search starts. It also gives `theta` its shape and names.
    auxiliary : list of str, optional
        Columns that inform about the gaps without entering the equations.
    method : {"empirical", "ipw"}
        Empirical likelihood with kernel imputation, or GMM on the complete rows with inverse
        probability weights. The latter has Wald inference only.
    draws : int, optional
        The imputations of each row; 20 by default.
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
    {'mean': 42.0, 'sd': 32.0}
    """
    options = {
        "draws": draws,
        "bandwidth": bandwidth,
        "n_boot": n_boot,
        "calibration": calibration,
        "n_jobs": n_jobs,
        "seed": seed,
        "maxiter": maxiter,
    }
    settings = Settings.of(method, **options)
    function, table = UserFunction(g, start), Table(data).snapshot()
    if not len(table):
        raise SmfiError("The data has no rows.")
    rows = _rows(table, columns_read(function, table, function.first.to_numpy()), auxiliary)
    equations = Custom(function, function.first)
    solution = solve(equations, complete(rows, settings), maxiter)
    names = function.first.index
    parameters = [Linear(*pair) for pair in zip(names, equations.transform, strict=True)]
    facts = [
        ("Equations", f"{len(equations.mixing)} in {', '.join(names)}"),
        ("Variables", ", ".join(rows.needed)),
    ]
    first = function.first.tolist()
    first = function.first.set_axis(function.labels) if function.named else first
    arguments = {"start": first[0] if function.lone else first, "auxiliary": list(rows.auxiliary)}
    call = Call("estimating_equations", table, arguments, functions=(name_of(g),))
    call = call.fitted(method=method, **options)
    return _results(
        call, Subject("Estimating equations", facts, rows.n), parameters, solution, settings
    )


def _settings(method: str = "empirical", **options: Any) -> Settings:
    defaults = dict.fromkeys(("draws", "bandwidth", "n_boot", "calibration", "n_jobs"))
    known = defaults | {"seed": 0, "maxiter": MAX_ITERATIONS}
    if unknown := [name for name in options if name not in known]:
        raise SmfiError(f"There is no option {unknown[0]!r}. {suggestion(unknown[0], known)}")
    return Settings.of(method, **known | options)


@numerical_work()
def correlation(x: str, y: str, data: Any, *, auxiliary: Any = None, **options: Any) -> Results:
    """Pearson's correlation of two columns with gaps, for any distribution.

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
    settings = _settings(**options)
    if isinstance(x, str) and isinstance(y, str) and x == y:
        raise SmfiError(f"x and y are both {x!r}. Name two columns.")
    table, rows = _numeric_rows(data, (x, y), auxiliary)
    solution = solve(Pearson((x, y)), complete(rows, settings), settings.maxiter)
    parameter = FisherZ(f"cor({x},{y})", np.eye(len(solution.optimum.x))[0])
    subject = Subject("Pearson correlation", [("Variables", f"{x}, {y}")], rows.n)
    call = Call("correlation", table, {"x": x, "y": y, "auxiliary": list(rows.auxiliary)})
    return _results(call.fitted(**options), subject, [parameter], solution, settings)


@numerical_work()
def quantile(y: str, q: float, data: Any, *, auxiliary: Any = None, **options: Any) -> Results:
    """A quantile of a column with gaps, for any distribution.

    Parameters
    ----------
    y : str
    q : float
        Between 0 and 1; 0.5 gives the median.
    data, auxiliary, **options
        As in `estimating_equations`. If `y` has gaps, `auxiliary` is needed.

    Returns
    -------
    Results
        With one parameter, ``quantile(y)``. Without gaps it is R's quantile of type 2.

    Examples
    --------
    >>> import smfi
    >>> air = smfi.datasets.load("airquality")
    >>> smfi.quantile("Temp", 0.5, air).params.to_dict()
    {'quantile(Temp)': 79.0}
    """
    settings = _settings(**options)
    if not isinstance(q, Real) or not 0 < q < 1:
        raise SmfiError(f"q must be one number between 0 and 1, such as 0.5, not {q!r}.")
    table, rows = _numeric_rows(data, (y,), auxiliary)
    completion = complete(rows, settings)
    found = Quantile(completion, y, float(q))
    solution = solve(found.share, completion, settings.maxiter)
    subject = Subject("Quantile", [("Quantile", f"{q:g} of {y}")], rows.n)
    call = Call("quantile", table, {"y": y, "q": float(q), "auxiliary": list(rows.auxiliary)})
    parameters = [Linear(f"quantile({y})", np.ones(1))]
    return _results(call.fitted(**options), subject, parameters, solution, settings, found)
