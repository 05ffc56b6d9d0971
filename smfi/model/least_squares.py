"""A regression's first coefficients, which also set the scale of its internal parameters."""

import math

import numpy as np

from smfi.errors import SmfiError
from smfi.families.base import UnivariateFamily
from smfi.families.observations import Observations
from smfi.families.student import median
from smfi.model.predictor import ModelMatrix
from smfi.model.resistant import resistant_fit
from smfi.numerics.arrays import Array

_EXACT = 1e-13  # the relative size of residuals that are rounding alone
_TIED = 1e-9  # and that of residuals which a few steps have brought close to it


def least_squares(
    name: str,
    family: UnivariateFamily,
    data: Observations,
    columns: Array,
    offset: Array,
    is_orthonormal: bool,
) -> tuple[Array, float]:
    """Coefficients to start from, and the size of what they leave on the scale of eta."""
    link, (typical, eta) = family.link, family.initial_eta(data)
    if not np.isfinite(typical):
        raise SmfiError(
            f"The {link.name} link cannot give the mean of {name}, which is "
            f"{data.mass @ data.y / data.mass.sum():g}. Choose another link."
        )
    shares = data.counts / data.counts.sum()
    target = np.where(np.isfinite(eta), eta, typical) - offset
    inverse = np.eye(columns.shape[1])
    if not is_orthonormal:
        inverse = np.linalg.pinv((columns.T * shares) @ columns, 1e-10)
    start = (shares * target) @ columns @ inverse
    start += (shares * (target - columns @ start)) @ columns @ inverse  # against rounding
    unit = math.sqrt(shares @ (target - columns @ start) ** 2)
    exact = unit <= _EXACT * math.sqrt(shares @ target**2)
    if exact and family.has_free_spread:
        raise SmfiError(
            f"The formula fits {name} exactly ({len(start)} coefficients on {len(eta)} rows), so "
            "its spread cannot be estimated. Use fewer terms."
        )
    scaled = not exact and (family.has_free_spread or link.has_units)
    if link.name == "inverse":  # one response near zero would set the scale
        unit = min(unit, abs(typical))

    def quality(coefficients: Array) -> float:
        eta = ModelMatrix(columns, slice(None), offset).eta(coefficients)
        with np.errstate(all="ignore"):
            value = family.kernel(data, eta, [0.0] * len(family.ancillary), 0).eta[0].sum()
        return float(np.nan_to_num(value, nan=-np.inf))

    if family.has_heavy_tails:
        start, spread = resistant_fit(family, data, columns, target, offset, start)
        # Where most rows tie, they leave no residual to measure by.
        if spread > _TIED * median(np.abs(target), data.counts):
            unit = min(unit, spread)
    elif not family.is_linear:
        constant = (shares * (typical - offset)) @ columns @ inverse
        start = max(start, constant, key=quality)
    return start, unit if scaled else 1.0
