"""The distribution of each row's gaps under a fit, as weighted completions of the row."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from smfi import limits
from smfi.engines.gaps.batch import Batch
from smfi.engines.gaps.integral import first_rule, next_nodes
from smfi.engines.gaps.stratum import MANY, Rule, Stratum, sort_units
from smfi.engines.options import Options
from smfi.joint.units import Units
from smfi.numerics.arrays import Array

_MOST_POINTS = 4e6


def enough_draws(units: Units, points: float, most: int) -> int:
    """A power of two that gives about this many points in all."""
    share = points / max(1, units.open.any(axis=0).sum())
    return int(np.clip(2 ** np.floor(np.log2(max(share, 1))), 16, most))


def complete(units: Units, x: Array, draws: int, seed: int) -> Iterator[tuple[Batch, Array]]:
    """Batches with their fractional weights.

    A row with continuous gaps gets `draws` completions. One with only discrete gaps gets every
    combination, or a sample if they are many.
    """
    cells = float(draws) * units.open.any(axis=0).sum() * len(units.table.names)
    limits.enforce(cells, limits.IMPUTED_CELLS, "That is {} imputed cells", "Lower draws.")
    for shape, members in sort_units(units, np.arange(len(units))):
        width = draws if shape.d else max(draws, MANY)
        rule = Rule(0, draws, width, "t" if shape.curved else "normal", seed, replicates=1)
        for batch in Stratum(units, members, shape, rule, x).batches(keep=False):
            yield batch, batch.weigh(x, 0)[1]


def expect(units: Units, x: Array, function: Callable[[Batch], Array]) -> Array:
    """Each unit's mean (outputs, units) of a smooth function (outputs, points) of its points."""

    def means(stratum: Stratum) -> Array:
        parts = [b.unit_sums(function(b) * b.weigh(x, 0)[1]) for b in stratum.batches(keep=False)]
        return np.concatenate(parts, axis=1)

    found, order = [], []
    for shape, members in sort_units(units, np.arange(len(units))):
        draws = enough_draws(units, _MOST_POINTS / 4, 4096)
        rule = replace(first_rule(shape, len(members), Options()), draws=draws)
        stratum = Stratum(
            units, members, shape, replace(rule, width=max(rule.width, draws // 2)), x
        )
        values = means(stratum)
        while shape.d and rule.nodes and stratum.n_points < _MOST_POINTS:
            if (nodes := next_nodes(stratum)) is None:
                break
            stratum = stratum.with_nodes(nodes)
            values, last = means(stratum), values
            if np.allclose(values, last, rtol=1e-7, atol=1e-7 * np.abs(values).mean()):
                break
        found.append(values)
        order.append(members)
    return np.concatenate(found, axis=1)[:, np.argsort(np.concatenate(order))]
