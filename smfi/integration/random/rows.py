"""Rows with random effects in one predictor: all that their integrals need to know."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from smfi.families.base import UnivariateFamily
from smfi.families.observations import Observations
from smfi.model.effects import Effect
from smfi.model.predictor import InterceptOnly, ModelMatrix
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class MixedRows:
    """x starts with the coefficients of `mean`, and ends with those of `ancillary`."""

    family: UnivariateFamily
    data: Observations
    mean: ModelMatrix  # the fixed part of the predictor that the effects enter
    ancillary: Sequence[ModelMatrix]
    random: Sequence[Effect]  # in each, every group from zero up occurs
    size: int
    unit: float = 1.0  # of the linear predictor

    @classmethod
    def of(cls, regression: Regression) -> "MixedRows":
        """Groups in which no response is observed are left out."""
        assert isinstance(regression.family, UnivariateFamily)
        mean, *ancillary = (each.fitted for each in regression.predictors)
        random = [term.take(slice(None)) for term in regression.random]
        return cls(
            regression.family,
            regression.data,
            mean,
            ancillary,
            random,
            regression.size,
            regression.unit,
        )

    def __len__(self) -> int:
        return len(self.data.y)

    @property
    def n_coef(self) -> int:
        return self.mean.columns.shape[1]

    @property
    def has_constant_phi(self) -> bool:
        return all(isinstance(each, InterceptOnly) for each in self.ancillary)

    def take(self, rows: Array) -> "MixedRows":
        return replace(
            self,
            data=self.data.take(rows),
            mean=self.mean.take(rows),
            ancillary=[each.take(rows) for each in self.ancillary],
            random=[term.take(rows) for term in self.random],
        )
