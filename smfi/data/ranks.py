"""An order for rows that depends on their values alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smfi.numerics.arrays import Array


def content_ranks(columns: Sequence[pd.Series | Array]) -> Array:
    """A code for each row that depends on its values alone, not on its place or their units."""
    ranks = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pd.factorize(column.astype(str) if column.dtype == object else column, sort=True)[0]
        ranks = np.unique(ranks * (codes.max() + 2) + codes + 1, return_inverse=True)[1]
        if ranks.max() == len(ranks) - 1:
            break
    return ranks
