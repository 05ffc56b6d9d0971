"""The weighted chi-square, against numerical integration."""

import numpy as np
import pytest
from scipy import integrate, stats

from smfi.empirical.calibration import ChiSquares


@pytest.mark.parametrize("statistic", [0.5, 9.0, 150.0])
def test_the_tail_of_weighted_chi_squares(statistic):
    def inner(u):
        return 2 * stats.norm.pdf(u) * stats.chi2.sf((statistic - u**2) / 5, 1)

    upper = np.sqrt(statistic)
    expected = integrate.quad(inner, 0, upper, epsabs=0)[0] + 2 * stats.norm.sf(upper)
    assert ChiSquares(np.array([5.0, 1.0])).pvalue(statistic) == pytest.approx(expected, rel=1e-7)
