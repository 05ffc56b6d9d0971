"""What a fit knows about the groups of some rows: their effects, means and group-level values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smfi.data.table import Table
from smfi.errors import SmfiError
from smfi.fitting.fitted import FittedModel
from smfi.fitting.likelihood import Likelihood
from smfi.formula.design import NO_GROUP, Grouping
from smfi.integration.missing.units import Units
from smfi.model.chain import Chain
from smfi.model.regression import Regression
from smfi.numerics import points as rules
from smfi.numerics.arrays import Array

_STEP = 1e-4  # in standard errors, for the differences that show how the modes move
_AVERAGED = 256  # points over the random effects of the covariates' regressions


def _has(table: Table, grouping: Grouping) -> bool:
    return all(c in table.names for v in grouping.variables for c in v.expression.columns)


def group_codes(table: Table, grouping: Grouping) -> Array:
    if not _has(table, grouping):
        absent = next(
            c for v in grouping.variables for c in v.expression.columns if c not in table.names
        )
        raise SmfiError(
            f"The new data has no column {absent!r}. Add it, or predict without groups: "
            "effects='typical' or effects='average'."
        )
    return grouping.codes(table, np.ones(len(table), bool))


def group_effects(fitted: FittedModel, table: Table, kind: str = "group") -> list[Array]:
    """For each random term, each row's effects (q, rows) on the internal scale."""
    terms = fitted.chain.terms
    if kind != "group":
        return [np.zeros((term.cholesky.q, len(table))) for term in terms]
    found: list[Array] = []
    for term, (known, _) in zip(terms, fitted.modes(), strict=False):
        if len(found) >= len(fitted.chain.main.random) and not _has(table, term.design.grouping):
            found.append(np.zeros((term.cholesky.q, len(table))))
            continue
        padded = np.vstack([known, np.zeros(term.cholesky.q), np.full(term.cholesky.q, np.nan)])
        by_row = padded[np.minimum(group_codes(table, term.design.grouping), len(known))]
        found.append(np.linalg.inv(term.transform) @ by_row.T)  # new group: zero; NO_GROUP: NaN
    return found


def place_in_groups(
    units: Units, fitted: FittedModel, effects: list[Array], averages: bool = False
) -> None:
    """Give units their groups' effects and means, or points that average over the effects."""
    chain, table = fitted.chain, units.table
    if not chain.terms:
        return
    units.effects = [np.nan_to_num(each[:, None, units.rows]) for each in effects]
    others = chain.terms[len(chain.main.random) :]
    if averages and others:
        net = rules.sobol_net(_AVERAGED // 2, sum(term.cholesky.q for term in chain.terms), 0)
        z = iter(ndtri(rules.to_uniform(net)).T)
        for k, term in enumerate(chain.terms):
            own = term.cholesky.matrix(fitted.x) @ [next(z) for _ in range(term.cholesky.q)]
            own = np.c_[own, -own] * (k >= len(chain.main.random))
            units.effects[k] = own[:, :, None] + units.effects[k]
    known = fitted.group_means()
    for mean, by_group, found in zip(chain.means, known, units.means, strict=True):
        codes = group_codes(table, mean.level.grouping)[units.rows]
        values = mean.variable.numbers(table, np.ones(len(table), bool))[units.rows]
        observed, whole = ~np.isnan(values), np.nanmean(by_group)
        # An unseen group's is the mean of its rows at hand, shrunk only if none is observed.
        own = mean.within(
            np.where(observed, values, whole), codes + 1, np.where(observed, 1, 1e-12)
        )
        found[:] = np.r_[by_group, np.nan][np.minimum(codes, len(by_group))]
        found[np.isnan(found)] = own[np.isnan(found)]


def with_group_values(chain: Chain, table: Table) -> Table:
    """New rows, with group-level missing values filled from the fit's groups and each other."""
    for name, level in chain.group_level if table is not chain.table else ():
        if (
            name in table.names
            and _has(table, level.grouping)
            and (missing := table.missing([name])).any()
        ):
            known, codes = chain.table.column(name), group_codes(table, level.grouping)
            source = np.r_[level.first_rows(known.notna().to_numpy()), -1][
                np.minimum(codes, len(level.grouping))
            ]
            column = table.column(name).astype(object)
            column = column.mask(missing & (source >= 0), known.astype(object).to_numpy()[source])
            column = column.where(
                column.notna() | (codes == NO_GROUP), column.groupby(codes).transform("first")
            )
            table = table.assign({name: column.infer_objects()})
    return table


def with_filled(table: Table, name: str, marked: Array, values: object) -> Table:
    column = table.column(name).astype(object).mask(marked, np.asarray(values, object))
    return table.assign({name: column.infer_objects()})


@dataclass(frozen=True)
class Scenarios:
    """Rows, once for each imputation of the group-level missing values of their known groups."""

    rows: Array
    shares: Array
    table: Table
    effects: list[Array]  # given those values


def scenarios(fitted: FittedModel, table: Table, effects: list[Array]) -> Scenarios | None:
    """A group's effect and its unknown value compete to explain its level, so they go together."""
    chain = fitted.chain
    steps = {
        j: step
        for j, step in enumerate(chain.steps)
        if step.level and step.outcome.column in table.names
        if table.missing([step.outcome.column]).any()
    }
    if not steps or fitted.imputations is None:
        return None
    found, parts, left = fitted.imputations(fitted.x), [], np.ones(len(table), bool)
    codes = {j: group_codes(table, s.level.grouping) for j, s in steps.items() if s.level}
    for j, step in steps.items():
        rows = np.flatnonzero(left & table.missing([step.outcome.column]))
        own = pd.DataFrame({"row": rows, "group": codes[j][rows]})
        parts.append(own.merge(found.values[j].index.to_frame(index=False), on="group"))
        left[parts[-1].row] = False
    rows, imputations = pd.concat(parts)[["row", "copy"]].to_numpy(int).T
    if not len(rows):
        return None
    stacked, effects = table.take(rows), [each[:, rows] for each in effects]
    for j, step in steps.items():
        name = step.outcome.column
        y = (
            found.values[j]
            .reindex(pd.MultiIndex.from_arrays([imputations, codes[j][rows]]))
            .to_numpy()
        )
        values = step.outcome.values(np.nan_to_num(y, nan=step.typical), clip=True)
        stacked = with_filled(stacked, name, stacked.missing([name]) & ~np.isnan(y), values)
    for term, own, known in zip(chain.terms, effects, found.effects, strict=False):
        keys = pd.MultiIndex.from_arrays([imputations, group_codes(stacked, term.design.grouping)])
        given = known.reindex(keys).to_numpy().T
        own[:] = np.where(np.isnan(given), own, given)
    return Scenarios(rows, found.shares[imputations], stacked, effects)


def effect_frames(main: Regression, figures: Sequence[Array]) -> dict[str, pd.DataFrame]:
    """For each grouping factor a frame of levels by effects, from each term's (levels, q)."""
    frames: dict[str, pd.DataFrame] = {}
    for term, found in zip(main.random, figures, strict=False):
        grouping, prefix = term.design.grouping, main.prefix(main.predictors[term.output])
        frame = frames.setdefault(grouping.name, pd.DataFrame(index=grouping.index))
        frame[[prefix + name for name in term.design.names]] = found.copy()
    return frames


def prediction_errors(likelihood: Likelihood) -> list[Array]:
    """Of each term's effects: their conditional spread, and how they move with the parameters."""
    modes = likelihood.fitted.modes()
    totals = [variances for _, variances in modes]
    if likelihood.effects is not None:
        spread, axes = np.linalg.eigh(likelihood.covariance.matrix)
        for direction in (axes * np.sqrt(np.abs(spread))).T:
            moved = likelihood.effects(likelihood.x + _STEP * direction, False)
            changes = [(new[0] - old[0]) / _STEP for new, old in zip(moved, modes, strict=True)]
            totals = [total + change**2 for total, change in zip(totals, changes, strict=True)]
    return [np.sqrt(each) for each in totals]
