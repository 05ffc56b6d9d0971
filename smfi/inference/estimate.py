"""An estimate on the internal scale, with all that tests and intervals need of it."""

from dataclasses import dataclass

from smfi.errors import Note
from smfi.inference.covariance import Covariance
from smfi.inference.degrees import Degrees
from smfi.inference.mle import MLE
from smfi.model.parameters import Space
from smfi.numerics.arrays import Array
from smfi.numerics.lazy import Lazy


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The reported x may differ from the maximum that ratio tests start from, as REML's does."""

    space: Space
    x: Array
    method: str
    converged: bool
    covariance: Covariance
    mc_covariance: Array  # the part of x's error that comes from random draws
    degrees: Degrees
    find_mle: Lazy[MLE]
    notes: tuple[Note, ...]
    caveats: tuple[Note, ...] = ()  # where this is a refit, how it differs from the saved fit

    @property
    def mle(self) -> MLE:
        return self.find_mle()
