"""What a fit says about its gaps: completed data, and the information that the gaps cost."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smfi.engines.gaps.batch import Batch
from smfi.engines.gaps.completion import complete, enough_draws
from smfi.errors import SmfiError
from smfi.inference.covariance import invert
from smfi.joint.chain import Chain
from smfi.joint.plan import RESPONSE
from smfi.joint.units import Units
from smfi.numerics.arrays import Array
from smfi.results.estimate import Estimate


def completion_units(chain: Chain) -> Units:
    if chain.has_random:
        raise SmfiError("Gaps cannot be completed in a model with random terms.")
    return Units.of_completion(chain)


def completed_frame(chain: Chain, rows: Array, y: Array, filled: Array) -> pd.DataFrame:
    """These rows of the user's data, with the marked cells (steps, rows) taken from y."""
    data = chain.spec.data
    frame, columns = data.to_frame().take(rows), {}
    for step, values, chosen in zip(chain.steps, y, filled, strict=True):
        name, response = step.outcome.column, step.regression.response
        if not chosen.any():
            continue
        new = step.outcome.values(values[chosen], clip=True)
        if response.paired:
            name = step.regression.design.formula.response[0].columns[0]
            new = np.round(new * response.weights[rows[chosen]])
        column = chain.table.column(name).take(rows).reset_index(drop=True)
        column.iloc[np.flatnonzero(chosen)] = np.asarray(new)
        if name == RESPONSE:
            frame[step.name] = column.to_numpy()
        else:
            columns[name] = column.infer_objects()
    if chain.derived:
        table = chain.with_derived(chain.table.take(rows).assign(columns), np.ones(len(rows), bool))
        columns |= {name: table.column(name) for name, _ in chain.derived}
    for name, column in columns.items():
        frame.isetitem(data.names.index(name), column.array)
    return frame


def stacked(units: Units, batches: Sequence[Batch]) -> tuple[pd.DataFrame, Array]:
    """The batches' points as rows of the user's data, and the unit of each."""
    unit = np.concatenate([each.points.unit for each in batches])
    y = np.concatenate([each.points.y for each in batches], axis=1)
    return completed_frame(units.chain, units.rows[unit], y, units.open[:, unit]), unit


def row_names(index: pd.Index, positions: Array) -> Array:
    """What identifies rows in an output: their labels, or their positions if labels repeat."""
    return index.to_flat_index().to_numpy()[positions] if index.is_unique else positions


def fractional_data(estimate: Estimate, draws: int, seed: int) -> pd.DataFrame:
    units = completion_units(estimate.chain)
    if taken := {".row", ".weight"}.intersection(estimate.chain.spec.data.names):
        raise SmfiError(f"The data already has a column called {taken.pop()!r}. Rename it.")
    batches, weights = zip(*complete(units, estimate.x, draws, seed), strict=True)
    frame, unit = stacked(units, batches)
    frame.insert(0, ".row", row_names(units.table.index, units.rows[unit]))
    frame.insert(1, ".weight", np.concatenate(weights))
    return frame.take(np.argsort(unit, kind="stable"))


def missing_information(estimate: Estimate) -> Array:
    """For each parameter, the share of its variance that complete rows would remove."""
    chain, x = estimate.chain, estimate.x
    units, information = completion_units(chain), np.zeros((len(x), len(x)))
    for batch, weights in complete(units, x, enough_draws(units, 5e4, 256), 0):
        information += batch.complete_information(weights, batch.densities(x, 2)[1])
    observed = estimate.observed
    full = invert(information, chain.space, observed.separated, np.diag(np.diag(information)))
    rows = [each.working(x)[1] for each in chain.space]
    errors = np.array([[each.error(row) for row in rows] for each in (full, observed)])
    return np.clip(1 - (errors[0] / errors[1]) ** 2, 0, 1)
