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

from smfi import limits
from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family, Observations
from smfi.families.multinomial import Multinomial
from smfi.formula.design import Design, RandomDesign
from smfi.joint.parameters import (
    Correlation,
    InverseSquare,
    Length,
    Linear,
    Parameter,
    Positive,
    Root,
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

    def parameters(self, size: int, first: int = 0, prefix: str = "") -> list[Parameter]:
        names, group = self.design.names, self.design.grouping.name
        pairs = itertools.combinations(range(len(names)), 2)
        cors = {(i, j): f"{prefix}cor({names[i]},{names[j]}|{group})" for i, j in pairs}
        sds = [f"{prefix}sd({name}|{group})" for name in names]
        return covariance_parameters(self.root.shifted(first), self.transform, size, sds, cors)


class Regression:
    """Arrays here hold the fitted rows alone: those that show the response.

    In the sample's table, gaps in covariates hold typical values. Those set the scale of the
    parameters and a start, and tell what is aliased; the likelihood integrates over the gaps.
    """

    def __init__(self, design: Design, family: Family, sample: Sample, response: Response) -> None:
        if isinstance(family, Multinomial):
            family = Multinomial(family.link, response.levels)
            size = family.width * len(design.fixed.names)
            limits.enforce(size, limits.PARAMETERS, "That is {} parameters", "Merge some levels.")
            if design.offsets:
                raise SmfiError("A multinomial response takes no offset. Remove it.")
        self.design, self.family, self.sample, self.response = design, family, sample, response
        table, rows = sample.table, sample.fitted
        self.data = Observations(response.y, response.weights, sample.counts).take(rows)
        self.offset = design.offset(table, rows)
        matrix = design.fixed.matrix(table, rows)
        self.basis = find_basis(matrix, self.data.counts)
        self.n_coef = self.basis.rank * family.width
        self.columns = matrix @ self.basis.transform  # (rows, rank)
        self.notes = self._aliases()
        labelled = isinstance(family, Multinomial)
        first, self.unit = (np.zeros(self.n_coef), 1.0) if labelled else self._least_squares()
        self.columns *= self.unit
        self.transform = np.kron(np.eye(family.width), self.basis.transform * self.unit)
        self.random: list[RandomTerm] = []
        self.size = self.n_coef
        for each in design.random:
            self.random.append(self._random_term(each))
            self.size = self.random[-1].root.positions.stop
        self.size += family.dispersion is not None
        self.first_coefficients = first / self.unit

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

    def parameters(self, first: int, size: int, named: bool) -> list[Parameter]:
        """As functions of a vector of this size, in which x starts at `first`.

        With `named` they carry the response's name, as all regressions but the main one do.
        """
        prefix = f"{self.response.name} ~ " if named else ""
        prefixes = [prefix]
        if isinstance(self.family, Multinomial):
            prefixes = [f"{self.response.name}[{level}] ~ " for level in self.family.levels[1:]]
        rows = np.zeros((len(self.transform), size))
        rows[:, first : first + self.n_coef] = self.transform
        names = [each + name for each in prefixes for name in self.design.fixed.names]
        kind = "other" if named else "coef"
        found: list[Parameter] = [Linear(*pair, kind) for pair in zip(names, rows, strict=True)]
        for term in self.random:
            found += term.parameters(size, first, prefix)
        if (name := self.family.dispersion) is not None:
            last = np.eye(1, size, first + self.size - 1)
            shown = prefix + (f"({name})" if name in self.design.formula.columns else name)
            if name == "theta":
                found.append(InverseSquare(shown, last, "dispersion"))
            else:
                found.append(Positive(shown, last[0], "dispersion"))
        return found

    @property
    def roots(self) -> list[Root]:
        """The parts of x in which zero is a boundary."""
        theta = [Root(self.size - 1, 1)] * (self.family.dispersion == "theta")
        return [*(term.root for term in self.random), *theta]

    def phi(self, x: Array) -> float:
        return float(x[self.size - 1]) if self.family.dispersion else 0.0

    def slopes(self, x: Array) -> Array:
        """The coefficients of `columns`, (width, rank)."""
        return x[: self.n_coef].reshape(self.family.width, self.basis.rank)

    def coefficients(self, x: Array) -> Array:
        """On the user's columns, (width, columns), with zero for an aliased one."""
        return self.unit * self.slopes(x) @ self.basis.transform.T

    def with_values(self, x: Array, values: Mapping[int, float]) -> Array:
        """x with the reported parameters at these positions changed, and the others kept."""
        moved, own = x.copy(), self.parameters(0, self.size, False)
        given = {own[k]: value for k, value in values.items()}
        coefficients = [each for each in own if each.kind == "coef" and each.is_estimated]
        shifts = [given[p] - p.working(x)[0] if p in given else 0 for p in coefficients]
        if any(shifts):
            moved[: self.n_coef] += np.linalg.solve(self.transform[self.transform.any(1)], shifts)
        if self.family.dispersion and own[-1] in given:
            moved[-1] = own[-1].unreport(given[own[-1]])
        first = len(self.transform)
        for term in self.random:
            some = own[first : first + term.root.q * (term.root.q + 1) // 2]
            first += len(some)
            if given.keys() & set(some):
                found = {p: given[p] if p in given else p.value(x)[0] for p in some}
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
