"""`update`: the arguments that gave a fit, with some of them changed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from smfi.api import defaults
from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.families.lookup import find_family
from smfi.fitting.fit import Fit, LikelihoodFit
from smfi.fitting.robust import SURVEY
from smfi.formula.parse import Formula, updated_formula
from smfi.integration.options import METHODS
from smfi.model.arguments import callers_scope, read_spec
from smfi.model.chain import Chain
from smfi.model.sampling import Labels
from smfi.model.spec import Spec, Submodel

if TYPE_CHECKING:
    from smfi.empirical.fit import EmpiricalFit

_WEIGHTS = ("freq_weights", "var_weights", "sampling_weights")
_ANCILLARY = ("dispersion", "zero_inflation", "hurdle")
_OFFSETS = ("offset", "exposure")
_OF_ONE_METHOD = ("nodes", "draws", "proposal", "shared_draws")
MODEL_OPTIONS = (
    *("data", "family", "link", *_WEIGHTS, *_OFFSETS, "subset", "missing", "covariate_models"),
    *("auxiliary", "missingness", "dropout", "residual", *_ANCILLARY),
)


def _for_other_rows(option: str) -> SmfiError:
    return SmfiError(
        f"The fit's {option} was an array, which says nothing of other rows. Give {option} again, "
        f"or {option}=None."
    )


def _row_arguments(old: Spec, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The weights and the subset that stay: as they were, or for other data by their text."""
    kept: dict[str, Any] = {}
    for option in (each for each in _WEIGHTS if each not in changes):
        kept[option] = old.given.get(option, getattr(old, option))
        if "data" in changes and not isinstance(kept[option], str | None):
            raise _for_other_rows(option)
    if "subset" in old.given and "subset" in changes and "data" not in changes:
        raise SmfiError("The fit keeps only the rows of its subset. For another, give data too.")
    if "subset" in old.given and "subset" not in changes and "data" in changes:
        if not old.given["subset"]:
            raise _for_other_rows("subset")
        kept["subset"] = old.given["subset"]
    return kept


def _still_needed(old: Spec, formula: Formula, auxiliary: list[str]) -> list[Submodel]:
    """The user's covariate models, without those of variables that have left the model."""
    needed = {*formula.covariates, *auxiliary}
    needed |= {name for each in old.missingness_formulas for name in each.covariates}
    for _ in old.models:  # one may be needed by another
        needed |= {c for m in old.models if m.column in needed for c in m.formula.covariates}
    return [each for each in old.models if each.column in needed]


def updated_spec(old: Spec, text: str | None, changes: Mapping[str, Any]) -> Spec:
    """What stays is taken as it was read, with the values that the caller's variables had then."""
    changes = {name: each for name, each in changes.items() if name in MODEL_OPTIONS}
    arguments = _row_arguments(old, changes)
    table = Table(changes.pop("data")).snapshot() if "data" in changes else old.data
    name, link = old.family.key
    link = changes.pop("link", None if "family" in changes else link)
    family, scope = find_family(changes.pop("family", name), link), callers_scope(table)

    offsets = {o: e for o in _OFFSETS for e in old.formula.offsets if e.name == old.given.get(o)}
    lasting = [each for option, each in offsets.items() if option not in changes]
    left = tuple(e for e in old.formula.offsets if e in lasting or e not in offsets.values())
    formula = replace(old.formula, offsets=left)
    if text is not None or left != old.formula.offsets:
        formula = updated_formula(formula, ". ~ ." if text is None else text, scope, lasting)
    given = {o: e.name for o, e in offsets.items() if e in formula.offsets}
    if table is old.data and "subset" in old.given:
        given["subset"] = old.given["subset"]

    auxiliary = [each for each in old.auxiliary if each not in formula.columns]
    arguments |= {
        "rule": defaults.COVARIATE_RULE if "covariate_models" in changes else old.rule,
        "missing": old.missing,
        "covariate_models": _still_needed(old, formula, changes.get("auxiliary", auxiliary) or []),
        "auxiliary": auxiliary,
        "missingness": old.missingness,
        "dropout": old.dropout if changes.get("missingness", True) else None,
        **dict.fromkeys(_ANCILLARY),
        "residual": old.formula.residual,
        **{each.option: each for each in old.formula.ancillary},
    }
    spec = read_spec(formula, table, family, scope, **arguments | changes)
    return replace(spec, given={**given, **spec.given})


def _sampling_arguments(fit: LikelihoodFit, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The clusters stay, unless others are given, or errors that are not robust."""
    is_plain = changes.get("cov_type") in ("observed", "nonrobust") and not fit.is_survey
    if fit.sampling is None or is_plain:
        return {}
    # These two kinds follow from the other arguments.
    kept: dict[str, Any] = {"cov_type": "observed"} if fit.cov_type in ("cluster", SURVEY) else {}
    data, given = fit.model.data, {**changes, **(changes.get("cov_kwds") or {})}
    is_same = given.keys().isdisjoint(("data", "subset", "groups", "strata", "sampling_weights"))
    if fit.is_survey and is_same:  # it knows the units that a subset has left out
        return kept | {"groups": fit.sampling}
    for option, labels in vars(fit.sampling).items():
        if not isinstance(labels, Labels) or option in given:
            continue
        own = Labels.read(option, labels.name, data) if labels.name in data.names else None
        if own is not None and own.agrees_with(labels):
            kept[option] = labels.name
        elif "data" in changes or "subset" in changes:
            raise _for_other_rows(option)
        else:
            kept[option] = pd.Categorical.from_codes(labels.codes, labels.levels)
    return kept


def updated_options(fit: Fit[Any], chain: Chain, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fit` that gave this one, but for its starting values, with the changes."""
    if not isinstance(fit, LikelihoodFit):
        settings = vars(cast("EmpiricalFit", fit).settings).items()
        kept = {k: v for k, v in settings if k == "method" or v != defaults.EMPIRICAL[k]}
    else:
        kept = vars(fit.options) | {"cov_type": fit.cov_type, "start": None}
        kept |= _sampling_arguments(fit, changes)
        if fit.reml != defaults.wants_reml(None, chain, fit.options):
            kept["reml"] = fit.reml
    if (method := changes.get("method", kept["method"])) != kept["method"]:
        is_same_kind = isinstance(fit, LikelihoodFit) and method in METHODS
        lasting = kept.keys() - _OF_ONE_METHOD if is_same_kind else {"seed", "maxiter"}
        kept = {name: each for name, each in kept.items() if name in lasting}
    return kept | {name: each for name, each in changes.items() if name not in MODEL_OPTIONS}
