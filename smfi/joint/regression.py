"""One regression on its rows: a design, a family, and the internal scale of its parameters.

The internal vector x holds coefficients on orthonormal columns, then a Cholesky factor for each
random term on orthonormal columns too, then the family's phi. So a column's units and origin
never reach the optimiser.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family, Observations
from smfi.formula.design import Design, RandomDesign
from smfi.joint.parameters import (
    Correlation,
    InverseSquare,
    Length,
    Linear,
    Parameter,
    Positive,
    Root,
    Space,
    covariance_parameters,
)
from smfi.joint.response import Response
from smfi.joint.sample import Sample
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis, upper_root


@dataclass(frozen=True)
class RandomTerm:
    """The effects of a group are `transform @ root @ u`, with u standard normal."""

    design: RandomDesign
    columns: Array  # (rows, q), already multiplied by `transform`
    transform: Array  # (q, q)
    codes: Array  # (rows,)
    root: Root

    @property
    def n_levels(self) -> int:
        return len(self.design.grouping)

    def user_root(self, x: Array) -> Array:
        """A root of the covariance of the effects on the user's columns."""
        return self.transform @ self.root.matrix(x)

    def parameters(self, size: int) -> list[Parameter]:
        names, group = self.design.names, self.design.grouping.name
        pairs = itertools.combinations(range(len(names)), 2)
        cors = {(i, j): f"cor({names[i]},{names[j]}|{group})" for i, j in pairs}
        sds = [f"sd({name}|{group})" for name in names]
        return covariance_parameters(self.root, self.transform, size, sds, cors)


class Regression:
    """Arrays here hold the fitted rows alone."""

    def __init__(self, design: Design, family: Family, sample: Sample, response: Response) -> None:
        self.design, self.family, self.sample, self.response = design, family, sample, response
        table, rows = sample.table, sample.fitted
        self.data = Observations(response.y, response.weights, sample.counts).take(rows)
        self.offset = design.offset(table, rows)
        matrix = design.fixed.matrix(table, rows)
        self.basis = find_basis(matrix, self.data.counts)
        self.n_coef = self.basis.rank
        self.columns = matrix @ self.basis.transform  # (rows, n_coef)
        self.notes = [*sample.notes, *self._aliases()]
        first, self.unit = self._least_squares()
        self.columns *= self.unit
        self.transform = self.basis.transform * self.unit
        self.random: list[RandomTerm] = []
        self.size = self.n_coef
        for each in design.random:
            self.random.append(self._random_term(each))
            self.size = self.random[-1].root.positions.stop
        self.size += family.dispersion is not None
        self.first_coefficients = first / self.unit
        self.space = self._space()

    def _aliases(self) -> list[Note]:
        names = np.array(self.design.fixed.names, object)
        empty = self.basis.sizes == 0
        reasons = (
            (names[empty], "no row with a response informs it. Merge or remove that level or term"),
            (names[~self.basis.kept & ~empty], "it is aliased with earlier columns. Remove one"),
        )
        return [
            Note(f"Cannot estimate {listing(lost)}: {why}. It is NaN and is not counted in k.")
            for lost, why in reasons
            if len(lost)
        ]

    def _least_squares(self) -> tuple[Array, float]:
        """Coefficients to start from, and the size of what they leave on the scale of eta."""
        family, data, link = self.family, self.data, self.family.link
        centre = float(data.mass @ data.y / data.mass.sum())
        continuous = family.dispersion in ("sigma", "shape")
        if family.name == "binomial":
            means = (data.weights * data.y + centre) / (data.weights + 1)
        else:
            means = data.y if continuous else data.y + 0.1 * centre
        with np.errstate(all="ignore"):
            typical = link.predictor(np.array(centre))
            eta = link.predictor(means)
        if not np.isfinite(typical):
            raise SmfiError(
                f"The {link.name} link cannot give the mean of {self.response.name}, which is "
                f"{centre:g}. Choose another link."
            )
        shares = data.counts / data.counts.sum()
        target = np.where(np.isfinite(eta), eta, typical) - self.offset
        first = (shares * target) @ self.columns
        first += (shares * (target - self.columns @ first)) @ self.columns
        unit = math.sqrt(shares @ (target - self.columns @ first) ** 2)
        exact = unit <= 1e-13 * math.sqrt(shares @ target**2)
        if exact and continuous:
            raise SmfiError(
                f"The formula fits {self.response.name} exactly ({self.n_coef} coefficients on "
                f"{len(eta)} rows), so its spread cannot be estimated. Use fewer terms."
            )
        scaled = not exact and (continuous or link.has_units)
        if link.name == "inverse":  # one response near zero would set the scale
            unit = min(unit, abs(float(typical)))
        if not family.is_linear:
            plain = (shares * (typical - self.offset)) @ self.columns
            first = max(first, plain, key=self._start_quality)
        return first, unit if scaled else 1.0

    def _start_quality(self, coefficients: Array) -> float:
        with np.errstate(all="ignore"):
            eta = self.columns @ coefficients + self.offset
            value = self.family.kernel(self.data, eta, 0.0, 0).eta[0].sum()
        return float(np.nan_to_num(value, nan=-np.inf))

    def _random_term(self, design: RandomDesign) -> RandomTerm:
        table, rows, grouping = self.sample.table, self.sample.fitted, design.grouping
        if len(grouping) < 2:
            raise SmfiError(
                f"The grouping factor {grouping.name} has only one level, so its variance cannot "
                "be estimated. Remove the random term."
            )
        if self.family.name == "gaussian" and len(grouping) >= self.sample.nobs:
            raise SmfiError(
                f"The grouping factor {grouping.name} has a level for every row, so its variance "
                "cannot be told from sigma. Remove the random term."
            )
        matrix = design.matrix(table, rows)
        basis = find_basis(matrix, self.data.counts)
        if not basis.kept.all():
            raise SmfiError(
                f"The random effect of {design.names[basis.kept.argmin()]} by {grouping.name} is "
                "zero, or aliased with the others, on the fitted rows. Remove it."
            )
        transform, root = basis.transform * self.unit, Root(self.size, basis.rank)
        return RandomTerm(design, matrix @ transform, transform, grouping.codes(table, rows), root)

    def _space(self) -> Space:
        rows = np.zeros((len(self.transform), self.size))
        rows[:, : self.n_coef] = self.transform
        parameters: list[Parameter] = list(map(Linear, self.design.fixed.names, rows))
        for term in self.random:
            parameters += term.parameters(self.size)
        roots = [term.root for term in self.random]
        if (name := self.family.dispersion) is not None:
            last = np.eye(1, self.size, self.size - 1)
            shown = f"({name})" if name in self.design.formula.columns else name
            if name == "theta":
                parameters.append(InverseSquare(shown, last, "dispersion"))
                roots.append(Root(self.size - 1, 1))
            else:
                parameters.append(Positive(shown, last[0], "dispersion"))
        return Space(tuple(parameters), self.size, np.arange(self.n_coef), tuple(roots))

    def phi(self, x: Array) -> float:
        return float(x[-1]) if self.family.dispersion else 0.0

    def coefficients(self, x: Array) -> Array:
        """On the user's columns, with zero for an aliased one."""
        return self.transform @ x[: self.n_coef]

    def with_values(self, x: Array, values: Mapping[Parameter, float]) -> Array:
        """x with some reported parameters changed and the others as they were."""
        moved = x.copy()
        linear = [each for each in self.space if isinstance(each, Linear) and each.row.any()]
        for kind in ("coef", "dispersion"):
            chosen = [each for each in linear if each.kind == kind]
            shifts = [p.unreport(values[p]) - p.working(x)[0] if p in values else 0 for p in chosen]
            if any(shifts) and kind == "coef":
                moved[: self.n_coef] += np.linalg.solve(self.transform[self.basis.kept], shifts)
            elif any(shifts):
                moved[-1] += shifts[0]
        for each, value in values.items():
            if isinstance(each, InverseSquare):
                moved[-1] = each.unreport(value)
        for term in self.random:
            own = [self.space[each.name] for each in term.parameters(self.size)]
            if values.keys() & set(own):
                found = {p: values[p] if p in values else p.value(x)[0] for p in own}
                term.root.store(moved, _cholesky(term, x, found))
        return moved


def _cholesky(term: RandomTerm, x: Array, values: Mapping[Parameter, float]) -> Array:
    """The internal root for given standard deviations and correlations, with the signs of x's."""
    sds = [each for each in values if isinstance(each, Length)]
    correlations = np.eye(len(sds))
    for each, value in values.items():
        if isinstance(each, Correlation):
            i, j = sds.index(each.first), sds.index(each.second)
            correlations[i, j] = correlations[j, i] = np.nan_to_num(value)
    spectrum, axes = np.linalg.eigh(correlations)
    if spectrum[0] < -1e-10:
        raise SmfiError(
            f"No covariance matrix has these correlations for {term.design.grouping.name}."
        )
    root = np.array([values[each] for each in sds])[:, None] * axes * np.sqrt(np.abs(spectrum))
    lower = upper_root(np.linalg.solve(term.transform, root).T).T
    return lower * np.where(np.diag(lower) * x[term.root.diagonal] < 0, -1, 1)
