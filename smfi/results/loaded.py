"""The results that `load` returns."""

from operator import attrgetter
from typing import Any

from smfi.results.call import Call
from smfi.results.empirical import EmpiricalResults
from smfi.results.recorded import Recorded
from smfi.results.results import Results
from smfi.results.storable import Record

# What the record answers. Every other member reads the refit, and so is right by default.
_RECORDED = (
    *("params", "bse", "tvalues", "pvalues", "all_params", "all_bse", "mc_error", "cov_params"),
    *("llf", "llf_mc_error", "aic", "bic", "info_criteria", "nobs", "converged", "method"),
    *("notes", "model", "cov_type", "conf_int", "tidy", "summary"),
    *("predict", "fittedvalues", "resid", "random_effects", "random_effects_sd"),
)


class Loaded(Results):
    """A saved fit. Its `_estimate` is the refit's, which is made on first use."""

    _recorded: Recorded

    def __init__(self, recorded: Recorded, call: Call) -> None:
        vars(self).update(_recorded=recorded, _call=call, _profiles={})

    def __repr__(self) -> str:
        return repr(self._recorded)

    @property
    def _estimate(self) -> Any:  # type: ignore[override]
        return self._recorded._refit.results._estimate

    def _record(self) -> Record:
        return self._recorded._refit.record


class LoadedEmpirical(Loaded, EmpiricalResults):  # type: ignore[override]
    """The same, for a fit with no model for the distribution."""


for _name in _RECORDED:
    _doc = (getattr(Results, _name).__doc__ or "").partition("\n")[0]
    setattr(Loaded, _name, property(attrgetter(f"_recorded.{_name}"), doc=_doc))
