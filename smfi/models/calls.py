"""A model's arguments as plain values, noted when it is made so that its fit can be saved."""

import contextlib
import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smfi.errors import SmfiError
from smfi.families.censored import Censored
from smfi.formula import expression
from smfi.formula.expression import Scope, read_expression
from smfi.formula.own import Own
from smfi.formula.tokens import tokenize
from smfi.joint.spec import Spec, Submodel
from smfi.numerics.arrays import Array
from smfi.results.call import Call

_READ = int | float | str | list | tuple | np.generic | np.ndarray  # what a formula may read
PROPOSAL = "proposal"  # the name under which distributions of the user's own are asked for


def _is_own(name: str, scope: Scope) -> bool:
    """Whether a formula that calls this name gets the caller's function."""
    if callable(scope.lookup(name)):
        with contextlib.suppress(SmfiError):
            root = read_expression(tokenize(f"{name}(x)"), replace(scope, columns=["x"])).root
            return isinstance(root, expression.Call) and isinstance(root.function, Own)
    return False


def _borrowed(texts: Iterable[str], scope: Scope) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The caller's variables that these formulas read, and the names of the caller's functions."""
    variables, called = {}, set()
    for tokens in map(tokenize, texts):
        for token, following in zip(tokens, [*(each.text for each in tokens[1:]), ""], strict=True):
            if token.kind != "name" or following == "=":
                continue
            if following == "(":
                called.add(token.text)
            elif token.text not in scope.columns and isinstance(scope.lookup(token.text), _READ):
                variables[token.text] = copy.copy(scope.lookup(token.text))
    return variables, tuple(name for name in sorted(called) if _is_own(name, scope))


def plain_weights(given: Any, read: Array | None) -> Any:
    return given if isinstance(given, str) else read


def _regression(given: Any, model: Submodel) -> dict[str, Any]:
    found = {"formula": getattr(given, "formula", given)}
    if model.family is not None:
        found |= {"family": model.family.name, "link": model.family.link.name}
    return found


def formula_call(text: str, spec: Spec, scope: Scope, given: dict[str, Any]) -> Call:
    family = spec.family.base if isinstance(spec.family, Censored) else spec.family
    models = [
        _regression(*pair) for pair in zip(given["covariate_models"], spec.models, strict=True)
    ]
    missingness = spec.missingness and _regression(given["missingness"], spec.missingness)
    arguments = {
        **_regression(text, Submodel(spec.formula, family)),
        "freq_weights": plain_weights(given["freq_weights"], spec.freq_weights),
        "var_weights": plain_weights(given["var_weights"], spec.var_weights),
        "missing": spec.missing,
        "covariate_models": models,
        "auxiliary": list(spec.auxiliary),
        "missingness": missingness,
        "dropout": spec.dropout,
    }
    texts = [text, *(each["formula"] for each in (*models, missingness) if each)]
    return Call("glm", spec.data, arguments, *_borrowed(texts, scope))


def plain_proposals(proposals: Sequence[Any]) -> list[dict[str, Any]] | None:
    """scipy's distributions by name; None if one is the user's own, and so is code."""
    from scipy import stats

    names = [str(getattr(each.dist, "name", "")) for each in proposals]
    pairs = list(zip(names, proposals, strict=True))
    if any(type(getattr(stats, name, None)) is not type(each.dist) for name, each in pairs):
        return None
    return [
        {"name": name, "args": list(each.args), "kwds": dict(each.kwds)} for name, each in pairs
    ]
