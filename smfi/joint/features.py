"""The columns of all regressions in a chain, recomputed for any values of the gaps.

Regressions share most of their columns, so those are made once, as well-scaled *features*. Each
regression's own columns are a fixed linear map of them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.errors import SmfiError, listing
from smfi.formula import algebra
from smfi.formula.expression import Column, Node
from smfi.formula.factors import Factor
from smfi.formula.terms import multiply_out
from smfi.joint.chain import Chain, Step
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis


def _working_name(step: Step) -> str:
    """The name under which formulas read y itself, which for a root may be negative."""
    plain = step.outcome.labels is not None or isinstance(step.outcome.node, Column)
    return step.outcome.column if plain else f"`{step.name}"


class Source:
    """A factor of a term, and how it depends on the variables that have gaps."""

    def __init__(self, factor: Factor, steps: Sequence[Step], derived: Sequence[tuple[str, Node]]):
        expression = factor.variable.expression
        self.steps = steps
        root = algebra.substitute(expression.root, [(Column(c), tree) for c, tree in derived])
        names = algebra.columns_in(root)
        self.reads = [j for j, s in enumerate(steps) if s.has_gaps and s.outcome.column in names]
        read = [steps[j] for j in self.reads]
        scales = [
            (s.outcome.node, Column(_working_name(s))) for s in read if s.outcome.labels is None
        ]
        root = algebra.substitute(root, scales)
        if root != expression.root or read:
            if not factor.variable.replays:
                raise SmfiError(
                    f"{expression.name} gives a row a value that depends on the other rows, so it "
                    "cannot be recomputed where there are gaps. Use scale(), poly() or the like."
                )
            variable = replace(factor.variable, expression=replace(expression, root=root))
            factor = replace(factor, variable=variable)
        self.factor = factor
        self.others = sorted(names - {step.outcome.column for step in read})
        smooth = [step for step in read if not step.regression.family.is_discrete]
        working = {_working_name(step) for step in smooth}
        bent = ({step.outcome.column for step in smooth} - working) & algebra.columns_in(root)
        self.is_affine = not bent and factor.levels is None and algebra.is_affine(root, working)
        self.jumps = factor.levels is not None or algebra.has_jumps(root, working | bent)
        self._is_direct = isinstance(root, Column) and self.is_affine and root.name in working
        self._by_level: Array | None = None
        if len(read) == 1 and not self.others and (labels := read[0].outcome.labels) is not None:
            self._by_level = self._computed({read[0].outcome.column: labels}, labels.index)

    def _computed(self, columns: dict[str, object], index: pd.Index) -> Array:
        try:
            return self.factor.values(Table.of(columns, index), np.ones(len(index), bool))
        except SmfiError as error:
            names = [self.steps[j].outcome.column for j in self.reads]
            raise SmfiError(
                f"The model for {listing(names)} allows a value that the formula cannot take: "
                f"{error} Or choose a model that keeps it in range, such as "
                f"covariate_models=['log({names[0]}) ~ ...']."
            ) from error

    def values(self, table: Table, rows: Array, y: Array) -> Array:
        """As `Factor.values`, at points on these rows of the table with the variables y."""
        if self._is_direct:
            return y[self.reads[0], :, None]
        if self._by_level is not None:
            return self._by_level[y[self.reads[0]].astype(int)]
        columns = {c: table.column(c).take(rows).reset_index(drop=True) for c in self.others}
        for j in self.reads:
            columns[_working_name(self.steps[j])] = y[j]
            columns[self.steps[j].outcome.column] = self.steps[j].outcome.values(y[j])
        return self._computed(columns, table.index.take(rows))


@dataclass(frozen=True)
class Product:
    """Some columns of a design: a product of sources, each coded in full or reduced."""

    parts: tuple[tuple[Source, bool], ...]
    span: slice


def _key(factor: Factor, reduced: bool) -> Hashable:
    coding = factor.reduced if reduced else factor.full
    matrix = None if coding.matrix is None else coding.matrix.tobytes()
    return factor.variable.expression, coding.names, matrix


class Features:
    """For the first `count` steps of a chain, or for all."""

    def __init__(self, chain: Chain, count: int | None = None) -> None:
        self.steps = chain.steps[:count]
        sources: dict[Hashable, Source] = {}
        products: dict[Hashable, Product] = {(): Product((), slice(0, 1))}
        self.size, positions = 1, []
        for step in self.steps:
            terms, own = step.regression.design.fixed, list[int]()
            for product in terms.products:
                factors = [(terms.factors[each], reduced) for each, reduced in product]
                key = tuple(_key(*each) for each in factors)
                if key not in products:
                    for factor, _ in factors:
                        if (name := (_key(factor, True), _key(factor, False))) not in sources:
                            sources[name] = Source(factor, self.steps, chain.derived)
                    parts = tuple((sources[_key(f, True), _key(f, False)], r) for f, r in factors)
                    width = int(
                        np.prod([len((f.reduced if r else f.full).names) for f, r in factors])
                    )
                    products[key] = Product(parts, slice(self.size, self.size + width))
                    self.size += width
                own += range(products[key].span.start, products[key].span.stop)
            positions.append(own)
        self.sources, self.products = list(sources.values()), list(products.values())
        self.conditions = sorted({name for each in self.sources for name in each.others})

        rows = np.flatnonzero(chain.rows)
        self.typical = np.array([step.typical for step in self.steps])
        y = np.array([step.regression.response.y[rows] for step in self.steps])
        y = np.where(np.isnan(y), self.typical[:, None], y)
        fixed = self.fixed_values(chain.table, chain.rows)
        basis = find_basis(self._raw(chain.table, fixed, rows, y).T, chain.counts[rows])
        # What is aliased on these rows stays as a feature: other values of the gaps may part it.
        spare = basis.relations / np.where(basis.sizes > 0, basis.sizes, 1)[~basis.kept]
        self._transform = np.hstack([basis.transform, spare])
        inverse = np.linalg.inv(self._transform)
        self.maps = [  # (features, rank): a regression's columns from the features
            inverse[:, own] @ step.regression.basis.transform * step.regression.unit
            for step, own in zip(self.steps, positions, strict=True)
        ]

    def fixed_values(self, table: Table, rows: Array) -> dict[Source, Array]:
        """On the marked rows, the sources that no gap affects."""
        return {each: each.factor.values(table, rows) for each in self.sources if not each.reads}

    def _raw(self, table: Table, fixed: dict[Source, Array], rows: Array, y: Array) -> Array:
        values = {
            each: each.values(table, rows, y) if each.reads else fixed[each][rows]
            for each in self.sources
        }
        result = np.empty((self.size, len(rows)))
        for product in self.products:
            columns = [each.factor.columns(values[each], r) for each, r in product.parts]
            result[product.span] = multiply_out(columns, len(rows)).T
        return result

    def at(self, table: Table, fixed: dict[Source, Array], rows: Array, y: Array) -> Array:
        """(features, points), at these rows of the table and with y (steps, points)."""
        return self._transform.T @ self._raw(table, fixed, rows, y)

    def shapes(self, open_: Array) -> tuple[Array, Array]:
        """Whether any column is curved, and whether any jumps, in the marked continuous gaps."""
        curved, jumps = np.zeros((2, open_.shape[1]), bool)
        for product in self.products:
            degree = np.zeros(open_.shape[1], int)
            for source, _ in product.parts:
                varies = open_[source.reads].any(axis=0)
                degree += varies * (1 if source.is_affine else 2)
                jumps |= varies & source.jumps
            curved |= degree > 1
        return curved, jumps

    @property
    def is_linear(self) -> bool:
        """Whether each gap moves the features along one line, the same in every row."""
        return all(
            len(product.parts) == 1 and source.is_affine and not source.others
            for product in self.products
            for source, _ in product.parts
            if source.reads
        )


def features_of(chain: Chain, count: int | None = None) -> Features:
    """The features of a chain's first steps, or of all. They are made once."""
    count = count or len(chain.steps)
    if count not in chain.cache:
        chain.cache[count] = Features(chain, count)
    return chain.cache[count]
