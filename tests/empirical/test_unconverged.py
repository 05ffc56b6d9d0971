"""What a search that did not converge advises."""

import numpy as np
import pytest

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
