"""Linear predictors: the one place where parameters and columns become eta.

A `Predictor` belongs to one parameter of a family. On any rows it gives a `ModelMatrix`, which
computes eta from the internal vector x, and pulls a derivative in eta back to one in x.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from smfi.data.table import Table
from smfi.families.base import Density, FamilyParameter
from smfi.formula.design import Design
from smfi.model.effects import RandomTerm, SharedTerm
from smfi.model.parameters import Cholesky
from smfi.numerics.arrays import Array
from smfi.numerics.basis import Basis

# By the index of a random term, its effects at each row on the internal scale: (q, ..., rows).
RowEffects = Sequence[Array] | Mapping[int, Array]


@dataclass(frozen=True, eq=False)
class RandomColumns:
    """How a random term's effects enter a predictor."""

    term: int  # its index in the chain
    columns: Array  # (q, ..., rows)
    cholesky: Cholesky
    coefficient: int | None = None  # the position in x of a factor on them, for `ranef()`

    def loadings(self, x: Array) -> Array:
        """The same for standard normal effects, (q, rows)."""
        return self.cholesky.matrix(x).T @ self.columns


def with_effects(
    fixed: Array, random: Sequence[RandomColumns], x: Array, effects: RowEffects
) -> Array:
    """eta, from its fixed part."""
    eta = fixed
    for part in random:
        factor = 1.0 if part.coefficient is None else x[part.coefficient]
        for column, effect in zip(part.columns, effects[part.term], strict=True):
            eta = eta + factor * column * effect
    return eta


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A predictor on some rows: eta = columns @ transform @ x[coefficients] + offset + random."""

    columns: Array  # (rows, k)
    coefficients: slice
    offset: Array | None = None
    transform: Array | None = None  # (k, coefficients), if the columns are not the predictor's own
    random: Sequence[RandomColumns] = ()

    def fixed(self, x: Array) -> Any:
        """eta without its random part, (rows,). With x (rows, size), each row has its own x."""
        beta = x[..., self.coefficients]
        beta = beta if self.transform is None else beta @ self.transform.T
        eta = self.columns @ beta if beta.ndim == 1 else np.einsum("nk,nk->n", self.columns, beta)
        return eta if self.offset is None else eta + self.offset

    def eta(self, x: Array, effects: RowEffects | None = None) -> Any:
        """(..., rows), given the random effects or with them at zero."""
        fixed = self.fixed(x)
        return fixed if effects is None else with_effects(fixed, self.random, x, effects)

    def random_variance(self, x: Array) -> Array:
        """Of eta over the distribution of the predictor's own random effects, (rows,)."""
        squares = ((part.loadings(x) ** 2).sum(axis=0) for part in self.random)
        return sum(squares, np.zeros(len(self.columns)))

    @property
    def jacobian(self) -> Array:
        """The derivatives of eta in the coefficients, (coefficients, rows)."""
        return self.columns.T if self.transform is None else self.transform.T @ self.columns.T

    def pullback(self, in_eta: Array) -> Array:
        """The gradient in the coefficients of a sum over rows, from its derivatives in each eta."""
        gradient = in_eta @ self.columns
        return gradient if self.transform is None else gradient @ self.transform

    def take(self, rows: Array) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        random = [replace(part, columns=part.columns[..., rows]) for part in self.random]
        return replace(self, columns=self.columns[rows], offset=offset, random=random)

    def at(self, first: int) -> Self:
        """For an x in which the coefficients start at this position."""
        count = self.coefficients.stop - self.coefficients.start
        return replace(self, coefficients=slice(first, first + count))


class InterceptOnly(ModelMatrix):
    """The same eta in every row. It stays one number, so that a family need not repeat work."""

    @classmethod
    def of(cls, position: int) -> "InterceptOnly":
        return cls(np.ones((1, 1)), slice(position, position + 1))

    def fixed(self, x: Array) -> Any:
        return float(x[self.coefficients.start])

    def pullback(self, in_eta: Array) -> Array:
        return np.sum(in_eta, keepdims=True)

    def take(self, rows: Array) -> Self:
        return self


def gradient_of(matrices: Sequence[ModelMatrix], in_eta: Sequence[Array], size: int) -> Array:
    """Of a sum over rows, from its derivatives in each predictor: (size,)."""
    gradient = np.zeros(size)
    for matrix, each in zip(matrices, in_eta, strict=True):
        gradient[matrix.coefficients] = matrix.pullback(each)
    return gradient


def fill_scores(scores: Array, matrices: Sequence[ModelMatrix], in_eta: Sequence[Array]) -> None:
    """Write each row's gradient into `scores` (size, rows)."""
    for matrix, each in zip(matrices, in_eta, strict=True):
        np.multiply(matrix.jacobian, each, out=scores[matrix.coefficients])


def fill_information(
    information: Array, matrices: Sequence[ModelMatrix], density: Density, weights: Array | float
) -> None:
    """Write the rows' weighted negative Hessian into `information` (size, size)."""
    shape = density.value.shape[-1:]
    jacobians = [each.jacobian for each in matrices]
    jacobians = [np.broadcast_to(each, (len(each), *shape)) for each in jacobians]
    for j, row in enumerate(density.information):
        for k, each in enumerate(row):
            block = (jacobians[j] * (weights * each)) @ jacobians[k].T
            information[matrices[k].coefficients, matrices[j].coefficients] = block.T
            information[matrices[j].coefficients, matrices[k].coefficients] = block


@dataclass(frozen=True, eq=False)
class Predictor:
    """The linear predictor of one of a family's parameters. Positions are in its regression's x."""

    parameter: FamilyParameter
    fitted: ModelMatrix  # on the rows that the regression is fitted to, without random terms
    design: Design | None = None  # None for an intercept alone
    transform: Array = field(default_factory=lambda: np.eye(1))  # x to the design's coefficients
    random: Sequence[RandomTerm] = ()
    shared: Mapping[int, SharedTerm] = field(default_factory=dict)  # by its coefficient's position
    basis: Basis | None = None  # of the design's columns
    # The coefficients that come nearest to an eta of one in every row.
    constant: Array = field(default_factory=lambda: np.ones(1))

    @property
    def coefficients(self) -> slice:
        return self.fitted.coefficients

    def level(self, x: Array) -> float:
        """About the mean of eta over the fitted rows, without any offset."""
        return float(
            x[self.coefficients] @ self.constant / max(self.constant @ self.constant, 1e-9)
        )

    def on(self, table: Table, rows: Array | None = None) -> ModelMatrix:
        """On the marked rows, or all. Its columns are the design's, with NaN at missing values."""
        if self.design is None:
            return self.fitted
        rows = np.ones(len(table), bool) if rows is None else rows
        random = [
            RandomColumns(term.index, term.columns_on(table, rows).T, term.cholesky)
            for term in self.random
        ]
        for position, each in self.shared.items():
            columns = each.unit_direction[:, None] * np.ones(rows.sum())
            random.append(RandomColumns(each.term.index, columns, each.term.cholesky, position))
        matrix, offset = self.design.fixed.matrix(table, rows), self.design.offset(table, rows)
        return ModelMatrix(matrix, self.coefficients, offset, self.transform, random)
