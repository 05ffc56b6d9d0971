"""Sub-models of a fit's fixed terms: a test of each term, and a search by a criterion.

A sub-model is a constraint on the fit's own likelihood, so all share its rows, its other
regressions, and its nodes or draws.
"""

import math
from collections.abc import Iterator

import numpy as np

from smfi.errors import SmfiError
from smfi.formula.parse import Term, term_name
from smfi.formula.terms import Terms
from smfi.inference.mle import MLE
from smfi.inference.testing import HypothesisTest, deviance_on, ratio_test
from smfi.model.predictor import Predictor
from smfi.model.regression import Regression
from smfi.numerics.basis import find_basis, null_space
from smfi.numerics.surface import Surface

Kept = tuple[Term, ...]
MOST_SUBSETS = 512


class Submodels:
    """Of the main formula, or of the formula of one `ancillary` predictor."""

    def __init__(
        self, mle: MLE, regression: Regression, ancillary: Predictor | None = None
    ) -> None:
        self.mle, self.regression = mle, regression
        self.predictors = regression.means if ancillary is None else [ancillary]
        design, basis = self.predictors[0].design, self.predictors[0].basis
        assert design is not None and basis is not None
        self.whole, self.terms, self.basis = design.fixed, design.fixed.terms, basis
        if not any(self.terms):
            raise SmfiError("The formula has no fixed terms to drop. Use lr_test for the others.")
        if ancillary is not None and len(self._surface(self.terms).rows):
            raise SmfiError(
                f"Only missing values tell the columns of the {ancillary.parameter.formula} "
                "formula apart, so its terms cannot be dropped in turn. Use lr_test."
            )
        self.deviances: dict[Kept, tuple[float, int]] = {self.terms: (0.0, 0)}

    def _surface(self, terms: Kept) -> Surface:
        regression, whole = self.regression, self.whole
        matrix, shares = regression.reference(Terms.lay_out(terms, whole.factors))
        columns = matrix @ find_basis(matrix, shares).transform
        own = regression.reference(whole)[0] @ self.basis.transform
        excluded = null_space((columns.T * shares) @ own, 1e-6).T
        rows = np.kron(np.eye(len(self.predictors)), excluded)
        first, last = self.predictors[0].coefficients.start, self.predictors[-1].coefficients.stop
        return Surface.flat(np.pad(rows, ((0, 0), (first, self.mle.space.size - last))))

    def deviance_of(self, kept: Kept) -> tuple[float, int]:
        """The deviance of the model with only these terms, and the parameters that it saves."""
        if kept not in self.deviances:
            surface = self._surface(kept)
            saved = len(surface.rows)
            self.deviances[kept] = (deviance_on(self.mle, [surface]) if saved else 0.0, saved)
        return self.deviances[kept]

    def tests(self) -> dict[str, HypothesisTest]:
        """Type II tests: each term is dropped from the model less the terms that contain it."""
        tests = {}
        for term in filter(None, self.terms):
            larger = self.deviance_of(
                tuple(other for other in self.terms if not set(term) < set(other))
            )
            smaller = self.deviance_of(
                tuple(other for other in self.terms if not set(term) <= set(other))
            )
            name, df = term_name(term), smaller[1] - larger[1]
            aliased = HypothesisTest(name, np.nan, 0, np.nan, "")
            tests[name] = ratio_test(name, max(smaller[0] - larger[0], 0), df, 0) if df else aliased
        return tests

    def _neighbours(self, kept: Kept) -> Iterator[Kept]:
        """With one term more or fewer, and no interaction without the terms inside it."""
        for term in filter(None, self.terms):
            if term in kept:
                allowed = not any(set(term) < set(other) for other in kept)
            else:
                allowed = all(other in kept for other in self.terms if set(other) < set(term))
            if allowed:
                yield tuple(each for each in self.terms if (each in kept) != (each == term))

    def search(self, penalty: float) -> bool:
        """Fill `deviances` with every sub-model, or else stepwise. Returns whether it holds all."""
        every, frontier = {self.terms: None}, [self.terms]
        while frontier and len(every) <= MOST_SUBSETS:
            new = [each for each in self._neighbours(frontier.pop()) if each not in every]
            every |= dict.fromkeys(new)
            frontier += new

        def score(kept: Kept) -> float:
            deviance, saved = self.deviance_of(kept)
            return deviance - penalty * saved

        if len(every) <= MOST_SUBSETS:
            min(every, key=score)
            return True
        current = self.terms
        while (best := min([current, *self._neighbours(current)], key=score)) != current:
            current = best
        return False


def information_criterion(name: str, llf: float, k: float, n: float) -> float:
    """AIC or BIC, for k parameters and n rows."""
    return -2 * llf + k * (2 if name == "aic" else math.log(n))
