"""A chain that is linear and Gaussian throughout, in closed form by missingness pattern.

A row is a vector w of features and responses, and the chain's standardised residuals are A w. A
missing value moves w along a fixed direction, so given the rest of its row it is normal, with a
covariance that depends on the pattern alone. The likelihood needs only each pattern's sum of w w'.
"""

from dataclasses import dataclass

import numpy as np

from smfi.integration.missing.units import Units
from smfi.numerics.arrays import Array, run_starts, spread_out
from smfi.numerics.objective import Objective

_MOST_CELLS = 6e7


def is_linear_gaussian(units: Units) -> bool:
    """Whether the closed form applies, and its arrays are of a reasonable size."""
    regressions = [step.regression for step in units.steps]
    m, size = len(regressions), units.features.size + len(regressions)
    return (
        all(each.is_homoscedastic_linear and (each.data.weights == 1).all() for each in regressions)
        and units.features.is_linear
        and max(m**2, len(_patterns(units.missing)[0])) * size**2 <= _MOST_CELLS
    )


def _patterns(missing: Array) -> tuple[Array, Array]:
    """The first unit with each pattern, and each unit's pattern."""
    codes = np.zeros(missing.shape[1], np.int64)
    for first in range(0, len(missing), 30):
        bits = missing[first : first + 30]
        codes = np.unique(codes * 2**30 + 2 ** np.arange(len(bits)) @ bits, return_inverse=True)[1]
    return np.unique(codes, return_index=True)[1], codes


def summed_squares(vectors: Array, counts: Array, codes: Array) -> Array:
    """For each code, the weighted sum of v v' over its vectors (size, units)."""
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    scaled, starts = (vectors * np.sqrt(counts)).T[order], run_starts(codes[order])
    sizes = np.diff(starts, append=len(codes))
    result = np.empty((len(starts), len(vectors), len(vectors)))
    classes = np.ceil(np.log2(sizes)).astype(int)
    for power in np.unique(classes):  # padded to a common length, for one stacked product
        chosen = np.flatnonzero(classes == power)
        item, place = spread_out(sizes[chosen])
        padded = np.zeros((len(chosen), sizes[chosen].max(), len(vectors)))
        padded[item, place] = scaled[starts[chosen][item] + place]
        result[chosen] = padded.transpose(0, 2, 1) @ padded
    return result


@dataclass(frozen=True)
class Conditional:
    """Each pattern's missing values, given the rest of a row."""

    residuals: Array  # A, (steps, size)
    jacobian: Array  # (parameters, size): the derivative of the row of A that each one enters
    completion: Array  # (patterns, size, size): w to its conditional mean
    covariance: Array  # (patterns, size, size), of w
    spread: Array  # (patterns, size, steps): the covariance of w with the missing values
    constant: Array  # (patterns,): the log-likelihood of a row whose completed residuals are zero


class Patterns(Objective):
    def __init__(self, units: Units, start: Array) -> None:
        self.units, self.start, steps = units, start, units.steps
        self.scales = np.array([step.regression.unit for step in steps])
        every = np.arange(len(units))
        self.vectors = self._vectors(every, units.stand_ins(every))  # (size, units)
        probe = np.zeros(len(steps) + 1, int)
        moved = self._vectors(
            probe, units.stand_ins(probe) + np.eye(len(steps), len(probe)) * self.scales[:, None]
        )
        self.directions = moved[:, :-1] - moved[:, -1:]  # (size, steps)
        examples, self.codes = _patterns(units.missing)
        self.missing = units.missing[:, examples].T  # (patterns, steps)
        self.counts = np.bincount(self.codes, units.counts)
        self.squares = summed_squares(self.vectors, units.counts, self.codes)
        self.owner = np.empty(len(start), int)  # the step of each parameter
        for j, step in enumerate(steps):
            self.owner[step.span] = j
        self.is_phi = np.isin(np.arange(len(start)), [step.span.stop - 1 for step in steps])
        self.cheap_information = len(self.counts) * (len(steps) * len(moved)) ** 2 < 3e8

    def _vectors(self, which: Array, y: Array) -> Array:
        """Features, then residuals at the start, which are small enough to be squared safely."""
        units = self.units
        features = units.features_at(which, y)
        offsets = np.nan_to_num(units.offsets[:, which])
        means = (units.features.matrices(j, features, each)[0] for j, each in enumerate(offsets))
        rest = y - np.array([each.eta(self.start) for each in means])
        return np.vstack([features, rest / self.scales[:, None]])

    def conditional(self, x: Array) -> Conditional:
        steps, size, p = self.units.steps, len(self.vectors), self.units.features.size
        residuals, jacobian = np.zeros((len(steps), size)), np.zeros((len(x), size))
        for j, (step, own) in enumerate(zip(steps, self.units.features.maps, strict=True)):
            last = step.span.stop - 1
            coefficients = slice(step.first, step.first + step.regression.n_coef)
            jacobian[coefficients, :p] = -np.exp(-x[last]) * own.T
            residuals[j] = (x - self.start)[coefficients] @ jacobian[coefficients]
            residuals[j, p + j] = np.exp(-x[last]) * self.scales[j]
            jacobian[last] = -residuals[j]
        shifts, missing = residuals @ self.directions, self.missing
        both = missing[:, :, None] & missing[:, None]
        precision = np.where(both, shifts.T @ shifts, np.eye(len(steps)))
        spread = self.directions @ (np.linalg.inv(precision) * both)
        constant = missing @ np.log(self.scales) - (~missing).sum(axis=1) * np.log(2 * np.pi) / 2
        constant -= x[self.is_phi].sum() + np.linalg.slogdet(precision)[1] / 2
        completion = np.eye(size) - spread @ (shifts.T @ residuals)
        covariance = spread @ self.directions.T
        return Conditional(residuals, jacobian, completion, covariance, spread, constant)

    def _completed(self, given: Conditional) -> Array:
        return given.completion @ self.squares @ given.completion.transpose(0, 2, 1)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        try:
            given = self.conditional(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.full(len(x), np.nan)
        completed = self._completed(given).sum(axis=0)
        value = (
            self.counts @ given.constant
            - np.sum((given.residuals @ completed) * given.residuals) / 2
        )
        moments = given.residuals @ (completed + np.tensordot(self.counts, given.covariance, 1))
        gradient = (
            -(moments[self.owner] * given.jacobian).sum(axis=1) - self.counts.sum() * self.is_phi
        )
        return float(value + self.units.constant), gradient

    def scores(self, x: Array) -> tuple[Array, Array]:
        given, scores = self.conditional(x), np.empty((len(self.codes), len(x)))
        rows = given.residuals[self.owner]
        hidden = ((rows @ given.covariance) * given.jacobian).sum(axis=2) + self.is_phi
        for first in range(0, len(scores), 2**10):
            some = slice(first, first + 2**10)
            w = np.einsum("nij,jn->ni", given.completion[self.codes[some]], self.vectors[:, some])
            scores[some] = -(w @ rows.T) * (w @ given.jacobian.T) - hidden[self.codes[some]]
        return scores, self.units.counts

    def _complete(self, given: Conditional, moments: Array) -> Array:
        jacobian, same = given.jacobian, self.owner[:, None] == self.owner
        through = -((given.residuals @ moments)[self.owner] * jacobian).sum(axis=1)
        mixed = through[:, None] * self.is_phi
        return same * (jacobian @ moments @ jacobian.T + mixed + mixed.T) - np.diag(np.diag(mixed))

    def complete_information(self, x: Array) -> Array:
        given = self.conditional(x)
        hidden = np.tensordot(self.counts, given.covariance, 1)
        return self._complete(given, self._completed(given).sum(axis=0) + hidden)

    def information(self, x: Array) -> Array:
        """Louis' formula. A score is a product of two normals, so Isserlis gives its variance."""
        given = self.conditional(x)
        a, jacobian, owner = given.residuals, given.jacobian, self.owner
        hidden = self.counts[:, None, None] * given.covariance
        second = self._completed(given) + hidden / 2
        crossed = [a @ each for each in (given.covariance, second)]  # (patterns, steps, size)
        paired = np.tensordot(crossed[0] @ a.T, second, (0, 0))  # (steps, steps, size, size)
        paired += np.tensordot(crossed[1] @ a.T, given.covariance, (0, 0))
        swapped = np.tensordot(crossed[0], crossed[1], (0, 0))  # (steps, size, steps, size)
        paired += swapped.transpose(0, 2, 3, 1) + swapped.transpose(2, 0, 1, 3)
        missing = np.empty((len(x), len(x)))
        for j, step in enumerate(self.units.steps):
            missing[step.span] = np.einsum(
                "lki,li->kl", (jacobian[step.span] @ paired[j])[owner], jacobian
            )
        return self._complete(given, (second + hidden / 2).sum(axis=0)) - missing
