"""Means and simulated responses, on the training rows or on new ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.analysis import groups
from smfi.data.table import Table
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.fitting.fitted import FittedModel
from smfi.formula.design import NO_GROUP
from smfi.integration.missing.completion import complete, enough_draws, expect
from smfi.integration.missing.rows import RowBatch
from smfi.integration.missing.units import Units
from smfi.model.chain import Chain
from smfi.model.predictor import ModelMatrix, RandomColumns, with_effects
from smfi.model.regression import Regression
from smfi.model.simulation import draw_step
from smfi.numerics.arrays import Array

_POOL = 200  # imputations of the group-level missing values, which simulations take in turn


class Predictors:
    """The response's predictors on some rows. `units` holds the rows that need an integral."""

    def __init__(
        self, fitted: FittedModel, table: Table, effects: list[Array], averages: bool = False
    ) -> None:
        chain, main = fitted.chain, fitted.chain.main
        needed = chain.filling.sources_of(main.design.formula.covariates)
        modelled = [
            s.outcome.column
            for s in chain.steps
            if s.role == "covariate" and s.outcome.column in needed
        ]
        matrices = main.matrices_on(chain.filling.with_typical(table, modelled))
        offset = main.design.offset(table, np.ones(len(table), bool))
        known = np.isfinite(replace(matrices[0], offset=offset).eta(fitted.x))
        self.is_aliased = known & ~main.basis.spans(matrices[0].columns)
        known &= ~self.is_aliased
        self.units: Units | None = None
        if (incomplete := (table.missing(modelled) | bool(chain.means)) & known).any():
            units = Units.of_prediction(chain, table, incomplete)
            known &= ~incomplete
            known[units.rows] = True
            if len(units):
                groups.place_in_groups(units, fitted, effects, averages)
                self.units = units
        self.matrices = [replace(m, offset=np.where(known, offset, np.nan)) for m in matrices]


def response_matrices(batch: RowBatch) -> list[ModelMatrix]:
    """The same at a batch's points."""
    last = len(batch.units.steps) - 1
    return batch.matrices(last, random=True)[: batch.units.steps[last].regression.family.width]


def _parts(matrices: list[ModelMatrix], x: Array) -> list[Array]:
    """The fixed parts (width, rows), and then each random term's columns (q, rows)."""
    random = (part.columns for each in matrices for part in each.random)
    return [np.array([each.fixed(x) for each in matrices]), *random]


def predict(fitted: FittedModel, table: Table, kind: str, scale: str) -> Array:
    """(outputs, rows)."""
    check_choice("effects", kind, ("group", "typical", "average"))
    check_choice("scale", scale, ("response", "link"))
    main, new = fitted.chain.main, table is not fitted.chain.table
    for variable in main.design.variables():
        if new and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it would mean something else on new data. Make it a column, and fit again."
            )
    if kind == "average" and scale == "response" and main.random and main.family.support.has_levels:
        raise SmfiError(
            f"A {main.family} fit cannot average over its effects. Use effects='typical'."
        )
    table = groups.with_group_values(fitted.chain, table)
    parts = groups.scenarios(fitted, table, kind)
    found = [means(fitted, each.table, each.effects, kind, scale) for each in parts]
    unknown = found[0][1]
    if new and unknown.any():
        warn(
            f"The prediction for {table.first(unknown)} is NaN: it needs a coefficient that "
            "could not be estimated."
        )
    pairs = zip(parts, found, strict=True)
    return np.sum([values @ each.averaging(len(table)).T for each, (values, _) in pairs], axis=0)


def means(
    fitted: FittedModel, table: Table, effects: list[Array], kind: str, scale: str
) -> tuple[Array, Array]:
    """The predictions, and which rows need a coefficient that is not estimated."""
    main, x = fitted.chain.main, fitted.x
    predictors = Predictors(fitted, table, effects, kind == "average")

    def outputs(matrices: list[ModelMatrix], rows: Array | slice) -> Array:
        own = [each[:, rows] for each in effects]
        eta = np.array([each.eta(x, own) for each in matrices])
        if scale == "link":
            return eta
        if kind == "average" and main.random:
            return main.family.link.average(eta, np.sqrt(matrices[0].random_variance(x)))
        return main.family.means(eta, main.phi(x, table))

    result = outputs(predictors.matrices, slice(None))
    if (units := predictors.units) is not None:
        rows = units.rows
        result[:, rows] = expect(
            units, x, lambda batch: outputs(response_matrices(batch), rows[batch.points.unit])
        )
    return result, predictors.is_aliased


def needs_likelihood(chain: Chain, kind: Any) -> bool:
    """Whether the reported estimates and modes are too little to predict from.

    The points that average over the covariates' effects follow the signs of the Cholesky factors,
    and what the data say of missing group-level values is no part of a fit's record.
    """
    if kind == "average":
        return len(chain.terms) > len(chain.main.random)
    return kind == "group" and any(step.level for step in chain.steps)


def predict_complete(fitted: FittedModel, table: Table, scale: str) -> Array:
    """(outputs, rows), from the response's regression alone: NaN where a covariate is missing."""
    main = fitted.chain.main
    matrices = main.matrices_on(table)
    eta = np.array([each.eta(fitted.x) for each in matrices])
    known = np.isfinite(eta[0])
    aliased = known & ~main.basis.spans(matrices[0].columns)
    if table is not fitted.chain.table and aliased.any():
        warn(f"{table.first(aliased)} needs a coefficient that is NaN, and so is NaN too.")
        known &= ~aliased
    return np.where(known, eta if scale == "link" else main.family.means(eta, ()), np.nan)


def labelled(main: Regression, values: Array, table: Table) -> pd.Series | pd.DataFrame:
    """Predictions on the rows' index, with a column for each level if the response has levels."""
    if not main.family.support.has_levels:
        return pd.Series(values[0], table.index)
    return pd.DataFrame(values.T, table.index, list(main.response.levels[-len(values) :]))


def residuals(main: Regression, predicted: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    y = main.response.y
    if isinstance(predicted, pd.DataFrame):  # an indicator of each level, or NaN
        y = np.equal.outer(y, range(predicted.shape[1])) + 0 * y[:, None]
    return y - predicted


def _drawn_rows(
    fitted: FittedModel, table: Table, n: int, rng: np.random.Generator, points: float
) -> list[Array]:
    """As `_parts`, each (..., rows, n), with each row's missing values drawn."""
    x, rows = fitted.x, Predictors(fitted, table, groups.group_effects(fitted, table))
    found = [np.repeat(each[:, :, None], n, axis=2) for each in _parts(rows.matrices, x)]
    if (units := rows.units) is not None:
        draws = enough_draws(units, points, 1024)
        for batch in complete(units, x, draws, int(rng.integers(2**30))):
            assert isinstance(batch, RowBatch)
            targets = np.arange(len(batch.members))[:, None] + rng.random((len(batch.members), n))
            chosen = np.searchsorted(np.cumsum(batch.weigh(x, 0)[1]), targets)
            chosen = np.clip(
                chosen, batch.starts[:, None], (batch.starts + batch.sizes - 1)[:, None]
            )
            for whole, part in zip(found, _parts(response_matrices(batch), x), strict=True):
                whole[:, units.rows[batch.members]] = part[:, chosen]
    return found


def _with_drawn_groups(fitted: FittedModel, rng: np.random.Generator) -> Table:
    """The training data, with each group-level missing value drawn once from its own regression."""
    table = fitted.chain.table
    for step in (each for each in fitted.chain.steps if each.level):
        y, name = draw_step(step, table, fitted.x, {}, rng), step.outcome.column
        values = step.outcome.values(np.nan_to_num(y, nan=step.typical), clip=True)
        table = groups.with_filled(table, name, table.missing([name]) & ~np.isnan(y), values)
    return table


def simulate(fitted: FittedModel, n: int, seed: Any) -> Array:
    """New responses (rows, n) with new random effects; NaN where a row has too little to go on."""
    main, table, x = fitted.chain.main, fitted.chain.table, fitted.x
    family, weights = main.family, main.response.weights
    check_count("n", n, 1)
    limits.enforce(n * len(table), limits.SIMULATED_CELLS, "That is {} values", "Lower n.")
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    if any(step.level for step in fitted.chain.steps):
        parts = [
            _drawn_rows(fitted, _with_drawn_groups(fitted, rng), len(some), rng, 1e3)
            for some in np.array_split(np.arange(n), min(n, _POOL))
        ]
    else:
        parts = [_drawn_rows(fitted, table, n, rng, 2e5)]
    fixed, *columns = (np.concatenate(each, axis=2) for each in zip(*parts, strict=True))
    effects = []
    for term in main.random:
        codes = groups.group_codes(table, term.design.grouping)
        drawn = np.tensordot(
            term.cholesky.matrix(x), rng.standard_normal((term.cholesky.q, codes.max() + 1, n)), 1
        )
        effects.append(np.where((codes == NO_GROUP)[:, None], np.nan, drawn[:, codes]))
    eta = np.empty(fixed.shape)
    for k, predictor in enumerate(main.means):
        random = [RandomColumns(t.index, columns[t.index], t.cholesky) for t in predictor.random]
        eta[k] = with_effects(fixed[k], random, x, effects)
    known, result = np.isfinite(eta[0, :, 0]) & (weights > 0), np.full(eta.shape[1:], np.nan)
    result[known] = family.sample(eta[:, known], weights[known, None], main.phi(x), rng)
    lower, upper = (np.reshape(each, (-1, 1)) for each in main.response.bounds)
    result = np.where(result < lower, lower, np.where(result > upper, upper, result))
    return np.round(result * weights[:, None]) if main.response.paired else result
