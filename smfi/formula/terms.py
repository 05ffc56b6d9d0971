"""A frozen design matrix: formulaic chooses the coding of each term, and this replays it."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.formula.expression import Expression
from smfi.formula.factors import Factor
from smfi.formula.parse import Term, term_name
from smfi.numerics.arrays import Array

Product = tuple[tuple[Expression, bool], ...]  # factors, each reduced or not


def _check_width(columns: float, where: str = "The design") -> None:
    limits.enforce(
        columns,
        limits.DESIGN_COLUMNS,
        f"{where} needs {{}} columns",
        "Use fewer interactions, or make a factor with many levels a random term.",
    )


def _products(terms: Sequence[Term], factors: Mapping[Expression, Factor]) -> list[Product]:
    """Code the terms so that together they have full rank wherever every cell has data."""
    labelled = {each for each, factor in factors.items() if factor.levels is not None}
    if not labelled:
        return [tuple((each, False) for each in term) for term in terms]
    for term in terms:
        _check_width(math.prod(len(factors[e].full.names) for e in term), term_name(term))
    _check_width(sum(math.prod(len(factors[e].reduced.names) for e in term) for term in terms))
    if max(map(len, terms)) == 1:  # main effects: without an intercept, the first labels span it
        first = () if () in terms else next(term for term in terms if term[0] in labelled)
        return [tuple((e, e in labelled and term != first) for e in term) for term in terms]
    # The choice depends only on which factors are labels, so two stand-in rows settle it.
    aliases = {each: f"v{k}" for k, each in enumerate(factors)}
    stand_in = pd.DataFrame(
        {v: pd.Categorical([0, 1]) if e in labelled else [0.0, 1.0] for e, v in aliases.items()}
    )
    text = [":".join(aliases[each] for each in term) or "1" for term in terms]
    structure = (
        formulaic.Formula(text).get_model_matrix(stand_in, output="numpy").model_spec.structure
    )
    named = {alias: each for each, alias in aliases.items()}
    return [
        tuple((named[part.factor.expr], part.reduced) for part in scoped.factors)
        for entry in structure
        for scoped in entry.scoped_terms
    ]


def multiply_out(parts: Sequence[Array], n: int) -> Array:
    """All products of one column from each part (n, columns). The first part varies fastest."""
    block = parts[0] if parts else np.ones((n, 1))
    for columns in parts[1:]:
        width = columns.shape[1] * block.shape[1]
        block = (columns[:, :, None] * block[:, None, :]).reshape(n, width)
    return block


@dataclass(frozen=True)
class Terms:
    terms: tuple[Term, ...]
    factors: Mapping[Expression, Factor]
    products: tuple[Product, ...]
    names: tuple[str, ...]

    @classmethod
    def lay_out(cls, terms: Iterable[Term], known: Mapping[Expression, Factor]) -> "Terms":
        terms = tuple(terms)
        factors = {each: known[each] for term in terms for each in term}
        products = _products(terms, factors)
        parts = [
            [(factors[e].reduced if reduced else factors[e].full).names for e, reduced in product]
            for product in products
        ]
        _check_width(sum(math.prod(map(len, part)) for part in parts))
        names = [
            ":".join(reversed(combination)) or "Intercept"  # the first factor varies fastest
            for part in parts
            for combination in itertools.product(*reversed(part))
        ]
        for name, count in Counter(names).items():
            if count > 1:
                raise SmfiError(f"Two coefficients would be called {name!r}. Rename a column.")
        return cls(terms, factors, tuple(products), tuple(names))

    def _width(self, product: Product) -> int:
        codings = (self.factors[e].reduced if r else self.factors[e].full for e, r in product)
        return math.prod(len(each.names) for each in codings)

    def reading(self, columns: Collection[str]) -> Array:
        """Marks the matrix's columns that depend on any of these columns of the data."""
        marks = []
        for product in self.products:
            reads = any(name in columns for each, _ in product for name in each.columns)
            marks += [reads] * self._width(product)
        return np.array(marks, bool)

    def columns_by_term(self) -> dict[Term, list[int]]:
        """The positions of each term's columns in the matrix."""
        found: dict[Term, list[int]] = {term: [] for term in self.terms}
        positions = itertools.count()
        for product in self.products:
            own = {each for each, _ in product}
            # Without its margins, a term also has columns that lack some of its factors.
            hosts = (t for t in found if own <= set(t))
            hosts = (t for t in hosts if all(self.factors[e].levels for e in set(t) - own))
            found[min(hosts, key=len)] += itertools.islice(positions, self._width(product))
        return found

    def matrix(self, table: Table, rows: Array) -> Array:
        """The matrix on the marked rows. An incomplete row holds NaN."""
        n = int(rows.sum())
        limits.enforce(
            n * len(self.names), limits.DESIGN_CELLS, "The design has {} cells", "Use fewer terms."
        )
        some = slice(None) if n == len(rows) else np.flatnonzero(rows)
        values = {each: factor.values(table, rows)[some] for each, factor in self.factors.items()}
        result, filled = np.empty((n, len(self.names)), order="F"), 0
        for product in self.products:
            block = multiply_out([self.factors[e].columns(values[e], r) for e, r in product], n)
            result[:, filled : filled + block.shape[1]] = block
            filled += block.shape[1]
        return result
