"""Likelihood-ratio and Wald tests."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from smfi.errors import SmfiError
from smfi.inference.covariance import Covariance
from smfi.inference.degrees import Degrees
from smfi.inference.hypothesis import Hypothesis
from smfi.inference.mle import MLE
from smfi.numerics.arrays import Array
from smfi.numerics.surface import Surface


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The answer of `lr_test`, `wald_test` and `lrt`.

    Attributes
    ----------
    statistic, df, pvalue
        `df` is the number of parameters that the hypothesis removes.
    distribution
        What the statistic was referred to, such as ``"chi2(1)"`` or ``"F(2, 17)"``.
    notes
        Remarks that are printed with the test.
    """

    title: str
    statistic: float
    df: int
    pvalue: float
    distribution: str
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        figures = f"statistic = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4g}"
        lines = (self.title, figures, f"Reference: {self.distribution}", *self.notes)
        return "\n".join(textwrap.fill(line, 80) for line in lines)


def ratio_test(
    title: str, statistic: float, df: int, boundaries: int, notes: Sequence[str] = ()
) -> HypothesisTest:
    """Refer a deviance to chi-square, or to the mixture for parameters on their boundary.

    With one such parameter the mixture is the limit (Self and Liang, 1987; Stram and Lee, 1994).
    With more, the binomial weights treat their estimates as independent.
    """
    weights = {df - k: math.comb(boundaries, k) / 2**boundaries for k in range(boundaries + 1)}
    tail = sum(w * special.chdtrc(k, statistic) for k, w in weights.items() if k)
    pvalue = 1.0 if boundaries and statistic < 1e-7 else float(tail)
    parts = [f"{w:g} chi2({k})".removeprefix("1 ") for k, w in reversed(weights.items())]
    if boundaries > 1:
        notes = [*notes, "With several variances at zero, the mixture's weights are approximate."]
    return HypothesisTest(title, statistic, df, pvalue, " + ".join(parts), tuple(notes))


def deviance_on(mle: MLE, surfaces: Sequence[Surface]) -> float:
    """The deviance at the best point of any of these surfaces."""
    near = None
    for _ in range(40):
        found = [mle.restricted(surface, near) for surface in surfaces]
        top = max(found, key=lambda each: each.value)
        best = next((e for e in found if e.converged and e.value > top.value - 1e-5), None)
        follows = mle.objective.centre is None
        if not np.isfinite(top.value) or (best is None and follows):
            break
        deviance = mle.deviance(top.x, top.value)
        # Far out, a test is settled long before its integral is stable to the last digit.
        if (follows and deviance > 200) or (finer := mle.refined(top.x)) is mle:
            if best is None:
                break
            return deviance
        mle, near = finer, top if len(surfaces) == 1 else None
    raise SmfiError(
        "No maximum was found under the hypothesis, which may be impossible or far from the "
        "data. Fit the smaller model and use smfi.lrt."
    )


def lr_test(mle: MLE, hypothesis: Hypothesis) -> HypothesisTest:
    surfaces = hypothesis.surfaces(mle.space.size)
    statistic, notes = mle.explore(lambda top: deviance_on(top, surfaces))
    boundaries = sum(each.on_boundary for each in hypothesis.restrictions)
    title = f"Likelihood-ratio test of {hypothesis.text}"
    return ratio_test(title, statistic, hypothesis.df, boundaries, notes)


def wald_test(
    hypothesis: Hypothesis, x: Array, covariance: Covariance, degrees: Degrees
) -> HypothesisTest:
    named = [each for restriction in hypothesis.restrictions for each in restriction.weights]
    if any(r.on_boundary for r in hypothesis.restrictions) or any(p.on_boundary(x) for p in named):
        raise SmfiError(
            f"A Wald test is not valid on the boundary, where {hypothesis.text!r} or its "
            "estimate lies. Use lr_test."
        )
    residuals, rows = map(
        np.array, zip(*(r.residual(x) for r in hypothesis.restrictions), strict=True)
    )
    errors = np.array([covariance.error(row) for row in rows])
    if not (np.isfinite(errors).all() and np.isfinite(residuals).all()):
        raise SmfiError(f"{hypothesis.text!r} has no finite standard error. Use lr_test.")
    # On orthonormal rows, since those of a polynomial in years are all but parallel.
    axes, triangle = np.linalg.qr(rows.T)
    distances = np.linalg.solve(triangle.T, residuals)
    statistic = float(distances @ np.linalg.solve(axes.T @ covariance.matrix @ axes, distances))
    title, df = f"Wald test of {hypothesis.text}", hypothesis.df
    below = degrees.of(rows) if all(each.kind == "coef" for each in named) else math.inf
    if math.isinf(below):
        return ratio_test(title, statistic, df, 0)
    pvalue = float(special.fdtrc(df, below, statistic / df))
    return HypothesisTest(title, statistic / df, df, pvalue, f"F({df}, {below:.4g})")
