"""Rows for the visits that subjects missed."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from smfi.data.table import Table
from smfi.errors import SmfiError, listing


def complete_visits(
    data: Any, subject: str, time: str, visits: Iterable[Any] | None = None
) -> pd.DataFrame:
    """Add a row for each planned visit that a subject has no row for.

    A model for missingness needs those rows, and most files lack them.

    Parameters
    ----------
    data : pandas or polars frame, Arrow table, or dict of columns
    subject, time : str
        The columns that identify a row.
    visits : list, optional
        The planned times. By default, every time that occurs. Rows at other times are kept.

    Returns
    -------
    DataFrame
        Sorted by subject and time, with a new index. In a new row, a column that never changes
        within a subject has the subject's value, and one that never changes within a time has
        the time's. The others are empty.

    Examples
    --------
    >>> import smfi
    >>> rows = {"id": [1, 1, 2], "week": [0, 1, 0], "arm": ["a", "a", "b"], "y": [5, 4, 6]}
    >>> smfi.complete_visits(rows, "id", "week")
       id  week arm    y
    0   1     0   a  5.0
    1   1     1   a  4.0
    2   2     0   b  6.0
    3   2     1   b  NaN
    """
    table, keys = Table(data), [subject, time]
    for name in keys:
        if (missing := table.missing([name])).any():
            raise SmfiError(f"Column {name!r} is missing in {table.first(missing)}. Fill it first.")
    frame = table.to_frame().set_axis(table.names, axis=1).reset_index(drop=True)
    if subject == time or (twice := frame.duplicated(keys).to_numpy()).any():
        where = f", but {table.first(twice)} repeats one" if subject != time else ""
        raise SmfiError(f"Each pair of {subject} and {time} must have at most one row{where}.")
    if visits is not None and (isinstance(visits, str) or not isinstance(visits, Iterable)):
        raise SmfiError(f"visits must be a list of times, such as [0, 1, 3], not {visits!r}.")
    planned = (frame[time] if visits is None else pd.Series(list(visits))).drop_duplicates()
    if not frame[time].isin(planned).any():
        raise SmfiError(
            f"No row is at a planned visit. {time} holds {listing(frame[time].unique())}."
        )
    if isinstance(kind := frame[time].dtype, pd.CategoricalDtype):  # it orders the visits
        if len(unknown := planned[~planned.isin(kind.categories)]):
            raise SmfiError(
                f"{time} has no category {listing(unknown)}. Add it in its place in time."
            )
        planned = planned.astype(kind)
    grid = pd.MultiIndex.from_product([frame[subject].drop_duplicates(), planned], names=keys)
    added = grid[~grid.isin(pd.MultiIndex.from_frame(frame[keys]))].to_frame(index=False)
    result = pd.concat([frame, added], ignore_index=True) if len(added) else frame
    for name in frame.columns.difference(keys):
        for key in keys:
            known = frame.groupby(key, observed=True)[name]
            if known.nunique().max() == 1 and known.count().max() > 1:
                values = result.groupby(key, observed=True)[name].transform("first")
                result[name] = result[name].where(result.index < len(frame), values)
                if result[name].notna().all():
                    result[name] = result[name].astype(frame[name].dtype)
                break
    return result.sort_values(keys, kind="stable", ignore_index=True)
