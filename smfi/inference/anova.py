"""One likelihood-ratio test for each fixed term."""

from collections.abc import Iterable

import numpy as np

from smfi.errors import SmfiError
from smfi.formula.parse import Term, term_name
from smfi.formula.terms import Terms
from smfi.inference.peak import Peak
from smfi.inference.testing import HypothesisTest, deviance_on, ratio_test
from smfi.joint.regression import Regression
from smfi.numerics.basis import find_basis, null_space
from smfi.numerics.surface import Surface


def _submodel(regression: Regression, terms: Iterable[Term]) -> Surface:
    """The parameters at which the regression is the one with only these fixed terms."""
    sample = regression.sample
    matrix = Terms.lay_out(terms, regression.design.fixed.factors).matrix(
        sample.table, sample.fitted
    )
    shares = regression.data.counts / sample.nobs
    columns = matrix @ find_basis(matrix, shares).transform
    excluded = null_space((columns.T * shares) @ regression.columns / regression.unit, 1e-6).T
    return Surface.flat(np.pad(excluded, ((0, 0), (0, regression.size - regression.n_coef))))


def term_tests(peak: Peak, regression: Regression) -> dict[str, HypothesisTest]:
    """Type II tests: each term is dropped from the model less the terms that contain it."""
    terms = regression.design.fixed.terms
    if not any(terms):
        raise SmfiError("The formula has no fixed terms to test. Use lr_test for the others.")
    deviances: dict[tuple[Term, ...], tuple[float, int]] = {terms: (0.0, 0)}

    def fall(kept: tuple[Term, ...]) -> tuple[float, int]:
        if kept not in deviances:
            surface = _submodel(regression, kept)
            deviances[kept] = deviance_on(peak, [surface]), len(surface.rows)
        return deviances[kept]

    tests = {}
    for term in filter(None, terms):
        larger = fall(tuple(other for other in terms if not set(term) < set(other)))
        smaller = fall(tuple(other for other in terms if not set(term) <= set(other)))
        name, df = term_name(term), smaller[1] - larger[1]
        aliased = HypothesisTest(name, np.nan, 0, np.nan, "")
        tests[name] = ratio_test(name, max(smaller[0] - larger[0], 0.0), df, 0) if df else aliased
    return tests
