"""Random terms: their groups, and the covariance of their effects."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.formula.design import RandomDesign
from smfi.model.parameters import Cholesky, Correlation, Length, Parameter, covariance_parameters
from smfi.numerics.arrays import Array
from smfi.numerics.basis import qr_triangle


@dataclass(frozen=True, eq=False)
class Effect:
    """A random term on some rows. A group's effects are `transform @ L @ u`.

    L is the Cholesky factor that x holds, and u is standard normal. `L @ u` are the effects on
    the *internal* scale, that of orthonormal columns.
    """

    columns: Array  # (rows, q), already multiplied by `transform`
    codes: Array  # (rows,): the group of each
    cholesky: Cholesky
    transform: Array  # (q, q)

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def take(self, rows: Array | slice) -> Self:
        """On these rows, with their groups numbered from zero."""
        codes = np.unique(self.codes[rows], return_inverse=True)[1]
        return replace(self, columns=self.columns[rows], codes=codes)

    def variances(self, x: Array) -> Array:
        """Of the effects on the user's columns, (q,)."""
        return ((self.transform @ self.cholesky.matrix(x)) ** 2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class RandomTerm(Effect):
    """One of a formula's, on the rows that its regression is fitted to."""

    design: RandomDesign
    output: int  # the family's parameter whose predictor it enters
    index: int  # its place among the random terms of the whole chain

    def columns_on(self, table: Table, rows: Array) -> Array:
        """(marked rows, q)"""
        return self.design.matrix(table, rows) @ self.transform

    def parameters(self, size: int, first: int = 0, prefix: str = "") -> list[Parameter]:
        names, group = self.design.names, self.design.grouping.name
        pairs = itertools.combinations(range(len(names)), 2)
        cors = {(i, j): f"{prefix}cor({names[i]},{names[j]}|{group})" for i, j in pairs}
        sds = [f"{prefix}sd({name}|{group})" for name in names]
        return covariance_parameters(self.cholesky.shifted(first), self.transform, size, sds, cors)

    def factor_for(self, values: Mapping[Parameter, float], x: Array) -> Array:
        """L for these standard deviations and correlations, with the signs that it has in x."""
        sds = [each for each in values if isinstance(each, Length)]
        correlations = np.eye(len(sds))
        for each, value in values.items():
            if isinstance(each, Correlation):
                i, j = sds.index(each.first), sds.index(each.second)
                correlations[i, j] = correlations[j, i] = np.nan_to_num(value)
        spectrum, axes = np.linalg.eigh(correlations)
        if spectrum[0] < -1e-10:
            raise SmfiError(
                f"No covariance matrix has these correlations for {self.design.grouping.name}."
            )
        factor = (
            np.array([values[each] for each in sds])[:, None] * axes * np.sqrt(np.abs(spectrum))
        )
        lower = qr_triangle(np.linalg.solve(self.transform, factor).T).T
        return lower * np.where(np.diag(lower) * x[self.cholesky.diagonal] < 0, -1, 1)


@dataclass(frozen=True, eq=False)
class SharedTerm:
    """`ranef()`: one of the response's random effects, as a covariate in another regression."""

    name: str
    term: RandomTerm
    direction: Array  # (q,): the effect is this times the term's internal ones
    sd: str  # the name of its standard deviation

    @property
    def unit_direction(self) -> Array:
        return self.direction / np.linalg.norm(self.direction)
