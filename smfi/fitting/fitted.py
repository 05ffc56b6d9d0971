"""A chain at its estimates: all that predictions need, with no likelihood behind it."""

from dataclasses import dataclass

from smfi.integration.posterior import Effects, GroupPosterior
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array
from smfi.numerics.lazy import Lazy


@dataclass(frozen=True, eq=False)
class FittedModel:
    chain: Chain
    x: Array
    modes: Lazy[Effects]  # of each random term's effects, with their conditional variances
    group_means: Lazy[list[Array]]  # for each of `chain.means`, its expected value in each group
    posterior: GroupPosterior | None = None  # only the likelihood can give it
