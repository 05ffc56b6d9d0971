"""What is written of a fit: its call, its data, and its results on the reported scale."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smfi.data import archive
from smfi.data.encoding import UnsavableError, encode, encode_frame
from smfi.data.table import label_text
from smfi.empirical.custom import Custom
from smfi.errors import SmfiError
from smfi.joint.chain import Chain
from smfi.joint.latent import Latent
from smfi.report.saving import SUFFIXES, write_atomically
from smfi.results import fingerprint
from smfi.results.call import Call
from smfi.results.empirical_function import UserFunction
from smfi.results.estimate import Estimate

if TYPE_CHECKING:
    from smfi.results.empirical import EmpiricalResults
    from smfi.results.results import Results

Record = dict[str, Any]  # a file's "results", as docs/saving.md lists them


def release() -> str:
    return str(sys.modules["smfi"].__version__)


def path_of(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SmfiError(f"Give a path, such as 'fit.smfi', not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def effect_labels(chain: Chain) -> list[Record]:
    """For each random term: the standard deviations that name its effects, and its groups."""
    sds = iter(each.name for each in chain.space if each.kind == "sd")
    return [
        {
            "effects": [next(sds) for _ in term.design.names],
            "groups": [label_text(each) for each in term.design.grouping.index],
        }
        for term in chain.terms
    ]


def _boundary_errors(estimate: Estimate) -> dict[str, float]:
    """A parameter on its boundary has no standard error, but it does have a Wald interval."""
    return {
        each.name: float(estimate.covariance.error(each.working(estimate.x)[1]))
        for each in estimate.joint.space
        if each.on_boundary(estimate.x)
    }


def record(fit: "Results") -> Record:
    """What every kind of fit has."""
    estimate, table = fit._estimate, fit._points.join(fit._tests)
    if fit._missing_information is not None:
        table["fmi"] = fit._missing_information
    title, facts = estimate.joint.describe()
    return {
        "release": release(),
        "title": title,
        "facts": [list(pair) for pair in facts],
        "method": fit.method,
        "reml": estimate.reml,
        "converged": bool(fit.converged),
        "cov_type": fit.cov_type,
        "nobs": float(fit.nobs),
        "k": int(estimate.joint.size),
        "notes": [{"text": each.text, "warns": bool(each.warns)} for each in estimate.notes],
        "names": list(table.index),
        "parameters": {name: column.to_numpy(float) for name, column in table.items()},
        "covariance": fit._covariance("all").to_numpy(),
        "boundary_errors": _boundary_errors(estimate),
    }


def likelihood_record(fit: "Results") -> Record:
    estimate, found = fit._estimate, record(fit)
    joint, accuracy = estimate.joint, estimate.accuracy
    found["llf"] = {
        "value": float(fit.llf),
        "error": float(accuracy.error),
        "mc_error": float(accuracy.mc_error),
        "integral": accuracy.description,
    }
    if isinstance(joint, Latent):
        figures = fingerprint.of_latent(joint, fit.all_params.to_dict())
        return found | {"columns": joint.data.names, "fingerprint": figures}
    chain = estimate.chain
    return found | {
        "columns": chain.spec.columns,
        "fingerprint": fingerprint.of_chain(chain),
        "random_effects": [
            labels | {"modes": np.array(modes), "variances": np.array(variances)}
            for labels, (modes, variances) in zip(effect_labels(chain), estimate.modes, strict=True)
        ],
        "group_means": estimate.effects.means() if chain.means else [],  # type: ignore[union-attr]
    }


def empirical_record(fit: "EmpiricalResults") -> Record:
    estimate, found = fit._estimate, record(fit)
    rows, equations = estimate.solution.completion.rows, estimate.solution.equations
    found["method_facts"] = [list(pair) for pair in fit._method_facts(fit._points)]
    found["columns"], found["fingerprint"] = [*rows.needed, *rows.auxiliary], {}
    if (chain := estimate.subject.chain) is not None:
        found["columns"], found["fingerprint"] = chain.spec.columns, fingerprint.of_chain(chain)
    elif isinstance(equations, Custom) and isinstance(equations.function, UserFunction):
        needed, theta = rows.given.select(rows.needed), fit.params.to_numpy()
        found["equation_columns"] = list(rows.needed)
        found["fingerprint"] = fingerprint.of_equations(equations.function, needed, theta)
    return found


def _encoded(values: dict[str, Any], what: str) -> dict[str, Any]:
    found = {}
    for name, value in values.items():
        try:
            found[name] = encode(value)
        except UnsavableError as error:
            raise SmfiError(
                f"The {what} {name} holds {error}, which cannot be saved. Give plain numbers or "
                "text, and fit again."
            ) from None
    return found


def save(call: Call | None, results: Record, path: Any) -> None:
    target = path_of(path)
    if target.suffix.lower() in SUFFIXES:
        raise SmfiError(
            f"A fit is not saved as {target.suffix}. Name the file like 'fit.smfi', or write the "
            f"table with fit.summary().save({target.name!r})."
        )
    if not os.path.isdir(target.parent):
        raise SmfiError(f"There is no folder {str(target.parent)!r} to save in. Create it first.")
    if call is None:
        raise SmfiError("Only a fit of a model from lm, glm and the like can be saved.")
    try:
        data = encode_frame(call.data.to_frame(), results["columns"])
    except UnsavableError as error:
        raise SmfiError(
            f"The data's labels hold {error}, which cannot be saved. Reset the index, and fit "
            "again."
        ) from None
    asked = {
        "kind": call.kind,
        "arguments": _encoded(call.arguments, "argument"),
        "variables": _encoded(call.variables, "variable"),
        "functions": list(call.functions),
        "options": _encoded(call.options, "option"),
    }
    document = {"call": asked, "results": encode(results), "data": data}
    write_atomically(target, archive.pack(document, release()))
