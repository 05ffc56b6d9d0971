"""The information about a mixed model's coefficients, by Louis' formula in one pass.

It is the complete data's expected information less the variance of their score. For the standard
effects u both are large, and their difference drowns in the rule's error. The integral is the same
over u + M beta for any M, and with M the mode's derivative the score is constant to first order.
Then the variance is a small correction, and a rule that suits the likelihood suits this too.
"""

from collections.abc import Iterable

import numpy as np

from smfi.integration.random.adaptive import Adaptive
from smfi.integration.random.blocks import Layout
from smfi.integration.random.integrand import GroupDensities
from smfi.integration.random.mode import Mode
from smfi.integration.random.placement import Placement
from smfi.numerics.arrays import Array
from smfi.numerics.threads import in_threads

_CELLS = 2**17  # of the scores by node that are held at once


def _squares(values: Array, weights: Array) -> Array:
    """The weighted sum of outer products over all axes but the last."""
    scaled = (values * np.sqrt(weights)[..., None]).reshape(-1, values.shape[-1])
    return scaled.T @ scaled


def _piece_information(
    layout: Layout, mode: Mode, totals: Array, batches: Iterable[Placement]
) -> Array:
    """`totals` (blocks,) are the logs of the sums of the points' weights."""
    piece, pattern = mode.piece, mode.piece.pattern
    counts, columns = layout.counts[piece.blocks], piece.mean.jacobian.T
    n, p = columns.shape
    motion = mode.factor.solve(mode.matrix.T @ (columns * mode.kernel.eta[2][:, None]))  # M
    moved = np.vstack([columns + mode.matrix @ motion, np.zeros(p)])  # the last row pads
    inner = motion[: pattern.n_inner].reshape(pattern.q, -1, p).swapaxes(0, 1)  # (groups, q, p)
    outer = motion[pattern.n_inner :].reshape(pattern.n_blocks, pattern.d, p)
    fixed, phi = piece.mean.fixed(mode.x), piece.phi(mode.x)

    def work(at: Placement) -> tuple[Array, Array, Array]:
        """The weighted sums of the rows' curvatures, the blocks' scores and their squares."""
        eta = (at.grid @ at.node_loadings + fixed)[:, None] + (mode.matrix @ at.effects).T.copy()
        logs, first, second = layout.rows.family.kernel(piece.data, eta, phi, 2).eta  # (J, K, rows)
        weighed, by_node = at.weigh(GroupDensities.of_rows(pattern, logs))
        by_point = np.exp(weighed.logs - totals[:, None])  # (blocks, K)
        weights = by_node * (by_point * counts[:, None])[pattern.block_of_group]  # (J, groups, K)
        by_row = weights.swapaxes(1, 2).take(pattern.group, axis=-1)
        # Where a mean is impossible, a point has no weight and no derivatives.
        first, second = (np.where(by_row > 0, each, 0) for each in (first, second))
        nodes, count = eta.shape[:2]
        first = first.reshape(-1, n).T.copy()
        effects = (at.offsets[..., None] + at.centres).transpose(2, 1, 0, 3)  # (groups, q, J, K)
        means, squares = np.empty((pattern.n_groups, count, p)), np.zeros((p, p))
        for groups, rows in pattern.padded(max(1, 8 * _CELLS // (nodes * count * p))):
            own = effects[groups].reshape(-1, pattern.q, nodes * count)
            left = np.concatenate([first.take(rows.T, axis=0, mode="clip"), -own], axis=1)
            scores = left.swapaxes(1, 2) @ np.concatenate([moved[rows.T], inner[groups]], axis=1)
            scores = scores.reshape(-1, nodes, count, p)
            means[groups] = mean = np.einsum("gjkp,jgk->gkp", scores, by_node[:, groups])
            if nodes > 1:  # given the outer effects, the groups' variances add up
                squares += _squares(scores - mean[:, None], weights[:, groups].swapaxes(0, 1))
        scores = pattern.groups_to_blocks(means.T).T - at.outer.swapaxes(1, 2) @ outer
        squares += _squares(scores, by_point * counts[:, None])
        sums = np.einsum("bkp,bk->bp", scores, by_point)
        return np.einsum("jkn,jkn->n", by_row, second), sums, squares

    second, means, squares = np.zeros(n), np.zeros((len(counts), p)), np.zeros((p, p))
    for parts in in_threads(work, batches):
        for total, part in zip((second, means, squares), parts, strict=True):
            total += part
    complete = _squares(motion, counts[pattern.block_of_effect]) - moved[:n].T * second @ moved[:n]
    return complete - squares + _squares(means, counts)


def coefficient_information(rule: Adaptive, x: Array) -> Array:
    """(p, p) at a possible x, for a rule with two levels at most."""
    totals = rule.log_totals(x)

    def work(each: tuple[Mode, Iterable[Placement]]) -> Array:
        mode, batches = each
        return _piece_information(rule.layout, mode, totals[mode.piece.blocks], batches)

    return np.sum(list(in_threads(work, rule.placements(x))), axis=0)
