"""Blocks that stand for others: identical ones, computed once and counted; or a sample."""

import numpy as np

from smfi.integration.random.blocks import Layout
from smfi.numerics.arrays import Array
from smfi.numerics.points import hashed, mixed


def _fingerprints(values: Array) -> Array:
    """64 bits for each column of `values`, the same where they agree to rounding."""
    return mixed(*(np.round(values, 9) + 0.0).view(np.uint64))


def merged(layout: Layout) -> Layout:
    """A layout with one block of each kind, if that saves half of the work; else the same one."""
    rows, some = layout.rows, slice(None, None, max(1, len(layout.rows) // 4000))
    data = rows.data
    offset = 0 * data.y if rows.mean.offset is None else rows.mean.offset
    parts = [data.y, data.weights, data.counts, *data.censoring, offset]
    matrices = [each for each in (rows.mean, *rows.ancillary) if len(each.columns) == len(rows)]
    parts += [column for each in matrices for column in each.columns.T]
    parts += [column for term in rows.random for column in term.columns.T]
    scaled = [each / (np.abs(each[some]).max() or 1) for each in parts]
    sample = _fingerprints(np.array([each[some] for each in scaled]))
    if layout.n_blocks < 20 or len(np.unique(sample)) > len(sample) / 2:
        return layout
    prints, kinds = (_fingerprints(np.array(scaled)), np.empty(layout.n_blocks, np.uint64))
    block = layout.block_of_row
    for piece in layout.pieces(2**20):
        pattern = piece.pattern
        places = pattern.outer % max(pattern.d, 1)
        by_group = mixed(pattern.group_sums(mixed(prints[piece.rows], *places)))
        kinds[piece.blocks] = np.add.reduceat(by_group, pattern.first_groups)
    _, first, counts = np.unique(kinds, return_index=True, return_counts=True)
    if layout.block_rows[first].sum() > len(block) / 2:
        return layout
    by_block = np.zeros(layout.n_blocks)
    by_block[first] = counts
    kept = np.flatnonzero(by_block[block])
    return Layout(rows.take(kept), by_block[block[kept]])


def thinned(layout: Layout, step: int) -> Layout:
    """One block in every `step`, each counted that often."""
    kept = np.flatnonzero(hashed(layout.block_of_row) % step == 0)
    return Layout(layout.rows.take(kept), np.full(len(kept), float(step)))
