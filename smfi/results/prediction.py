"""Means and simulated responses, on the training rows or on new ones."""

from typing import Any

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.engines.gaps.completion import complete, enough_draws, expect
from smfi.engines.gaps.rows import RowBatch
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.families.multinomial import Multinomial
from smfi.formula.design import GAP
from smfi.joint.regression import Regression
from smfi.joint.simulation import draw_step
from smfi.joint.units import Units
from smfi.numerics.arrays import Array
from smfi.results import groups
from smfi.results.estimate import Estimate

_POOL = 200  # sets of values for group-level gaps that simulations take in turn


class _Rows:
    """The response's design on some rows. `units` holds those that need an integral."""

    def __init__(
        self, estimate: Estimate, table: Table, effects: list[Array], averages: bool = False
    ) -> None:
        chain, self.x = estimate.chain, estimate.x
        self.main, every = chain.main, np.ones(len(table), bool)
        design = self.main.design
        needed = chain.sources_of(design.formula.covariates)
        modelled = [
            s.outcome.column
            for s in chain.steps
            if s.role == "covariate" and s.outcome.column in needed
        ]
        filled = chain.fill(table, modelled)
        matrix = design.fixed.matrix(filled, every)
        self.fixed = self.main.coefficients(self.x) @ matrix.T + design.offset(table, every)
        self.open = np.isfinite(self.fixed[0]) & ~self.main.basis.spans(matrix)
        self.fixed[:, self.open] = np.nan
        self.columns = [(t.design.matrix(filled, every) @ t.transform).T for t in self.main.random]
        self.units: Units | None = None
        if (gaps := (table.gaps(modelled) | bool(chain.means)) & np.isfinite(self.fixed[0])).any():
            units = Units.of_prediction(chain, table, gaps)
            gaps[units.rows] = False
            self.fixed[:, gaps] = np.nan
            if len(units):
                groups.place_in_groups(units, estimate, effects, averages)
                self.units = units

    def at(self, batch: RowBatch) -> tuple[Array, list[Array]]:
        """`fixed` and `columns` at a batch's points."""
        last = len(batch.units.steps) - 1
        own = sorted(((e.term, z) for e, z in batch.loadings if e.step == last), key=lambda e: e[0])
        fixed = batch.predictor(last, self.x, None) + batch.units.offsets[last, batch.points.unit]
        return fixed, [columns for _, columns in own]


def _with_effects(
    main: Regression, fixed: Array, columns: list[Array], effects: list[Array]
) -> Array:
    eta = fixed.copy()
    for term, own, effect in zip(main.random, columns, effects, strict=False):
        eta[term.output] += (own * effect).sum(axis=0)
    return eta


def predict(estimate: Estimate, table: Table, kind: str, scale: str) -> Array:
    """(outputs, rows)."""
    check_choice("effects", kind, ("group", "typical", "average"))
    check_choice("scale", scale, ("response", "link"))
    main, new = estimate.chain.main, table is not estimate.chain.table
    for variable in main.design.variables():
        if new and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it would mean something else on new data. Make it a column, and fit again."
            )
    multinomial = isinstance(main.family, Multinomial)
    if kind == "average" and scale == "response" and main.random and multinomial:
        raise SmfiError("A multinomial fit cannot average over its effects. Use effects='typical'.")
    table = groups.with_group_values(estimate.chain, table)
    effects = groups.group_effects(estimate, table, kind)
    result, unknown = _means(estimate, table, effects, kind, scale)
    if new and unknown.any():
        warn(
            f"The prediction for {table.first(unknown)} is NaN: it needs a coefficient that "
            "could not be estimated."
        )
    if kind == "group" and (some := groups.scenarios(estimate, table, effects)):
        parts = _means(estimate, some.table, some.effects, kind, scale)[0] * some.shares
        result[:, some.rows] = np.array([np.bincount(some.rows, each)[some.rows] for each in parts])
    return result


def _means(
    estimate: Estimate, table: Table, effects: list[Array], kind: str, scale: str
) -> tuple[Array, Array]:
    """The predictions, and which rows need a coefficient that is not estimated."""
    main, rows = estimate.chain.main, _Rows(estimate, table, effects, kind == "average")
    averages = kind == "average" and scale == "response" and main.random

    def outputs(fixed: Array, columns: list[Array], which: Array | slice) -> Array:
        eta = _with_effects(main, fixed, columns, [each[:, which] for each in effects])
        if not averages:
            return eta if scale == "link" else main.family.means(eta)
        parts = [t.root.matrix(estimate.x).T @ z for t, z in zip(main.random, columns, strict=True)]
        return main.family.link.average(eta, np.linalg.norm(np.vstack(parts), axis=0))

    result = outputs(rows.fixed, rows.columns, slice(None))
    if (units := rows.units) is not None:
        which = units.rows
        result[:, which] = expect(
            units, estimate.x, lambda b: outputs(*rows.at(b), which[b.points.unit])
        )
    return result, rows.open


def _drawn_rows(
    estimate: Estimate, table: Table, n: int, rng: np.random.Generator, points: float
) -> list[Array]:
    """`fixed` and then `columns`, each (..., rows, n), with each row's gaps drawn."""
    x, rows = estimate.x, _Rows(estimate, table, groups.group_effects(estimate, table))
    found = [np.repeat(each[:, :, None], n, axis=2) for each in (rows.fixed, *rows.columns)]
    if (units := rows.units) is not None:
        draws = enough_draws(units, points, 1024)
        for batch in complete(units, x, draws, int(rng.integers(2**30))):
            assert isinstance(batch, RowBatch)
            targets = np.arange(len(batch.members))[:, None] + rng.random((len(batch.members), n))
            chosen = np.searchsorted(np.cumsum(batch.weigh(x, 0)[1]), targets)
            chosen = np.clip(
                chosen, batch.starts[:, None], (batch.starts + batch.sizes - 1)[:, None]
            )
            own, others = rows.at(batch)
            for whole, part in zip(found, (own, *others), strict=True):
                whole[:, units.rows[batch.members]] = part[:, chosen]
    return found


def _with_drawn_groups(estimate: Estimate, rng: np.random.Generator) -> Table:
    """The training data, with each group-level gap drawn once from its own regression."""
    table = estimate.chain.table
    for step in (each for each in estimate.chain.steps if each.level):
        y, name = draw_step(step, table, estimate.x, [], rng)[0], step.outcome.column
        values = step.outcome.values(np.nan_to_num(y, nan=step.typical), clip=True)
        table = groups.with_filled(table, name, table.gaps([name]) & ~np.isnan(y), values)
    return table


def simulate(estimate: Estimate, n: int, seed: Any) -> Array:
    """New responses (rows, n) with new random effects; NaN where a row has too little to go on."""
    main, table, x = estimate.chain.main, estimate.chain.table, estimate.x
    family, weights = main.family, main.response.weights
    check_count("n", n, 1)
    limits.enforce(n * len(table), limits.SIMULATED_CELLS, "That is {} values", "Lower n.")
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    if any(step.level for step in estimate.chain.steps):
        parts = [
            _drawn_rows(estimate, _with_drawn_groups(estimate, rng), len(some), rng, 1e3)
            for some in np.array_split(np.arange(n), min(n, _POOL))
        ]
    else:
        parts = [_drawn_rows(estimate, table, n, rng, 2e5)]
    fixed, *columns = (np.concatenate(each, axis=2) for each in zip(*parts, strict=True))
    effects = []
    for term in main.random:
        codes = groups.group_codes(table, term.design.grouping)
        drawn = np.tensordot(
            term.root.matrix(x), rng.standard_normal((term.root.q, codes.max() + 1, n)), 1
        )
        effects.append(np.where((codes == GAP)[:, None], np.nan, drawn[:, codes]))
    eta = _with_effects(main, fixed, columns, effects)
    known, result = np.isfinite(eta[0, :, 0]) & (weights > 0), np.full(eta.shape[1:], np.nan)
    result[known] = family.sample(eta[:, known], weights[known, None], main.phi(x), rng)
    lower, upper = (np.reshape(each, (-1, 1)) for each in main.response.bounds)
    result = np.where(result < lower, lower, np.where(result > upper, upper, result))
    return np.round(result * weights[:, None]) if main.response.paired else result
