"""The columns of all regressions in a chain, recomputed for any imputed values.

Regressions share most of their columns, so those are made once, as well-scaled *features*. Each
regression's own columns are a fixed linear map of them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.errors import SmfiError, listing
from smfi.formula import algebra
from smfi.formula.expression import Call, Column, Constant, Node
from smfi.formula.factors import Factor
from smfi.formula.terms import Terms, multiply_out
from smfi.model.chain import Chain
from smfi.model.predictor import ModelMatrix, RandomColumns
from smfi.model.step import Outcome, Step
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis


def _working_name(outcome: Outcome) -> str:
    """The name under which formulas read y itself, which for a square root may be negative."""
    plain = outcome.labels is not None or isinstance(outcome.node, Column)
    return outcome.column if plain else f"`{outcome.column}"


def _within_cuts(node: Node, read: Sequence[Outcome], chain: Chain) -> Node:
    """With what cut() reads held to its observed range, so that the end intervals are open."""
    if not isinstance(node, Call):
        return node
    if algebra.called(node) != "cut":
        return replace(node, arguments=tuple(_within_cuts(e, read, chain) for e in node.arguments))
    pairs: list[tuple[Node, Node]] = []
    for name in (e.column for e in read if e.labels is None and e.column in chain.table.names):
        values = chain.table.column(name)[chain.counts > 0]
        ends = Constant(float(values.min())), Constant(float(values.max()))
        pairs.append((Column(name), Call("np.clip", (Column(name), *ends))))
    return replace(
        node, arguments=(algebra.substitute(node.arguments[0], pairs), *node.arguments[1:])
    )


class Source:
    """A factor of a term, and how it depends on the incomplete variables.

    `reads` holds their positions among the steps, after which come the chain's group means.
    """

    def __init__(self, factor: Factor, steps: Sequence[Step], chain: Chain) -> None:
        expression = factor.variable.expression
        means = [Column(f"`mean {k}") for k in range(len(chain.means))]
        self.outcomes = [*(s.outcome for s in steps), *(Outcome(c.name, c, None) for c in means)]
        incomplete = [*(step.has_missing for step in steps), *[True] * len(means)]
        discrete = [
            *(step.regression.family.support.is_discrete for step in steps),
            *[False] * len(means),
        ]
        pairs: list[tuple[Node, Node]] = [
            (m.node, c) for m, c in zip(chain.means, means, strict=True)
        ]
        root = algebra.substitute(
            expression.root, pairs + [(Column(c), t) for c, t in chain.plan.sums]
        )
        names = algebra.columns_in(root)
        self.reads = [
            j for j, each in enumerate(self.outcomes) if incomplete[j] and each.column in names
        ]
        read = [self.outcomes[j] for j in self.reads]
        scales = [(each.node, Column(_working_name(each))) for each in read if each.labels is None]
        root = algebra.substitute(_within_cuts(root, read, chain), scales)
        if read or not algebra.same(root, expression.root):
            if not factor.variable.replays:
                raise SmfiError(
                    f"{expression.name} gives a row a value that depends on the other rows, so it "
                    "cannot be recomputed where values are missing. Use scale(), poly() or the "
                    "like."
                )
            variable = replace(factor.variable, expression=replace(expression, root=root))
            factor = replace(factor, variable=variable)
        self.factor = factor
        self.others = sorted(names - {each.column for each in read})
        smooth = [self.outcomes[j] for j in self.reads if not discrete[j]]
        working = {_working_name(each) for each in smooth}
        bent = ({each.column for each in smooth} - working) & algebra.columns_in(root)
        self.is_affine = not bent and factor.levels is None and algebra.is_affine(root, working)
        self.jumps = factor.levels is not None or algebra.has_jumps(root, working | bent)
        self._is_direct = isinstance(root, Column) and self.is_affine and root.name in working
        self._by_level: Array | None = None
        if len(read) == 1 and not self.others and (labels := read[0].labels) is not None:
            self._by_level = self._computed({read[0].column: labels}, labels.index)

    def _computed(self, columns: dict[str, object], index: pd.Index) -> Array:
        try:
            return self.factor.values(Table.of(columns, index), np.ones(len(index), bool))
        except SmfiError as error:
            names = [self.outcomes[j].column.lstrip("`") for j in self.reads]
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
            columns[_working_name(self.outcomes[j])] = y[j]
            columns[self.outcomes[j].column] = self.outcomes[j].values(y[j])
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


@dataclass(frozen=True)
class EffectMap:
    """How a random term's effects e enter a linear predictor: as `features @ map @ e`."""

    step: int
    output: int
    term: int  # among the chain's
    map: Array  # (features, q)
    position: int | None = None  # in x, of a coefficient that multiplies it


class Features:
    """For the first `count` steps of a chain, or for all."""

    def __init__(self, chain: Chain, count: int | None = None) -> None:
        self.steps, self.size = chain.steps[:count], 1
        self._sources: dict[Hashable, Source] = {}
        self._products: dict[Hashable, Product] = {(): Product((), slice(0, 1))}
        regressions = [step.regression for step in self.steps]
        fixed = [
            [[] if p.design is None else self._add(p.design.fixed, chain) for p in r.predictors]
            for r in regressions
        ]
        random = [
            [self._add(t.design.terms, chain)[t.design.columns] for t in r.random]
            for r in regressions
        ]
        self.sources, self.products = (list(self._sources.values()), list(self._products.values()))
        self.conditions = sorted({name for each in self.sources for name in each.others})
        varying = [
            k
            for p in self.products
            for k in range(p.span.start, p.span.stop)
            if any(s.reads for s, _ in p.parts)
        ]
        # For each of the chain's effects, in the order of its terms: whether imputing changes it.
        by_term = {
            t.index: own
            for r, each in zip(regressions, random, strict=True)
            for t, own in zip(r.random, each, strict=True)
        }
        columns = [k for index in sorted(by_term) for k in by_term[index]]
        self.incomplete_slopes = np.flatnonzero(np.isin(columns, varying))
        self.slope_reads = sorted(
            {
                j
                for p in self.products
                if set(range(self.size)[p.span]) & set(columns)
                for s, _ in p.parts
                for j in s.reads
                if j < len(self.steps)
            }
        )

        rows = np.flatnonzero(chain.rows)
        self.typical = np.array([step.typical for step in self.steps])
        y = [np.where(s.observed, s.regression.response.y, s.typical)[rows] for s in self.steps]
        for mean in chain.means:
            values = mean.variable.numbers(chain.filled, chain.rows)[rows]
            y.append(mean.within(values, mean.level.codes[rows], chain.counts[rows]))
        raw = self._raw(chain.table, self.fixed_values(chain.table, chain.rows), rows, np.array(y))
        basis = find_basis(raw.T, chain.counts[rows])
        # What is aliased on these rows stays as a feature: other imputations may part it.
        spare = basis.relations / np.where(basis.sizes > 0, basis.sizes, 1)[~basis.kept]
        self._transform = np.hstack([basis.transform, spare])
        inverse = np.linalg.inv(self._transform)
        # (features, rank), for each predictor of each regression: its columns from the features.
        self._maps = [
            [
                inverse[:, own] @ p.transform[: len(own)]
                for p, own in zip(r.predictors, each, strict=True)
            ]
            for r, each in zip(regressions, fixed, strict=True)
        ]
        self.maps = [each[0] for each in self._maps]  # those of the means
        self.effect_maps = []
        for j, step in enumerate(self.steps):
            for term, own in zip(step.regression.random, random[j], strict=True):
                self.effect_maps.append(
                    EffectMap(j, term.output, term.index, inverse[:, own] @ term.transform)
                )
            for position, each in step.regression.shared.items():
                along = np.outer(inverse[:, 0], each.unit_direction)
                self.effect_maps.append(
                    EffectMap(j, 0, each.term.index, along, step.first + position)
                )

    def _add(self, terms: Terms, chain: Chain) -> list[int]:
        """The positions of a design's columns, with any new ones added."""
        own: list[int] = []
        for product in terms.products:
            factors = [(terms.factors[each], reduced) for each, reduced in product]
            if (key := tuple(_key(*each) for each in factors)) not in self._products:
                parts, width = [], 1
                for factor, reduced in factors:
                    if (name := (_key(factor, True), _key(factor, False))) not in self._sources:
                        self._sources[name] = Source(factor, self.steps, chain)
                    parts.append((self._sources[name], reduced))
                    width *= len((factor.reduced if reduced else factor.full).names)
                self._products[key] = Product(tuple(parts), slice(self.size, self.size + width))
                self.size += width
            own += range(self._products[key].span.start, self._products[key].span.stop)
        return own

    def fixed_values(self, table: Table, rows: Array) -> dict[Source, Array]:
        """On the marked rows, the sources that no missing value affects."""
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

    def matrices(
        self,
        j: int,
        features: Array,
        offset: Array | None,
        random: Sequence[Sequence[RandomColumns]] = (),
    ) -> list[ModelMatrix]:
        """Step j's predictors on these features (size, points), for the whole chain's x.

        `random` holds the random part of each of its `means`, where that is wanted.
        """
        step, found = self.steps[j], []
        for k, each in enumerate(step.regression.predictors):
            matrix = each.fitted
            if each.design is not None:
                is_mean = k < step.regression.family.width
                own, shift = random[k] if random and is_mean else (), offset if is_mean else None
                matrix = ModelMatrix(features.T, each.coefficients, shift, self._maps[j][k], own)
            found.append(matrix.at(step.first + each.coefficients.start))
        return found

    def shapes(self, integrated: Array) -> tuple[Array, Array]:
        """Whether any column is curved, and whether any jumps, in the marked continuous values."""
        curved, jumps = np.zeros((2, integrated.shape[1]), bool)
        for product in self.products:
            degree = np.zeros(integrated.shape[1], int)
            for source, _ in product.parts:
                varies = integrated[[j for j in source.reads if j < len(integrated)]].any(axis=0)
                degree += varies * (1 if source.is_affine else 2)
                jumps |= varies & source.jumps
            curved |= degree > 1
        return curved, jumps

    @property
    def is_linear(self) -> bool:
        """Whether each missing value moves the features along one line, the same in every row."""
        return all(
            len(product.parts) == 1 and source.is_affine and not source.others
            for product in self.products
            for source, _ in product.parts
            if source.reads
        )


_MADE: WeakKeyDictionary[Chain, dict[int, Features]] = WeakKeyDictionary()


def features_of(chain: Chain, count: int | None = None) -> Features:
    """The features of a chain's first steps, or of all. They are made once for each chain."""
    count, made = count or len(chain.steps), _MADE.setdefault(chain, {})
    if count not in made:
        made[count] = Features(chain, count)
    return made[count]
