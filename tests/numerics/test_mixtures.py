import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from smfi.numerics.mixtures import upper_quantiles


@pytest.mark.parametrize("tail", [0.4, 0.025, 1e-6])
@pytest.mark.parametrize("apart", [0.1, 3, 300])  # the last has gaps with no density
@np.errstate(all="ignore")  # as in a fit
def test_a_mixtures_quantiles_leave_its_tail(tail, apart):
    rng = np.random.default_rng(0)
    owner = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 12, 30)))
    weights, sds = rng.gamma(0.5, size=len(owner)), np.exp(rng.normal(size=len(owner)))
    weights /= np.bincount(owner, weights)[owner]
    centres = 50 + apart * rng.normal(size=len(owner))

    def expected(own):
        def excess(at):
            return weights[own] @ stats.norm.sf(at, centres[own], sds[own]) - tail

        return optimize.brentq(excess, -1e4, 1e4, xtol=1e-12)

    found = upper_quantiles(owner, weights, centres, sds, tail, 31)
    assert_allclose(found[:30], [expected(owner == k) for k in range(30)], atol=1e-6, rtol=0)
    assert np.isnan(found[30])
