"""Marginal means on a balanced grid, and their pairwise contrasts."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from smfi import limits
from smfi.analysis.margins import delta
from smfi.analysis.margins.covariates import (
    checked_regression,
    chosen_names,
    column_like,
    levels_of,
    value_text,
    wald_table,
    with_ends,
)
from smfi.analysis.margins.delta import Values
from smfi.analysis.missing.means import covariate_mean
from smfi.analysis.targets import target_for_means
from smfi.data.table import Table
from smfi.errors import SmfiError, check_choice, warn
from smfi.fitting.likelihood import Likelihood
from smfi.inference.wald import critical_value
from smfi.numerics.arrays import numerical_work

_GRID_CELLS = 20_000_000  # rows of the grid times parameters


@cache
def _tukey(alpha: float, means: int, df: float) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.ppf(1 - alpha, means, df)) / math.sqrt(2)


def _adjusted(table: pd.DataFrame, means: int, adjust: str, alpha: float) -> pd.DataFrame:
    """Tests and intervals that hold together for all pairs of so many means."""
    df = table.df.to_numpy()
    if adjust == "tukey" and means > 2:
        from scipy.stats import studentized_range

        ranges = math.sqrt(2) * table.statistic.abs().to_numpy()
        # The integral loses the far tail, where Bonferroni's bound is sharp.
        bound = table.pvalue * math.comb(means, 2)
        pvalue = np.clip(studentized_range.sf(ranges, means, df), table.pvalue, bound)
        multiplier = np.array([_tukey(alpha, means, float(f"{each:.6g}")) for each in df])
        return with_ends(table.assign(pvalue=pvalue), multiplier)
    pairs = 1 if adjust == "none" else math.comb(means, 2)
    table = table.assign(pvalue=np.minimum(table.pvalue * pairs, 1))
    return with_ends(table, critical_value(df, alpha / pairs))


@dataclass(frozen=True, repr=False, eq=False)
class MarginalMeans:
    """The answer of `Results.marginal_means`.

    Attributes
    ----------
    table : DataFrame
        Indexed by the variables in `by`, with `estimate`, `std_error`, `df`, `lower` and `upper`.
    grid : dict
        For every other covariate, the values that were averaged over, with equal weights.
    """

    table: pd.DataFrame
    grid: dict[str, list[Any]]
    _likelihood: Likelihood = field(repr=False)
    _means: Values = field(repr=False)
    _cells: pd.DataFrame = field(repr=False)
    _alpha: float = field(repr=False)

    def __repr__(self) -> str:
        lines = [repr(self.table)]
        if over := [name for name, values in self.grid.items() if len(values) > 1]:
            lines.append(f"Averaged over {', '.join(over)}.")
        if fixed := [f"{k} = {value_text(v[0])}" for k, v in self.grid.items() if len(v) == 1]:
            lines.append(f"At {', '.join(fixed)}.")
        return "\n".join(lines)

    @numerical_work()
    def contrasts(self, within: Any = None, adjust: str = "tukey") -> pd.DataFrame:
        """The difference of each pair of means, on their scale.

        Parameters
        ----------
        within : str or list of str, optional
            Variables of `by`. Pairs are formed, and adjusted for, inside each of their cells.
        adjust : {"tukey", "bonferroni", "none"}
            How the p-values and the intervals allow for the number of pairs.

        Returns
        -------
        DataFrame
            With `estimate`, `std_error`, `df`, `statistic`, `pvalue`, `lower` and `upper`.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Ozone ~ factor(Month)", smfi.datasets.load("airquality")).fit()
        >>> float(fit.marginal_means("Month").contrasts().estimate["5 - 7"].round(1))
        -35.5
        """
        check_choice("adjust", adjust, ("tukey", "bonferroni", "none"))
        cells = self._cells
        outer = [] if within is None else chosen_names("within", within, list(cells))
        inner = cells.drop(columns=outer).astype(object).to_numpy()
        labels = [" ".join(map(value_text, each)) for each in inner]
        strata = cells.groupby(outer, sort=False).ngroup().to_numpy() if outer else cells.index * 0
        members = [np.flatnonzero(strata == k) for k in np.unique(strata)]
        if len(members[0]) < 2:
            raise SmfiError("There is no pair of means to compare. Leave a variable out of within.")
        first, second = np.array([p for m in members for p in itertools.combinations(m, 2)]).T
        table = wald_table(self._likelihood, self._means.take(first) - self._means.take(second))
        table = _adjusted(table, len(members[0]), adjust, self._alpha)
        names = [f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)]
        keys = [*(cells[name].to_numpy()[first] for name in outer), names]
        return table.set_axis(_index(keys, [*outer, "contrast"]))


def _index(keys: list[Any], names: list[str]) -> pd.Index:
    if len(names) == 1:
        return pd.Index(list(keys[0]), name=names[0])
    return pd.MultiIndex.from_arrays([list(each) for each in keys], names=names)


def _grid(likelihood: Likelihood, by: list[str], at: Any) -> dict[str, list[Any]]:
    """Every covariate's values, with those of `by` first."""
    chain = likelihood.chain
    formula = chain.main.design.formula
    offsets = [name for each in formula.offsets for name in each.columns]
    known = list(dict.fromkeys([*by, *formula.covariates, *offsets]))
    if not isinstance(at, Mapping | None):
        raise SmfiError("at takes values by name, such as {'age': [30, 60]}.")
    grid = {}
    for name in chosen_names("at", list(at or {}), known):
        given: Any = at[name] if at else None
        grid[name] = list(given) if types.is_list_like(given) else [given]
        if not grid[name] or any(not types.is_scalar(v) or pd.isna(v) for v in grid[name]):
            raise SmfiError(f"at needs one or more values for {name}, and none may be missing.")
    for name in (each for each in known if each not in grid):
        levels = levels_of(chain, name)
        if levels is None and name in by:
            raise SmfiError(f"{name} is numeric. Give its values, as in at={{{name!r}: [1, 2]}}.")
        grid[name] = levels or [covariate_mean(likelihood, name)]
    return {name: grid[name] for name in known}


def marginal_means(
    likelihood: Likelihood, by: Any, at: Any, kind: str, scale: str, which: Any, alpha: float
) -> MarginalMeans:
    main = checked_regression(likelihood, "marginal_means", kind, scale, alpha)
    chain, target = likelihood.chain, target_for_means(main, which, scale)
    if not (names := chosen_names("by", by, main.design.formula.covariates)):
        raise SmfiError("marginal_means needs at least one covariate in by.")
    grid = _grid(likelihood, names, at)
    shape = [len(values) for values in grid.values()]
    count, each = math.prod(shape), math.prod(shape[len(names) :])
    remedy = "Hold some factors at one level with at."
    limits.enforce(count * len(likelihood.x), _GRID_CELLS, "The grid needs {} cells", remedy)
    columns, run = {}, count
    for name, values in grid.items():
        run //= len(values)
        columns[name] = column_like(chain, name, values, np.arange(count) // run % len(values))
    inputs = delta.Inputs.on(likelihood, Table.of(columns, pd.RangeIndex(count)), target)
    eta = delta.linked(likelihood, target, inputs.means(each), kind == "average")[0]
    if np.isnan(eta.value).any():
        warn(
            "Some marginal means are NaN: the grid has a cell whose mean the data do not "
            "determine. Leave out its levels with at, or remove the interaction."
        )
    means, df = eta.through(target.link), eta.degrees(likelihood)
    margin = critical_value(df, alpha) * eta.errors(likelihood)
    lower, upper = delta.mean_ends(target, eta.value, margin).T
    cells = pd.DataFrame(itertools.product(*(grid[n] for n in names)), columns=names, dtype=object)
    figures = {"estimate": means.value, "std_error": means.errors(likelihood), "df": df}
    index = _index([cells[name] for name in names], names)
    table = pd.DataFrame(figures | {"lower": lower, "upper": upper}, index)
    rest = {name: values for name, values in grid.items() if name not in names}
    return MarginalMeans(table, rest, likelihood, means, cells, alpha)
