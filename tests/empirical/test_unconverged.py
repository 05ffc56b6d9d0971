"""What a search that did not converge advises."""

import numpy as np
import pandas as pd
import pytest

import smfi
from smfi.fitting.diagnostics import why_stopped
from smfi.numerics.newton import MAX_ITERATIONS, Optimum


@pytest.mark.parametrize(
    ("iterations", "maxiter", "advice"),
    [(2, 2, "Raise maxiter"), (1, 2, "too flat"), (MAX_ITERATIONS, MAX_ITERATIONS, "too flat")],
)
def test_maxiter_is_blamed_only_where_the_user_lowered_it(iterations, maxiter, advice):
    end = Optimum(np.zeros(1), 0.0, np.ones(1), np.eye(1), False, iterations)
    text = why_stopped(end, maxiter, "criterion")
    assert advice in text
    assert ("maxiter" in text) == (advice == "Raise maxiter")


@pytest.mark.filterwarnings("ignore:Test of the over-identifying")
def test_an_empirical_fit_that_is_cut_short_says_so():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 200)})

    def moments(frame, theta):
        return np.c_[frame.y - theta[0], (frame.y - theta[0]) ** 2 - theta[0]]

    with pytest.warns(smfi.SmfiWarning, match="did not converge. It was stopped at maxiter=0"):
        fit = smfi.estimating_equations(moments, data, start=[2.0], maxiter=0)
    assert not fit.converged
