"""The sums of logs behind the negative binomial, beta-binomial and t densities."""

import numpy as np
import pytest

from smfi.families.gammas import log_rising


@pytest.mark.parametrize("k", [0, 1, 2, 7, 400])
def test_the_rising_factorial_is_its_sum_on_both_sides_of_the_series(k):
    r = np.array([0, 1e-12, 1e-7, 1e-3, 0.00999, 0.01001, 0.3, 50, 1e12])
    i = np.arange(k)[:, None]
    w = 1 / (1 + i * r)
    sums = [np.log1p(i * r), i * w, i * w**2, i * w**2 * (2 * w - 1)]
    for found, terms in zip(log_rising(float(k), r, 3), sums, strict=True):
        np.testing.assert_allclose(found, terms.sum(axis=0), rtol=1e-8, atol=1e-9)
