"""One regression on its rows: a family, a predictor for each of its parameters, and their scale.

The internal vector x holds, in this order: the coefficients of the formula's predictors, on
orthonormal columns; a Cholesky factor for each random term, on orthonormal columns too; the
coefficients of `ranef()` terms; and those of the ancillary predictors. So a column's units and
origin never reach the optimiser.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family, Observations, Phi, UnivariateFamily
from smfi.formula.design import Design, RandomDesign
from smfi.formula.terms import Terms
from smfi.model.effects import RandomTerm, SharedTerm
from smfi.model.parameters import Cholesky, Length, Linear, Parameter, SharedCoefficient
from smfi.model.predictor import InterceptOnly, ModelMatrix, Predictor
from smfi.model.response import Response
from smfi.model.sample import Sample
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis

_EXACT = 1e-13  # the relative size of residuals that are rounding alone


class Regression:
    """Arrays here hold the fitted rows alone: those in which the response is observed.

    In the sample's table, missing covariates hold typical values. Those set the scale of the
    parameters and a start; the likelihood integrates over what is missing. A column is aliased
    only if it is so on other `completions` of those rows too. `first_term` counts the random terms
    of the regressions that come before this one in x.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        sample: Sample,
        response: Response,
        shared: Sequence[SharedTerm],
        completions: Callable[[], list[Table]],
        first_term: int,
    ) -> None:
        self.family = family = family.with_levels(response.levels)
        self.design, self.sample, self.response = design, sample, response
        if not isinstance(family, UnivariateFamily):
            size = family.width * len(design.fixed.names)
            limits.enforce(size, limits.PARAMETERS, "That is {} parameters", "Merge some levels.")
            if design.offsets:
                raise SmfiError(f"A {family} response takes no offset. Remove it.")
        table, rows = sample.table, sample.fitted
        every = Observations(response.y, response.weights, sample.counts, response.side)
        self.data, self.offset = every.take(rows), design.offset(table, rows)
        matrix = design.fixed.matrix(table, rows)
        self._find_basis(matrix, completions)
        self.notes, self.n_coef = self._aliases(), self.basis.rank * family.width
        self.columns = matrix @ self.basis.transform  # (rows, rank)
        start, self.unit = np.zeros(self.n_coef), 1.0  # `unit` is the size of a step in eta
        if isinstance(family, UnivariateFamily):
            start, self.unit = self._least_squares(family)
        self.columns *= self.unit
        self.initial_coefficients = start / self.unit
        # From the first n_coef entries of x to the coefficients of the design's own columns.
        self.transform = np.kron(np.eye(family.width), self.basis.transform * self.unit)
        self._lay_out_predictors(shared, first_term)

    def _find_basis(self, matrix: Array, completions: Callable[[], list[Table]]) -> None:
        self.basis = find_basis(matrix, self.data.counts)
        self.others: list[Table] = []  # rows that part columns which are aliased on the fitted ones
        self.is_singular = not self.basis.kept.all()
        if self.is_singular:
            self.others = completions()
            wider = find_basis(*self.reference(self.design.fixed))
            if wider.rank > self.basis.rank:
                self.basis = wider
            else:
                self.others = []

    def _lay_out_predictors(self, shared: Sequence[SharedTerm], first_term: int) -> None:
        family, rank = self.family, self.basis.rank
        self.random: list[RandomTerm] = []
        self.size = self.n_coef
        for output in range(family.width):
            for each in self.design.random:
                self.random.append(self._random_term(each, output, first_term + len(self.random)))
                self.size = self.random[-1].cholesky.positions.stop
        self.shared = dict(enumerate(shared, self.size))  # by the position of its coefficient
        self.size += len(shared)
        self.predictors: list[Predictor] = []
        for k, parameter in enumerate(family.parameters[: family.width]):
            fitted = ModelMatrix(self.columns, slice(k * rank, (k + 1) * rank), self.offset)
            random = [term for term in self.random if term.output == k]
            transform = self.basis.transform * self.unit
            self.predictors.append(
                Predictor(parameter, fitted, self.design, transform, random, self.shared)
            )
        for parameter in family.ancillary:
            self.predictors.append(Predictor(parameter, InterceptOnly.of(self.size)))
            self.size += 1

    def reference(self, terms: Terms) -> tuple[Array, Array]:
        """A design on the rows that set the scale of x, and those rows' shares."""
        parts = [terms.matrix(each, np.ones(len(each), bool)) for each in self.others]
        matrix = np.vstack([terms.matrix(self.sample.table, self.sample.fitted), *parts])
        extra = len(matrix) - len(self.data.counts)
        shares = np.r_[
            self.data.counts / self.data.counts.sum(), np.full(extra, 0.2 / max(extra, 1))
        ]
        return matrix, shares / shares.sum()

    def _aliases(self) -> list[Note]:
        names = np.array(self.design.fixed.names, object)
        empty = self.basis.sizes == 0
        reasons = (
            (names[empty], "no row with a response informs it. Merge or remove that level or term"),
            (names[~self.basis.kept & ~empty], "it is aliased with earlier columns. Remove one"),
        )
        return [
            Note(
                "aliased",
                f"Cannot estimate {listing(lost)}: {why}. It is NaN and is not counted in k.",
            )
            for lost, why in reasons
            if len(lost)
        ]

    def _least_squares(self, family: UnivariateFamily) -> tuple[Array, float]:
        """Coefficients to start from, and the size of what they leave on the scale of eta."""
        data, link, columns = self.data, family.link, self.columns
        overall = float(data.mass @ data.y / data.mass.sum())
        with np.errstate(all="ignore"):
            typical = link.predictor(np.array(overall))
            eta = link.predictor(family.initial_means(data, overall))
        if not np.isfinite(typical):
            raise SmfiError(
                f"The {link.name} link cannot give the mean of {self.response.name}, which is "
                f"{overall:g}. Choose another link."
            )
        shares = data.counts / data.counts.sum()
        target = np.where(np.isfinite(eta), eta, typical) - self.offset
        inverse = np.eye(self.n_coef)  # the columns are orthonormal, unless other rows count too
        if self.others:
            inverse = np.linalg.pinv((columns.T * shares) @ columns, 1e-10)
        start = (shares * target) @ columns @ inverse
        start += (shares * (target - columns @ start)) @ columns @ inverse  # against rounding
        unit = math.sqrt(shares @ (target - columns @ start) ** 2)
        exact = unit <= _EXACT * math.sqrt(shares @ target**2)
        if exact and family.has_free_spread:
            raise SmfiError(
                f"The formula fits {self.response.name} exactly ({self.n_coef} coefficients on "
                f"{len(eta)} rows), so its spread cannot be estimated. Use fewer terms."
            )
        scaled = not exact and (family.has_free_spread or link.has_units)
        if link.name == "inverse":  # one response near zero would set the scale
            unit = min(unit, abs(float(typical)))

        def quality(coefficients: Array) -> float:
            eta = ModelMatrix(columns, slice(None), self.offset).eta(coefficients)
            with np.errstate(all="ignore"):
                value = family.kernel(data, eta, [0.0] * len(family.ancillary), 0).eta[0].sum()
            return float(np.nan_to_num(value, nan=-np.inf))

        if not family.is_linear:
            constant = (shares * (typical - self.offset)) @ columns @ inverse
            start = max(start, constant, key=quality)
        return start, unit if scaled else 1.0

    def _random_term(self, design: RandomDesign, output: int, index: int) -> RandomTerm:
        table, rows, grouping = self.sample.table, self.sample.fitted, design.grouping
        codes = grouping.codes(table, rows)
        count = np.count_nonzero(np.bincount(codes))
        if count < 2:
            raise SmfiError(
                f"The grouping factor {grouping.name} has only one level, so its variance cannot "
                "be estimated. Remove the random term."
            )
        if self.family.has_normal_errors and count >= self.sample.nobs:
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
        transform, cholesky = basis.transform * self.unit, Cholesky(self.size, basis.rank)
        return RandomTerm(matrix @ transform, codes, cholesky, transform, design, output, index)

    @property
    def means(self) -> list[Predictor]:
        """The predictors that the formula is for: the mean's, or one for each level."""
        return self.predictors[: self.family.width]

    @property
    def ancillary(self) -> list[Predictor]:
        return self.predictors[self.family.width :]

    def matrices_on(self, table: Table, rows: Array | None = None) -> list[ModelMatrix]:
        """`means` on the marked rows of a table, or on all."""
        return [each.on(table, rows) for each in self.means]

    def phi(self, x: Array) -> Phi:
        """The ancillary predictors."""
        return [each.fitted.eta(x) for each in self.ancillary]

    def prefix(self, predictor: Predictor, named: bool = False) -> str:
        """What the names of a predictor's parameters start with."""
        if (level := predictor.parameter.level) is not None:
            return f"{self.response.name}[{level}] ~ "
        return f"{self.response.name} ~ " if named else ""

    def parameters(self, first: int, size: int, named: bool) -> list[Parameter]:
        """As functions of a vector of this size, in which x starts at `first`.

        With `named` they carry the response's name, as all regressions but the main one do.
        """
        prefixes = [self.prefix(each, named) for each in self.predictors]
        rows = np.zeros((len(self.transform), size))
        rows[:, first : first + self.n_coef] = self.transform
        names = [
            p + name for p in prefixes[: self.family.width] for name in self.design.fixed.names
        ]
        kind = "other" if named else "coef"
        found: list[Parameter] = [Linear(*pair, kind) for pair in zip(names, rows, strict=True)]
        for term in self.random:
            found += term.parameters(size, first, prefixes[term.output])
        for position, effect in self.shared.items():
            row = np.eye(1, size, first + position)[0] / np.linalg.norm(effect.direction)
            found.append(SharedCoefficient(prefixes[0] + effect.name, row, "other", sd=effect.sd))
        for predictor, prefix in zip(self.ancillary, prefixes[self.family.width :], strict=True):
            own, row = predictor.parameter, np.eye(1, size, first + predictor.coefficients.start)
            is_taken = own.name in self.design.formula.columns
            name = prefix + (f"({own.name})" if is_taken else own.name)
            if own.scale.on_boundary(0.0):
                found.append(Length(name, row, "dispersion", own.scale, own.at_boundary))
            else:
                found.append(Linear(name, row[0], "dispersion", own.scale))
        return found

    @property
    def choleskys(self) -> list[Cholesky]:
        """The parts of x in which zero is a boundary."""
        bounded = [each for each in self.ancillary if each.parameter.scale.on_boundary(0.0)]
        return [
            *(term.cholesky for term in self.random),
            *(Cholesky(each.coefficients.start, 1) for each in bounded),
        ]

    def with_values(self, x: Array, values: Mapping[int, float]) -> Array:
        """x with the reported parameters at these positions changed, and the others kept."""
        moved, own = x.copy(), self.parameters(0, self.size, False)
        given = {own[k]: value for k, value in values.items()}
        coefficients = [each for each in own if each.kind == "coef" and each.is_estimated]
        shifts = [given[p] - p.working(x)[0] if p in given else 0 for p in coefficients]
        if any(shifts):
            moved[: self.n_coef] += np.linalg.solve(self.transform[self.transform.any(1)], shifts)
        rest = iter(own[len(self.transform) :])
        for term in self.random:
            some = [next(rest) for _ in x[term.cholesky.positions]]
            if given.keys() & set(some):
                found = {p: given[p] if p in given else p.value(x)[0] for p in some}
                term.cholesky.store(moved, term.factor_for(found, x))
        positions = [*self.shared, *(each.coefficients.start for each in self.ancillary)]
        for position, each in zip(positions, rest, strict=True):
            if each in given:
                moved[position] = each.unreport(given[each]) / each.unit
        return moved
