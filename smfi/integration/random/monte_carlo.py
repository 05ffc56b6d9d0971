"""Monte Carlo likelihood with independent draws that ignore the data (Sung and Geyer).

Each block's likelihood is the plain mean of f / h over the draws. If all blocks share them, their
errors partly cancel in the estimates, and must be added up before they are squared.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from smfi.errors import counted
from smfi.integration.random.blocks import Layout, Piece
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective
from smfi.numerics.progress import tick

CELLS = 2**18
_FEWEST = 30  # effective draws


class MonteCarlo(Objective):
    method = "monte_carlo"
    constant = 0.0

    def __init__(self, counts: Array, draws: int, shared: bool, seed: int) -> None:
        self.counts, self.draws, self.shared, self.seed = counts, draws, shared, seed

    @abstractmethod
    def _terms(self, x: Array) -> Iterator[tuple[slice, slice, Array, Array]]:
        """Some draws and blocks, with log(f / h) (draws, blocks) and its gradient (..., size)."""

    def _by_block(self, x: Array) -> tuple[Array, Array]:
        values, scores = (np.full(len(self.counts), -1e300), np.zeros((len(self.counts), len(x))))
        for _, blocks, logs, gradients in self._terms(x):
            tick()
            top = np.maximum(values[blocks], logs.max(axis=0))
            kept, weights = np.exp(values[blocks] - top), np.exp(logs - top)
            total = kept + weights.sum(axis=0)
            weighted = np.einsum("kb,kbp->bp", weights, np.nan_to_num(gradients))
            scores[blocks] = (kept[:, None] * scores[blocks] + weighted) / total[:, None]
            values[blocks] = top + np.log(total)
        return np.where(values > -1e299, values, -np.inf) - math.log(self.draws), scores

    def evaluate(self, x: Array) -> tuple[float, Array]:
        values, scores = self._by_block(x)
        return float(self.counts @ values), self.counts @ scores

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self._by_block(x)[1], self.counts

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        """The variance is the paper's W (equations 10 and 11), with a last row for the value."""
        values, scores = self._by_block(x)
        by_draw, squares = (np.zeros((self.draws * self.shared, len(x) + 1)), np.zeros(len(values)))
        variance = np.zeros((len(x) + 1,) * 2)
        for draws, blocks, logs, gradients in self._terms(x):
            weights = np.exp(logs - values[blocks]) / self.draws
            parts = weights[..., None] * (np.nan_to_num(gradients) - scores[blocks])
            parts = np.dstack([parts, weights - 1 / self.draws]) * self.counts[blocks, None]
            squares[blocks] += (weights**2).sum(axis=0)
            if self.shared:
                by_draw[draws] += parts.sum(axis=1)
            else:
                variance += np.tensordot(parts, parts, ((0, 1), (0, 1)))
        variance += by_draw.T @ by_draw
        error, fewest = math.sqrt(variance[-1, -1]), 1 / squares.max()
        description = counted(self.draws, "shared draw" if self.shared else "fresh draw")
        shortfall = (
            f"The importance weights have collapsed: {description} count as {fewest:.1f} in the "
            "worst block, so the results and their stated errors are unreliable. Raise draws, or "
            "use method='auto', which draws where the data point."
        )
        few = not fewest >= min(_FEWEST, self.draws / 100) or np.median(squares) > 50 / self.draws
        return Accuracy(description, error, error, variance[:-1, :-1], shortfall * bool(few))

    def normals(self, block: int, first: int, shape: tuple[int, ...]) -> Array:
        """Standard normals that are the same at every call."""
        return np.random.default_rng([self.seed, block, first]).standard_normal(shape)


class PriorDraws(MonteCarlo):
    """Random effects from their own distribution, so that f / h is the response's density."""

    def __init__(self, layout: Layout, draws: int, shared: bool, seed: int) -> None:
        super().__init__(layout.counts, draws, shared, seed)
        self.layout = layout

    def _places(self, piece: Piece) -> Array:
        """Each effect's position within its block."""
        pattern = piece.pattern
        group = np.arange(pattern.n_groups) - pattern.first_groups[pattern.block_of_group]
        inner = pattern.d + pattern.q * group + np.arange(pattern.q)[:, None]
        return np.r_[inner.ravel(), np.tile(np.arange(pattern.d), pattern.n_blocks)]

    def _terms(self, x: Array) -> Iterator[tuple[slice, slice, Array, Array]]:
        layout, rows = self.layout, self.layout.rows
        pieces = layout.pieces(2**11)
        size = max(1, CELLS // max(len(each.rows) for each in pieces))
        for piece in pieces:
            pattern, (fixed, loadings) = piece.pattern, layout.predictor(piece, x)
            places, phi = self._places(piece), piece.phi(x)
            constant, in_phi = rows.family.constant(piece.data, phi)
            for first in range(0, self.draws, size):
                count = min(size, self.draws - first)
                if self.shared:
                    effects = self.normals(0, first, (count, layout.sizes.max()))[:, places]
                else:
                    effects = self.normals(piece.blocks.start, first, (count, len(places)))
                met = effects[:, pattern.index]  # (draws, width, rows)
                kernel = rows.family.kernel(
                    piece.data, fixed + (met * loadings).sum(axis=1), phi, 1
                )
                in_eta = kernel.eta[1]
                gradients = [in_eta * column for column in piece.mean.jacobian]
                gradients += [
                    in_eta * piece.random[i] * met[:, j] for _, i, j in sorted(layout.entries)
                ]
                for matrix, own, rest in zip(piece.ancillary, kernel.phi, in_phi, strict=True):
                    gradients += [(own[0] + rest) * column for column in matrix.jacobian]
                scores = np.stack([pattern.block_sums(each) for each in gradients], axis=2)
                logs = pattern.block_sums(kernel.eta[0] + constant)
                yield slice(first, first + count), piece.blocks, logs, scores
