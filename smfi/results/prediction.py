"""Means and simulated responses, on the training rows or on new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.engines.gaps.batch import Batch
from smfi.engines.gaps.completion import complete, enough_draws, expect
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.families.multinomial import Multinomial
from smfi.formula.design import GAP
from smfi.joint.chain import Chain
from smfi.joint.regression import Regression
from smfi.joint.units import Units
from smfi.numerics.arrays import Array, run_starts


def _fixed_part(chain: Chain, x: Array, table: Table) -> tuple[Array, Array, Units | None]:
    """eta (width, rows) without random effects, and the rows for which no fit determines it.

    The units are the rows with gaps that the chain models. Their eta is at typical values.
    """
    regression, every = chain.main, np.ones(len(table), bool)
    modelled = [step.outcome.column for step in chain.steps if step.role == "covariate"]
    needed = chain.sources_of(regression.design.formula.covariates)
    gaps = table.gaps(name for name in modelled if name in needed)
    filled = chain.fill(table, [name for name in modelled if name in needed])
    matrix = regression.design.fixed.matrix(filled, every)
    eta = regression.coefficients(x) @ matrix.T + regression.design.offset(table, every)
    open_rows = np.isfinite(eta[0]) & ~regression.basis.spans(matrix)
    eta[:, open_rows] = np.nan
    units = None
    if (gaps & np.isfinite(eta[0])).any():
        units = Units.of_prediction(chain, table, gaps & np.isfinite(eta[0]))
        gaps[units.rows] = False
        eta[:, gaps] = np.nan
    return eta, open_rows, units if units is not None and len(units) else None


def _eta_at(batch: Batch, x: Array) -> Array:
    units = batch.units
    slopes = units.chain.main.slopes(x) @ units.features.maps[-1].T
    return slopes @ batch.features + units.offsets[-1, batch.points.unit]


def _means(regression: Regression, eta: Array) -> Array:
    family = regression.family
    return (
        family.probabilities(eta) if isinstance(family, Multinomial) else family.link.mean(eta)[0]
    )


def predict(
    chain: Chain, x: Array, modes: Sequence[Array], table: Table, effects: str, scale: str
) -> Array:
    """(outputs, rows). `modes` holds each random term's effects (levels, q)."""
    check_choice("effects", effects, ("group", "typical", "average"))
    check_choice("scale", scale, ("response", "link"))
    regression, new, every = chain.main, table is not chain.table, np.ones(len(table), bool)
    for variable in regression.design.variables():
        if new and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it would mean something else on new data. Make it a column, and fit again."
            )
    eta, open_rows, units = _fixed_part(chain, x, table)
    if new and open_rows.any():
        warn(
            f"The prediction for {table.first(open_rows)} is NaN: it needs a coefficient that "
            "could not be estimated."
        )
    variance = np.zeros(len(table))
    for term, known in zip(regression.random, modes, strict=True):
        if effects == "average":
            variance += ((term.design.matrix(table, every) @ term.user_root(x)) ** 2).sum(axis=1)
        elif effects == "group":
            grouping = term.design.grouping
            if absent := [
                c for v in grouping.variables for c in v.expression.columns if c not in table.names
            ]:
                raise SmfiError(
                    f"The new data has no column {absent[0]!r}. Add it, or predict without "
                    "groups: effects='typical' or effects='average'."
                )
            codes = grouping.codes(table, every)
            padded = np.vstack([known, np.zeros(term.root.q), np.full(term.root.q, np.nan)])
            by_row = padded[np.minimum(codes, len(known))]  # unseen is zero, and GAP is NaN
            eta = eta + (term.design.matrix(table, every) * by_row).sum(axis=1)

    def scaled(eta: Array) -> Array:
        if scale == "response" and effects == "average" and regression.random:
            return regression.family.link.average(eta, np.sqrt(variance))
        return eta if scale == "link" else _means(regression, eta)

    result = scaled(eta)
    if units is not None:
        result[:, units.rows] = expect(units, x, lambda batch: scaled(_eta_at(batch, x)))
    return result


def simulate(chain: Chain, x: Array, n: int, seed: Any) -> Array:
    """New responses (rows, n) with new random effects; NaN where a row has too little to go on."""
    regression, table = chain.main, chain.table
    family, weights = regression.family, regression.response.weights
    check_count("n", n, 1)
    limits.enforce(n * len(table), limits.SIMULATED_CELLS, "That is {} values", "Lower n.")
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        check_count("seed", seed, 0)
    rng, every = np.random.default_rng(seed), np.ones(len(table), bool)
    fixed, _, units = _fixed_part(chain, x, table)
    eta = np.repeat(fixed[:, :, None], n, axis=2)
    if units is not None:
        draws, key = enough_draws(units, 2e5, 1024), int(rng.integers(2**30))
        for batch, shares in complete(units, x, draws, key):
            targets = np.arange(len(batch.members))[:, None] + rng.random((len(batch.members), n))
            chosen = np.searchsorted(np.cumsum(shares), targets)
            first = run_starts(batch.points.unit)[:, None]
            chosen = np.clip(chosen, first, first + batch.sizes[:, None] - 1)
            eta[:, units.rows[batch.members]] = _eta_at(batch, x)[:, chosen]
    for term in regression.random:
        codes = term.design.grouping.codes(table, every)
        loadings = term.design.matrix(table, every) @ term.user_root(x)
        loadings[codes == GAP] = np.nan
        for column in loadings.T:
            eta += column[:, None] * rng.standard_normal((codes.max() + 1, n))[codes]
    rows = np.isfinite(eta[0, :, 0]) & (weights > 0)
    low, high = family.domain
    if not ((eta[:, rows] > low) & (eta[:, rows] < high)).all():
        raise SmfiError(
            f"Under the {family.link.name} link some simulated means are impossible for a "
            f"{family.name} response. Fit with link='{family.default_link}' to simulate."
        )
    result, mean = np.full(eta.shape[1:], np.nan), _means(regression, eta[:, rows])
    mean = mean if isinstance(family, Multinomial) else mean[0]
    result[rows] = family.draw(mean, weights[rows, None], regression.phi(x), rng)
    return np.round(result * weights[:, None]) if regression.response.paired else result
