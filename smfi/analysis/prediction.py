"""Means and simulated responses, on the training rows or on new ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.analysis import groups
from smfi.analysis.targets import Target, check_averages
from smfi.data.table import Table
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.families.base import Censorable, Phi
from smfi.fitting.fitted import FittedModel
from smfi.formula.design import NO_GROUP
from smfi.integration.missing.completion import complete, enough_draws, expect
from smfi.integration.missing.rows import RowBatch
from smfi.integration.missing.units import Units
from smfi.model.chain import Chain
from smfi.model.predictor import InterceptOnly, ModelMatrix, RandomColumns, with_effects
from smfi.model.regression import Regression
from smfi.model.simulation import draw_step
from smfi.model.visits import draw_errors
from smfi.numerics.arrays import Array

_POOL = 200  # imputations of the group-level missing values, which simulations take in turn


def estimable_matrices(
    main: Regression, table: Table, x: Array, reads: Sequence[bool]
) -> tuple[list[ModelMatrix], Array, Array]:
    """Every predictor on a table, with NaN in the rows that need an aliased coefficient.

    Also the rows in which the first, and those that are read, are known; and are lost so.
    """
    matrices, known, spanned = [], np.ones(len(table), bool), np.ones(len(table), bool)
    for k, predictor in enumerate(main.predictors):
        matrix, spans = predictor.on(table), np.ones(len(table), bool)
        if predictor.basis is not None:
            spans = predictor.basis.spans(matrix.columns)
        if not k or reads[k]:
            known, spanned = known & np.isfinite(matrix.eta(x)), spanned & spans
        if not spans.all():
            assert matrix.offset is not None
            matrix = replace(matrix, offset=np.where(spans, matrix.offset, np.nan))
        matrices.append(matrix)
    return matrices, known & spanned, known & ~spanned


class Predictors:
    """The response's predictors on some rows. `units` holds the rows that need an integral.

    Their eta is NaN in a row that lacks a predictor which is marked in `reads`.
    """

    def __init__(
        self,
        fitted: FittedModel,
        table: Table,
        effects: list[Array],
        reads: Sequence[bool],
        averages: bool = False,
    ) -> None:
        chain, main = fitted.chain, fitted.chain.main
        needed = chain.filling.sources_of(main.design.formula.covariates)
        modelled = [
            s.outcome.column
            for s in chain.steps
            if s.role == "covariate" and s.outcome.column in needed
        ]
        typical = chain.filling.with_typical(table, modelled)
        offset = main.design.offset(table, np.ones(len(table), bool))
        matrices, known, aliased = estimable_matrices(main, typical, fitted.x, reads)
        known, self.is_aliased = known & np.isfinite(offset), aliased & np.isfinite(offset)
        self.units: Units | None = None
        if (incomplete := (table.missing(modelled) | bool(chain.means)) & known).any():
            units = Units.of_prediction(chain, table, incomplete)
            known &= ~incomplete
            known[units.rows] = True
            if len(units):
                groups.place_in_groups(units, fitted, effects, averages)
                self.units = units
        offset, width = np.where(known, offset, np.nan), main.family.width
        self.matrices = [replace(m, offset=offset) for m in matrices[:width]] + matrices[width:]


def response_matrices(batch: RowBatch) -> list[ModelMatrix]:
    """The same at a batch's points."""
    return batch.matrices(len(batch.units.steps) - 1, random=True)


def _parts(matrices: list[ModelMatrix], x: Array) -> list[Array]:
    """The fixed parts of those that have formulas, then each random term's columns (q, rows)."""
    random = (part.columns for each in matrices for part in each.random)
    fixed = (each.fixed(x) for each in matrices if not isinstance(each, InterceptOnly))
    return [np.array(list(fixed)), *random]


def predict(fitted: FittedModel, table: Table, kind: str, targets: Sequence[Target]) -> Array:
    """(targets, rows)."""
    check_choice("effects", kind, ("group", "typical", "average"))
    main, new = fitted.chain.main, table is not fitted.chain.table
    for variable in main.design.variables():
        if new and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it would mean something else on new data. Make it a column, and fit again."
            )
    if kind == "average":
        check_averages(main, "link" if targets[0].on_link_scale else "response")
    table = groups.with_group_values(fitted.chain, table)
    parts = groups.scenarios(fitted, table, kind)
    found = [
        means(fitted, each.table, each.effects, kind, [own.take(each.rows) for own in targets])
        for each in parts
    ]
    unknown = found[0][1]
    if new and unknown.any():
        warn(
            f"The prediction for {table.first(unknown)} is NaN: it needs a coefficient that "
            "could not be estimated."
        )
    pairs = zip(parts, found, strict=True)
    return np.sum([values @ each.averaging(len(table)).T for each, (values, _) in pairs], axis=0)


def means(
    fitted: FittedModel, table: Table, effects: list[Array], kind: str, targets: Sequence[Target]
) -> tuple[Array, Array]:
    """The predictions, and which rows need a coefficient that is not estimated."""
    x, averages = fitted.x, kind == "average"
    reads = [any(each) for each in zip(*(target.reads for target in targets), strict=True)]
    predictors = Predictors(fitted, table, effects, reads, averages)

    def outputs(matrices: list[ModelMatrix], rows: Array | slice) -> Array:
        own = [each[:, rows] for each in effects]
        return np.array([each.take(rows).at(matrices, x, own, averages) for each in targets])

    result = outputs(predictors.matrices, slice(None))
    if (units := predictors.units) is not None:

        def at(batch: RowBatch) -> Array:
            return outputs(response_matrices(batch), batch.units.rows[batch.points.unit])

        result[:, units.rows] = expect(units, x, at, all(each.is_eta for each in targets))
    return result, predictors.is_aliased


def needs_likelihood(chain: Chain, kind: Any) -> bool:
    """Whether the reported estimates and modes are too little to predict from.

    The points that average over the covariates' effects follow the signs of the Cholesky factors,
    and what the data say of missing group-level values is no part of a fit's record.
    """
    if kind == "average":
        return len(chain.terms) > len(chain.main.random)
    return kind == "group" and any(step.level for step in chain.steps)


def predict_complete(fitted: FittedModel, table: Table, targets: Sequence[Target]) -> Array:
    """(targets, rows), from the response's regression alone: NaN where a covariate is missing."""
    matrices, known, aliased = estimable_matrices(
        fitted.chain.main, table, fitted.x, targets[0].reads
    )
    if table is not fitted.chain.table and aliased.any():
        warn(f"{table.first(aliased)} needs a coefficient that is NaN, and so is NaN too.")
    matrices = matrices[: fitted.chain.main.family.width]  # x holds no ancillary parameter
    return np.where(known, [each.at(matrices, fitted.x) for each in targets], np.nan)


def labelled(targets: Sequence[Target], values: Array, table: Table) -> pd.Series | pd.DataFrame:
    """Predictions on the rows' index, with a column for each level if they are for levels."""
    if targets[0].level is None:
        return pd.Series(values[0], table.index)
    return pd.DataFrame(values.T, table.index, [each.level for each in targets])


def _martingale(fitted: FittedModel, ratios: pd.Series) -> pd.Series:
    """The score in the log hazard: a row's event, less the hazard that it was exposed to."""
    main, x = fitted.chain.main, fitted.x[: fitted.chain.main.size]
    rows, found = main.sample.fitted, np.full(len(ratios), np.nan)
    eta = np.log(ratios.to_numpy()[rows]) + main.absorbed_intercept @ x
    found[rows] = main.family.density(main.data, [eta], main.phi(x), 1).gradient[0]
    found[rows] /= main.data.counts
    return pd.Series(found, ratios.index)


def residuals(fitted: FittedModel, predicted: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    y = fitted.chain.main.response.y
    if isinstance(predicted, pd.DataFrame):  # an indicator of each level, or NaN
        y = np.equal.outer(y, range(predicted.shape[1])) + 0 * y[:, None]
    elif fitted.chain.main.family.is_survival_only:  # its predictions are hazard ratios
        return _martingale(fitted, predicted)
    return y - predicted


def _drawn_rows(
    fitted: FittedModel, table: Table, n: int, rng: np.random.Generator, points: float
) -> list[Array]:
    """As `_parts`, each (..., rows, n), with each row's missing values drawn."""
    x, reads = fitted.x, [True] * len(fitted.chain.main.predictors)
    rows = Predictors(fitted, table, groups.group_effects(fitted, table), reads)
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


def _sample(main: Regression, rows: Array, eta: Array, phi: Phi, rng: np.random.Generator) -> Array:
    """Responses (rows, n). That of a row with a late entry is drawn given that it is later."""
    family, weights = main.family.plain, main.response.weights[rows, None]
    drawn = main.family.sample(eta, weights, phi, rng)
    entry = np.broadcast_to(main.response.entry, rows.shape)[rows, None]
    if (late := np.broadcast_to(entry > family.support.lower, drawn.shape)).any():
        assert isinstance(family, Censorable)
        entry, weights, at = (
            np.broadcast_to(e, late.shape)[late] for e in (entry, weights, eta[0])
        )
        own = [each[late] if np.ndim(each) else each for each in phi]
        logs = family.log_survival(entry, at, weights, own) - rng.standard_exponential(len(at))
        drawn[late] = np.maximum(family.quantile(logs, at, weights, own), entry)
    return drawn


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
    eta = np.empty(fixed[: family.width].shape)
    for k, predictor in enumerate(main.means):
        random = [RandomColumns(t.index, columns[t.index], t.cholesky) for t in predictor.random]
        eta[k] = with_effects(fixed[k], random, x, effects)
    known, result = np.isfinite(eta[0, :, 0]) & (weights > 0), np.full(eta.shape[1:], np.nan)
    varying = iter(fixed[family.width :, known])
    phi = [each.fitted.eta(x) if each.design is None else next(varying) for each in main.ancillary]
    if main.residual is None:
        result[known] = _sample(main, known, eta[:, known], phi, rng)
    else:
        result = eta[0] + draw_errors(main, table, x[: main.size], n, rng)
    lower, upper = (np.reshape(each, (-1, 1)) for each in main.response.bounds)
    result = np.where(result < lower, lower, np.where(result > upper, upper, result))
    return np.round(result * weights[:, None]) if main.response.paired else result
