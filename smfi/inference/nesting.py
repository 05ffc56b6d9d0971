"""Whether two regressions cover the same observations, and whether one lies within the other."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from smfi.data.table import as_labels
from smfi.errors import SmfiError
from smfi.joint.blocks import same_groups
from smfi.joint.regression import RandomTerm, Regression
from smfi.numerics.arrays import Array
from smfi.numerics.basis import contains

# Families that are special cases of another, and whether that case is on its boundary.
_SPECIAL_CASES = {("poisson", "negative_binomial"): 1, ("exponential", "gamma"): 0}


def _observed(regression: Regression) -> Array:
    """What the likelihood is a density of, by row. Trials belong to it; precisions do not."""
    data = regression.data
    trials = data.weights if regression.family.name == "binomial" else np.ones(len(data.y))
    return np.column_stack([data.y, trials, data.counts])


def _ranks(first: pd.Index, second: pd.Index) -> Array | None:
    """Codes (2, rows) on which equal values agree, if both hold the same values equally often."""
    codes = as_labels(first.astype(object).append(second.astype(object))).codes.reshape(2, -1)
    return codes if np.array_equal(*np.sort(codes, axis=1)) else None


def _pairings(first: Regression, second: Regression) -> Iterator[Array]:
    """Ways in which the rows of two fits might correspond, each as two orders (2, rows)."""
    samples = first.sample, second.sample
    labels = [each.table.index[each.fitted] for each in samples]
    if labels[0].equals(labels[1]):
        # Equal labels prove little if they repeat: then the same rows must be left out too.
        alike = samples[0].table.index.equals(samples[1].table.index)
        if not alike or np.array_equal(samples[0].fitted, samples[1].fitted):
            yield np.tile(np.arange(len(labels[0])), (2, 1))
        else:
            return
    elif (
        labels[0].is_unique and (codes := _ranks(*(x.to_flat_index() for x in labels))) is not None
    ):
        yield np.argsort(codes, axis=1)
    # Relabelled rows: every column that both fits use must agree, the response not alone.
    responses = {c for r in (first, second) for e in r.design.formula.response for c in e.columns}
    shared = [name for name in samples[0].table.names if name in samples[1].table.names]
    if set(shared) - responses:
        keys = [_ranks(*(pd.Index(s.table.column(c)[s.fitted]) for s in samples)) for c in shared]
        found = [key for key in keys if key is not None]
        if len(found) == len(keys):
            yield np.lexsort(found)


def matching_rows(first: Regression, second: Regression) -> Array:
    """Orders (2, rows) that align the two fits. Refuses fits of different observations."""
    observed = _observed(first), _observed(second)
    if len(observed[0]) == len(observed[1]):
        for order in _pairings(first, second):
            if np.allclose(observed[0][order[0]], observed[1][order[1]], rtol=1e-12, atol=0):
                return order
    names = first.response.name, second.response.name
    if names[0] != names[1]:
        raise SmfiError(
            f"The fits have different responses or rows ({names[0]} and {names[1]}), so their "
            "likelihoods cannot be compared. Fit both to one response, on one scale."
        )
    raise SmfiError(
        f"The fits use different rows or responses ({first.sample.nobs:g} and "
        f"{second.sample.nobs:g} rows), so their likelihoods cannot be compared. Fit both to "
        "the same rows."
    )


def _holds(large: RandomTerm, small: RandomTerm, order: Array) -> bool:
    return same_groups(small.codes[order[0]], large.codes[order[1]]) and contains(
        large.columns[order[1]], small.columns[order[0]]
    )


def boundaries_between(small: Regression, large: Regression) -> int:
    """How many variances `small` sets to zero. Refuses models that are not nested."""
    order = matching_rows(small, large)
    families = small.family.name, large.family.name
    precisions = small.data.weights[order[0]] / large.data.weights[order[1]]
    shift = small.offset[order[0]] - large.offset[order[1]]
    if small.size == large.size:
        reason = f"both have {small.size} parameters, so the test has no degrees of freedom"
    elif families[0] != families[1] and families not in _SPECIAL_CASES:
        reason = f"the {families[0]} family is no special case of the {families[1]}"
    elif small.family.link.name != large.family.link.name:
        reason = "their links differ"
    elif not np.allclose(precisions, precisions[0], rtol=1e-10, atol=0):
        reason = "their var_weights differ"
    elif not contains(large.columns[order[1]], np.column_stack([small.columns[order[0]], shift])):
        reason = "the smaller has a fixed term or offset that the larger lacks"
    elif not all(any(_holds(big, term, order) for big in large.random) for term in small.random):
        reason = "the smaller has a random term that the larger lacks"
    else:
        effects = [sum(term.root.q for term in each.random) for each in (small, large)]
        return max(effects[1] - effects[0], 0) + _SPECIAL_CASES.get(families, 0)
    raise SmfiError(f"The models are not nested: {reason}. Rank them with smfi.compare instead.")
