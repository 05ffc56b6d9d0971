"""The distribution of each row's missing values under a fit, as weighted completions of the row."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from smfi import limits
from smfi.errors import warn
from smfi.integration.linear.equations import is_linear_chain
from smfi.integration.missing.batch import Batch, Points, make_batch
from smfi.integration.missing.cases import inclusion
from smfi.integration.missing.integral import first_rule
from smfi.integration.missing.proposal import Cases, is_nearly_normal
from smfi.integration.missing.rows import RowBatch
from smfi.integration.missing.stratum import MANY, Rule, Shape, Stratum, sort_units
from smfi.integration.missing.units import Units
from smfi.integration.missing.unobserved import Unobserved
from smfi.integration.options import Options
from smfi.numerics.arrays import Array, run_starts
from smfi.numerics.points import hashed, to_uniform

_MOST_POINTS = 4e6
_FEW_DRAWS = 16
_LARGEST_POOL = 2**14
_MOST_EXACT = 8  # missing values in a row, up to which a grid of two nodes each is small
_UNEVEN = 0.01  # about the variance of a unit's weights over their number, as is a draw's bias


def enough_draws(units: Unobserved, points: float, most: int, least: int = 16) -> int:
    """A power of two that gives about this many points in all."""
    share = points / max(1, units.integrated.any(axis=0).sum())
    return int(np.clip(2 ** np.floor(np.log2(max(share, 1))), least, most))


def check_size(units: Unobserved, draws: int) -> None:
    cells = float(draws) * units.integrated.any(axis=0).sum() * units.point_cells
    limits.enforce(cells, limits.IMPUTED_CELLS, "That is {} imputed cells", "Lower draws.")


def pool_rule(shape: Shape, draws: int, seed: int) -> Rule:
    """Exactly `draws` if a continuous value is missing; else every combination, unless many."""
    width = max(draws, MANY)
    return Rule(0, draws, width, "t" if shape.curved else "normal", seed, replicates=1)


def thinned(points: Points, weights: Array, most: Array, keys: Array) -> tuple[Array, Array]:
    """At most so many of each unit's points, evenly through its distribution, and their chances."""
    order = np.lexsort((*points.y[::-1], points.unit))
    starts = run_starts(points.unit[order])
    members = points.unit[order][starts]
    uniforms = to_uniform(hashed(keys[members]))
    kept, chances = inclusion(weights[order] + 1e-300, starts, most[members], uniforms)
    return order[kept], chances[kept]


def complete(
    units: Unobserved, x: Array, draws: int, seed: int, pooled: bool = True
) -> Iterator[Batch]:
    """Batches in which a unit with continuous missing values has `draws` completions.

    Weights that are normalised within a unit are biased unless many points count. So the points
    are chosen from a pool, which grows until they do.
    """
    check_size(units, draws)
    for shape, members in sort_units(units, np.arange(len(units))):
        pool = max(draws, 512 if shape.curved or shape.jumps else 32) if shape.d else draws
        pool = pool if pooled else draws * (4 if shape.curved else 1)
        while len(members):
            rule = replace(pool_rule(shape, pool, seed), is_rough=not pooled and pool <= _FEW_DRAWS)
            stratum, again = Stratum(units, members, shape, rule, x), []
            for batch in stratum.batches(keep=False):
                weights, points = batch.weigh(x, 0)[1], batch.points
                few = batch.unit_sums(weights**2) > 1 / min(50, pool / 2)
                few &= pooled and shape.d > 0 and pool < _LARGEST_POOL
                again.append(batch.members[few])
                if shape.d and (batch.sizes.max() > draws or few.any()):
                    kept, chances = thinned(
                        points, weights, np.full(len(units), draws), units.keys + seed
                    )
                    points = replace(
                        points.take(kept), log_weights=points.log_weights[kept] - np.log(chances)
                    )
                    points = points.take(~np.isin(points.unit, again[-1]))
                if len(points.unit):
                    yield (batch if points is batch.points else make_batch(units, points, x))
            members, pool = np.concatenate(again), 4 * pool


def _are_uneven(batch: Batch, weights: Array) -> Array:
    """For each unit, judged within the combinations of its discrete values, which are strata."""
    points = batch.points
    labels = np.vstack([points.unit, points.y[batch.units.is_discrete]])
    starts = np.flatnonzero(np.r_[True, (labels[:, 1:] != labels[:, :-1]).any(axis=0)])
    sizes = np.diff(starts, append=len(weights))
    means = (np.add.reduceat(weights, starts) / sizes).repeat(sizes)
    return batch.unit_sums((weights - means) ** 2) > _UNEVEN


def _strata_for_one(units: Unobserved, x: Array, draws: int, seed: int) -> Iterator[Stratum]:
    """The units by shape. Those whose tails a normal proposal would miss count as curved."""

    def stratum(members: Array, shape: Shape, cases: Cases | None = None) -> Stratum:
        pool = draws * (4 if shape.curved else 1)
        rule = replace(pool_rule(shape, pool, seed), is_rough=pool <= _FEW_DRAWS)
        return Stratum(units, members, shape, rule, x, cases)

    for shape, members in sort_units(units, np.arange(len(units))):
        whole = stratum(members, shape)
        if not shape.d or shape.curved or (near := is_nearly_normal(units, whole.cases, x)).all():
            yield whole
            continue
        skewed = np.unique(whole.cases.unit[~near])
        yield stratum(skewed, replace(shape, curved=True))
        if (rest := ~np.isin(whole.cases.unit, skewed)).any():
            yield stratum(np.setdiff1d(members, skewed), shape, whole.cases.take(rest))


def complete_once(
    units: Unobserved, x: Array, draws: int, seed: int
) -> Iterator[tuple[Batch, Array]]:
    """Batches and their weights, with as few points as let each unit take one without bias.

    Few `draws` are for large data, whose parameters vary little from call to call. The proposals
    are then kept, and only the points are new. A unit whose weights are uneven gets more.
    """
    check_size(units, draws)
    kept = [each for each in units.strata if each.units is units]  # not those of a copy's source
    if draws > _FEW_DRAWS or not kept or any(each.shape.many for each in kept):
        units.strata = kept = list(_strata_for_one(units, x, draws, seed))
    for stratum in (each.reseeded(seed) for each in kept):
        while True:
            again, rule = [], stratum.rule
            for batch in stratum.batches(keep=False):
                weights = batch.weigh(x, 0)[1]
                uneven = _are_uneven(batch, weights) & (rule.draws < _LARGEST_POOL)
                again.append(batch.members[uneven])
                if not uneven.any():
                    yield batch, weights
                elif (even := ~uneven.repeat(batch.sizes)).any():
                    yield make_batch(units, batch.points.take(even), x), weights[even]
            if not len(members := np.concatenate(again)):
                break
            rule = replace(rule, draws=4 * rule.draws, proposal="t", is_rough=stratum.shape.d == 1)
            cases = stratum.cases.take(np.isin(stratum.cases.unit, members))
            stratum = Stratum(units, members, stratum.shape, rule, x, cases)


def are_normal(units: Units) -> bool:
    """Whether each unit's missing values are jointly normal, given the rest of it."""
    return is_linear_chain(units) and not units.shapes(np.arange(len(units)))[0].any()


def expect(
    units: Units,
    x: Array,
    function: Callable[[RowBatch], Array],
    is_cubic: bool,
    tolerance: float = 2e-7,
) -> Array:
    """Each unit's mean (outputs, units) of a smooth function (outputs, points) of its points.

    Nodes are added until the means change by no more than `tolerance` of the function's size.
    If it `is_cubic` in the missing values and those are normal, two nodes for each are exact.
    """

    def both(batch: RowBatch) -> Array:
        weighted = function(batch) * batch.weigh(x, 0)[1]
        return batch.unit_sums(np.array([weighted, np.abs(weighted)]))

    def means(stratum: Stratum) -> Array:
        """Of the function, and of its size."""
        return np.concatenate([both(RowBatch(units, each)) for each in stratum.points()], 2)

    found, order, is_cubic = [], [], is_cubic and are_normal(units)
    for shape, members in sort_units(units, np.arange(len(units))):
        draws = enough_draws(units, _MOST_POINTS / 4, 4096)
        rule = replace(first_rule(shape, len(members), Options()), draws=draws)
        is_exact = is_cubic and 0 < shape.d <= _MOST_EXACT
        rule = replace(rule, nodes=2 if is_exact else rule.nodes, width=max(rule.width, draws // 2))
        stratum = Stratum(units, members, shape, rule, x)
        values, sizes = means(stratum)
        first, change = sizes, 0 * sizes
        while shape.d and rule.nodes and not is_exact and stratum.work < 10 * _MOST_POINTS:
            if (nodes := stratum.next_nodes) is None:
                break
            stratum, last = stratum.with_nodes(nodes), values
            values, sizes = means(stratum)
            if ((change := np.abs(values - last)) <= tolerance * sizes).all():
                break
        # A mean that grows with the extent of the grid is infinite.
        stable = (change <= 0.05 * sizes) & (sizes <= 1e3 * first)
        found.append(np.where(stable | (sizes < 1e-6), values, np.nan))
        order.append(members)
    result = np.concatenate(found, axis=1)[:, np.argsort(np.concatenate(order))]
    if (lost := ~np.isfinite(result).all(axis=0)).any():
        marked = np.isin(np.arange(len(units.table)), units.rows[lost])
        warn(
            f"The prediction for {units.table.first(marked)} is NaN: the mean over its missing "
            "values is infinite, as under a log link for a log-normal covariate. Use scale='link', "
            "or terms that grow more slowly, such as log(x) or ns(x, 3)."
        )
    return result
