"""The chance of reaching each stage, as a product of logistic regressions."""

import numpy as np
from scipy.special import expit

from smfi.empirical.logistic import fit_logistic, logistic_influence, orthonormal
from smfi.empirical.robust.monotone import Monotone
from smfi.errors import Note, listing
from smfi.numerics.arrays import Array

# A chance of being complete that is under this share of the average one is extreme. It matters if
# one such row stands for `_MOST_SHARE` of the data, or if that share of the rows have one.
_EXTREME = 0.1
_MOST_SHARE = 0.05


def _predictors(monotone: Monotone, stage: int) -> Array:
    """(rows, any): the visible variables, and every column of the chain that is made of them.

    An incomplete auxiliary enters as whether it is observed, and as its value where it is.
    """
    chain, rows, hidden = monotone.chain, monotone.rows, monotone.order[stage:]
    partial = ~monotone.needed & ~monotone.observed.all(axis=1)
    unknown = {chain.steps[j].outcome.column for j in (*hidden, *np.flatnonzero(partial))}
    unknown |= {name for name in chain.table.names if chain.filling.sources_of([name]) & unknown}
    at_risk = rows[monotone.reached[stage]]
    unknown |= {name for name in chain.table.names if chain.table.missing([name])[at_risk].any()}
    marked = np.isin(np.arange(len(chain.table)), rows)
    places, main = np.cumsum(marked)[rows] - 1, chain.main
    columns = [np.log(main.response.weights[rows])]
    if main.design.offsets:
        columns.append(main.design.offset(chain.filled, marked)[places])
    for j, step in enumerate(chain.steps):
        for predictor in step.regression.predictors:
            if predictor.design is not None:
                terms = predictor.design.fixed
                columns.append(
                    terms.matrix(chain.filled, marked)[places][:, ~terms.reading(unknown)]
                )
        if j not in hidden:
            levels, y = step.regression.response.levels, monotone.y[j]
            columns += [monotone.observed[j], y[:, None] == np.arange(len(levels)) if levels else y]
    # A variable that the formulas have only in products with hidden ones is in no column so far.
    for factor in main.design.fixed.factors.values():
        if not unknown & set(factor.variable.expression.columns):
            columns.append(factor.columns(factor.values(chain.filled, marked)[rows], True))
    return np.nan_to_num(np.column_stack(columns).astype(float))


class Hazards:
    """Among the rows that reach a stage, the logistic regression of reaching the next."""

    def __init__(self, monotone: Monotone) -> None:
        self.monotone, self.designs, self.influences = monotone, [], []
        chances = [np.ones(len(monotone.rows))]
        for stage in range(len(monotone.order)):
            counts, events = monotone.counts * monotone.reached[stage], monotone.reached[stage + 1]
            basis = orthonormal(_predictors(monotone, stage), counts)
            design = np.column_stack([np.ones(len(basis)), basis]) * (counts > 0)[:, None]
            coefficients = fit_logistic(design, events, counts)
            chances.append(np.where(counts > 0, expit(design @ coefficients), 1))
            self.designs.append(design)
            self.influences.append(logistic_influence(design, events, counts, coefficients))
        self.chances = np.array(chances)  # (stages, rows): of reaching each from the one before
        self.cumulative = np.cumprod(self.chances, axis=0)
        self.weights = np.where(monotone.reached, 1 / self.cumulative, 0.0)

    def influence(self, in_log_weights: Array) -> Array:
        """What each row adds (rows, p) to a sum, by moving the fitted chances.

        `in_log_weights` (stages, rows, p) holds the sum's derivatives in the log of each weight.
        """
        later = np.cumsum(in_log_weights[::-1], axis=0)[::-1]
        total = np.zeros(in_log_weights.shape[1:])
        for stage, (design, influence) in enumerate(
            zip(self.designs, self.influences, strict=True), 1
        ):
            total -= influence @ (design.T * (1 - self.chances[stage])) @ later[stage]
        return total

    def notes(self) -> list[Note]:
        counts, weights = self.monotone.counts, self.weights[-1]
        total = counts.sum()
        least = _EXTREME * self.monotone.n_complete / total
        rare = counts @ (self.cumulative[-1] < least) / total
        if rare < _MOST_SHARE and weights.max() < max(1 / least, _MOST_SHARE * total):
            return []
        text = (
            f"The weights are extreme: {rare:.1%} of the rows have a chance under {least:.2g} of "
            f"being complete in {listing(self.monotone.names)}, and the largest weight is "
            f"{weights.max():.3g} in {total:,.10g} rows. The estimates then rest on a few rows and "
            "on the covariate models, and their errors may be too small. Restrict the data to "
            "where complete rows occur, or compare with the likelihood fit."
        )
        return [Note("extreme_weights", text)]
