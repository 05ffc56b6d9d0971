"""The migration of format 1, which release 0.1 wrote.

That format holds the user's call, and leaves the rest to the defaults of its day. They are written
out here, and never change. The model is resolved under them, and checked against the file's
fingerprint, before anything else reads it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smfi.data.table import Table
from smfi.families.lookup import find_family
from smfi.formula.expression import Scope
from smfi.inference.wald import Estimates
from smfi.model.arguments import Regression, read_spec
from smfi.model.chain import Chain
from smfi.model.definition import Definition, FormulaDefinition, LatentDefinition, NormalDefinition
from smfi.model.description import Description, describe
from smfi.model.joint import Joint
from smfi.model.planner import planned_chain
from smfi.model.sample import read_weights
from smfi.numerics.scales import FISHER_Z, IDENTITY, Scale
from smfi.storage import fingerprint
from smfi.storage.document import description_record, estimates_record
from smfi.storage.formulas import Record
from smfi.storage.models import model_record, read_model

_RULE = "main_effects"
_LIKELIHOOD = {"nodes": None, "draws": None, "proposal": None, "shared_draws": None, "start": None}
_MONTE_CARLO = {"draws": 10_000, "shared_draws": True}
_EMPIRICAL = {
    "method": "empirical",
    "draws": 20,
    "donors": "values",
    "bandwidth": None,
    "n_boot": 1000,
    "calibration": "bootstrap",
    "seed": 0,
    "maxiter": 200,
}
# Its notes have no code. Each is known by some words that no other note of that release had.
_CODES = {
    "so it has one value for the whole group": "group_level",
    "so it is taken to be constant within each": "group_level",
    "turns on exact values of": "misread_term",
    "is an exact linear function of": "exact_sum",
    "its model is not used": "unused_model",
    "does not use covariate_models": "unused_model",
    "is both in the response and a covariate": "response_in_covariates",
    "missing='drop' left out": "dropped_rows",
    "The likelihood integrates over": "missing_response",
    "var_weights is zero in": "zero_weights",
    "freq_weights is not a whole number": "fractional_weights",
    "has no trials in": "no_trials",
    "Capitals sort first": "event_order",
    "Cannot estimate": "aliased",
    "ever observed together": "overlap",
    "How they are related there is identified": "overlap",
    "On the boundary:": "boundary",
    "After dropping out": "after_dropout",
    "too few to identify": "reduced_model",
    "is singular on the rows": "singular_design",
    "never varies within a level of": "constant_in_groups",
    "is also in missingness": "weak_identification",
    "are predicted perfectly": "separation",
    "is singular: it fits": "exact_fit",
    "The fit did not converge": "not_converged",
    "The likelihood is flat in": "flat",
    "The sandwich errors of": "lone_block",
    "The sandwich covariance rests on": "few_blocks",
    "This is the Laplace approximation": "laplace_fallback",
    "From another start": "infinite_maximum",
    "The likelihood has several maxima": "several_maxima",
    "The importance weights have collapsed": "inaccurate_integral",
    "The budget ended at": "inaccurate_integral",
    "the log-likelihood is stable only to": "inaccurate_integral",
    "The standard errors hold a sampling part": "monte_carlo_errors",
    "maximum likelihood understates variances": "small_sample",
    "the second-order kernel is used": "second_order_kernel",
    "The weights add up to": "unreached_rows",
    "kernel cannot extrapolate": "extrapolation",
    "Only one complete row matches": "lone_donor",
    "bandwidth is not used": "unused_bandwidth",
    "Donors differ from the rows": "donor_bias",
    "Test of the over-identifying equations": "overidentified",
    "are assumed to be distributed as in the complete rows": "missing_at_random",
    "large-sample method tend to be too narrow": "few_complete_rows",
    "So many values tie at the quantile": "tied_quantile",
    "are expected beyond this quantile": "extreme_quantile",
}


class _SavedScope(Scope):
    """A file's variables and the functions given for it, under their whole dotted names."""

    def lookup(self, name: str) -> Any:
        return self.variables.get(name)


def _chain(call: Record, data: Table, code: Mapping[str, Any]) -> Chain:
    given = dict(call["arguments"])
    text, family = given.pop("formula"), find_family(given.pop("family"), given.pop("link"))
    given["covariate_models"] = [Regression(**each) for each in given["covariate_models"]]
    given["missingness"] = given["missingness"] and Regression(**given["missingness"])
    scope = _SavedScope(dict.fromkeys(data.names), {**call["variables"], **code})
    return planned_chain(read_spec(text, data, family, scope, rule=_RULE, **given))


def _other_model(call: Record, results: Record, data: Table) -> Record:
    """The record of a model that has no formula, and so had no defaults."""
    kind, given = call["kind"], call["arguments"]
    record: Record = {"functions": call["functions"]}
    if kind in ("mvn", "LatentModel"):
        weights = given["freq_weights"]
        record["freq_weights"] = read_weights("freq_weights", weights, data)
        if kind == "mvn":
            names = [n for n in data.names if not (isinstance(weights, str) and n == weights)]
            return record | {"kind": "mvn", "columns": names}
        record |= {key: given[key] for key in ("parameters", "dimension")}
        return record | {"kind": "latent", "proposals": given["proposal"]}
    record["auxiliary"] = given["auxiliary"]
    if kind == "estimating_equations":
        columns = results["equation_columns"]
        return record | {"kind": "equations", "columns": columns, "start": given["start"]}
    if kind == "quantile":
        return record | {"kind": kind, "columns": [given["y"]], "q": given["q"]}
    return record | {"kind": kind, "columns": [given["x"], given["y"]]}


def _options(given: Record, results: Record) -> Record:
    if "llf" not in results:
        return _EMPIRICAL | given
    defaults = _LIKELIHOOD | (_MONTE_CARLO if given["method"] == "monte_carlo" else {})
    kept = {name: each for name, each in given.items() if name != "cov_type"}
    return defaults | kept | {"reml": results["reml"]}


def _estimates(results: Record, kinds: list[str], scales: list[Scale]) -> Estimates:
    """The working values are those that give the reported ones."""
    table, working, errors = results["parameters"], [], []
    rows = zip(results["names"], scales, table["estimate"], table["std_error"], strict=True)
    for name, scale, value, error in rows:
        working.append(math.nan if math.isnan(value) else scale.unreport(float(value)))
        derivative = np.abs(scale.report(working[-1])[1])
        errors.append(results["boundary_errors"].get(name, error / derivative))
    figures = (table[key] for key in ("estimate", "std_error", "mc_error"))
    return Estimates(
        tuple(results["names"]), tuple(kinds), tuple(scales), *figures, *np.array([working, errors])
    )


def _check_joint(joint: Joint, results: Record) -> None:
    changes = sorted(set(joint.space.names) ^ set(results["names"]))
    changes += ["the number of parameters"] * (joint.size != results["k"])
    changes += ["the rows used"] * (not np.isclose(joint.nobs, results["nobs"], 1e-12, 0))
    if changes:
        raise fingerprint.other_model(changes, results["release"])


def _results(old: Record, joint: Joint | None, kind: str) -> Record:
    """`joint` is None for an empirical fit, all of whose parameters are coefficients."""
    names, facts = old["names"], tuple((label, text) for label, text in old["facts"])
    if joint is None:
        scale = FISHER_Z if kind == "correlation" else IDENTITY
        estimates, printed = _estimates(old, ["coef"] * len(names), [scale] * len(names)), names
        sizes = {"nobs": old["nobs"], "n_given": old["nobs"], "n_parameters": old["k"]}
        description = Description(label=facts[0][1], title=old["title"], facts=facts, **sizes)
        own = {"method_facts": old["method_facts"]}
    else:
        _check_joint(joint, old)
        parameters, printed = [joint.space[name] for name in names], list(joint.space.printed)
        estimates = _estimates(old, [p.kind for p in parameters], [p.scale for p in parameters])
        description, llf = replace(describe(joint), title=old["title"], facts=facts), old["llf"]
        accuracy = {
            "description": llf["integral"],
            "error": llf["error"],
            "mc_error": llf["mc_error"],
        }
        own = {"llf": llf["value"], "accuracy": accuracy, "fmi": old["parameters"].get("fmi")}
    notes = [
        each | {"code": next((c for words, c in _CODES.items() if words in each["text"]), "other")}
        for each in old["notes"]
    ]
    return {
        **{key: old[key] for key in ("release", "method", "cov_type", "converged", "covariance")},
        **{key: old.get(key, []) for key in ("random_effects", "group_means")},
        "description": description_record(description),
        "notes": notes,
        "parameters": estimates_record(estimates) | {"df": old["parameters"]["df"]},
        "printed": printed,
        **own,
    }


def migrate(document: Record, data: Table, code: Mapping[str, Any]) -> Record:
    """The document in the current format."""
    call, old = document["call"], document["results"]
    joint: Joint | None = None
    designs, table = {}, None
    if call["kind"] == "glm":
        chain = _chain(call, data, code)
        model: Definition = FormulaDefinition(chain.spec, chain.plan)
        record, joint, table = model_record(model), chain, chain.table
    else:
        record = _other_model(call, old, data)
        model = read_model(record, data, code)
        joint = model.build() if isinstance(model, NormalDefinition | LatentDefinition) else None
    if isinstance(joint, Chain):
        designs = fingerprint.of_designs(joint)
    estimate = old["names"], old["parameters"]["estimate"]
    found = designs | fingerprint.of_functions(model, *estimate, table)
    fingerprint.check(old["fingerprint"], found, list(code), old["release"])
    return {
        "model": record,
        "options": _options(call["options"], old),
        "results": _results(old, joint if "llf" in old else None, call["kind"]),
        "fingerprint": {
            "designs": designs,
            "functions": fingerprint.of_functions(model, *estimate),
        },
    }
