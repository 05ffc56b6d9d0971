"""A table of the missing-data patterns in a data set."""

from typing import Any

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.errors import SmfiError


def missing_patterns(data: Any) -> pd.DataFrame:
    """Count the rows with each missing-data pattern.

    Parameters
    ----------
    data : pandas or polars frame, Arrow table, or dict of columns

    Returns
    -------
    DataFrame
        A row for each pattern, the commonest first. Each column of the data holds True where
        it is missing. Then `count` is the number of rows, and `n_missing` that of their missing
        values. If the data has a column of either name, ours goes in parentheses.

    Examples
    --------
    >>> import smfi
    >>> smfi.missing_patterns(smfi.datasets.load("airquality")[["Ozone", "Solar.R", "Wind"]])
       Ozone  Solar.R   Wind  count  n_missing
    0  False    False  False    111          0
    1   True    False  False     35          1
    2  False     True  False      5          1
    3   True     True  False      2          2
    """
    table = Table(data)
    if not table.names or not len(table):
        raise SmfiError("The data has no rows or no columns.")
    missing = np.column_stack([table.missing([name]) for name in table.names])
    _, first, counts = np.unique(np.packbits(missing, axis=1), True, return_counts=True, axis=0)
    totals = missing[first].sum(axis=1)
    order = np.lexsort((totals, -counts))
    frame = pd.DataFrame(missing[first[order]], columns=table.names)
    for name, values in (("count", counts), ("n_missing", totals)):
        frame[f"({name})" if name in table.names else name] = values[order]
    return frame
