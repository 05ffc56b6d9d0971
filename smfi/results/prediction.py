"""Means and simulated responses, on the training rows or on new ones."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from smfi import limits
from smfi.data.table import Table
from smfi.engines.clusters.modes import JointEffects
from smfi.engines.gaps.completion import complete, enough_draws, expect
from smfi.engines.gaps.rows import RowBatch
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.families.multinomial import Multinomial
from smfi.formula.design import GAP, Grouping
from smfi.joint.chain import Chain
from smfi.joint.regression import Regression
from smfi.joint.units import Units
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array
from smfi.results.estimate import Estimate

_AVERAGED = 256  # points over the random effects of the covariates' regressions


def _has(table: Table, grouping: Grouping) -> bool:
    return all(c in table.names for v in grouping.variables for c in v.expression.columns)


def _codes(table: Table, grouping: Grouping) -> Array:
    if not _has(table, grouping):
        absent = next(
            c for v in grouping.variables for c in v.expression.columns if c not in table.names
        )
        raise SmfiError(
            f"The new data has no column {absent!r}. Add it, or predict without groups: "
            "effects='typical' or effects='average'."
        )
    return grouping.codes(table, np.ones(len(table), bool))


def _effects(estimate: Estimate, table: Table, kind: str, count: int | None = None) -> list[Array]:
    """For the first random terms or for all, each row's effects (q, rows) on the internal scale."""
    terms = estimate.chain.terms[:count]
    if kind != "group":
        return [np.zeros((term.root.q, len(table))) for term in terms]
    found = []
    for term, (known, _) in zip(terms, estimate.modes, strict=False):
        padded = np.vstack([known, np.zeros(term.root.q), np.full(term.root.q, np.nan)])
        by_row = padded[np.minimum(_codes(table, term.design.grouping), len(known))]
        found.append(np.linalg.inv(term.transform) @ by_row.T)  # unseen is zero, and GAP is NaN
    return found


def place_in_groups(units: Units, estimate: Estimate, kind: str) -> None:
    """Give units their groups' effects and means, or points that average over the effects."""
    chain, table = estimate.chain, units.table
    if not chain.terms:
        return
    units.effects = [
        np.nan_to_num(each[:, None, units.rows]) for each in _effects(estimate, table, kind)
    ]
    others = chain.terms[len(chain.main.random) :]
    if kind == "average" and others:
        net = rules.sobol_net(_AVERAGED // 2, sum(term.root.q for term in chain.terms), 0)
        z = iter(ndtri(rules.to_uniform(net)).T)
        for k, term in enumerate(chain.terms):
            own = term.root.matrix(estimate.x) @ [next(z) for _ in range(term.root.q)]
            own = np.c_[own, -own] * (k >= len(chain.main.random))
            units.effects[k] = own[:, :, None] + units.effects[k]
    known = estimate.effects.means() if isinstance(estimate.effects, JointEffects) else []
    for mean, by_group, found in zip(chain.means, known, units.means, strict=True):
        codes = _codes(table, mean.level.grouping)[units.rows]
        values = mean.variable.numbers(table, np.ones(len(table), bool))[units.rows]
        shown, whole = ~np.isnan(values), np.nanmean(by_group)
        # An unseen group's is the mean of its rows at hand, drawn in only if they show nothing.
        own = mean.within(np.where(shown, values, whole), codes + 1, np.where(shown, 1, 1e-12))
        found[:] = np.r_[by_group, np.nan][np.minimum(codes, len(by_group))]
        found[np.isnan(found)] = own[np.isnan(found)]


def _with_group_values(chain: Chain, table: Table) -> Table:
    """New rows, with group-level gaps filled from the fit's groups and from one another."""
    for name, level in chain.spread if table is not chain.table else ():
        if (
            name in table.names
            and _has(table, level.grouping)
            and (gaps := table.gaps([name])).any()
        ):
            known, codes = chain.table.column(name), _codes(table, level.grouping)
            source = np.r_[level.first_rows(known.notna().to_numpy()), -1][
                np.minimum(codes, len(level.grouping))
            ]
            column = table.column(name).astype(object)
            column = column.mask(gaps & (source >= 0), known.astype(object).to_numpy()[source])
            column = column.where(
                column.notna() | (codes == GAP), column.groupby(codes).transform("first")
            )
            table = table.assign({name: column.infer_objects()})
    return table


class _Rows:
    """The response's design on some rows. `units` holds those that need an integral."""

    def __init__(self, estimate: Estimate, table: Table, kind: str) -> None:
        chain, self.x = estimate.chain, estimate.x
        self.main, every = chain.main, np.ones(len(table), bool)
        design, table = self.main.design, _with_group_values(chain, table)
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
                place_in_groups(units, estimate, kind)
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
    for term, own, effect in zip(main.random, columns, effects, strict=True):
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
    averages = kind == "average" and scale == "response" and main.random
    if averages and isinstance(main.family, Multinomial):
        raise SmfiError("A multinomial fit cannot average over its effects. Use effects='typical'.")
    rows, effects = (
        _Rows(estimate, table, kind),
        _effects(estimate, table, kind, len(main.random)),
    )
    if new and rows.open.any():
        warn(
            f"The prediction for {table.first(rows.open)} is NaN: it needs a coefficient that "
            "could not be estimated."
        )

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
    return result


def simulate(estimate: Estimate, n: int, seed: Any) -> Array:
    """New responses (rows, n) with new random effects; NaN where a row has too little to go on."""
    main, table, x = estimate.chain.main, estimate.chain.table, estimate.x
    family, weights = main.family, main.response.weights
    check_count("n", n, 1)
    limits.enforce(n * len(table), limits.SIMULATED_CELLS, "That is {} values", "Lower n.")
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        check_count("seed", seed, 0)
    rng, rows = np.random.default_rng(seed), _Rows(estimate, table, "group")
    fixed, *columns = (
        np.repeat(each[:, :, None], n, axis=2) for each in (rows.fixed, *rows.columns)
    )
    if (units := rows.units) is not None:
        draws = enough_draws(units, 2e5, 1024)
        for batch in complete(units, x, draws, int(rng.integers(2**30))):
            assert isinstance(batch, RowBatch)
            targets = np.arange(len(batch.members))[:, None] + rng.random((len(batch.members), n))
            chosen = np.searchsorted(np.cumsum(batch.weigh(x, 0)[1]), targets)
            chosen = np.clip(
                chosen, batch.starts[:, None], (batch.starts + batch.sizes - 1)[:, None]
            )
            own, others = rows.at(batch)
            for whole, part in zip((fixed, *columns), (own, *others), strict=True):
                whole[:, units.rows[batch.members]] = part[:, chosen]
    effects = []
    for term in main.random:
        codes = _codes(table, term.design.grouping)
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
