"""One regression on its rows: a design, a family, and the internal scale of its parameters.

The internal vector x holds coefficients on orthonormal columns, then a Cholesky factor for each
random term on orthonormal columns too, then the family's phi. So a column's units and origin
never reach the optimiser.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.errors import Note, SmfiError, listing
from smfi.families.base import Family, Observations
from smfi.families.multinomial import Multinomial
from smfi.formula.design import Design, RandomDesign
from smfi.formula.terms import Terms
from smfi.joint.parameters import (
    Correlation,
    InverseSquare,
    Length,
    Linear,
    Loading,
    Parameter,
    Positive,
    Root,
    covariance_parameters,
)
from smfi.joint.response import Response
from smfi.joint.rows import Effect, Rows
from smfi.joint.sample import Sample
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis, upper_root


@dataclass(frozen=True, eq=False)
class RandomTerm(Effect):
    design: RandomDesign
    output: int = 0  # the linear predictor that it enters

    def parameters(self, size: int, first: int = 0, prefix: str = "") -> list[Parameter]:
        names, group = self.design.names, self.design.grouping.name
        pairs = itertools.combinations(range(len(names)), 2)
        cors = {(i, j): f"{prefix}cor({names[i]},{names[j]}|{group})" for i, j in pairs}
        sds = [f"{prefix}sd({name}|{group})" for name in names]
        return covariance_parameters(self.root.shifted(first), self.transform, size, sds, cors)


@dataclass(frozen=True)
class SharedTerm:
    """One of the response's random effects, as a covariate: `direction @ root @ u`."""

    name: str
    term: int  # among the response's
    direction: Array  # (q,)
    sd: str  # the name of its standard deviation


class Regression:
    """Arrays here hold the fitted rows alone: those that show the response.

    In the sample's table, gaps in covariates hold typical values. Those set the scale of the
    parameters and a start; the likelihood integrates over the gaps. A column is aliased only if it
    is so on other `completions` of the gaps too.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        sample: Sample,
        response: Response,
        shared: Sequence[SharedTerm] = (),
        completions: Callable[[], list[Table]] = list,
    ) -> None:
        if isinstance(family, Multinomial):
            family = Multinomial(family.link, response.levels)
            size = family.width * len(design.fixed.names)
            limits.enforce(size, limits.PARAMETERS, "That is {} parameters", "Merge some levels.")
            if design.offsets:
                raise SmfiError("A multinomial response takes no offset. Remove it.")
        self.design, self.family, self.sample, self.response = (design, family, sample, response)
        table, rows = sample.table, sample.fitted
        self.data = Observations(response.y, response.weights, sample.counts, response.side).take(
            rows
        )
        self.offset = design.offset(table, rows)
        matrix = design.fixed.matrix(table, rows)
        self.basis = find_basis(matrix, self.data.counts)
        self.others: list[Table] = []  # rows that part columns which are aliased on the fitted ones
        self.is_singular = not self.basis.kept.all()
        if self.is_singular:
            self.others = completions()
            wider = find_basis(*self.reference(design.fixed))
            self.basis, self.others = (
                (wider, self.others) if wider.rank > self.basis.rank else (self.basis, [])
            )
        self.n_coef = self.basis.rank * family.width
        self.columns = matrix @ self.basis.transform  # (rows, rank)
        self.notes = self._aliases()
        labelled = isinstance(family, Multinomial)
        first, self.unit = (np.zeros(self.n_coef), 1.0) if labelled else self._least_squares()
        self.columns *= self.unit
        self.transform = np.kron(np.eye(family.width), self.basis.transform * self.unit)
        self.random: list[RandomTerm] = []
        self.size = self.n_coef
        for output, each in itertools.product(range(family.width), design.random):
            self.random.append(self._random_term(each, output))
            self.size = self.random[-1].root.positions.stop
        self.shared = dict(enumerate(shared, self.size))  # by the position of its coefficient
        self.size += len(shared)
        self.size += family.dispersion is not None
        self.first_coefficients = first / self.unit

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
        inverse = (
            np.linalg.pinv((self.columns.T * shares) @ self.columns, 1e-10)
            if self.others
            else np.eye(self.n_coef)
        )
        first = (shares * target) @ self.columns @ inverse
        first += (shares * (target - self.columns @ first)) @ self.columns @ inverse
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
            plain = (shares * (typical - self.offset)) @ self.columns @ inverse
            first = max(first, plain, key=self._start_quality)
        return first, unit if scaled else 1.0

    def _start_quality(self, coefficients: Array) -> float:
        with np.errstate(all="ignore"):
            eta = self.columns @ coefficients + self.offset
            value = self.family.kernel(self.data, eta, 0.0, 0).eta[0].sum()
        return float(np.nan_to_num(value, nan=-np.inf))

    def _random_term(self, design: RandomDesign, output: int) -> RandomTerm:
        table, rows, grouping = self.sample.table, self.sample.fitted, design.grouping
        codes = grouping.codes(table, rows)
        count = np.count_nonzero(np.bincount(codes))
        if count < 2:
            raise SmfiError(
                f"The grouping factor {grouping.name} has only one level, so its variance cannot "
                "be estimated. Remove the random term."
            )
        if self.family.name == "gaussian" and count >= self.sample.nobs:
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
        return RandomTerm(matrix @ transform, codes, root, transform, design, output)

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
            found += term.parameters(size, first, prefixes[term.output])
        for position, effect in self.shared.items():
            row = np.eye(1, size, first + position)[0] / np.linalg.norm(effect.direction)
            found.append(Loading(prefix + effect.name, row, "other", effect.sd))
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

    def as_rows(self) -> Rows:
        """As the engines for random effects take it. Groups without a response are left out."""
        random = [replace(t, codes=np.unique(t.codes, return_inverse=True)[1]) for t in self.random]
        return Rows(self.family, self.data, self.columns, self.offset, random, self.size, self.unit)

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
        for position, each in zip(self.shared, own[first:], strict=False):
            moved[position] = given[each] / each.unit if each in given else x[position]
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
