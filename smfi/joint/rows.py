"""Rows with one linear predictor and random effects: all that their integrals need to know."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smfi.families.base import Family, Observations
from smfi.joint.parameters import Root
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Effect:
    """The effects of a group are `transform @ root @ u`, with u standard normal."""

    columns: Array  # (rows, q), already multiplied by `transform`
    codes: Array  # (rows,): every number from zero up occurs
    root: Root
    transform: Array  # (q, q)

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def user_root(self, x: Array) -> Array:
        """A root of the covariance of the effects on the user's columns."""
        return self.transform @ self.root.matrix(x)


@dataclass(frozen=True, eq=False)
class Rows:
    """x starts with the coefficients of `columns`, and ends with the family's phi if it has one."""

    family: Family
    data: Observations
    columns: Array  # (rows, n_coef)
    offset: Array
    random: Sequence[Effect]
    size: int
    unit: float = 1.0  # of the linear predictor

    @property
    def n_coef(self) -> int:
        return self.columns.shape[1]

    def phi(self, x: Array) -> float:
        return float(x[self.size - 1]) if self.family.dispersion else 0.0

    def take(self, rows: Array) -> "Rows":
        random = [
            replace(
                t, columns=t.columns[rows], codes=np.unique(t.codes[rows], return_inverse=True)[1]
            )
            for t in self.random
        ]
        parts = self.data.take(rows), self.columns[rows], self.offset[rows]
        return Rows(self.family, *parts, random, self.size, self.unit)
