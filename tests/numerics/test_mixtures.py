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


@pytest.mark.parametrize(
    "components",
    [
        ([0.02, 0.018, 0.93, 0.032], [4.19, 0.45, -4.91, 1.32], [1.12, 4.73, 1.44, 9.3]),
        ([0.02500025, 0.97499975], [18.41, 0.0], [1.0, 1.0]),
    ],
    ids=["plain Newton steps cycle", "the tail is nearly right across a gap"],
)
def test_mixtures_that_mislead_newtons_method(components):
    weights, centres, sds = map(np.array, components)
    (found,) = upper_quantiles(np.zeros(len(sds), int), weights, centres, sds, 0.025, 1)
    assert_allclose(weights @ stats.norm.sf(found, centres, sds), 0.025, rtol=1e-9)
