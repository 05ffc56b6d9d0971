"""Predictions to first order: in the parameters, and in what the rows of a group share."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from smfi.analysis import groups, prediction
from smfi.analysis.margins import delta
from smfi.analysis.margins.delta import Values
from smfi.analysis.targets import Target, to_link
from smfi.data.table import Table
from smfi.errors import SmfiWarning
from smfi.fitting.fitted import FittedModel
from smfi.fitting.likelihood import Likelihood
from smfi.formula.design import NO_GROUP
from smfi.integration.missing.completion import are_normal, complete, enough_draws, expect
from smfi.integration.missing.rows import RowBatch
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array
from smfi.numerics.lazy import Lazy
from smfi.numerics.points import log_sum_exp

_STEP = 1e-4  # in standard deviations of a group mean or a group-level value
_TOLERANCE = 1e-3  # on the change in a derivative with more nodes; its error is then far less
_CELLS = 2e7  # for the draws behind prediction intervals


class Linearised:
    """A target on its link's scale in some scenarios, with missing values integrated over.

    `eta` has their derivatives in x with the posterior's mode held fixed, and `total` with it
    moving. `loadings` (columns, scenarios) has those in the posterior's kinds, which the row
    meets at `positions`. `variance` is what those leave unknown, given x.
    """

    def __init__(
        self, likelihood: Likelihood, scenarios: groups.Scenarios, kind: str, target: Target
    ) -> None:
        self.fitted = fitted = likelihood.fitted
        self.chain, self.x, self.posterior = fitted.chain, fitted.x, fitted.posterior
        self.likelihood, self.scenarios, self.kind = likelihood, scenarios, kind
        self.target, self.link = target.take(scenarios.rows), target.link
        self.predictors = prediction.Predictors(
            fitted, scenarios.table, scenarios.effects, target.reads, kind == "average"
        )
        self.firsts = np.cumsum([0, *(self.posterior.widths if self.posterior else ())])
        count = len(scenarios.rows)
        self.eta, self.loadings = self._at(self.predictors.matrices, slice(None))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SmfiWarning)  # `predict` has given them
            self._integrate(likelihood)
            self._add_tied_values()
        self.total, self.variance, self.shift = self.eta, np.zeros(count), np.zeros(count)
        self.has_unknown_mean = self._unknown_means()
        if self.posterior is not None and (kind == "group" or self.chain.means):
            self.positions = self._positions(scenarios.copies)
            self.variance = self._variances(self.loadings, slice(None))
            moved = self._matrix(self.loadings, slice(None)) @ self.posterior.jacobian()
            self.total = replace(self.eta, gradient=self.eta.gradient + moved)
            # Predictions take the group means over all copies. This is what a copy's own add.
            own = slice(*self.firsts[len(self.chain.terms) + np.array([0, len(self.chain.means)])])
            changes = self.posterior.mode[self.positions] - self.posterior.mode[self._positions()]
            self.shift = (self.loadings * changes)[own].sum(axis=0)

    def _at(self, matrices: list[ModelMatrix], rows: Array | slice) -> tuple[Values, Array]:
        """With its loadings, for the response's matrices on these scenarios or on completions."""
        eta = matrices[0].eta(self.x, [each[:, rows] for each in self.scenarios.effects])
        inputs = delta.Inputs.of(self.likelihood, matrices).with_eta(eta)
        averages = self.kind == "average"
        found, rate = delta.linked(self.likelihood, self.target.take(rows), inputs, averages)
        return found, rate * self._columns(matrices[0])

    def _columns(self, matrix: ModelMatrix) -> Array:
        """The derivatives of eta in the kinds, (columns, rows)."""
        found = np.zeros((self.firsts[-1], len(matrix.columns)))
        for part in matrix.random if self.kind == "group" else ():
            found[self.firsts[part.term] : self.firsts[part.term + 1]] = part.columns
        return found

    def _scores(self, batch: RowBatch) -> Array:
        """Of the covariates' densities at the points: in x, and then in the kinds."""
        x, effects, count = self.x, batch.own_effects, len(batch.points.unit)
        total, densities = batch.given(x, 1, effects)
        shares = log_sum_exp(np.atleast_2d(total))[1]  # of the points that average over effects
        gradients = [[np.nan_to_num(shares * each) for each in d.gradient] for d in densities]
        in_x = batch.scores_of([[each.sum(axis=0) for each in own] for own in gradients])
        in_kinds = np.zeros((self.firsts[-1], count))
        z = groups.averaging_points(self.chain) if len(shares) > 1 else None
        for step, own in zip(batch.parts, gradients, strict=True):
            for matrix, gradient in zip(batch.matrices(step.index, True), own, strict=True):
                for part in matrix.random:
                    columns, k = part.columns, part.term
                    if z is not None:
                        i, j = np.tril_indices(part.cholesky.q)
                        in_x[part.cholesky.positions] += columns[i] * (z[k] @ gradient)[j]
                    elif self.kind == "group":
                        in_kinds[self.firsts[k] : self.firsts[k + 1]] += columns * gradient
        return np.vstack([in_x, in_kinds])

    def _integrate(self, likelihood: Likelihood) -> None:
        """A mean's derivative is the mean derivative, plus the covariance with the score."""
        if (units := self.predictors.units) is None:
            return

        def at(batch: RowBatch) -> Array:
            matrices = prediction.response_matrices(batch)
            eta, loadings = self._at(matrices, units.rows[batch.points.unit])
            means, rates = self.link.mean(eta.value, 1)
            centres = batch.unit_sums(means * batch.weigh(self.x, 0)[1]).repeat(batch.sizes)
            derivatives = rates * np.vstack([eta.gradient.T, loadings])
            return np.asarray(derivatives + (means - centres) * self._scores(batch))

        found, rows = expect(units, self.x, at, self.target.is_eta, _TOLERANCE), units.rows
        value = self._linked(self.fitted, self.scenarios.table)[rows]
        found = found / self.link.mean(value, 1)[1]
        own = Values.of(likelihood, value, found[: len(self.x)].T)
        self.eta.value[rows], self.eta.gradient[rows] = value, own.gradient
        self.eta.separated[rows], self.loadings[:, rows] = own.separated, found[len(self.x) :]

    def _linked(self, fitted: FittedModel, table: Table) -> Array:
        found = prediction.means(fitted, table, self.scenarios.effects, self.kind, [self.target])
        return to_link(self.link, found[0][0])

    def _add_tied_values(self) -> None:
        """By differences, since a term may be any function of a group mean or a value."""
        chain, fitted, table = self.chain, self.fitted, self.scenarios.table

        def add(k: int, step: float, fitted: FittedModel, table: Table) -> None:
            moved = self._linked(fitted, table)
            self.loadings[self.firsts[k]] = (moved - self.eta.value) / step

        for k, mean in enumerate(chain.means):
            step = _STEP * (float(np.nanstd(mean.variable.numbers(chain.filled, chain.rows))) or 1)
            means = [each + step * (j == k) for j, each in enumerate(fitted.group_means())]
            add(len(chain.terms) + k, step, replace(fitted, group_means=Lazy.known(means)), table)
        if self.posterior is None or self.scenarios.copies is None:
            return
        positions = self._positions(self.scenarios.copies)
        for k, j in enumerate(self.posterior.steps, len(chain.terms) + len(chain.means)):
            own, at = chain.steps[j], positions[self.firsts[k]]
            name, step = own.outcome.column, _STEP * (float(own.regression.data.y.std()) or 1)
            if name in table.names and not own.regression.family.support.is_discrete:
                y = self.posterior.mode[at]
                held = (at != self._positions()[self.firsts[k]]) & np.isfinite(y)
                before, after = (own.outcome.values(y + each, clip=True) for each in (0, step))
                held &= table.column(name).to_numpy(float) == before  # else the user gave it
                add(k, step, fitted, groups.with_filled(table, name, held, after))

    def _codes(self, k: int) -> Array:
        """The scenarios' groups for kind k. Those of a factor that the rows lack are new."""
        assert self.posterior is not None
        table, grouping = self.scenarios.table, self.posterior.groupings[k]
        if groups.has_groups(table, grouping):
            return groups.group_codes(table, grouping)
        return np.full(len(table), NO_GROUP)

    def _positions(self, copies: Array | None = None) -> Array:
        assert self.posterior is not None
        kinds = range(len(self.posterior.widths))
        return np.vstack([self.posterior.positions(k, self._codes(k), copies) for k in kinds])

    def _unknown_means(self) -> Array:
        """The rows of new groups whose group mean is of the observed values alone."""
        table, found = self.scenarios.table, np.zeros(len(self.scenarios.rows), bool)
        for k, (mean, known) in enumerate(
            zip(self.chain.means, self.fitted.group_means(), strict=True), len(self.chain.terms)
        ):
            codes = self._codes(k)
            missing = np.isnan(mean.variable.numbers(table, np.ones(len(table), bool)))
            is_new = np.isnan(np.r_[known, np.nan][np.minimum(codes, len(known))])
            found |= is_new & np.isin(codes, codes[missing])
        return found

    def _matrix(self, loadings: Array, rows: Array | slice) -> Any:
        """These scenarios' loadings on the posterior's vector."""
        assert self.posterior is not None
        positions = self.positions[:, rows]
        column, row = np.nonzero((positions >= 0) & (np.nan_to_num(loadings) != 0))
        entries = loadings[column, row], (row, positions[column, row])
        return sparse.csr_array(entries, (loadings.shape[1], self.posterior.firsts[-1]))

    def _variances(self, loadings: Array, rows: Array | slice) -> Array:
        """A new group's effects keep their whole variance."""
        assert self.posterior is not None
        total = self.posterior.variances(self._matrix(loadings, rows))
        for term, first, last in zip(self.chain.terms, self.firsts, self.firsts[1:], strict=False):
            standard = term.cholesky.matrix(self.x).T @ loadings[first:last]
            total += (standard**2).sum(axis=0) * (self.positions[first, rows] < 0)
        return total

    def _sigma(self, matrices: list[ModelMatrix]) -> Any:
        return self.chain.main.family.residual_sd([each.eta(self.x) for each in matrices[1:]])

    def components(self) -> Array:
        """The mean of a new observation under a linear model, as a mixture of normal densities.

        (5, components): the row, weight, centre and variance of each, and its sigma.
        """
        scenarios, units, x = self.scenarios, self.predictors.units, self.x
        averages, centres = self.kind == "average", self.eta.value + self.shift
        variance = self.variance + averages * self.predictors.matrices[0].random_variance(x)
        sigma = self._sigma(self.predictors.matrices) + np.zeros(len(centres))
        found = [np.array([scenarios.rows, scenarios.shares, centres, variance, sigma])]
        if units is not None and are_normal(units):  # and so is eta, which takes one component

            def squares(batch: RowBatch) -> Array:
                own = units.rows[batch.points.unit]
                effects = [each[:, own] for each in scenarios.effects]
                eta = prediction.response_matrices(batch)[0].eta(x, effects)
                return np.asarray((eta - self.eta.value[own])[None] ** 2)

            found[0][3, units.rows] += expect(units, x, squares, is_cubic=True)[0]
        elif units is not None:
            found[0][1, units.rows] = 0
            draws = enough_draws(units, _CELLS / units.point_cells, 4096, 32)
            for batch in complete(units, x, draws, 0, pooled=False):
                assert isinstance(batch, RowBatch)
                matrices, own = prediction.response_matrices(batch), units.rows[batch.points.unit]
                matrix, sigmas = matrices[0], self._sigma(matrices) + 0 * sigma[own]
                weights = batch.weigh(x, 0)[1]
                eta = matrix.eta(x, [each[:, own] for each in scenarios.effects])
                both = np.vstack([eta, self._columns(matrix)])
                both -= batch.unit_sums(both * weights).repeat(batch.sizes, axis=1)
                variance = self.variance[own] + averages * matrix.random_variance(x)
                if self.kind == "group" and len(units.features.incomplete_slopes) > 0:
                    variance = self._variances(self.loadings[:, own] + both[1:], own)
                shares = scenarios.shares[own] * weights
                found.append(
                    np.array(
                        [scenarios.rows[own], shares, centres[own] + both[0], variance, sigmas]
                    )
                )
        whole = np.hstack(found)
        return whole[:, whole[1] > 0]
