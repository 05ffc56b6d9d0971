"""The attributes through which statsmodels' `summary_col` and maketables read a fit.

maketables gives any object with `params`, `bse` and `pvalues` to its statsmodels reader before it
looks for a plug-in, so both packages are served in statsmodels' own terms.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from smfi.results.estimate import Estimate


@dataclass(frozen=True)
class Names:
    """What those packages ask of a statsmodels model."""

    endog_names: str
    exog_names: list[str]


class Interop:
    _estimate: Estimate

    if TYPE_CHECKING:

        @property
        def params(self) -> pd.Series: ...

    @property
    def model(self) -> Names:
        """The response's name as `endog_names`, and the coefficients' as `exog_names`."""
        estimate = self._estimate
        name = estimate.joint.text if estimate.response is None else estimate.response.response.name
        return Names(name, list(self.params.index))

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: "observed" or "sandwich"."""
        return self._estimate.cov_type
