"""The information of a linear chain, from the conditional distribution of the unobserved.

A parameter's complete-data score is a sum of -error * derivative over the rows of its equation.
Both factors are linear in normal variables, so the moments in Louis' (1982) formula, the expected
complete information less the variance of that score, are all in closed form.
"""

import numpy as np

from smfi.integration.linear.conditional import Conditional, transposed
from smfi.numerics.arrays import Array

# Relative, on the diagonal: it keeps a covariance that rounding has made singular factorable.
_JITTER = 1e-13


def _derivatives(given: Conditional, some: slice) -> Array:
    """Of the errors along `Equations.rotation`, as linear functions: (rows, length, size)."""
    equations, features = given.equations, given.rows.features[some]
    result = np.zeros((len(features), equations.length, equations.size))
    columns = features.reshape(-1, features.shape[-1]) @ (equations.maps @ equations.rotation)
    result[:, equations.given] = columns.reshape(len(features), -1, equations.size)
    for position, column, effect in equations.cholesky:
        result[:, 1 + effect, position] = given.rows.random[some, column]
    result *= given.scales[some, None, equations.step_of]
    result[:, :, equations.log_sigmas] = -given.errors[some]
    return result


def _within_rows(given: Conditional, some: slice) -> tuple[Array, Array, Array]:
    """The complete information, less the variance that the rows' own missing values cause.

    Also the derivatives' means (rows, size), and their loadings on the effects (rows, width, size).
    """
    equations, first_own = given.equations, 1 + given.equations.width
    linear = _derivatives(given, some)
    means = np.einsum("ns,nsp->np", given.means[some], linear)
    loadings = linear[:, 1:first_own] + given.regression[some, 1:] @ linear[:, first_own:]

    # Both factors in terms of a one and independent standard normals.
    jittered = given.covariances[some] * (1 + _JITTER * np.eye(equations.width))
    upper = transposed(np.linalg.cholesky(jittered))
    parts = [means[:, None], upper @ loadings, given.spread[some] @ linear[:, first_own:]]
    derivatives = np.concatenate(parts, axis=1) * np.sqrt(given.rows.counts[some, None, None])
    parts = [given.residuals[some, None], upper @ given.loadings[some], given.noise[some]]
    errors = np.concatenate(parts, axis=1)

    result, flat = np.zeros((equations.size,) * 2), derivatives.reshape(-1, equations.size)
    for span in equations.spans:
        products = flat[:, span].T @ flat[:, span]
        # An error's derivative in log(sigma) is minus itself, so its second derivatives repeat
        # those products in the last row and column.
        products[-1] *= 2
        products[:-1, -1] *= 2
        result[span, span] = products
    for slot, used in enumerate(given.rows.slots[some].T):
        left, right = errors[used][:, :, equations.step_of], derivatives[used]
        # The score's coefficients on this value's normal times each of the others.
        terms = left * right[:, first_own + slot, None]
        terms += right * left[:, first_own + slot, None]
        terms[:, first_own:] *= np.sqrt(0.5)  # each product of two own values is met twice
        flat = terms.reshape(-1, equations.size)
        result -= flat.T @ flat
    return result, means, loadings


def _on_effects(given: Conditional, variates: Array) -> Array:
    """Sums of the errors' loadings times a variate (rows, size) of each parameter, by effect."""
    rows = given.rows
    result = np.empty((len(given.effects), variates.shape[1]))
    for j, span in enumerate(given.equations.spans):
        matrix = rows.pattern.matrix(given.loadings[:, :, j].T * rows.counts)
        result[:, span] = matrix.T @ variates[:, span]
    return result


def louis_information(given: Conditional) -> Array:
    """A piece's exact observed information, (size, size)."""
    equations, rows = given.equations, given.rows
    n, moves = len(rows.counts), np.flatnonzero(equations.moves)
    result = np.zeros((equations.size,) * 2)
    means, loadings = np.empty((n, equations.size)), np.empty((n, equations.width, len(moves)))
    for first in range(0, n, equations.chunk):
        some = slice(first, first + equations.chunk)
        part, means[some], every = _within_rows(given, some)
        loadings[some] = every[:, :, moves]
        result += part

    # What is left of the score has a linear part and a quadratic one in the effects.
    linear, steps = _on_effects(given, means), equations.step_of[moves]
    loadings *= rows.counts[:, None, None]
    linear[:, moves] += rows.entries.effect_sums(loadings * given.residuals[:, None, steps])
    result -= linear.T @ given.factor.solve(linear)
    quadratic = np.empty((rows.entries.count, len(moves)))
    for j in range(len(equations.spans)):
        own = loadings[:, :, steps == j]
        quadratic[:, steps == j] = rows.entries.symmetric_products(given.loadings[:, :, j], own)
    result[np.ix_(moves, moves)] -= rows.entries.traces(given.factor, quadratic) / 2
    return equations.rotation @ result @ equations.rotation.T


def _working_variates(given: Conditional) -> Array:
    """(rows, size): a coefficient's expected column; for the others, dV inv(V) residuals."""
    equations, rows, index = given.equations, given.rows, given.rows.pattern.index
    features = np.einsum("ns,nsf->nf", given.means[:, equations.given], rows.features)
    result, loadings = features @ equations.maps, equations.loadings(rows, given.x)
    scores = -given.residuals * given.scales * rows.counts[:, None]
    for position, column, effect in equations.cholesky:
        random, own = rows.random[:, column], index[effect]
        sums = np.bincount(own, random * scores[:, equations.step_of[position]])
        result[:, position] = random * given.effects[own] + loadings[:, effect] * sums[own]
    result *= given.scales[:, equations.step_of]
    result[:, equations.log_sigmas] = -2 * given.residuals
    return result


def average_information(given: Conditional) -> Array:
    """A stand-in that needs no traces (Gilmour, Thompson and Cullis, 1995)."""
    equations, variates = given.equations, _working_variates(given)
    linear = _on_effects(given, variates)
    result = -linear.T @ given.factor.solve(linear)
    variates *= np.sqrt(given.rows.counts[:, None])
    for span in equations.spans:
        result[span, span] += variates[:, span].T @ variates[:, span]
    for slot, used in enumerate(given.rows.slots.T):
        absorbed = variates[used] * given.noise[used, slot][:, equations.step_of]
        result -= absorbed.T @ absorbed
    fixed = equations.is_coefficient
    return result * (np.outer(fixed, fixed) + np.outer(~fixed, ~fixed) / 2)
