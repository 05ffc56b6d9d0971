"""The options that say how gaps are modelled, checked against the data."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from smfi.errors import SmfiError
from smfi.families.lookup import find_family
from smfi.formula.expression import Scope
from smfi.formula.parse import Formula, parse_formula
from smfi.joint.plan import determined_column
from smfi.joint.spec import Submodel


@dataclass(frozen=True)
class Regression:
    """The model for one incomplete covariate or auxiliary variable, in `covariate_models`.

    Parameters
    ----------
    formula : str
        Its response is a column, or the column's log or root.
    family, link : optional
        As in `glm`. By default the family is binomial for two values, multinomial for more
        labels, and Gaussian otherwise.

    Examples
    --------
    >>> import smfi
    >>> light = smfi.Regression("Solar.R ~ Temp", family="gamma")
    >>> air = smfi.datasets.load("airquality")
    >>> fit = smfi.lm("Ozone ~ Solar.R + Temp", air, covariate_models=[light]).fit()
    >>> list(fit.all_params.index[-3:])
    ['Solar.R ~ Intercept', 'Solar.R ~ Temp', 'Solar.R ~ shape']
    """

    formula: str
    family: Any = None
    link: Any = None


def _listed(option: str, given: Any, kinds: Any, wanted: str) -> list[Any]:
    lone = isinstance(given, kinds | dict) or not isinstance(given, Iterable)
    items = [] if given is None else [given] if lone else list(given)
    if not all(isinstance(each, kinds) for each in items):
        raise SmfiError(f"{option} must be a list of {wanted}.")
    return items


def read_models(given: Any, scope: Scope) -> tuple[Submodel, ...]:
    models: dict[str, Submodel] = {}
    wanted = "formulas, such as ['bmi ~ age', smfi.Regression('kids ~ age', family='poisson')]"
    for each in _listed("covariate_models", given, str | Regression, wanted):
        each = Regression(each) if isinstance(each, str) else each
        formula = parse_formula(each.formula, scope)
        if (column := determined_column(formula)) is None:
            raise SmfiError(
                f"The response of {formula.text!r} must be a column, or its log or root, so that "
                "its gaps can be filled."
            )
        if column in models or column in formula.covariates:
            raise SmfiError(f"covariate_models must give {column} one model, on other variables.")
        if each.family is None and each.link is not None:
            raise SmfiError(f"{formula.text!r} has a link but no family. Give both.")
        family = None if each.family is None else find_family(each.family, each.link)
        models[column] = Submodel(formula, family)
    return tuple(models.values())


def read_auxiliary(given: Any, scope: Scope) -> tuple[str, ...]:
    names = _listed("auxiliary", given, str, "column names")
    for name in names:
        if name not in scope.columns:
            raise scope.unknown(name)
    return tuple(dict.fromkeys(names))


def check_apart(auxiliary: tuple[str, ...], formula: Formula) -> None:
    for name in auxiliary:
        if name in formula.columns:
            raise SmfiError(f"{name} is in the formula, so it is no auxiliary. Remove it from one.")
