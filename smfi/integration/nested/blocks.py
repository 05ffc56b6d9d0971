"""A chain's independent blocks of groups, and what is unobserved above the rows in each.

The *upper variables* are the random effects, and the missing values that tie rows together: those
of group-level variables, and of variables whose group mean is taken. Most are near enough to
normal to be integrated jointly. The rest are *listed*: a block is copied for each of their values.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from smfi import limits
from smfi.data.ranks import content_ranks
from smfi.integration.missing.units import Units, largest_count, observed_spread
from smfi.integration.missing.unobserved import Unobserved
from smfi.numerics.arrays import Array, spread_out
from smfi.numerics.points import hashed

_FEW_VALUES = 4  # continuous ones in a block, which a grid or a few draws can list


@dataclass(frozen=True)
class Upper:
    """One kind of upper variable: a column of a random term, or a step's missing values."""

    is_inner: bool  # each lies within one inner group; else it belongs to the whole block
    place: Array  # (units,): among its group's or block's variables, of the one met; or -1
    keys: Array  # (units,): what ties that one to its own draws


def connected(codes: list[Array]) -> Array:
    """The block of each unit, numbered by the first factor's levels."""
    offsets = np.cumsum([0, *(each.max() + 1 for each in codes)])
    others = np.concatenate([each + offset for each, offset in zip(codes, offsets, strict=False)])
    edges = np.tile(codes[0], len(codes)), others
    graph = coo_array((np.ones(len(others), bool), edges), shape=(offsets[-1],) * 2)
    labels = connected_components(graph, directed=False)[1][codes[0]]
    return np.unique(labels, return_inverse=True)[1]


def _is_nested(finer: Array, coarser: Array) -> bool:
    return bool(content_ranks([finer, coarser]).max() == content_ranks([finer]).max())


def _repeated(units: Units) -> Units:
    """With a unit for each repeat of a row that needs draws: a power of an estimate is biased."""
    ties = units.chain.ties_rows
    drawn = units.integrated[~ties & ~units.is_discrete].any(axis=0)
    repeats = np.where(drawn & ~units.integrated[ties].any(axis=0), units.counts, 1).astype(int)
    if (repeats <= 1).all():
        return units
    remedy = "Use smaller freq_weights, or missing='drop'."
    limits.enforce(repeats.sum(), limits.REPEATED_ROWS, "The weights stand for {} rows", remedy)
    units = units.take(spread_out(repeats)[0])
    units.counts /= repeats.repeat(repeats)
    return units


class Blocks(Unobserved):
    """Its slots are the listed values: a variable has as many as it misses in any one block.

    `units` are sorted by block and inner group. The inner groups are those of the factor with
    the most effects; they are independent of one another given the block's outer variables.
    """

    least_batch = 1

    def __init__(self, units: Units, *, for_posterior: bool = False) -> None:
        self.joint = self.chain = chain = units.chain
        self.constant = units.constant
        units = units if for_posterior else _repeated(units)
        codes = units.group_codes()
        tying = [each.level.codes[units.rows] for each in chain.means]
        tying += [step.level.codes[units.rows] for step in chain.steps if step.level is not None]
        block = connected(codes + tying)
        inner = self._inner_groups(codes, block)
        order = np.lexsort((units.keys, inner, block))
        self.units, self.block = units.take(order), block[order]
        self.units.keys[:] = np.arange(len(order))
        self.codes = [each[order] for each in codes]  # for each random term, each unit's group
        self.group = content_ranks([self.block, inner[order]])
        self.sizes = np.bincount(block)
        self.starts, self.counts = np.cumsum(self.sizes) - self.sizes, np.ones(len(self.sizes))
        self.cost = float(self.sizes.mean())
        self._find_holders()
        tied = chain.ties_rows & units.integrated.any(axis=1)
        listed = tied & self._needs_listing(for_posterior)
        self.joint_steps = np.flatnonzero(tied & ~listed).tolist()
        self._lay_out_slots(np.flatnonzero(listed))
        self.heavy = units.heavy[:, self.steps]
        self._lay_out_upper()
        # Whether a block has a group whose rows mostly lack the variable of a random slope.
        reads = [j for j in units.features.slope_reads if not units.is_discrete[j]]
        lacking = 1.0 * self.units.missing[reads].any(axis=0)
        shares = [np.bincount(each, lacking)[each] / np.bincount(each)[each] for each in self.codes]
        self.lacks_slope = np.maximum.reduceat(np.max(shares, axis=0), self.starts) > 0.5

    def _inner_groups(self, codes: list[Array], block: Array) -> Array:
        def effects(own: Array) -> int:
            same = [_is_nested(own, each) and _is_nested(each, own) for each in codes]
            q = np.dot(same, [term.cholesky.q for term in self.chain.terms])
            return int(q) * len(np.unique(own)) * (not _is_nested(block, own))

        best = max(codes, key=effects)
        return best if effects(best) else block

    def _find_holders(self) -> None:
        """`holder` (steps, units): the unit whose tied missing value each one reads, or -1."""
        units = self.units
        own = units.integrated & self.chain.ties_rows[:, None]
        self.holder = np.where(own, np.arange(len(units)), -1)
        for j, step in enumerate(units.steps):
            if step.level is not None:
                codes = step.level.codes[units.rows]
                by_group = np.full(len(step.level.grouping), -1)
                by_group[codes[own[j]]] = np.flatnonzero(own[j])
                self.holder[j] = by_group[codes]

    def _needs_listing(self, for_posterior: bool) -> Array:
        """(steps,): discrete ones, and those whose own powers or splines may give several modes."""
        units, steps, means = self.units, self.chain.steps, self.chain.means
        curved = np.logical_or(*units.features.shapes(np.eye(len(steps) + len(means), dtype=bool)))
        listed = units.is_discrete | curved[: len(steps)]
        for mean, is_curved in zip(means, curved[len(steps) :], strict=True):
            listed[list(mean.reads)] |= is_curved
        if for_posterior:  # predictions average over the values, and need the modes given each
            levels = np.array([step.level is not None for step in steps]) & ~units.is_discrete
            if np.bincount(self.block, units.integrated[levels].sum(axis=0)).max() <= _FEW_VALUES:
                listed |= levels
        return listed

    def _lay_out_slots(self, listed: Array) -> None:
        units = self.units
        self.slot = np.full(units.y.shape, -1)  # (steps, units): where a listed value is
        steps, integrated = list[int](), [np.zeros((0, len(self)), bool)]
        for j in listed:
            holders = np.flatnonzero(units.integrated[j])
            counts = np.bincount(self.block[holders], minlength=len(self))
            self.slot[j, holders] = len(steps) + spread_out(counts)[1]
            self.slot[j] = np.where(self.holder[j] < 0, -1, self.slot[j, self.holder[j]])
            steps += [int(j)] * counts.max()
            integrated.append(np.arange(counts.max())[:, None] < counts)
        self.steps, self._integrated = np.array(steps, int), np.vstack(integrated)
        self.is_discrete = units.is_discrete[self.steps]
        limits.enforce(
            self._integrated.sum(axis=0).max(),
            limits.BLOCK_MISSING_VALUES,
            "One connected block of groups has {} missing values in group-level variables or in "
            "group means that are discrete or enter nonlinearly",
            "Fill in some of them, or use missing='drop'.",
        )
        self.low, self.high, self.trials = (
            each[self.steps, :1] + np.zeros(len(self))
            for each in (units.low, units.high, units.trials)
        )

    def _lay_out_upper(self) -> None:
        """`upper`: the effects, in the order of the terms, and then the steps in `joint_steps`."""
        chain, rows = self.chain, self.units.rows
        kinds: list[tuple[str, Array, list[Array]]] = []  # a name, labels, and what they tie
        for step in sorted(chain.steps, key=lambda step: step.first):
            for term in step.regression.random:
                codes, name = self.codes[term.index], f"{step.name}|{term.design.grouping.name}"
                kinds += [
                    (f"{name}|{term.output}|{each}", codes, [codes]) for each in term.design.names
                ]
        for j in self.joint_steps:
            levels = [each.level for each in chain.means if j in each.reads]
            ties = [e.codes[rows] for e in (*levels, chain.steps[j].level) if e is not None]
            kinds.append((chain.steps[j].name, self.holder[j], ties))
        has_inner = self.group.max() > self.block.max()
        owners = {False: self.block, True: self.group}
        taken = {is_inner: np.zeros(owner.max() + 1, int) for is_inner, owner in owners.items()}
        self.upper = []
        for name, labels, ties in kinds:
            is_inner = bool(has_inner) and all(_is_nested(each, self.group) for each in ties)
            met, place = np.flatnonzero(labels >= 0), np.full(len(labels), -1)
            owner = owners[is_inner][met]
            ranks = content_ranks([owner, labels[met]])
            first = np.unique(ranks, return_index=True)[1]
            counts = np.bincount(owner[first], minlength=len(taken[is_inner]))
            place[met] = taken[is_inner][owner] + spread_out(counts)[1][ranks]
            taken[is_inner] += counts
            self.upper.append(Upper(is_inner, place, hashed(zlib.crc32(name.encode()), labels)))
        # For each block: its outer variables, the most in one of its inner groups, and all.
        by_group = self.block[np.unique(self.group, return_index=True)[1]]
        self.outer_sizes = taken[False]
        self.inner_sizes = np.maximum.reduceat(taken[True][self.group], self.starts)
        self.dimensions = taken[False] + np.bincount(by_group, taken[True]).astype(int)
        limits.enforce(
            self.outer_sizes.max(),
            limits.DENSE_BLOCK,
            "One connected block has {} random effects outside its largest factor",
            "Drop a random term, or give covariate_models with fewer of them.",
        )

    def check_memory(self, block: Array, draws: int = 0) -> None:
        """Refuse before allocating, if these copies of blocks, or their draws, cannot be held."""
        by_unit = 12 * len(self.units.y) + 6 * len(self.upper) ** 2
        by_variable = 6 * self.chain.size + 4 * (self.outer_sizes[block] + draws)
        cells = self.sizes[block].sum() * by_unit + self.outer_sizes[block] @ by_variable
        cells += (self.dimensions - self.outer_sizes)[block].sum() * 6 * self.chain.size
        limits.enforce(
            8.0 * cells,
            limits.INTEGRAL_BYTES,
            "The integral over one connected set of groups needs {} bytes of memory",
            "Lower draws." if draws else "Give covariate_models with fewer random terms.",
        )

    @property
    def integrated(self) -> Array:
        return self._integrated

    @property
    def keys(self) -> Array:
        return np.arange(len(self))

    @property
    def point_cells(self) -> float:
        return self.cost * self.units.point_cells

    def stand_ins(self, which: Array) -> Array:
        return self.units.features.typical[self.steps, None] + np.zeros(len(which))

    def spread(self, slot: int, which: Array) -> tuple[float, float]:
        return observed_spread(self.chain.steps[self.steps[slot]])

    def largest(self, slot: int) -> float | None:
        return largest_count(self.chain.steps[self.steps[slot]])

    def shapes(self, which: Array) -> tuple[Array, Array]:
        smooth = self._integrated[:, which] & ~self.is_discrete[:, None]
        by_step = np.equal.outer(np.arange(len(self.chain.steps)), self.steps) @ smooth
        by_mean = [by_step[list(each.reads)].any(axis=0) for each in self.chain.means]
        curved, jumps = self.units.features.shapes(np.vstack([by_step, *by_mean]))
        curved |= by_step[self.chain.ancillary_parents.any(axis=0)].any(axis=0)
        is_odd = np.isfinite(self.low[:, which]) | np.isfinite(self.heavy[0])[:, None]
        return curved | (smooth & is_odd).any(axis=0), jumps
