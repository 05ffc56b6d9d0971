"""Whether one model lies within another."""

import numpy as np

from smfi.errors import SmfiError
from smfi.joint.blocks import same_groups
from smfi.joint.chain import Chain
from smfi.joint.regression import RandomTerm
from smfi.joint.sharing import matching_rows
from smfi.numerics.arrays import Array
from smfi.numerics.basis import contains

# Families that are special cases of another, and whether that case is on its boundary.
_SPECIAL_CASES = {("poisson", "negative_binomial"): 1, ("exponential", "gamma"): 0}


def _holds(large: RandomTerm, small: RandomTerm, order: Array) -> bool:
    return same_groups(small.codes[order[0]], large.codes[order[1]]) and contains(
        large.columns[order[1]], small.columns[order[0]]
    )


def boundaries_between(lesser: Chain, greater: Chain) -> int:
    """How many variances `small` sets to zero. Refuses models that are not nested."""
    order, small, large = matching_rows(lesser, greater), lesser.main, greater.main
    families = small.family.name, large.family.name
    precisions = small.data.weights[order[0]] / large.data.weights[order[1]]
    shift = small.offset[order[0]] - large.offset[order[1]]
    if small.size == large.size:
        reason = f"both have {lesser.size} parameters, so the test has no degrees of freedom"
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
