"""A regression's estimating equations: its family's scores for the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from smfi.data.table import Table
from smfi.empirical.completion import Stack
from smfi.empirical.equations import Equations, Moments
from smfi.empirical.rows import EmpiricalSample
from smfi.errors import SmfiError
from smfi.families.base import Family, Phi, UnivariateFamily
from smfi.families.observations import Observations
from smfi.formula import algebra
from smfi.formula.expression import walk
from smfi.model.chain import Chain
from smfi.model.predictor import ModelMatrix, gradient_of
from smfi.model.regression import Regression
from smfi.model.response import read_values
from smfi.model.separation import separated_directions
from smfi.numerics.arrays import Array
from smfi.numerics.newton import maximize
from smfi.numerics.objective import Objective


def _weight_name(regression: Regression) -> str:
    return "(trials)" if regression.family.support.has_trials else "(var_weights)"


def _share_name(regression: Regression) -> str | None:
    """Successes are imputed as a share, since a donor's count may exceed the receiver's trials."""
    response = regression.response
    counted = regression.family.support.has_trials and (response.weights != 1).any()
    return "(proportion)" if response.paired or counted else None


def regression_rows(chain: Chain) -> EmpiricalSample:
    regression, formula = chain.main, chain.spec.formula
    response, share = regression.response, _share_name(regression)
    calls = (node for each in (*formula.expressions, *formula.response) for node in walk(each.root))
    coded = {algebra.coded_column(n) for n in calls if algebra.called(n) in algebra.CODERS}
    read = [c for each in regression.design.variables() for c in each.expression.columns]
    extra = {share: response.y} if share else {}
    if (response.weights != 1).any():
        extra[_weight_name(regression)] = response.weights
    needed = list(dict.fromkeys([*(() if share else formula.response[0].columns), *read, *extra]))
    table = chain.table.assign(extra).select([*needed, *chain.spec.auxiliary])
    counts = np.where(response.weights == 0, 0, chain.counts)
    if regression.family.support.has_levels:
        coded.add(algebra.inverted_column(formula.response[0].root))
    rows = EmpiricalSample(
        table, counts, needed, {name for name in coded if name in table.names and name}
    )
    for variable in (*regression.design.variables(), response.variable):
        if variable is not None and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it cannot be computed again for imputed or resampled ones. Make it a column."
            )
    return rows


class Scores(Equations):
    """A dispersion cancels from the equations. Other ancillary parameters are held at estimates."""

    degenerate = (
        "A coefficient that rests on one row, as for a level observed once, has no empirical "
        "likelihood. Merge such levels, or use fewer terms."
    )

    def __init__(self, regression: Regression) -> None:
        self.regression, self.family = regression, regression.family
        self.phi: Phi = [0.0] * len(self.family.ancillary)
        self.is_linear = self.family.is_linear

    def read(self, points: Table) -> tuple[list[ModelMatrix], Observations]:
        """The predictors, on their own well-scaled columns, and the response."""
        regression, every = self.regression, np.ones(len(points), bool)
        response, matrices = regression.response, regression.matrices_on(points)
        if not regression.basis.spans(matrices[0].columns).all():
            raise SmfiError(
                "Some columns of the design are aliased on the complete rows but not on the "
                "completed ones. Remove one of them."
            )
        if share := _share_name(regression):
            y = points.column(share).to_numpy(float)
        else:
            assert response.variable is not None
            y = read_values(response.variable, response.levels, points, every)
        name, ones = _weight_name(regression), np.ones(len(points))
        weights = points.column(name).to_numpy(float) if name in points.names else ones
        columns = np.ascontiguousarray(matrices[0].jacobian.T)
        matrices = [replace(each, columns=columns, transform=None) for each in matrices]
        return matrices, Observations(y, weights, ones)

    def accepts(self, points: Table) -> bool:
        try:
            matrices, data = self.read(points)
        except SmfiError:
            return False
        eta = matrices[0].eta(np.zeros(self.regression.n_coef))
        possible = np.isfinite(eta) & self.family.support.contains(data.y) & (data.weights > 0)
        return bool(possible.all())

    def start(self, points: Table, weights: Array, maxiter: int) -> Array:
        regression, family = self.regression, self.family
        matrices, data = self.read(points)
        used = weights > 0
        matrices = [each.take(used) for each in matrices]
        data = Observations(data.y, data.weights, weights).take(used)
        x = regression.initial_coefficients
        if family.ancillary:
            self.phi = family.initial_phi(data, family.link.mean(matrices[0].eta(x))[0])
        free = [j for j, each in enumerate(family.ancillary) if not each.cancels_from_score]
        filled = _Filled(family, matrices, data, self.phi, free)
        x = maximize(filled, np.r_[x, [self.phi[j] for j in free]], maxiter=maxiter).x
        x, self.phi = x[: regression.n_coef], filled.phi_at(x)
        eta = np.array([each.eta(x) for each in matrices])
        if isinstance(family, UnivariateFamily):
            columns = matrices[0].columns
            separated = (
                separated_directions(family, data, columns, eta[0], self.phi, regression.unit).size
                > 0
            )
        else:
            separated = family.means(eta, ()).min() < 1e-11
        if separated:
            raise SmfiError(
                f"Separation: some rows of {regression.response.name} are predicted perfectly, so "
                "the estimating equations have no root. Merge levels, or fit by likelihood and "
                "use profile intervals."
            )
        return x

    def on(self, stack: Stack) -> Moments:
        return _Stacked(self, stack)


@dataclass
class _Filled(Objective):
    """The weighted log-likelihood of the points, whose maximum is the root of the equations."""

    family: Family
    matrices: list[ModelMatrix]
    data: Observations
    phi: Phi
    free: list[int]  # the ancillary predictors that are estimated, with which x ends

    def phi_at(self, x: Array) -> Phi:
        estimated = dict(zip(self.free, x[len(x) - len(self.free) :].tolist(), strict=True))
        return [estimated.get(j, each) for j, each in enumerate(self.phi)]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        eta, width = [each.eta(x) for each in self.matrices], self.family.width
        density = self.family.density(self.data, eta, self.phi_at(x), 1)
        gradient = gradient_of(self.matrices, density.gradient[:width], len(x))
        gradient[len(x) - len(self.free) :] = [density.gradient[width + j].sum() for j in self.free]
        return float(density.value.sum()), gradient

    def scores(self, x: Array) -> tuple[Array, Array]:
        raise TypeError("Points that share a donor are not independent.")


class _Stacked(Moments):
    def __init__(self, scores: Scores, stack: Stack) -> None:
        self.family, self.phi, self.stack = scores.family, scores.phi, stack
        self.matrices, self.data = scores.read(stack.points)
        self.columns = self.matrices[0].columns

    def _linear(self, x: Array, which: Array) -> tuple[sparse.csr_array, Observations, list[Array]]:
        """The samples' rows, and for each of their cells the response and eta (width, cells)."""
        part = self.stack.part(which)
        at, sizes = part.indices, np.diff(part.indptr[:: self.stack.n])
        by_cell = np.repeat(x, sizes, axis=0)
        eta = [each.take(at).eta(by_cell) for each in self.matrices]
        return (part, Observations(self.data.y[at], self.data.weights[at], part.data), eta)

    def _sums(self, part: sparse.csr_array, factors: Array) -> Array:
        weighted = sparse.csr_array((factors, part.indices, part.indptr), shape=part.shape)
        return (weighted @ self.columns).reshape(-1, self.stack.n, self.columns.shape[1])

    def values(self, x: Array, which: Array) -> Array:
        part, data, eta = self._linear(x, which)
        if not isinstance(self.family, UnivariateFamily):
            scores = self.family.density(data, eta, self.phi, 1).gradient
            return np.concatenate([self._sums(part, each) for each in scores], axis=2)
        value, score = self.family.kernel(data, eta[0], self.phi, 1).eta
        return self._sums(part, np.where(np.isfinite(value), score, np.nan))

    def derivatives(self, x: Array, which: Array) -> Iterator[Array]:
        if not isinstance(self.family, UnivariateFamily):
            yield from super().derivatives(x, which)
            return
        part, data, eta = self._linear(x, which)
        hessian = self.family.kernel(data, eta[0], self.phi, 2).eta[2]
        for column in self.columns.T:
            yield self._sums(part, hessian * column[part.indices])
