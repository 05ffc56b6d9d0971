"""A second mode in a random slope, where a group's rows mostly lack the slope's variable.

Such rows show the slope's size, by their spread, but not its sign. Each mode gets its own copy of
the block, and two windows that sum to one share the integrand between the copies.
"""

import numpy as np

from smfi.integration.nested.copies import Copies
from smfi.integration.nested.placement import Effort, Placement
from smfi.numerics.arrays import Array, spread_out

_STARTS = -2.0, -0.7, 0.7, 2.0  # of a slope, in prior standard deviations
_APART = 9.0  # in squared posterior standard deviations: nearer modes share their points
_NEGLIGIBLE = 9.0  # in log-likelihood


def _other_modes(placement: Placement) -> tuple[Array, Array]:
    """Whether each copy has a second mode that matters, and the variables (size,) there."""
    copies, first = placement.copies, placement.mode
    is_slope = np.zeros(copies.size, bool)
    is_slope[copies.effect_index[copies.units.features.incomplete_slopes]] = True
    best, modes = np.full(len(copies.block), -np.inf), first.copy()
    for slopes in (-first, *_STARTS):
        start = np.where(is_slope, slopes, first)
        other = Placement(copies, placement.x, Effort(in_x=False), start=start)
        move = other.mode - first
        distances = np.bincount(copies.owner, move * (placement.expansion.precision @ move))
        better = (distances > _APART) & (other.evidence > best)
        best = np.where(better, other.evidence, best)
        modes = np.where(better[copies.owner], other.mode, modes)
    return best > placement.evidence - _NEGLIGIBLE, modes


def with_second_modes(placement: Placement) -> Placement:
    """With a further copy at each. Those within nested or crossed factors are only noted."""
    copies = placement.copies
    if not copies.blocks.lacks_slope[copies.block].any():
        return placement
    found, modes = _other_modes(placement)
    if copies.q or not found.any():
        placement.misses_modes = bool(found.any())
        return placement
    source, is_second = spread_out(1 + found)
    both = Copies(
        copies.blocks, copies.block[source], copies.y[:, source], copies.log_weights[source]
    )
    start = np.array([placement.mode, modes]).reshape(2, len(found), -1)[is_second, source]
    split = Placement(both, placement.x, placement.effort, start=start.ravel())
    split.partner = np.arange(len(source)) + found[source] * (1 - 2 * is_second)
    return split
