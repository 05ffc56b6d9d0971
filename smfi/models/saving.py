"""`load`."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from smfi.data import archive
from smfi.data.encoding import revive
from smfi.data.table import Table
from smfi.errors import SmfiError, caller, listing
from smfi.families.lookup import find_family
from smfi.formula.expression import Scope
from smfi.joint.base import Joint
from smfi.joint.chain import Chain
from smfi.models.calls import PROPOSAL
from smfi.models.empirical import _settings, correlation, estimating_equations, quantile
from smfi.models.latent import LatentModel
from smfi.models.normal import mvn
from smfi.models.options import Regression
from smfi.models.regression import _build
from smfi.numerics.arrays import numerical_work
from smfi.results import fingerprint, recorded
from smfi.results.call import Call, name_of
from smfi.results.empirical_function import UserFunction
from smfi.results.fingerprint import Fingerprint
from smfi.results.loaded import Loaded, LoadedEmpirical
from smfi.results.refit import Refit
from smfi.results.results import Results
from smfi.results.storable import Record, effect_labels, path_of, release

# The model, if it is cheap to make; its figures; and what fits it, given the options.
_Rebuilt = tuple[Joint | None, Fingerprint, Callable[..., Results]]


class _SavedScope(Scope):
    """A file's variables and the functions given for it, under their whole dotted names."""

    def lookup(self, name: str) -> Any:
        return self.variables.get(name)


def _functions(given: Any, wanted: tuple[str, ...]) -> dict[str, Any]:
    """A file can call nothing but what is handed over, so the caller's scope is not searched."""
    if callable(given):
        given = {wanted[0]: given} if len(wanted) == 1 else [given]
    if isinstance(given, list | tuple):
        given = {name_of(each): each for each in given}
    if not isinstance(given, Mapping | None):
        raise SmfiError("functions must be a function, or a list or dict of them.")
    found = {name: given[name] for name in wanted if given and name in given}
    if absent := [name for name in wanted if name not in found]:
        example = ", ".join(f"{name!r}: ..." for name in wanted)
        raise SmfiError(
            f"The fit uses your own {listing(absent)}, and a file holds no code. Pass "
            f"functions={{{example}}}."
        )
    return found


def _glm(call: Call, code: dict[str, Any], record: Record) -> _Rebuilt:
    given, frame = dict(call.arguments), caller()[0]
    text, family = given.pop("formula"), find_family(given.pop("family"), given.pop("link"))
    given["covariate_models"] = [Regression(**each) for each in given["covariate_models"]]
    given["missingness"] = given["missingness"] and Regression(**given["missingness"])
    module = {"__name__": frame and frame.f_globals.get("__name__")}
    scope = _SavedScope(dict.fromkeys(call.data.names), call.variables | code | module)
    model = _build(text, call.data.to_frame(), family, scope, **given)
    return model._chain, fingerprint.of_chain(model._chain), model.fit


def _mvn(call: Call, code: dict[str, Any], record: Record) -> _Rebuilt:
    model = mvn(call.data.to_frame(), **call.arguments)
    return model._chain, fingerprint.of_chain(model._chain), model.fit


def _distribution(name: str, args: list[Any], kwds: dict[str, Any]) -> Any:
    from scipy import stats

    if not isinstance(kind := getattr(stats, name), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{name} is no distribution")
    return kind(*args, **kwds)


def _latent(call: Call, code: dict[str, Any], record: Record) -> _Rebuilt:
    given = dict(call.arguments)
    stored = given.pop("proposal")
    proposal = code[PROPOSAL] if stored is None else [_distribution(**each) for each in stored]
    model = LatentModel(code[call.functions[0]], call.data.to_frame(), proposal=proposal, **given)
    theta = dict(zip(record["names"], record["parameters"]["estimate"].tolist(), strict=True))
    return model._joint, fingerprint.of_latent(model._joint, theta), model.fit


def _solve(function: UserFunction, **given: Any) -> Results:
    return estimating_equations(function.own.function, **given)


def _equations(call: Call, code: dict[str, Any], record: Record) -> _Rebuilt:
    function = UserFunction(code[call.functions[0]], call.arguments["start"])
    needed = call.data.select(record["equation_columns"])
    figures = fingerprint.of_equations(function, needed, record["parameters"]["estimate"])
    return None, figures, partial(_solve, function, data=call.data.to_frame(), **call.arguments)


def _statistic(fit: Callable[..., Results], call: Call, *unused: Any) -> _Rebuilt:
    return None, {}, partial(fit, data=call.data.to_frame(), **call.arguments)


_KINDS: dict[str, Callable[[Call, dict[str, Any], Record], _Rebuilt]] = {
    "glm": _glm,
    "mvn": _mvn,
    "LatentModel": _latent,
    "estimating_equations": _equations,
    "correlation": partial(_statistic, correlation),
    "quantile": partial(_statistic, quantile),
}


def _model_changes(joint: Joint, record: Record) -> list[str]:
    """Where the model that this release makes of the call is not the one that was fitted."""
    changes = sorted(set(joint.space.names) ^ set(record["names"]))
    changes += ["the number of parameters"] * (joint.size != record["k"])
    changes += ["the rows used"] * (not np.isclose(joint.nobs, record["nobs"], 1e-12, 0))
    if isinstance(joint, Chain) and not changes:
        for labels, term in zip(effect_labels(joint), record["random_effects"], strict=True):
            shape = len(term["groups"]), len(term["effects"])
            if {term["modes"].shape, term["variances"].shape} != {shape}:
                raise ValueError("the random effects have the wrong shape")
            if any(term[key] != labels[key] for key in labels):
                changes.append(f"the groups of {labels['effects'][0]}")
    return changes


def _refuse(changes: list[str], call: Call, record: Record) -> SmfiError:
    if call.functions:
        return SmfiError(
            f"With the given {listing(call.functions)}, the model does not give the saved values "
            f"({listing(changes, 3)}). Pass the same code that the fit was made with, and give "
            "the variables that it reads the same values."
        )
    return SmfiError(
        f"Its data and call do not give the model that was fitted ({listing(changes, 3)}). It is "
        f"damaged, or smfi {release()} reads it otherwise than smfi {record['release']} did."
    )


def _restore(document: dict[str, Any], functions: Any) -> Results:
    asked, record, frame = document["call"], document["results"], document["data"]
    if not hasattr(frame, "columns"):  # or text would be read as the path of a data file
        raise TypeError("the data is not a frame")
    parts = dict(asked["arguments"]), dict(asked["variables"]), tuple(asked["functions"])
    call = Call(asked["kind"], Table(frame), *parts).fitted(**asked["options"])
    joint, figures, fit = _KINDS[call.kind](call, _functions(functions, call.functions), record)
    inspect.signature(fit).bind(**call.options)
    changes = fingerprint.differences(record["fingerprint"], figures)
    if joint is not None and "llf" in record:
        changes = changes or _model_changes(joint, record)
    if changes:
        raise _refuse(changes, call, record)
    refit = Refit(partial(fit, **call.options), record)
    if joint is not None and "llf" in record:
        loaded = Loaded(recorded.of_likelihood(joint, refit), call)
    else:
        chain = joint if isinstance(joint, Chain) else None
        known = recorded.of_empirical(
            chain, refit, _settings(**call.options), call.kind == "correlation"
        )
        loaded = LoadedEmpirical(known, call)
    loaded.summary(), loaded.cov_params()  # so that a faulty record shows now, and not later
    return loaded


@numerical_work()
def load(path: Any, functions: Any = None) -> Results:
    """Open a fit that `Results.save` wrote, in this release or an earlier one.

    Summaries, Wald intervals and predictions come from the file. The first profile, test or
    comparison fits the model again, and warns if the answer is not the saved one.

    Parameters
    ----------
    path : str or path
    functions : callable, or list or dict of them, optional
        Your own functions that the fit uses, since a file holds no code. A dict names them as
        the formula does. They must give the values that they gave when the fit was saved.

    Returns
    -------
    Results

    Examples
    --------
    >>> import pathlib, tempfile, smfi
    >>> fit = smfi.lm("Wind ~ Temp", smfi.datasets.load("airquality")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "wind.smfi"))
    ...     again = smfi.load(pathlib.Path(folder, "wind.smfi"))
    >>> again.predict({"Temp": [60, 90]}).round(1).tolist()
    [13.0, 7.9]
    """
    source = path_of(path)
    with archive.reading(source):
        return _restore(archive.unpack(source, revive), functions)
