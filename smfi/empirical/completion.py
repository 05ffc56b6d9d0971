"""Two ways to handle missing values: kernel imputation, and inverse probability weighting."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smfi.data.table import Table
from smfi.empirical.kernel import Kernel, blocks, propensity_kernel, shares
from smfi.empirical.rows import EmpiricalSample
from smfi.errors import Note, counted
from smfi.numerics.arrays import Array


@dataclass(frozen=True)
class Stack:
    """Samples of n rows each. A row is a weighted sum of *points*, which are complete."""

    points: Table
    matrix: sparse.csr_array  # (samples * n, points)
    n: int

    @classmethod
    def of_points(cls, points: Table) -> "Stack":
        """One sample, in which each point is a row."""
        return cls(points, sparse.eye_array(len(points), format="csr"), len(points))

    @property
    def samples(self) -> int:
        return self.matrix.shape[0] // self.n

    def part(self, which: Array) -> sparse.csr_array:
        """The rows of some samples, given in rising order."""
        if len(which) == self.samples:
            return self.matrix
        return self.matrix[(which[:, None] * self.n + np.arange(self.n)).ravel()]


class Completion(ABC):
    rows: EmpiricalSample
    kernels: list[Kernel]
    stack: Stack  # the one sample that was observed
    receivers: Array  # the row of each point
    donors: Array  # and the row from which it has its missing values
    notes: list[Note]

    @abstractmethod
    def influence(self, values: Array, evaluate: Callable[[Table], Array]) -> Array:
        """What each row adds (n, r) to the weighted sum of the points' values (points, r).

        `evaluate` gives the values of other points.
        """

    def resample(self, chosen: Array, rng: np.random.Generator) -> tuple[Stack, Array]:
        """Samples of rows (samples, n) completed afresh, and those in which that failed."""
        raise TypeError(f"{type(self).__name__} has no bootstrap.")

    def uncorrected(self) -> list[list[str]]:
        """For each pattern, the variables that keep the values of donors who are only alike."""
        return []

    def noise(self, values: Array) -> Array:
        """The part of that sum's variance (r, r) that comes from drawing at random."""
        return np.zeros((values.shape[1], values.shape[1]))


def _pick(weights: Array, uniforms: Array) -> Array:
    """For each row of weights, the columns at which their running sum passes the uniforms."""
    count, width = weights.shape
    offsets = np.arange(count)[:, None]
    sums = np.cumsum(weights, axis=1)
    sums = sums / sums[:, -1:] + 2 * offsets
    targets = np.minimum(uniforms, 1 - 1e-9) + 2 * offsets
    return np.searchsorted(sums.ravel(), targets, side="right") - width * offsets


def spread_of_draws(matrix: sparse.csr_array, receivers: Array, values: Array, draws: int) -> Array:
    """The variance (r, r) of the sum of the rows' means over two or more draws."""
    deviations = values - (matrix @ values)[receivers]
    return (deviations.T * matrix.sum(axis=0)) @ deviations / (draws - 1)


class Imputation(Completion):
    """Each incomplete row is imputed from `draws` donors (the paper's equations 2 and 3)."""

    def __init__(self, rows: EmpiricalSample, kernels: list[Kernel], draws: int, seed: int) -> None:
        self.rows, self.kernels, self.draws = rows, kernels, draws
        rng = np.random.default_rng(seed)
        self.stack, self.receivers, self.donors, _, plain = self.draw(np.arange(rows.n)[None], rng)
        self._single = np.flatnonzero(rows.lacks & (np.diff(self.stack.matrix.indptr) == 1))
        self._add_spares(rng)
        text = (
            f"For {counted(plain, 'row')} with few donors near, the fourth-order weights have no "
            "positive sum, so the second-order kernel is used."
        )
        self.notes = [Note("second_order_kernel", text, warns=False)] if plain else []

    def draw(
        self, chosen: Array, rng: np.random.Generator
    ) -> tuple[Stack, Array, Array, Array, int]:
        """Impute samples of rows (samples, n), each from its own complete rows.

        Also gives each point's receiver and donor, the samples in which a row found no donor,
        and the number of rows that kept the plain kernel.
        """
        rows, n, flat = self.rows, self.rows.n, chosen.ravel()
        offsets = n * np.arange(len(chosen))[:, None]
        counts = np.bincount((chosen + offsets).ravel(), minlength=chosen.size)
        log_counts = np.log(counts.reshape(chosen.shape)[:, rows.donors])
        whole = np.flatnonzero(~rows.lacks[flat])
        places, pairs, weights = [whole], [flat[whole] * (n + 1)], [np.ones(len(whole))]
        stranded, n_plain = np.zeros(len(chosen), bool), 0
        for kernel in self.kernels:
            own = np.flatnonzero(np.isin(flat, kernel.pattern.receivers))
            for block in blocks(len(own), max(len(rows.donors), self.draws)):
                at = own[block]
                distinct, back = np.unique(flat[at], return_inverse=True)
                logs, factor = kernel.parts(distinct, rows.donors)
                chances, plain = shares(
                    logs[back] + log_counts[at // n], None if factor is None else factor[back]
                )
                lost = np.isnan(chances[:, 0])
                stranded[at[lost] // n], chances[lost] = True, 1
                n_plain += int(plain.sum())
                picks = _pick(chances, np.sort(rng.random((len(at), self.draws)), axis=1))
                firsts = np.flatnonzero(np.diff(picks, axis=1, prepend=-1))
                places.append(at[firsts // self.draws])
                pairs.append(flat[places[-1]] * n + rows.donors[picks.ravel()[firsts]])
                weights.append(np.diff(firsts, append=picks.size) / self.draws)
        distinct, point = np.unique(np.concatenate(pairs), return_inverse=True)
        cells = np.concatenate(weights), (np.concatenate(places), point)
        matrix = sparse.csr_array(cells, shape=(chosen.size, len(distinct)))
        receivers, donors = np.divmod(distinct, n)
        stack = Stack(rows.completed(receivers, donors), matrix, n)
        return stack, receivers, donors, stranded, n_plain

    def resample(self, chosen: Array, rng: np.random.Generator) -> tuple[Stack, Array]:
        stack, _, _, stranded, _ = self.draw(chosen, rng)
        return stack, stranded

    def uncorrected(self) -> list[list[str]]:
        return [list(each.absent) if each.smoothed else [] for each in self.rows.patterns]

    def _add_spares(self, rng: np.random.Generator) -> None:
        """A row whose draws all fell on one donor gets another, of no weight, to show a spread."""
        rows, matrix = self.rows, self.stack.matrix
        spares = self.donors[matrix.indices[matrix.indptr[self._single]]]
        for kernel in self.kernels:
            own = np.flatnonzero(np.isin(self._single, kernel.pattern.receivers))
            for block in blocks(len(own), len(rows.donors)):
                at = own[block]
                logs = kernel.parts(self._single[at], rows.donors)[0]
                logs[spares[at, None] == rows.donors] = -np.inf
                other = np.isfinite(logs).any(axis=1)
                chances = shares(logs[other], None)[0]
                spares[at[other]] = rows.donors[_pick(chances, rng.random((len(chances), 1)))[:, 0]]
        self.receivers, self.donors = (
            np.r_[self.receivers, self._single],
            np.r_[self.donors, spares],
        )
        matrix.resize((rows.n, len(self.donors)))
        self.stack = Stack(rows.completed(self.receivers, self.donors), matrix, rows.n)

    def influence(self, values: Array, evaluate: Callable[[Table], Array]) -> Array:
        """A row's own mean, and for a donor what its values move the rows that took them.

        The mean square estimates Theorem 2's Gamma, with the noise of finitely many draws. A
        value's distance from its row's mean is scaled up for its own share in that mean.
        """
        matrix, weights = self.stack.matrix, self.stack.matrix.sum(axis=0)
        means, squares = matrix @ values, (matrix**2).sum(axis=1)
        shrinkage = np.sqrt(np.maximum(1 - 2 * weights + squares[self.receivers], 1e-12))
        moves = (values - means[self.receivers]) * (weights / shrinkage)[:, None]
        only = matrix.indices[matrix.indptr[self._single]]
        moves[only] = (values[only] - values[len(values) - len(only) :]) / np.sqrt(2)
        np.add.at(means, self.donors, moves)
        return means

    def noise(self, values: Array) -> Array:
        matrix = self.stack.matrix
        if self.draws == 1:
            only = matrix.indices[matrix.indptr[self._single]]
            differences = values[only] - values[len(values) - len(only) :]
            return differences.T @ differences / 2
        return spread_of_draws(matrix, self.receivers, values, self.draws)


class Weighting(Completion):
    """A complete row counts once, and for each pattern by the local odds of that pattern.

    With one pattern the weight is the inverse of a kernel estimate of the propensity score.
    """

    def __init__(self, rows: EmpiricalSample, fixed: dict[str, float]) -> None:
        self.rows, self.receivers = rows, np.flatnonzero(~rows.lacks)
        self.donors = self.receivers
        self.kernels = [propensity_kernel(rows, each, fixed) for each in rows.patterns]
        donors, weights, self._sums = rows.donors, np.ones(rows.n), []
        for kernel in self.kernels:
            above, below = (
                self._smooth(kernel, donors, among, np.ones((len(among), 1)))
                for among in (kernel.pattern.receivers, donors)
            )
            self._sums.append((above, below))
            weights[donors] += (above / below)[:, 0]
        cells = (weights[self.receivers], (self.receivers, np.arange(len(self.receivers))))
        matrix = sparse.csr_array(cells, shape=(rows.n, len(self.receivers)))
        self.stack = Stack(rows.completed(self.receivers, self.receivers), matrix, rows.n)
        text = (
            f"The weights add up to {matrix.sum():.4g} for {rows.n:,} rows, so some incomplete "
            "rows have no complete row near them and the fit may be biased. Try a larger "
            "bandwidth, or method='empirical'."
        )
        self.notes = [Note("unreached_rows", text)] if matrix.sum() < 0.9 * rows.n else []

    @staticmethod
    def _smooth(kernel: Kernel, at: Array, among: Array, values: Array) -> Array:
        parts = (kernel.parts(at[block], among)[0] for block in blocks(len(at), len(among)))
        return np.vstack([np.exp(logs) @ values for logs in parts])

    def influence(self, values: Array, evaluate: Callable[[Table], Array]) -> Array:
        """The derivative of the sum in each row's count, through the estimated weights too."""
        donors, total = self.rows.donors, self.stack.matrix @ values
        own = values[np.searchsorted(self.receivers, donors)]
        for kernel, (above, below) in zip(self.kernels, self._sums, strict=True):
            receivers = kernel.pattern.receivers
            total[receivers] += self._smooth(kernel, receivers, donors, own / below)
            total[donors] -= self._smooth(kernel, donors, donors, own * above / below**2)
        return total
