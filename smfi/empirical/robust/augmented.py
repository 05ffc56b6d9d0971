"""The augmented estimating equations, their root, and each row's influence on it.

With w_j a row's weight at stage j (zero if it does not reach it) and m_j its expected score there,
the equations are the sum over rows of

    m_0 P_0 + sum over j of w_j (m_j - m_{j-1} B_j) P_j,  where P_j = B_{j+1} ... B_last.

B_j is the weighted regression of m_j on m_{j-1}. It tends to the identity if the chain is right,
which gives Bang and Robins's equations. If the chain is wrong it keeps only what the m_j truly
predict, so that they cannot add noise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smfi.empirical.robust.expected import ExpectedScores, likelihood_scores
from smfi.empirical.robust.hazards import Hazards
from smfi.empirical.robust.monotone import Monotone
from smfi.errors import SmfiError
from smfi.fitting.likelihood import Likelihood
from smfi.numerics.arrays import Array

# For each coefficient, the rows of evidence that B is the identity. They steady it in a small
# sample, and where the expected scores hardly vary, as when only the response is missing.
_PRIOR_ROWS = 5
_FIRMER = (1, 30, 1e4)  # the factors by which that evidence grows, in turn, until there is a root
_STEP = 1e-5  # x is scaled so that one row's information is near one
_TOLERANCE = 1e-9  # of a Newton step, on that scale
_SINGULAR = 1e-8  # a row's information in a direction that the equations do not determine


@dataclass(frozen=True)
class _Terms:
    """The equations' pieces at one x. Lists run over the stages, with nothing at the first."""

    means: list[Array]  # m_j, (rows, p)
    slopes: list[Array]  # B_j, (p, p)
    levers: list[
        Array
    ]  # h_j, (p,): a row with m_{j-1} adds h_j @ m_{j-1} to its weight through B_j
    total: Array  # (p,)


class Augmented:
    def __init__(self, monotone: Monotone, likelihood: Likelihood, seed: int) -> None:
        self.monotone, self.likelihood, self.seed = monotone, likelihood, seed
        self.hazards, self.count = Hazards(monotone), monotone.chain.main.n_coef
        self.prior_mass = _PRIOR_ROWS * self.count * monotone.counts.sum() / monotone.n_complete
        self.stages = [
            ExpectedScores(monotone.at_stage(j), reached, monotone.response, likelihood.x, seed)
            for j, reached in enumerate(monotone.reached)
        ]

    def _terms(self, x: Array) -> _Terms | None:
        """None where the family rules x out."""
        means = [stage.at(x) for stage in self.stages]
        if not all(np.abs(each).max() < 1e100 for each in means):
            return None
        counts, identity = self.monotone.counts, np.eye(self.count)
        masses = self.hazards.weights * counts
        prior = self.prior_mass * (means[-1].T * masses[-1]) @ means[-1] / masses[-1].sum()
        total, slopes, levers = counts @ means[0], [identity], [np.zeros(self.count)]
        for before, after, mass in zip(means, means[1:], masses[1:], strict=False):
            weighted, imbalance = before.T * mass, total - mass @ before
            inverse = np.linalg.pinv(weighted @ before + prior, 1e-12, hermitian=True)
            slopes.append(identity + inverse @ weighted @ (after - before))
            levers.append(imbalance @ inverse)
            total = imbalance @ slopes[-1] + mass @ after
        return _Terms(means, slopes, levers, total)

    def total(self, x: Array) -> Array:
        terms = self._terms(x)
        return np.full(self.count, np.nan) if terms is None else terms.total

    def jacobian(self, x: Array, positions: range) -> Array:
        """(positions, p)"""
        steps = _STEP * np.eye(len(x))[positions]
        rises = [self.total(x + each) - self.total(x - each) for each in steps]
        return np.reshape(rises, (len(positions), self.count)) / (2 * _STEP)

    def _inverse_jacobian(self, x: Array) -> Array | None:
        jacobian = self.jacobian(x, range(self.count))
        if not np.isfinite(jacobian).all():
            return None
        least = np.linalg.svd(jacobian, compute_uv=False)[-1]
        return np.linalg.inv(jacobian) if least > _SINGULAR * self.monotone.counts.sum() else None

    def _newton(self, maxiter: int) -> tuple[Array, Array] | None:
        """It keeps a Jacobian for as long as it converges fast."""
        x = self.likelihood.x
        total, inverse, is_fresh = self.total(x), self._inverse_jacobian(x), True
        for _ in range(maxiter + 1):
            if inverse is None:
                break
            step = np.r_[-total @ inverse, np.zeros(len(x) - self.count)]
            size = float(np.linalg.norm(step))
            if size < _TOLERANCE and is_fresh:
                return x + step, inverse
            for share in min(1, 1 / max(size, _TOLERANCE)) * 0.5 ** np.arange(20):
                reached = self.total(x + share * step)
                if (left := np.linalg.norm(reached @ inverse)) < size:
                    x, total = x + share * step, reached
                    break
            else:
                if is_fresh:
                    break
            if is_fresh := not _TOLERANCE < left < size / 4:
                inverse = self._inverse_jacobian(x)
        return None

    def root(self, maxiter: int) -> tuple[Array, Array]:
        """The chain's x with the coefficients at the root, and the inverse Jacobian there.

        Under extreme weights B may follow x so closely that there is none. It is then held firmer.
        """
        for factor in _FIRMER:
            self.prior_mass *= factor
            if (found := self._newton(maxiter)) is not None:
                return found
        raise SmfiError(
            "No solution of the doubly robust equations was found. The complete rows may be "
            "separated, or too few to inform every coefficient. Merge levels, use fewer terms, "
            "raise maxiter, or fit by likelihood."
        )

    def _through_prior(self, terms: _Terms, products: list[Array]) -> tuple[Array, Array]:
        """What each row adds (rows, p) by the prior of B: through its variance, and its mass."""
        monotone, scores, weights = self.monotone, terms.means[-1], self.hazards.weights[-1]
        gains = np.zeros(scores.shape)
        for lever, slopes, product in zip(terms.levers, terms.slopes, products, strict=True):
            gains += (scores @ lever)[:, None] * ((scores - scores @ slopes) @ product)
        mass = weights @ monotone.counts
        mean = (weights * monotone.counts) @ gains / mass
        in_log_mass = 1 / monotone.counts.sum() - monotone.reached[-1] / monotone.n_complete
        by_variance = weights[:, None] * (gains - mean) / mass
        return self.prior_mass * by_variance, self.prior_mass * np.outer(in_log_mass, mean)

    def influence(self, x: Array) -> tuple[Array, Array]:
        """The equations' derivatives (rows, p) in each row's count, and their Monte Carlo variance.

        A row enters directly, and through the slopes B, the hazards and the chain's fit.
        """
        terms, counts = self._terms(x), self.monotone.counts
        assert terms is not None
        means, last = terms.means, len(self.stages) - 1
        products = [np.eye(self.count)]  # P_j
        for slopes in terms.slopes[:0:-1]:
            products.insert(0, slopes @ products[0])
        weights, residuals = self.hazards.weights.copy(), [means[0] @ products[0]]
        for j in range(1, last + 1):
            weights[j] *= 1 + means[j - 1] @ terms.levers[j]
            residuals.append((means[j] - means[j - 1] @ terms.slopes[j]) @ products[j])
        shares = weights[:, :, None] * np.array(residuals)  # (stages, rows, p)
        by_variance, by_mass = self._through_prior(terms, products)
        shares[last] += by_variance

        def effect(j: int, rows: Array, changes: Array) -> Array:
            direct = (weights[j] - weights[j + 1])[rows, None] * (changes @ products[j])
            in_slopes = self.hazards.weights[j + 1, rows] * (changes @ terms.levers[j + 1])
            return counts[rows, None] * (direct + in_slopes[:, None] * residuals[j + 1][rows])

        in_chain, noise = np.zeros((len(x), self.count)), np.zeros((self.count,) * 2)
        ancillary = range(self.count, self.monotone.chain.main.size)
        in_chain[ancillary] = self.jacobian(x, ancillary)
        for j, stage in enumerate(self.stages[:last]):
            gradient, variance = stage.sensitivity(x, partial(effect, j))
            in_chain, noise = in_chain + gradient, noise + variance
        scores = likelihood_scores(self.monotone.as_observed(), self.likelihood.x, self.seed)
        scores *= self.monotone.chain.rows[self.monotone.rows, None]
        total = shares.sum(axis=0) + by_mass + self.hazards.influence(shares * counts[:, None])
        return total + scores @ (self.likelihood.observed.matrix @ in_chain), noise
