"""A sheet's part of the observed information, by Louis' formula with moving effects.

The information is the complete data's, less the variance of the complete-data score. That
variance is the sum of three: within rows, between an inner group's points, and between outer ones.
"""

import numpy as np
from scipy import sparse

from smfi.integration.nested.sheet import Sheet, Weighed
from smfi.integration.nested.slab import Densities
from smfi.numerics.arrays import Array, summing


def _squares(scores: Array, weights: Array) -> Array:
    """The weighted sum of s s', over all axes of the scores but the last."""
    scaled = (scores * np.sqrt(weights)[..., None]).reshape(-1, scores.shape[-1])
    return scaled.T @ scaled


def _complete(densities: Densities, weights: Array, motion: Array) -> Array:
    """One slab's complete-data information, given the motion (2 * size, p)."""
    (count, p), variables = motion.shape, densities.slab.variables.T
    rows, columns, values = densities.information(weights)
    is_first = np.r_[True, (variables[1:] != variables[:-1]).any(axis=1)]  # of those in its groups
    values, variables = (
        summing(np.cumsum(is_first) - 1, is_first.sum()) @ values,
        variables[is_first],
    )
    fixed, moving = columns < p, rows >= p
    own = fixed & ~moving
    total = np.bincount(rows[own] * p + columns[own], values[:, own].sum(axis=0), p * p)

    def gathered(own: Array, where: Array, width: int) -> sparse.coo_array:
        places = np.broadcast_arrays(variables[:, rows[own] - p], where)
        entries = values[:, own].ravel(), tuple(each.ravel() for each in places)
        return sparse.coo_array(entries, shape=(count, width))

    mixed = gathered(fixed & moving, columns[fixed & moving], p).T @ motion
    own = moving & ~fixed
    second = motion.T @ (gathered(own, variables[:, columns[own] - p], count) @ motion)
    return total.reshape(p, p) + mixed + mixed.T + second


def _prior(found: Weighed, weights: Array, motion: Array) -> Array:
    """The same for the effects' standard normal densities."""
    scaled, (shift, scale) = found.v - found.shift[:, None], motion
    factors = weights, weights * scaled, weights * scaled * (scaled + found.v)
    in_shift, in_both, in_scale = (each.sum(axis=1, keepdims=True) for each in factors)
    total = shift.T @ (in_shift * shift + in_both * scale)
    return total + scale.T @ (in_both * shift + in_scale * scale)


def sheet_information(sheet: Sheet, x: Array, outer: Array) -> Array:
    """Given the outer points' weights in their blocks (copies, K).

    The last variance is left uncentred: the caller adds the square of each block's score.
    """
    copies, found, p = sheet.copies, sheet.weigh(x, 2), len(x)
    motion = sheet.placement.motion.reshape(-1, p)
    groups, by_slab = sheet.point_weights(found, outer)
    weights, prior = sheet.prior_terms(found, outer, groups)
    total = _prior(found, weights, sheet.placement.motion)
    by_point, by_group = sheet.through_motion(prior)
    for densities, shares, own in zip(found.densities, found.row_shares, by_slab, strict=True):
        slab = densities.slab
        own = own * copies.units.counts[slab.unit, None]
        total += _complete(densities, own, motion)
        partial = densities.scores().transpose(1, 2, 0)
        scores = partial[:, :, p:] @ motion[slab.variables.T]  # (cases, P, p)
        scores += partial[:, :, :p]
        if isinstance(shares, np.ndarray):
            means = slab.by_unit @ (scores * shares[:, :, None]).reshape(len(scores), -1)
            means = means.reshape(-1, *scores.shape[1:])
            total -= _squares(scores, own) - _squares(means, slab.by_unit @ own)
            scores = means
        by_group += (slab.by_group @ scores.reshape(len(scores), -1)).reshape(by_group.shape)
    if sheet.inner > 1:
        by_group = by_group.reshape(*found.inner_shares.shape, p)
        means = np.einsum("gkj,gkjp->gkp", found.inner_shares, by_group)
        total -= _squares(by_group - means[:, :, None], groups.reshape(by_group.shape[:3]))
        by_group = means
    by_point = by_point[:, :: sheet.inner]
    by_point += (sheet.by_copy @ by_group.reshape(len(by_group), -1)).reshape(by_point.shape)
    return total - _squares(by_point, outer)
