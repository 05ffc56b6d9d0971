"""A regression's estimating equations: its family's scores for the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smfi.data.table import Table
from smfi.empirical.completion import Stack
from smfi.empirical.equations import Equations, Moments
from smfi.empirical.rows import Rows
from smfi.errors import SmfiError
from smfi.families.base import Family, Observations
from smfi.families.multinomial import Multinomial
from smfi.formula import algebra
from smfi.formula.expression import walk
from smfi.joint.chain import Chain
from smfi.joint.regression import Regression
from smfi.joint.response import read_values
from smfi.joint.separation import separated_directions
from smfi.numerics.arrays import Array
from smfi.numerics.newton import maximize
from smfi.numerics.objective import Objective


def _weight_name(regression: Regression) -> str:
    return "(trials)" if regression.family.name == "binomial" else "(var_weights)"


def _share_name(regression: Regression) -> str | None:
    """Successes are imputed as a share, since a donor's count may exceed the receiver's trials."""
    response = regression.response
    counted = regression.family.name == "binomial" and (response.weights != 1).any()
    return "(proportion)" if response.paired or counted else None


def regression_rows(chain: Chain) -> Rows:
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
    if isinstance(regression.family, Multinomial):
        coded.add(algebra.inverted_column(formula.response[0].root))
    rows = Rows(table, counts, needed, {name for name in coded if name in table.names and name})
    for variable in (*regression.design.variables(), response.variable):
        if variable is not None and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it cannot be computed again for imputed or resampled ones. Make it a column."
            )
    return rows


class Scores(Equations):
    """A scale cancels from the equations. The negative binomial's theta is held at its estimate."""

    degenerate = (
        "A coefficient that rests on one row, as for a level seen once, has no empirical "
        "likelihood. Merge such levels, or use fewer terms."
    )

    def __init__(self, regression: Regression) -> None:
        self.regression, self.family, self.phi = regression, regression.family, 0.0
        self.is_linear = self.family.is_linear

    def read(self, points: Table) -> tuple[Array, Array, Observations]:
        """The well-scaled columns, the offset and the response."""
        regression, every = self.regression, np.ones(len(points), bool)
        response, matrix = (regression.response, regression.design.fixed.matrix(points, every))
        if not regression.basis.spans(matrix).all():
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
        columns = matrix @ regression.basis.transform * regression.unit
        return (columns, regression.design.offset(points, every), Observations(y, weights, ones))

    def start(self, points: Table, weights: Array, maxiter: int) -> Array:
        regression, family = self.regression, self.family
        columns, offset, data = self.read(points)
        used = weights > 0
        columns, offset = columns[used], offset[used]
        data = Observations(data.y, data.weights, weights).take(used)
        x = regression.first_coefficients
        if family.dispersion in ("sigma", "theta"):
            self.phi = family.first_phi(data, family.link.mean(columns @ x + offset)[0])
        x = np.r_[x, self.phi] if family.dispersion == "theta" else x
        x = maximize(_Filled(family, columns, offset, data, self.phi), x, maxiter=maxiter).x
        if family.dispersion == "theta":
            x, self.phi = x[:-1], float(x[-1])
        eta = regression.slopes(x) @ columns.T + offset
        if isinstance(family, Multinomial):
            separated = family.means(eta).min() < 1e-11
        else:
            separated = separated_directions(family, data, columns, eta[0]).shape[1] > 0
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
    columns: Array
    offset: Array
    data: Observations
    phi: float

    def evaluate(self, x: Array) -> tuple[float, Array]:
        family, free = self.family, self.family.dispersion == "theta"
        eta = x[: len(x) - free].reshape(family.width, -1) @ self.columns.T + self.offset
        found = family.density(self.data, eta, x[-1] if free else self.phi, 1)
        gradient = (np.array(found.slopes[: family.width]) @ self.columns).ravel()
        last = [found.slopes[-1].sum()] if free else []
        return float(found.value.sum()), np.r_[gradient, last]

    def scores(self, x: Array) -> tuple[Array, Array]:
        raise TypeError("Points that share a donor are not independent.")


class _Stacked(Moments):
    def __init__(self, scores: Scores, stack: Stack) -> None:
        self.family, self.phi, self.stack = scores.family, scores.phi, stack
        self.columns, self.offset, self.data = scores.read(stack.points)

    def _linear(self, x: Array, which: Array) -> tuple[sparse.csr_array, Observations, Array]:
        """The samples' rows, and for each of their cells the response and eta (width, cells)."""
        part = self.stack.part(which)
        at, sizes = part.indices, np.diff(part.indptr[:: self.stack.n])
        slopes = np.repeat(x.reshape(len(x), self.family.width, -1), sizes, axis=0)
        eta = np.einsum("cwk,ck->wc", slopes, self.columns[at]) + self.offset[at]
        return (part, Observations(self.data.y[at], self.data.weights[at], part.data), eta)

    def _sums(self, part: sparse.csr_array, factors: Array) -> Array:
        weighted = sparse.csr_array((factors, part.indices, part.indptr), shape=part.shape)
        return (weighted @ self.columns).reshape(-1, self.stack.n, self.columns.shape[1])

    def values(self, x: Array, which: Array) -> Array:
        part, data, eta = self._linear(x, which)
        if isinstance(self.family, Multinomial):
            slopes = self.family.density(data, eta, 0.0, 1).slopes
            return np.concatenate([self._sums(part, each) for each in slopes], axis=2)
        value, slope = self.family.kernel(data, eta[0], self.phi, 1).eta
        return self._sums(part, np.where(np.isfinite(value), slope, np.nan))

    def slopes(self, x: Array, which: Array) -> Iterator[Array]:
        if isinstance(self.family, Multinomial):
            yield from super().slopes(x, which)
            return
        part, data, eta = self._linear(x, which)
        curvature = self.family.kernel(data, eta[0], self.phi, 2).eta[2]
        for column in self.columns.T:
            yield self._sums(part, curvature * column[part.indices])
