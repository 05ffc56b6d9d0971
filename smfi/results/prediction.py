"""Means and simulated responses, on the training rows or on new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.errors import SmfiError, check_choice, check_count, warn
from smfi.formula.design import GAP
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array


def _fixed_part(regression: Regression, x: Array, table: Table) -> tuple[Array, Array]:
    """eta without the random effects, and the rows for which the data cannot determine it."""
    every = np.ones(len(table), bool)
    matrix = regression.design.fixed.matrix(table, every)
    eta = matrix @ regression.coefficients(x) + regression.design.offset(table, every)
    open_rows = np.isfinite(eta) & ~regression.basis.spans(matrix)
    return np.where(open_rows, np.nan, eta), open_rows


def predict(
    regression: Regression,
    x: Array,
    modes: Sequence[Array],
    table: Table,
    effects: str,
    scale: str,
) -> Array:
    """`modes` holds each random term's effects (levels, q). A row with a gap gets NaN."""
    check_choice("effects", effects, ("group", "typical", "average"))
    check_choice("scale", scale, ("response", "link"))
    new, every = table is not regression.sample.table, np.ones(len(table), bool)
    for variable in regression.design.variables():
        if new and not variable.replays:
            raise SmfiError(
                f"{variable.expression.name} gives a row a value that depends on the other rows, "
                "so it would mean something else on new data. Make it a column, and fit again."
            )
    eta, open_rows = _fixed_part(regression, x, table)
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
    link = regression.family.link
    if scale == "link":
        return eta
    if effects == "average" and regression.random:
        return link.average(eta, np.sqrt(variance))
    return link.mean(eta)[0]


def simulate(regression: Regression, x: Array, n: int, seed: Any) -> Array:
    """New responses (rows, n) with new random effects; NaN where a row has too little to go on."""
    table, family, weights = regression.sample.table, regression.family, regression.response.weights
    check_count("n", n, 1)
    limits.enforce(n * len(table), limits.SIMULATED_CELLS, "That is {} values", "Lower n.")
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        check_count("seed", seed, 0)
    rng, every = np.random.default_rng(seed), np.ones(len(table), bool)
    eta = np.repeat(_fixed_part(regression, x, table)[0][:, None], n, axis=1)
    for term in regression.random:
        codes = term.design.grouping.codes(table, every)
        loadings = term.design.matrix(table, every) @ term.user_root(x)
        loadings[codes == GAP] = np.nan
        for column in loadings.T:
            eta += column[:, None] * rng.standard_normal((codes.max() + 1, n))[codes]
    rows = np.isfinite(eta[:, 0]) & (weights > 0)
    low, high = family.domain
    if not ((eta[rows] > low) & (eta[rows] < high)).all():
        raise SmfiError(
            f"Under the {family.link.name} link some simulated means are impossible for a "
            f"{family.name} response. Fit with link='{family.default_link}' to simulate."
        )
    result = np.full(eta.shape, np.nan)
    mean = family.link.mean(eta[rows])[0]
    result[rows] = family.draw(mean, weights[rows, None], regression.phi(x), rng)
    return np.round(result * weights[:, None]) if regression.response.paired else result
