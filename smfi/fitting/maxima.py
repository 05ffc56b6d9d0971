"""Further starts, for a mixed model whose likelihood may have more than one maximum.

Each group votes for a variance, and how much its vote weighs depends on that variance: groups
with little information on an effect count only once its variance is large. So where groups differ
much in their information, as they do on a random slope, the precise ones can hold one maximum at
a small variance, and a few imprecise, outlying ones another at a large variance.
"""

from collections.abc import Collection, Iterator

import numpy as np

from smfi.families.base import UnivariateFamily
from smfi.fitting.search import rough_covariance
from smfi.integration.independent import Independent
from smfi.model.effects import RandomTerm
from smfi.model.regression import Regression
from smfi.numerics.arrays import Array
from smfi.numerics.basis import null_space
from smfi.numerics.newton import Optimum, maximize
from smfi.numerics.objective import Objective

# The ratio of the most to the least information in a group. Up to 2 the likelihood in a variance
# has one maximum whatever the data, and up to this a second is too shallow to matter.
_EVEN = 4.0
# A relative error in a standard deviation that takes some fifty groups, which agree about it.
_PRECISE = 0.1
# Standard deviations to start from, on the internal scale, where 1 is all of the plain fit's noise.
_SMALL, _LARGE = 0.03, 3.0
_ROUGH = 1e-3  # the gain at which a further search ends: enough to rank the maxima
_STEPS = 30  # a further search that needs more is running off, and not towards a maximum
_PRECISE_LOGIT = 0.25  # a standard error at which the data have shown where the extra zeros are
_RARE = 1.5  # standard deviations along a column, past which a start's zeros are mostly extra ones
_FINITE = 1e-3  # an information under this is that of a coefficient on its way to infinity
_APART = 1.0  # a squared distance in standard errors, under which two ends are one maximum


def _is_uneven(regression: Regression, term: RandomTerm, x: Array) -> bool:
    family, weights = regression.family, regression.data.mass
    if isinstance(family, UnivariateFamily) and not family.is_linear:
        eta = regression.predictors[0].fitted.eta(x)
        weights = np.abs(family.kernel(regression.data, eta, regression.phi(x), 2).eta[2])
    present = np.bincount(term.codes) > 0
    sums = (np.bincount(term.codes, weights * column**2)[present] for column in term.columns.T)
    return any(each.max() > _EVEN * each.min() for each in sums)


def _is_precise(term: RandomTerm, objective: Objective, optimum: Optimum) -> bool:
    """By the information, and by the spread of the scores, in which an outlying group shows."""
    factor = term.cholesky.matrix(optimum.x)
    variances = (factor**2).sum(axis=1)
    if not variances.all():
        return False
    gradients = np.zeros((len(factor), len(optimum.x)))  # of the log of each standard deviation
    for k, gradient in enumerate(gradients):
        term.cholesky.store(gradient, np.outer(np.eye(len(factor))[k], factor[k] / variances[k]))
    influence = rough_covariance(optimum) @ gradients.T
    if np.einsum("kp,pk->k", gradients, influence).max() > _PRECISE**2:
        return False
    scores, counts = objective.scores(optimum.x)
    return bool((counts @ (scores @ influence) ** 2).max() <= _PRECISE**2)


def _slopes(term: RandomTerm) -> Array:
    """The positions in x of the diagonal entries for columns that are not constant."""
    return term.cholesky.diagonal[[(column != column[0]).any() for column in term.columns.T]]


def _start_for_outlying_groups(
    regression: Regression, term: RandomTerm, optimum: Optimum, default: Array
) -> Iterator[Array]:
    """Under heavy tails a far group is many outliers at one maximum, and one effect at another."""
    data, eta = regression.data, regression.predictors[0].fitted.eta(optimum.x)
    assert isinstance(regression.family, UnivariateFamily)
    residuals = np.nan_to_num(regression.family.initial_eta(data)[1] - eta, posinf=0, neginf=0)
    sizes = np.bincount(term.codes)
    middles = np.lexsort((residuals, term.codes))[(np.cumsum(sizes) - 1 - sizes // 2)[sizes > 0]]
    farthest = np.abs(residuals[middles]).max() / regression.unit
    if farthest > _LARGE * np.abs(optimum.x[term.cholesky.diagonal]).max():
        start = default.copy()
        start[term.cholesky.diagonal] = farthest
        yield start


def _further_starts(
    regression: Regression,
    objective: Objective,
    optimum: Optimum,
    default: Array,
    given: Collection[str],
) -> Iterator[Array]:
    for term in regression.random:
        if regression.family.has_heavy_tails:
            yield from _start_for_outlying_groups(regression, term, optimum, default)
        places = _slopes(term)
        if (
            not len(places)
            or any(p.kind == "sd" and p.name in given for p in term.parameters(regression.size))
            or not _is_uneven(regression, term, optimum.x)
            or _is_precise(term, objective, optimum)
        ):
            continue
        each_alone = [(one, _LARGE) for one in places[:, None]] if len(places) > 1 else []
        for some, size in [(places, _SMALL), (places, _LARGE), *each_alone]:
            start = default.copy()
            start[some] = size
            yield start


def _is_apart(regression: Regression, first: Optimum, second: Optimum) -> bool:
    """Whether two ends differ in more than the signs of their Cholesky factors' columns."""
    x = second.x.copy()
    for cholesky in regression.choleskys:
        own, other = cholesky.matrix(x), cholesky.matrix(first.x)
        cholesky.store(x, own * np.where((own * other).sum(axis=0) < 0, -1, 1))
    move = x - first.x
    return bool(move @ first.information @ move > _APART or second.value > first.value + _ROUGH)


def local_maxima(
    regression: Regression,
    objective: Objective,
    optimum: Optimum,
    default: Array,
    given: Collection[str] = (),
) -> list[Optimum]:
    """`optimum` and any other maxima, which are found roughly; the highest first.

    The further starts are `default` with other variances for the random slopes. A term is left
    alone if the user has `given` a start for one of its standard deviations.
    """
    found = [optimum]
    if not optimum.converged:
        return found
    for start in _further_starts(regression, objective, optimum, default, given):
        other = maximize(objective, start, tolerance=_ROUGH, confirm=False, maxiter=_STEPS)
        rises = other.value > optimum.value + _ROUGH
        if (other.converged or rises) and all(_is_apart(regression, e, other) for e in found):
            found.append(other)
    return sorted(found, key=lambda each: -each.value)


def highest_mixture(regression: Regression, plain: Independent, optimum: Optimum) -> Optimum:
    """A zero-inflated fit has a maximum for each region in which it may put the extra zeros.

    Further searches put them at either end of each column. Those that run off are passed over,
    since in a small sample some corner of the data holds nothing but zeros by chance.
    """
    if regression.family.zeros != "zero_inflation" or not optimum.converged:
        return optimum
    own, constant = plain.matrices[-1].coefficients, regression.ancillary[-1].constant
    variances = np.diag(rough_covariance(optimum))[own]
    if len(constant) < 2 or variances.max() < _PRECISE_LOGIT**2:
        return optimum
    found, default = [optimum], plain.start()
    for direction in null_space(constant[None]).T:
        for sign in (-1, 1):
            start = default.copy()
            start[own] = _LARGE * (sign * direction - _RARE * constant)
            other = maximize(plain, start, maxiter=_STEPS)
            if other.converged and np.linalg.eigvalsh(other.information[own, own])[0] > _FINITE:
                found.append(other)
    return highest(found)


def highest(candidates: list[Optimum]) -> Optimum:
    """The first, unless another is higher by more than two searches of one maximum differ."""
    best = max(candidates, key=lambda each: each.value)
    return best if best.value > candidates[0].value + _ROUGH else candidates[0]
