"""Whether an incomplete covariate belongs to the rows or to their groups, and on what evidence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.errors import Note, SmfiError, check_choice, counted
from smfi.model.grouping import GroupLevel
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis

ROW = "row"
# How unlikely the agreement within groups must be for a variable that does vary in them. Where
# groups lack all of their values or none, that pattern is evidence too.
_CHANCE, _CHANCE_IF_WHOLE = 1e-3, 0.05
_SPARE = 5  # repeated values beyond those that an exact relation would fit in any case


def level_of_column(
    name: str, stated: str | None, levels: Sequence[GroupLevel], table: Table
) -> GroupLevel | None:
    """The one that the user `stated`, or else the coarsest in which the column never varies."""
    if stated is None:
        return next((each for each in levels if each.holds_column(table, name)), None)
    named = {each.grouping.name: each for each in levels}
    check_choice(f"The level of {name}", stated, [*named, ROW])
    if stated in named and not named[stated].holds_column(table, name):
        raise SmfiError(
            f"{name} varies within {stated}, so it cannot have one value for each. Correct the "
            "data, or leave level out."
        )
    return named.get(stated)


def reason_to_doubt(name: str, level: GroupLevel, table: Table, counts: Array) -> str:
    """Why a column that never varies within a group might still do so unseen; or nothing."""
    values, group = pd.factorize(table.column(name))[0], level.grouping.name
    observed = (values >= 0) & (level.codes >= 0)
    sizes = np.bincount(level.codes[observed], counts[observed], len(level.grouping))
    repeats, own = (
        np.maximum(sizes[sizes > 0] - 1, 0),
        values[level.first_rows(observed)[sizes > 0]],
    )
    if not repeats.any():
        return f"{name} is never observed twice in one {group}"
    # A repeat agrees with the share of other groups that have its value, or by its square root
    # if it is as strongly clustered as a row-level variable may well be.
    shares = (np.bincount(own)[own] - 0.5) / len(own)
    is_whole = not sizes[level.codes[(values < 0) & (level.codes >= 0)]].any()
    if repeats @ np.log(shares) / 2 < np.log(_CHANCE_IF_WHOLE if is_whole else _CHANCE):
        return ""
    return (
        f"{name} is observed twice in only {counted(len(repeats[repeats > 0]), 'level')} of "
        f"{group}, where it may agree by chance"
    )


def level_note(name: str, level: GroupLevel, doubt: str, overruled: bool) -> Note:
    group = level.grouping.name
    if not doubt:
        text = f"{name} is constant within each {group}, so it has one value for the whole group."
        return Note("group_level", text, warns=False)
    taken = (
        "vary within each, since it has a model of its own"
        if overruled
        else "be constant within each"
    )
    return Note(
        "group_level",
        f"{doubt}. It is taken to {taken}, and the fit is biased if that is wrong. Say which it "
        f"is with covariate_models=[smfi.Regression('{name} ~ ...', level='{ROW}')], or "
        f"level='{group}'.",
    )


def slopes_within(values: Array, others: Array, codes: Array) -> Array | None:
    """The c for which `values - others @ c` is constant within groups, if it exactly is."""
    both, sizes = np.column_stack([others, values]), np.bincount(codes)
    means = np.array([np.bincount(codes, each) for each in both.T]) / np.maximum(sizes, 1)
    deviations = both - means.T[codes]
    scales = np.abs(both).max(axis=0)
    deviations[:, np.abs(deviations).max(axis=0) <= 1e-12 * scales] = 0
    basis = find_basis(deviations[:, :-1])
    slopes = (
        basis.transform @ (deviations[:, -1] @ deviations[:, :-1] @ basis.transform) / len(codes)
    )
    spare = len(np.unique(np.column_stack([codes, both]), axis=0)) - np.count_nonzero(sizes)
    rest = np.abs(deviations[:, -1] - deviations[:, :-1] @ slopes).max()
    if spare < basis.rank + _SPARE or rest > 1e-10 * scales[-1]:
        return None
    return np.asarray(slopes * (np.abs(slopes) * basis.sizes > 1e-9 * scales[-1]))
