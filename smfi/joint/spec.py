"""A model as the user gave it, before any default is filled in."""

from dataclasses import dataclass

from smfi.data.table import Table
from smfi.families.base import Family
from smfi.formula.parse import Formula
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Submodel:
    """A regression to be. Without a family, its response's values choose one."""

    formula: Formula
    family: Family | None = None

    @property
    def column(self) -> str:
        return self.formula.response[0].columns[0]


@dataclass(frozen=True, eq=False)
class Spec:
    formula: Formula
    family: Family
    data: Table  # with every column, used or not
    freq_weights: Array | None = None
    var_weights: Array | None = None
    missing: str = "model"
    models: tuple[Submodel, ...] = ()
    auxiliary: tuple[str, ...] = ()
    peers: tuple["Spec", ...] = ()  # models that are to have the same other regressions

    @property
    def company(self) -> tuple["Spec", ...]:
        return self.peers or (self,)

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(c for each in self.company for c in each.formula.covariates))

    @property
    def formulas(self) -> list[Formula]:
        """All that the user wrote, for this model and its peers."""
        return [
            f for each in self.company for f in (each.formula, *(m.formula for m in each.models))
        ]

    @property
    def columns(self) -> list[str]:
        extra = [name for each in self.company for name in each.auxiliary]
        return list(dict.fromkeys([*(c for f in self.formulas for c in f.columns), *extra]))
