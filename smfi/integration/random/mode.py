"""The conditional mode of the random effects, and how it moves with the parameters."""

from dataclasses import dataclass

import numpy as np

from smfi.errors import SmfiError
from smfi.families.kernel import Kernel
from smfi.integration.random.blocks import Layout, Piece, PieceScores
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Factor, Sensitivity
from smfi.numerics.products import Sparse


class NoModeError(SmfiError):
    """At these parameters the integrand has no smooth mode. A search steps back from them."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The best random effects for some group put its mean at the edge of what the response "
            "allows, so the integrand has no interior mode. Use the family's default link."
        )


@dataclass(frozen=True)
class Mode:
    """The mode of h(u) = log f(y | u) - |u|^2 / 2 in each block of a piece."""

    piece: Piece
    x: Array
    loadings: Array  # (width, rows)
    matrix: Sparse  # the same, as rows by effects
    effects: Array
    eta: Array
    kernel: Kernel  # to the third order
    log_integrand: Array  # (blocks,): h, less the family's constant
    factor: Factor  # of the negative Hessian of h

    def total_derivatives(
        self, partials: PieceScores, in_effects: Array, sensitivity: Sensitivity
    ) -> PieceScores:
        """Total derivatives of an approximation that is built on this mode and its factor.

        `partials` has the derivatives with both fixed, `in_effects` the derivative in the mode,
        and `sensitivity` the one in the Hessian. The mode moves so that h stays level, which by
        the implicit function theorem costs one solve, however many parameters there are.
        """
        _, score, second, third = self.kernel.eta
        index = self.piece.pattern.index
        pullback = sensitivity.times(self.loadings)
        in_weights = 0.5 * np.einsum("wn,wn->n", self.loadings, pullback)
        through_weights = -third * in_weights
        multipliers = self.factor.solve(in_effects + self.matrix.T @ through_weights)
        moved = self.matrix @ multipliers
        in_eta = through_weights + second * moved
        loadings = in_eta * self.effects[index] + score * multipliers[index] - second * pullback
        phi = partials.phi
        if self.kernel.phi:
            phi = phi + np.array([moved * d[1] - in_weights * d[2] for d in self.kernel.phi])
        return PieceScores(
            partials.values, partials.eta + in_eta, partials.loadings + loadings, phi
        )


class ModeFinder:
    """Newton's method in every block at once, started from the last mode found."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._inner = np.zeros((layout.q, layout.n_groups))
        self._outer = np.zeros(layout.outer_starts[-1])
        self._found: dict[int, Mode] = {}  # by the piece's first block

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_found": {}}

    def _start(self, piece: Piece, x: Array, fixed: Array, matrix: Sparse) -> tuple[Array, float]:
        """Effects to start from, and how far the parameters are from those that they suit."""
        old = self._found.get(piece.blocks.start)
        if old is None or old.piece is not piece:
            return np.r_[self._inner[:, piece.groups].ravel(), self._outer[piece.outer]], np.inf
        if (distance := float(np.abs(x - old.x).max())) > 0.5:
            return old.effects, distance
        score = old.kernel.eta[1] + old.kernel.eta[2] * (fixed + matrix @ old.effects - old.eta)
        for each, now, before in zip(old.kernel.phi, piece.phi(x), piece.phi(old.x), strict=True):
            score += each[1] * (now - before)
        return old.effects + old.factor.solve(matrix.T @ score - old.effects), distance

    def find(self, piece: Piece, x: Array) -> Mode:
        old = self._found.get(piece.blocks.start)
        if old is not None and old.piece is piece and np.array_equal(old.x, x):
            return old
        pattern, family = piece.pattern, self.layout.rows.family
        fixed, loadings = self.layout.predictor(piece, x)
        matrix, phi = pattern.matrix(loadings), piece.phi(x)

        def at(effects: Array) -> tuple[Array, Kernel, Array]:
            eta = fixed + matrix @ effects
            kernel = family.kernel(piece.data, eta, phi, 3)
            log_integrand = pattern.block_sums(kernel.eta[0]) - pattern.block_squares(effects) / 2
            return eta, kernel, np.where(np.isnan(log_integrand), -np.inf, log_integrand)

        effects, distance = self._start(piece, x, fixed, matrix)
        eta, kernel, log_integrand = at(effects)
        if distance > 0.1 or not np.isfinite(log_integrand).all():
            worse = log_integrand < pattern.block_sums(
                family.kernel(piece.data, fixed, phi, 0).eta[0]
            )
            if worse.any():
                effects = np.where(worse[pattern.block_of_effect], 0, effects)
                eta, kernel, log_integrand = at(effects)
        if not np.isfinite(log_integrand).all():
            raise NoModeError
        last, bounded = np.inf, np.isfinite(family.domain).any()
        for _ in range(200):
            factor, concave = _factor(piece, loadings, -kernel.eta[2])
            if concave and last < 2e-6:  # the error is about the square of the last step
                break
            step = factor.solve(matrix.T @ kernel.eta[1] - effects)
            last = max(np.abs(step).max(), np.abs(matrix @ step).max() / self.layout.rows.unit)
            if concave and last < 3e-11:
                break
            for halvings in range(60):
                eta, kernel, trial = at(effects + step)
                if halvings > 12 and bounded and not np.isfinite(trial).all():
                    raise NoModeError  # the mode is on the edge of the possible means
                decreased = trial < log_integrand - 1e-9 * (1 + np.abs(log_integrand))
                if not decreased.any() or (last < 1e-4 and np.isfinite(trial).all()):
                    break
                step[decreased[pattern.block_of_effect]] /= 2
            else:
                raise NoModeError
            effects, log_integrand = effects + step, trial
        else:
            raise NoModeError
        self._inner[:, piece.groups] = effects[: pattern.n_inner].reshape(pattern.q, -1)
        self._outer[piece.outer] = effects[pattern.n_inner :]
        mode = Mode(piece, x.copy(), loadings, matrix, effects, eta, kernel, log_integrand, factor)
        self._found[piece.blocks.start] = mode
        return mode


def _factor(piece: Piece, loadings: Array, weights: Array) -> tuple[Factor, bool]:
    """The Hessian's factor and True; or, away from the mode, an uphill stand-in and False."""
    for concave in (True, False):
        try:
            return Factor(piece.pattern, loadings, weights if concave else abs(weights)), concave
        except np.linalg.LinAlgError:
            continue
    raise NoModeError
