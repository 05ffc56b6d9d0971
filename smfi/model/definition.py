"""Resolved models: plain data from which exactly the same model can be built again.

A definition leaves nothing to a default, so it means the same in every later release.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from smfi.data.table import Table
from smfi.formula.own import Own
from smfi.model.build import build_chain
from smfi.model.chain import Chain
from smfi.model.latent import Latent
from smfi.model.normal import Normal, build_normal
from smfi.model.plan import Plan
from smfi.model.spec import Spec
from smfi.numerics.arrays import Array
from smfi.numerics.lazy import Lazy


class Definition(ABC):
    data: Table  # with every column, used or not

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """Those that the model uses."""


@dataclass(frozen=True, eq=False)
class FormulaDefinition(Definition):
    spec: Spec
    find_plan: Lazy[Plan]  # known, except in a file of format 1

    @property
    def plan(self) -> Plan:
        return self.find_plan()

    @property
    def data(self) -> Table:  # type: ignore[override]
        return self.spec.data

    @property
    def columns(self) -> list[str]:
        return self.spec.columns

    def build(self) -> Chain:
        return build_chain(self.spec, self.plan)


@dataclass(frozen=True, eq=False)
class NormalDefinition(Definition):
    data: Table
    freq_weights: Array | None
    names: Sequence[str]

    @property
    def columns(self) -> list[str]:
        return list(self.names)

    def build(self) -> Normal:
        return build_normal(self.data, self.freq_weights, self.columns)


@dataclass(frozen=True, eq=False)
class LatentDefinition(Definition):
    data: Table
    freq_weights: Array
    log_density: Own
    parameters: Mapping[str, tuple[float, float, float]]  # the start, lower and upper bound
    proposals: Sequence[Any]  # a frozen scipy distribution for each latent value

    @property
    def columns(self) -> list[str]:
        return self.data.names

    def build(self) -> Latent:
        return Latent(
            self.log_density, self.data, self.freq_weights, self.parameters, self.proposals
        )
