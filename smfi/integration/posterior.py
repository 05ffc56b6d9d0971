"""What is unobserved, given the data and the parameters."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from smfi.integration.completed import Completed
from smfi.integration.completing import completed
from smfi.integration.latent import LatentUnits
from smfi.integration.missing.normal_values import NormalValues, has_normal_values
from smfi.integration.missing.units import Units
from smfi.model.chain import Chain
from smfi.model.joint import Joint
from smfi.model.latent import Latent
from smfi.numerics.arrays import Array

# For each random term, its groups' modes and their conditional variances, each (levels, q).
Effects = list[tuple[Array, Array]]
RowUnits = Units | LatentUnits


class Posterior:
    """That of independent rows, whose missing values are given as weighted points."""

    def __init__(self, joint: Joint, x: Array) -> None:
        self.joint, self.x = joint, x

    def units(self) -> RowUnits:
        """The rows that can be completed."""
        if isinstance(self.joint, Latent):
            return LatentUnits(self.joint)
        assert isinstance(self.joint, Chain)
        return Units.of_completion(self.joint)

    def normal_values(self, units: RowUnits) -> NormalValues | None:
        """Their missing values in closed form, if they have one."""
        is_normal = isinstance(units, Units) and has_normal_values(units)
        return NormalValues(cast(Units, units), self.x) if is_normal else None

    def completed(
        self, units: RowUnits, draws: int, seed: int, x: Array | None = None, once: bool = False
    ) -> Completed:
        """Weighted points for these of its `units`, placed for its own x or for another.

        With `once` they are for one of `joint_draws`, and need only be enough to make that fair.
        """
        return completed(units, self.x if x is None else x, draws, seed, not once, once)


class GroupPosterior(Posterior, ABC):
    """Adds what the rows of a group share, as a normal density or a mixture of them.

    The *kinds* of that are each random term's effects on the internal scale, then each of
    `chain.means`, then the y of each group-level step. A kind has an *entry* for each group, and
    then one for each of its `copies`. One vector holds them by kind, then entry, then column.

    A subclass gives that vector with standard normal effects, in its underscored members.
    """

    joint: Chain

    def __init__(self, chain: Chain, x: Array) -> None:
        super().__init__(chain, x)
        self.steps = [j for j, step in enumerate(chain.steps) if step.level]
        self.levels = [each.level for each in chain.means]
        self.levels += [step.level for step in chain.steps if step.level]
        self.groupings = [term.design.grouping for term in chain.terms]
        self.groupings += [each.grouping for each in self.levels]
        self.widths = [term.cholesky.q for term in chain.terms] + [1] * len(self.levels)

    @cached_property
    @abstractmethod
    def _mode(self) -> Array:
        """(size,)"""

    @abstractmethod
    def _jacobian(self) -> Array:
        """(size, p)"""

    @abstractmethod
    def _variances(self, matrix: Any) -> Array:
        """(rows,), for a sparse matrix (rows, size)."""

    @property
    def shares(self) -> Array:
        """The probability of each copy. They sum to one in a block."""
        return np.empty(0)

    @property
    def scores(self) -> Array:
        """(copies, p): the derivatives in x of their logs, but for a constant in each block."""
        return np.empty((0, len(self.x)))

    def means(self) -> list[Array]:
        """For each group mean that missing values enter, its expected value in each group."""
        return []

    @cached_property
    def copies(self) -> list[pd.MultiIndex]:
        """For each kind, pairs of a copy and a group. A copy fills a block's group-level values."""
        return [pd.MultiIndex.from_arrays([[], []])] * len(self.widths)

    @cached_property
    def firsts(self) -> Array:
        """Where each kind starts in the vector, and then its size."""
        counts = [len(a) + len(b) for a, b in zip(self.groupings, self.copies, strict=True)]
        return np.r_[0, np.cumsum(np.multiply(counts, self.widths))]

    def positions(self, kind: int, groups: Array, copies: Array | None = None) -> Array:
        """(q, rows) in the vector: given the copy where that holds the group; -1 if it is new."""
        levels, q, entries = len(self.groupings[kind]), self.widths[kind], groups
        if copies is not None:
            pairs = self.copies[kind].get_indexer(pd.MultiIndex.from_arrays([copies, groups]))
            entries = np.where(pairs < 0, groups, levels + pairs)
        found = self.firsts[kind] + q * entries + np.arange(q)[:, None]
        return np.where((groups >= 0) & (groups < levels), found, -1)

    def _blockwise(self, factors: list[Array]) -> Any:
        """The matrix that multiplies each entry of a random term by that term's factor."""
        factors = factors + [np.eye(1)] * len(self.levels)
        pairs = zip(np.diff(self.firsts) // self.widths, factors, strict=True)
        return sparse.block_diag([sparse.kron(sparse.eye_array(n), f) for n, f in pairs], "csr")

    @cached_property
    def _choleskys(self) -> Any:
        return self._blockwise([term.cholesky.matrix(self.x) for term in self.joint.terms])

    @cached_property
    def mode(self) -> Array:
        return np.asarray(self._choleskys @ self._mode)

    def jacobian(self) -> Array:
        """Of the mode in x, (size, p)."""
        total = np.asarray(self._choleskys @ self._jacobian())
        for k, cholesky in enumerate(term.cholesky for term in self.joint.terms):
            own = np.arange(self.firsts[k], self.firsts[k + 1]).reshape(-1, cholesky.q)
            i, j = np.tril_indices(cholesky.q)
            total[own[:, i], np.arange(len(self.x))[cholesky.positions]] += self._mode[own[:, j]]
        return total

    def variances(self, matrix: Any) -> Array:
        """Of each entry of a sparse matrix times the vector.

        Within one block, a row may read the groups' entries or those of one copy.
        """
        return self._variances(sparse.csr_array(matrix @ self._choleskys))

    def effects(self, covariance: Array | None = None) -> Effects:
        """On the user's columns. With the `covariance` of x, the variances count its error too."""
        terms = self.joint.terms
        own = [self.positions(k, np.arange(len(self.groupings[k]))).T for k in range(len(terms))]
        matrix = self._blockwise([term.transform for term in terms])
        matrix = matrix[np.concatenate([each.ravel() for each in own])]
        both = np.array([matrix @ self.mode, self.variances(matrix)])
        if covariance is not None:
            gradients = matrix @ self.jacobian()
            both[1] += np.abs(((gradients @ covariance) * gradients).sum(axis=1))
        parts = zip(np.split(both, np.cumsum([e.size for e in own]), axis=1), own, strict=False)
        return [(each[0].reshape(at.shape), each[1].reshape(at.shape)) for each, at in parts]
