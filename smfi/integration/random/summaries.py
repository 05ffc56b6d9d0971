"""A linear mixed model with one grouping factor, from sufficient statistics.

A rotation of a group's rows leaves its q random columns non-zero in q rows only. The other rows of
all groups are independent, and pool into one triangle. So the data are read once, and each step of
a search works on q by q matrices. Groups are along the last axis.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from smfi.integration.random.cross_products import CrossProducts
from smfi.integration.random.rows import MixedRows
from smfi.model.grouping import same_groups
from smfi.numerics.arrays import Array, run_starts
from smfi.numerics.basis import qr_triangle


def has_summaries(rows: MixedRows) -> bool:
    """Whether there is one grouping factor, and one sigma."""
    first, *others = rows.random
    return rows.has_constant_phi and all(same_groups(first.codes, each.codes) for each in others)


def _orthogonalise(columns: Array, q: int, starts: Array) -> Array:
    """Take the first q of some columns (count, rows) out of the later ones, within each group.

    This is modified Gram-Schmidt, and returns each group's triangle, (q, count, groups). That has
    rows of zeros where a group has fewer than q independent rows.
    """
    sizes = np.diff(starts, append=columns.shape[1])
    triangles = np.zeros((q, len(columns), len(starts)))
    for k in range(q):
        squares = np.add.reduceat(columns[k] ** 2, starts)
        triangles[k, k], divisors = np.sqrt(squares), np.where(squares > 0, squares, 1)
        for j in range(k + 1, len(columns)):  # one at a time, which stays in the cache
            slopes = np.add.reduceat(columns[j] * columns[k], starts) / divisors
            triangles[k, j] = slopes * triangles[k, k]
            columns[j] -= slopes.repeat(sizes) * columns[k]
    return triangles


class GroupSummaries:
    """For rows of which `has_summaries` holds."""

    def __init__(self, rows: MixedRows) -> None:
        data, codes = rows.data, rows.random[0].codes
        widths = [term.cholesky.q for term in rows.random]
        y = data.y - rows.mean.fixed(np.zeros(rows.size))  # less the offset
        sources = [*(c for term in rows.random for c in term.columns.T), *rows.mean.columns.T, y]
        order, root_weights = np.argsort(codes, kind="stable"), np.sqrt(data.mass)
        columns = np.empty((len(sources), len(y)))
        for column, source in zip(columns, sources, strict=True):
            column[:] = (source * root_weights)[order]

        self.starts, q = run_starts(codes[order]), sum(widths)
        self.by_group = _orthogonalise(columns, q, self.starts)  # of [Z X y]
        self.remainders = columns[q:]  # of [X y], (p + 1, rows)
        self.within = qr_triangle(self.remainders.T)
        self.sizes = np.bincount(codes, data.counts)  # (groups,)
        self.nobs = float(self.sizes.sum())
        self.constant = float(np.sum(rows.family.constant(data, [0.0])[0]))  # at sigma = 1
        # Where each entry of x's Cholesky factors stands in the block diagonal matrix of all.
        self.entries = np.nonzero(block_diag(*map(np.tri, widths)))


class GroupProducts(CrossProducts):
    def __init__(self, summaries: GroupSummaries, x: Array) -> None:
        self.summaries, self.x = summaries, x
        q, p, sigma = len(summaries.by_group), len(summaries.remainders) - 1, np.exp(x[-1])
        self._columns, self._effects = summaries.entries
        self.cholesky = np.zeros((q, q))
        self.cholesky[summaries.entries] = x[p:-1]

        # Gaussian elimination on [V Z X r] leaves inv(L) [Z X r], with L L' = V. V is over sigma^2.
        rows = np.empty((q, 2 * q + p + 1, len(summaries.sizes)))
        np.multiply(summaries.by_group, 1 / sigma, out=rows[:, q:])
        loadings = self.cholesky.T @ rows[:, q : 2 * q]
        np.einsum("akg,bkg->abg", loadings, loadings, out=rows[:, :q])
        rows[range(q), range(q)] += 1
        rows[:, -1] -= x[:p] @ rows[:, 2 * q : -1]
        self.half_log_det = summaries.nobs * x[-1]
        for k in range(q):
            pivots = np.sqrt(rows[k, k])
            rows[k, k + 1 :] *= 1 / pivots
            for j in range(k + 1, q):
                rows[j, j:] -= rows[k, j] * rows[k, j:]
            self.half_log_det += np.log(pivots).sum()
        self._random, self._fixed = rows[:, q : 2 * q], rows[:, 2 * q :]

        within = summaries.within / sigma
        within[:, -1] -= within[:, :-1] @ x[:p]
        self.products = within.T @ within + sum(each @ each.T for each in self._fixed)
        if not np.isfinite(self.half_log_det + self.products.sum()):
            raise np.linalg.LinAlgError("not positive definite")

    @property
    def precision(self) -> Array:
        return self.products[:-1, :-1]

    @property
    def squares(self) -> float:
        return float(self.products[-1, -1])

    @cached_property
    def _random_products(self) -> Array:
        """Z' inv(V) Z, (q, q, groups)."""
        return np.einsum("kag,kbg->abg", self._random, self._random)

    @cached_property
    def _pulls(self) -> Array:
        """Z' inv(V) C, (q, p + 1, groups)."""
        return np.einsum("kag,kcg->acg", self._random, self._fixed)

    @cached_property
    def _modes(self) -> Array:
        """The standardised effects for each column of C, (q, p + 1, groups)."""
        flat = self.cholesky.T @ self._pulls.reshape(len(self._pulls), -1)
        return flat.reshape(self._pulls.shape)

    @cached_property
    def derivatives(self) -> Array:
        pairs = zip(self._columns, self._effects, strict=True)
        half = np.array([self._pulls[column] @ self._modes[effect].T for column, effect in pairs])
        return -half - half.transpose(0, 2, 1)

    @property
    def log_likelihood(self) -> float:
        return float(self.summaries.constant - self.half_log_det - self.squares / 2)

    @cached_property
    def _factor_scores(self) -> Array:
        """Each group's gradient in the Cholesky factors, (k, groups)."""
        of_log_det = (self.cholesky.T @ self._random_products)[self._columns, self._effects]
        return self._pulls[self._columns, -1] * self._modes[self._effects, -1] - of_log_det

    @cached_property
    def gradient(self) -> Array:
        p, in_factors = len(self.precision), self._factor_scores.sum(axis=1)
        in_log_sigma = self.squares - self.summaries.nobs - self.x[p:-1] @ in_factors
        return np.r_[self.products[:p, p], in_factors, in_log_sigma]

    def scores(self) -> Array:
        """Each group's share of that gradient, (groups, size)."""
        summaries, p = self.summaries, len(self.precision)
        within = summaries.remainders * np.exp(-self.x[-1])
        within[-1] -= self.x[:p] @ within[:-1]
        products = np.add.reduceat(within * within[-1], summaries.starts, axis=1)
        products += np.einsum("kcg,kg->cg", self._fixed, self._fixed[:, -1])
        in_log_sigma = products[p] - summaries.sizes - self.x[p:-1] @ self._factor_scores
        return np.vstack([products[:p], self._factor_scores, in_log_sigma]).T

    def _traces(self, matrices: Array) -> Array:
        """Sums of tr(dG_a Z' inv(V) Z dG_b matrix), for the effects' covariance G: (k, k)."""
        changes = np.zeros((len(self._columns), *self.cholesky.shape))
        changes[np.arange(len(changes)), self._columns] = self.cholesky.T[self._effects]
        changes = changes + changes.transpose(0, 2, 1)
        sums = np.tensordot(self._random_products, matrices, (2, 2))  # (q, q, q, q)
        half = np.tensordot(changes, sums, ([1, 2], [3, 0]))
        return np.tensordot(half, changes, ([1, 2], [1, 2]))

    def curvature(self, mixing: Array) -> Array:
        pulls = mixing.T @ self._pulls
        squares = np.einsum("acg,bcg->abg", pulls, pulls)
        # G is the square of its factor, so its own second derivatives meet the gradient in G.
        in_covariance = (self._random_products - squares).sum(axis=-1)
        same_effect = np.equal.outer(self._effects, self._effects)
        through_factor = in_covariance[np.ix_(self._columns, self._columns)] * same_effect
        return self._traces(squares - self._random_products / 2) + through_factor

    def average_information(self) -> Array:
        p, pulls = len(self.precision), self._pulls[:, -1]
        information = np.zeros((len(self.x) - 1,) * 2)
        information[:p, :p] = self.precision
        information[p:, p:] = self._traces(pulls[:, None] * pulls) / 2
        return self.with_log_sigma(information, np.zeros(len(self.x)))
