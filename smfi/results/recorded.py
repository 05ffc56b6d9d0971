"""Results that are read off a file's record, with no likelihood behind them."""

import copy
import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from smfi.empirical.solve import Settings, Solution
from smfi.engines.clusters.modes import JointEffects
from smfi.errors import Note, check_alpha, check_choice
from smfi.joint.base import Joint
from smfi.joint.chain import Chain
from smfi.joint.parameters import Linear, Parameter, Space
from smfi.numerics.arrays import Array, numerical_work
from smfi.numerics.objective import Accuracy
from smfi.results import tables
from smfi.results.empirical import EmpiricalResults
from smfi.results.empirical_estimate import EmpiricalEstimate, FisherZ, Subject
from smfi.results.estimate import Estimate
from smfi.results.refit import Refit
from smfi.results.results import Results
from smfi.results.storable import Record


class _KnownMeans(JointEffects):
    def __init__(self, known: list[Array]) -> None:
        self.known = known

    def means(self) -> list[Array]:
        return self.known


class _Known(Estimate):
    """The part of an estimate that summaries and predictions read. The rest is left unset.

    Its x gives the recorded values, but a root's signs may differ from the refit's. So it must
    never meet a covariance or a likelihood from there.
    """

    def __init__(self, joint: Joint, record: Record, chain: Chain | None, **more: Any) -> None:
        vars(self).update(
            joint=joint,
            reml=bool(record["reml"]),
            converged=bool(record["converged"]),
            cov_type=str(record["cov_type"]),
            notes=tuple(Note(str(each["text"]), each["warns"]) for each in record["notes"]),
            peak=SimpleNamespace(objective=SimpleNamespace(method=str(record["method"]))),
            **more,
        )
        if chain is not None and chain.response is not None:
            values = zip(record["names"], record["parameters"]["estimate"], strict=True)
            named = {chain.space[name]: value for name, value in values}
            vars(self)["x"] = chain.with_values(np.zeros(chain.size), named)


class _KnownEmpirical(_Known, EmpiricalEstimate):
    refit: Refit

    @property
    def solution(self) -> Solution:
        """A summary with profile intervals reads from it how they were calibrated."""
        return cast(EmpiricalEstimate, self.refit.results._estimate).solution


class _Described(Joint):
    """What a distribution-free fit estimated."""

    def __init__(self, record: Record, kind: type[Linear]) -> None:
        names, self.size = record["names"], record["k"]
        known = ~np.isnan(record["parameters"]["estimate"])
        found = (kind(name, 1.0 * row) for name, row in zip(names, known[:, None], strict=True))
        self.space = Space(tuple(found), self.size, np.empty(0, int), (), tuple(names))
        self.title, self.facts = str(record["title"]), _pairs(record["facts"])
        self.nobs = float(record["nobs"])

    @property
    def text(self) -> str:
        return self.facts[0][1]

    def describe(self) -> tuple[str, list[tuple[str, str]]]:
        return self.title, list(self.facts)

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        raise NotImplementedError


def _pairs(facts: list[list[str]]) -> list[tuple[str, str]]:
    return [(str(label), str(text)) for label, text in facts]


class Recorded(Results):
    """Only the members that `Loaded` sends here will work."""

    _refit: Refit

    def __init__(self, known: Estimate, refit: Refit) -> None:
        super().__init__(known)
        record = refit.record
        table = pd.DataFrame(record["parameters"], record["names"], dtype=float)
        table = table.loc[known.joint.space.names]
        vars(self).update(
            _refit=refit,
            _points=table[["estimate", "std_error", "mc_error"]],
            _tests=table[["statistic", "df", "pvalue"]],
            _missing_information=table.get("fmi"),
        )

    def _covariance(self, which: str) -> pd.DataFrame:
        record = self._refit.record
        names = [each.name for each in tables.choose(self._estimate, which)]
        whole = pd.DataFrame(record["covariance"], record["names"], record["names"])
        return whole.loc[names, names].copy()

    def _wald_ends(self, parameter: Parameter, alpha: float) -> tuple[float, float]:
        value, error, _ = self._points.loc[parameter.name]
        if math.isnan(value):
            return math.nan, math.nan
        if math.isnan(working := parameter.unreport(value)):  # it was rounded onto a bound
            return tuple(self._refit.results.conf_int(alpha, which=[parameter.name]).iloc[0])
        error = self._refit.record["boundary_errors"].get(
            parameter.name, error / np.abs(parameter.report(working)[1])
        )
        df = self._tests.df[parameter.name]
        quantile = special.stdtrit(df, alpha / 2) if df < math.inf else special.ndtri(alpha / 2)
        # Held at the recorded value, since rounding in x could move it off its boundary.
        held = copy.copy(parameter)
        vars(held)["working"] = lambda x: (working, x)
        return held.wald(np.empty(0), -quantile * error)

    @numerical_work()
    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        which: str | Sequence[str] = "coef",
        **options: Any,
    ) -> pd.DataFrame:
        """As `Results.conf_int`. Only Wald intervals come from the record."""
        check_choice("The interval method", method, tables.INTERVALS)
        check_alpha(alpha)
        chosen = tables.choose(self._estimate, which)
        names = [each.name for each in chosen]
        if method == "wald" and not options:
            rows = [self._wald_ends(each, alpha) for each in chosen]
            return pd.DataFrame(rows, names, [0, 1], dtype=float)
        ends = self._refit.results.conf_int(alpha, method, names, **options)
        if self._refit.remarks:
            ends.attrs["notes"] = [*ends.attrs.get("notes", []), *self._refit.remarks]
        return ends

    def predict(
        self, new: Any = None, effects: str = "group", scale: str = "response"
    ) -> pd.Series | pd.DataFrame:
        """As `Results.predict`."""
        chain = self._estimate.joint
        # The points that average over the covariates' effects follow the signs of the roots, and
        # the file does not hold what the data say of group-level gaps.
        if isinstance(chain, Chain) and (
            (effects == "average" and chain.terms[len(chain.main.random) :])
            or (effects == "group" and any(step.level for step in chain.steps))
        ):
            return self._refit.results.predict(new, effects, scale)
        return super().predict(new, effects, scale)


class RecordedEmpirical(Recorded, EmpiricalResults):
    def _method_facts(self, table: pd.DataFrame) -> list[tuple[str, str]]:
        return _pairs(self._refit.record["method_facts"])


def of_likelihood(joint: Joint, refit: Refit) -> Recorded:
    record, chain = refit.record, joint if isinstance(joint, Chain) else None
    llf = record["llf"]
    known = _Known(
        joint,
        record,
        chain,
        accuracy=Accuracy(str(llf["integral"]), float(llf["error"]), float(llf["mc_error"])),
        modes=[(each["modes"], each["variances"]) for each in record.get("random_effects", ())],
        effects=_KnownMeans(record.get("group_means", [])),
    )
    vars(known.peak)["optimum"] = SimpleNamespace(value=float(llf["value"]))
    return Recorded(known, refit)


def of_empirical(
    chain: Chain | None, refit: Refit, settings: Settings, correlation: bool
) -> Recorded:
    joint = _Described(refit.record, FisherZ if correlation else Linear)
    subject = Subject(joint.title, joint.facts, joint.nobs, (), chain)
    known = _KnownEmpirical(
        joint, refit.record, chain, subject=subject, settings=settings, refit=refit, modes=[]
    )
    return RecordedEmpirical(known, refit)
