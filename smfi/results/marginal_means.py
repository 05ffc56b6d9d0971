"""Marginal means on a balanced grid, their pairwise contrasts, and average marginal effects."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from smfi import limits
from smfi.data.table import Table, as_labels, is_label
from smfi.errors import SmfiError, check_alpha, check_choice, listing, suggestion, warn
from smfi.joint.chain import Chain
from smfi.joint.regression import Regression
from smfi.numerics.arrays import Array, numerical_work
from smfi.results import marginal_rows as rows
from smfi.results.estimate import Estimate
from smfi.results.marginal_rows import Values

_GRID_CELLS = 20_000_000  # rows of the grid times parameters


def _checked(estimate: Estimate, member: str, kind: str, scale: str, alpha: float) -> Regression:
    main = rows.regression_of(estimate, member)
    check_choice("effects", kind, ("typical", "average"))
    check_choice("scale", scale, ("response", "link"))
    check_alpha(alpha)
    pooled = [each.expression.name for each in main.design.variables() if not each.replays]
    if pooled or main.design.formula.group_means:
        raise SmfiError(
            f"{member} changes rows one at a time, but {listing(pooled) or 'group_mean()'} gives "
            "a row a value that depends on the others. Make it a column, and fit again."
        )
    return main


def _names(option: str, given: Any, known: list[str]) -> list[str]:
    names = list(given) if types.is_list_like(given) else [given]
    for name in names:
        if not isinstance(name, str) or name not in known:
            advice = suggestion(str(name), known) if known else "It has none: leave that out."
            raise SmfiError(f"{option} takes the model's covariates, not {name!r}. {advice}")
    return list(dict.fromkeys(names))


def _coded(main: Regression, name: str) -> list[int]:
    """The number of levels of each factor that reads this column."""
    every = (main.design.fixed, *(each.terms for each in main.design.random))
    factors = (pair for terms in every for pair in terms.factors.items())
    return [len(f.levels) for e, f in factors if f.levels is not None and name in e.columns]


def _levels(chain: Chain, name: str) -> list[Any] | None:
    """The values of a covariate that is a factor or has only two; None for other numbers."""
    column = chain.table.column(name)[chain.rows].dropna()
    count, coded = column.nunique(), _coded(chain.main, name)
    if name not in chain.main.design.formula.covariates and not is_label(column):
        return None
    seen = chain.table.column(name)[chain.counts > 0].nunique()
    if is_label(column) or column.dtype == "category" or count <= 2 or {count, seen} & {*coded}:
        return list(as_labels(column).remove_unused_categories().categories)
    return None


def _mean(chain: Chain, name: str) -> float:
    values = chain.table.column(name).to_numpy(float)
    shown = chain.rows & ~np.isnan(values)
    return float(np.average(values[shown], weights=chain.counts[shown]))


def _tests(estimate: Estimate, values: Values) -> pd.DataFrame:
    error, df = values.errors(estimate), values.degrees(estimate)
    statistic = np.where(np.isfinite(error) & (error > 0), values.value / error, np.nan)
    figures = {"estimate": values.value, "std_error": error, "df": df, "statistic": statistic}
    return pd.DataFrame(figures | {"pvalue": 2 * special.stdtr(df, -np.abs(statistic))})


def _with_ends(table: pd.DataFrame, multiplier: Array) -> pd.DataFrame:
    margin = multiplier * table.std_error
    return table.assign(lower=table.estimate - margin, upper=table.estimate + margin)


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
        return _with_ends(table.assign(pvalue=pvalue), multiplier)
    pairs = 1 if adjust == "none" else math.comb(means, 2)
    table = table.assign(pvalue=np.minimum(table.pvalue * pairs, 1))
    return _with_ends(table, rows.quantile(df, alpha / pairs))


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
    _estimate: Estimate = field(repr=False)
    _means: Values = field(repr=False)
    _cells: pd.DataFrame = field(repr=False)
    _alpha: float = field(repr=False)

    def __repr__(self) -> str:
        lines = [repr(self.table)]
        if over := [name for name, values in self.grid.items() if len(values) > 1]:
            lines.append(f"Averaged over {', '.join(over)}.")
        if held := [f"{k} = {_text(v[0])}" for k, v in self.grid.items() if len(v) == 1]:
            lines.append(f"At {', '.join(held)}.")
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
        outer = [] if within is None else _names("within", within, list(cells))
        inner = cells.drop(columns=outer).astype(object).to_numpy()
        labels = [" ".join(map(_text, each)) for each in inner]
        strata = cells.groupby(outer, sort=False).ngroup().to_numpy() if outer else cells.index * 0
        members = [np.flatnonzero(strata == k) for k in np.unique(strata)]
        if len(members[0]) < 2:
            raise SmfiError("There is no pair of means to compare. Leave a variable out of within.")
        first, second = np.array([p for m in members for p in itertools.combinations(m, 2)]).T
        table = _tests(self._estimate, self._means.take(first) - self._means.take(second))
        table = _adjusted(table, len(members[0]), adjust, self._alpha)
        names = [f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)]
        keys = [*(cells[name].to_numpy()[first] for name in outer), names]
        return table.set_axis(_index(keys, [*outer, "contrast"]))


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _index(keys: list[Any], names: list[str]) -> pd.Index:
    if len(names) == 1:
        return pd.Index(list(keys[0]), name=names[0])
    return pd.MultiIndex.from_arrays([list(each) for each in keys], names=names)


def _grid(chain: Chain, by: list[str], at: Any) -> dict[str, list[Any]]:
    """Every covariate's values, with those of `by` first."""
    formula = chain.main.design.formula
    offsets = [name for each in formula.offsets for name in each.columns]
    known = list(dict.fromkeys([*by, *formula.covariates, *offsets]))
    if not isinstance(at, Mapping | None):
        raise SmfiError("at takes values by name, such as {'age': [30, 60]}.")
    grid = {}
    for name in _names("at", list(at or {}), known):
        given = at[name] if at else None
        grid[name] = list(given) if types.is_list_like(given) else [given]
        if not grid[name] or any(not types.is_scalar(v) or pd.isna(v) for v in grid[name]):
            raise SmfiError(f"at needs one or more values for {name}, and no gap.")
    for name in (each for each in known if each not in grid):
        levels = _levels(chain, name)
        if levels is None and name in by:
            raise SmfiError(f"{name} is numeric. Give its values, as in at={{{name!r}: [1, 2]}}.")
        grid[name] = levels or [_mean(chain, name)]
    return {name: grid[name] for name in known}


def _column(chain: Chain, name: str, values: list[Any], positions: Array) -> pd.Series:
    """Some values as a column of the fit's kind, so that an ordered factor keeps its order."""
    column, dtype = pd.Series(values), chain.table.column(name).dtype
    if isinstance(dtype, pd.CategoricalDtype) and column.isin(dtype.categories).all():
        column = column.astype(dtype)
    return Table({name: column}).column(name).take(positions).reset_index(drop=True)


def marginal_means(
    estimate: Estimate, by: Any, at: Any, kind: str, scale: str, alpha: float
) -> MarginalMeans:
    main = _checked(estimate, "marginal_means", kind, scale, alpha)
    chain, link = estimate.chain, rows.link_for(main.family, scale)
    if not (names := _names("by", by, main.design.formula.covariates)):
        raise SmfiError("marginal_means needs at least one covariate in by.")
    grid = _grid(chain, names, at)
    shape = [len(values) for values in grid.values()]
    count, each = math.prod(shape), math.prod(shape[len(names) :])
    remedy = "Hold some factors at one level with at."
    limits.enforce(count * len(estimate.x), _GRID_CELLS, "The grid needs {} cells", remedy)
    columns, run = {}, count
    for name, values in grid.items():
        run //= len(values)
        columns[name] = _column(chain, name, values, np.arange(count) // run % len(values))
    parts = rows.linear_predictor(estimate, Table.of(columns, pd.RangeIndex(count)))
    eta, variance = (part.summed(np.full(each, 1 / each)) for part in parts)
    eta = rows.averaged(link, eta, variance) if kind == "average" else eta
    if np.isnan(eta.value).any():
        warn(
            "Some marginal means are NaN: the grid has a cell whose mean the data do not "
            "determine. Leave out its levels with at, or remove the interaction."
        )
    means, df = eta.through(link), eta.degrees(estimate)
    margin = rows.quantile(df, alpha) * eta.errors(estimate)
    lower, upper = rows.mean_ends(main.family, scale, eta.value, margin).T
    cells = pd.DataFrame(itertools.product(*(grid[n] for n in names)), columns=names, dtype=object)
    figures = {"estimate": means.value, "std_error": means.errors(estimate), "df": df}
    index = _index([cells[name] for name in names], names)
    table = pd.DataFrame(figures | {"lower": lower, "upper": upper}, index)
    rest = {name: values for name, values in grid.items() if name not in names}
    return MarginalMeans(table, rest, estimate, means, cells, alpha)


class _Effects:
    """Changes in the mean response, averaged over some rows."""

    def __init__(self, estimate: Estimate, new: Any, kind: str, scale: str) -> None:
        self.estimate, self.chain, self.kind = estimate, estimate.chain, kind
        self.link = rows.link_for(self.chain.main.family, scale)
        formula = self.chain.main.design.formula
        offsets = [name for each in formula.offsets for name in each.columns]
        needed = list(dict.fromkeys([*formula.covariates, *offsets]))
        if new is None:
            self.table = self.chain.table.select(needed).take(np.flatnonzero(self.chain.rows))
            counts = self.chain.counts[self.chain.rows]
        else:
            self.table = Table(new).select(needed)
            counts = np.ones(len(self.table))
        if not len(self.table):
            raise SmfiError("The new data has no rows. Give at least one.")
        if (gaps := self.table.gaps(needed)).any():
            raise SmfiError(
                f"marginal_effects averages over rows, and a covariate has a gap in "
                f"{self.table.first(gaps)}. Pass the complete rows to average over as new."
            )
        self.shares = counts / counts.sum()

    def _means(self, name: str, column: Any) -> Values:
        eta, variance = rows.linear_predictor(self.estimate, self.table.assign({name: column}))
        eta = rows.averaged(self.link, eta, variance) if self.kind == "average" else eta
        return eta.through(self.link)

    def changes(self, name: str, levels: list[Any]) -> Iterable[tuple[str, Values]]:
        same = np.zeros(len(self.table), int)
        means = [
            self._means(name, _column(self.chain, name, [each], same)).summed(self.shares)
            for each in levels
        ]
        for level, mean in zip(levels[1:], means[1:], strict=True):
            yield f"{_text(level)} - {_text(levels[0])}", mean - means[0]

    def slope(self, name: str) -> Values:
        if is_label(self.table.column(name)):
            raise SmfiError(f"{name} was numeric in the fit, but here holds labels.")
        x = self.table.column(name).to_numpy(float)
        seen = self.chain.table.column(name)[self.chain.rows].dropna().to_numpy(float)
        # Steps stay in the range seen, for splines, and shrink near zero, for logs.
        size = np.minimum(seen.std(), x) if min(seen.min(), x.min()) > 0 else seen.std()
        found = []
        for step in (1e-5 * size, 1e-4 * size):
            up = np.minimum(x + step, np.maximum(x, seen.max()))
            down = np.maximum(x - step, np.minimum(x, seen.min()))
            change = self._means(name, up) - self._means(name, down)
            found.append(change.summed(self.shares / (up - down)))
        gap = np.linalg.norm((found[0] - found[1]).gradient)
        if _coded(self.chain.main, name) or gap > 2e-3 * np.linalg.norm(found[0].gradient):
            raise SmfiError(
                f"The mean is not a smooth function of {name}, so it has no average slope. "
                "Leave it out of variables, and compare some of its values with marginal_means."
            )
        return found[0]


def marginal_effects(
    estimate: Estimate, variables: Any, new: Any, kind: str, scale: str, alpha: float
) -> pd.DataFrame:
    known = _checked(estimate, "marginal_effects", kind, scale, alpha).design.formula.covariates
    if not (names := known if variables is None else _names("variables", variables, known)):
        raise SmfiError("marginal_effects needs at least one covariate. Name one, or add one.")
    effects, found = _Effects(estimate, new, kind, scale), []
    for name in names:
        levels = _levels(estimate.chain, name)
        if levels is not None and len(levels) < 2:
            raise SmfiError(f"{name} is constant, so it has no effect. Leave it out of variables.")
        own = [("slope", effects.slope(name))] if levels is None else effects.changes(name, levels)
        found += [(name, *each) for each in own]
    table = _tests(estimate, Values.stack([each[2] for each in found]))
    table.index = pd.MultiIndex.from_tuples([e[:2] for e in found], names=["variable", "contrast"])
    if table.estimate.isna().any():
        lost = dict.fromkeys(name for name, _ in table.index[table.estimate.isna()])
        warn(
            f"The effect of {listing(lost)} is NaN: it needs a coefficient that could not be "
            "estimated. Remove the aliased term."
        )
    return _with_ends(table, rows.quantile(table.df.to_numpy(), alpha))
