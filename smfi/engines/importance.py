"""Importance sampling with fixed draws: fractional imputation (Yang and Kim, sections 3 and 6).

A block's likelihood is the plain mean of f / h over its draws. Where blocks have outer effects
and few inner ones, only the outer effects are drawn and the inner groups go by quadrature, which
removes most of the noise. The draws form independent replicates of an antithetic Sobol net, and
the spread between replicates gives the Monte Carlo errors.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from smfi.engines.adaptive import LARGEST_ARRAY, NODE_LADDER, Adaptive, Points, work_budget
from smfi.engines.mode import ModeFinder
from smfi.engines.targets import SHARE_OF_SE, draw_bound
from smfi.joint.blocks import Layout, Piece
from smfi.numerics import points
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective

REPLICATES = 16
SMALLEST = 2 * REPLICATES
_FIRST_DRAWS, _MOST_DRAWS = 256, 2**16
_PILOT_DRAWS = 128
_KEPT_CELLS = 2e7  # draws are kept between evaluations up to this size, and made anew past it


@dataclass(frozen=True)
class Plan:
    """How to sample. What the user has set stays as it is."""

    draws: int
    nodes: int  # for each inner effect; 1 means that these are drawn as well
    proposal: str
    seed: int
    free_draws: bool
    free_proposal: bool

    @classmethod
    def first(cls, layout: Layout, draws: int | None, proposal: str | None, seed: int) -> "Plan":
        two_levels = layout.dimensions[-1] > 0 and layout.q <= 2
        nodes = 3 if two_levels and layout.block_rows.max() * 3**layout.q <= LARGEST_ARRAY else 1
        count = _FIRST_DRAWS if draws is None else SMALLEST * math.ceil(draws / SMALLEST)
        plan = cls(count, nodes, proposal or "normal", seed, draws is None, proposal is None)
        while draws is None and plan.draws > SMALLEST:
            quick = plan.draws <= 2 * SMALLEST or layout.block_rows.sum() * plan.draws <= 5e5
            if quick and plan.is_affordable(layout):
                break
            plan = replace(plan, draws=plan.draws // 2)
        return plan

    def is_affordable(self, layout: Layout) -> bool:
        rows, grid = layout.block_rows, self.nodes**layout.q
        within = rows.sum() * grid * self.draws <= work_budget(rows.sum())
        return bool(within and self.draws <= _MOST_DRAWS and rows.max() * grid <= LARGEST_ARRAY)


@dataclass(frozen=True)
class _Noise:
    error: float  # of the log-likelihood
    gradient_variance: Array
    effective: float  # draws, in the worst block


@dataclass(frozen=True)
class _Tilt:
    """A shift and a scale for the standard draws, since the mode is not the mean."""

    outer: Array  # (outer effects,)
    inner: Array  # (q, groups)
    scale: Array  # (blocks,)


class Importance(Adaptive):
    method = "importance"

    def __init__(self, modes: ModeFinder, plan: Plan, tilt: _Tilt | None = None) -> None:
        super().__init__(modes, plan.nodes)
        layout = self.layout
        self.plan, self._tilt = plan, tilt
        self._sizes = layout.sizes if plan.nodes == 1 else layout.dimensions  # effects drawn
        self._net = points.sobol_net(plan.draws // SMALLEST, int(self._sizes.max()) + 1, plan.seed)
        shapes = ((layout.outer_starts[-1],), (layout.n_blocks,), (layout.q, layout.n_groups))
        self._shifts = [
            points.random_shifts((REPLICATES, *shape), np.random.default_rng([plan.seed, k]))
            for k, shape in enumerate(shapes)
        ]
        self._kept: dict[tuple[int, int], Points] = {}
        self._measured: tuple[Array, _Noise] | None = None

    def _draw(self, piece: Piece, replicate: int) -> Points:
        pattern, sizes = piece.pattern, self._sizes[piece.blocks]
        outer_shifts, block_shifts, inner_shifts = (each[replicate] for each in self._shifts)
        d, q, blocks = pattern.d, pattern.q, pattern.n_blocks
        # Coordinate 0 is the t proposal's radius; the outer effects follow, then the inner ones.
        coordinates = 1 + np.tile(np.arange(d), blocks)
        outer = ndtri(points.uniforms(self._net, coordinates, outer_shifts[piece.outer]))
        outer = outer.reshape(len(self._net), blocks, d)
        squares, inner = (outer**2).sum(axis=2), None
        if self.nodes == 1:
            place = np.arange(pattern.n_groups) - pattern.first_groups[pattern.block_of_group]
            coordinates = 1 + d + q * place + np.arange(q)[:, None]
            inner = ndtri(points.uniforms(self._net, coordinates, inner_shifts[:, piece.groups]))
            squares += pattern.groups_to_blocks((inner**2).sum(axis=1))
        log_weights = squares / 2
        if self.plan.proposal == "t":
            degrees = points.t_degrees(sizes)
            radial = points.uniforms(self._net, np.zeros(blocks, int), block_shifts[piece.blocks])
            stretch = points.t_stretch(radial, degrees)
            log_weights = points.t_log_weight(squares * stretch**2, sizes, degrees)
            outer *= stretch[:, :, None]
            if inner is not None:
                inner *= stretch[:, None, pattern.block_of_group]
        outer = np.concatenate([outer, -outer])
        inner = None if inner is None else np.concatenate([inner, -inner])
        if (tilt := self._tilt) is not None:
            scale = tilt.scale[piece.blocks]
            log_weights += sizes * np.log(scale)
            outer = tilt.outer[piece.outer].reshape(blocks, d) + scale[:, None] * outer
            if inner is not None:
                inner = tilt.inner[:, piece.groups] + scale[pattern.block_of_group] * inner
        log_weights = np.concatenate([log_weights, log_weights]) - math.log(self.plan.draws)
        return Points(outer.transpose(1, 0, 2), log_weights, inner)

    def tilted(self, x: Array, draws: int = _PILOT_DRAWS) -> "Importance":
        """On a proposal that is fitted at x by one variational Newton step.

        The pilot's draws are its own, so the estimate of the likelihood stays unbiased.
        """
        plan = replace(self.plan, draws=draws, proposal="normal", seed=self.plan.seed + 1)
        pilot, layout = Importance(self.modes, plan), self.layout
        outer, inner = (np.zeros(layout.outer_starts[-1]), np.zeros((layout.q, layout.n_groups)))
        scale = np.ones(layout.n_blocks)
        for piece in self._pieces():
            slopes = self._mismatch(self.modes.find(piece, x), pilot._all_draws(piece))
            curvature = np.clip(np.nan_to_num(slopes[2], nan=1.0), 0.25, None)
            outer[piece.outer] = (slopes[0] / curvature[:, None]).ravel()
            inner[:, piece.groups] = slopes[1] / curvature[piece.pattern.block_of_group]
            # A variational fit is too narrow in the tails, which matters most in few dimensions.
            wider = 1 + 0.15 / np.maximum(self._sizes[piece.blocks], 1)
            scale[piece.blocks] = wider / np.sqrt(np.minimum(curvature, 1.0))
        tilt = _Tilt(np.nan_to_num(outer), np.nan_to_num(inner), scale)
        return Importance(self.modes, self.plan, tilt)

    def _all_draws(self, piece: Piece) -> Points:
        every = [self._draw(piece, replicate) for replicate in range(REPLICATES)]
        inner = [each.inner for each in every if each.inner is not None]
        return Points(
            np.concatenate([each.outer for each in every], axis=1),
            np.concatenate([each.log_weights for each in every]),
            np.concatenate(inner) if inner else None,
        )

    def _points(self, piece: Piece) -> Iterable[Points]:
        if self._sizes.sum() * self.plan.draws > _KEPT_CELLS:
            return (self._draw(piece, replicate) for replicate in range(REPLICATES))
        key = piece.blocks.start, piece.blocks.stop
        if key not in self._kept:
            self._kept[key] = self._all_draws(piece)
        return [self._kept[key]]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": {}}

    def noise(self, x: Array) -> _Noise:
        """The spread of the value and the gradient, by the delta method over replicates."""
        if self._measured is not None and np.array_equal(self._measured[0], x):
            return self._measured[1]
        variance, gradient_variance, effective = (0.0, np.zeros((len(x), len(x))), math.inf)
        for piece in self._pieces():
            mode = self.modes.find(piece, x)
            found = [self._integrate(mode, [self._draw(piece, r)]) for r in range(REPLICATES)]
            shares = points.log_sum_exp(np.stack([slopes.values for slopes, _ in found]))[1]
            scores = np.stack([self.layout.scores(piece, slopes) for slopes, _ in found])
            mean = np.einsum("rb,rbp->bp", shares, scores)
            counts = self.layout.counts[piece.blocks]
            spread = ((counts * shares)[:, :, None] * (scores - mean)).reshape(-1, len(x))
            variance += ((counts * (shares - 1 / REPLICATES)) ** 2).sum()
            gradient_variance += spread.T @ spread
            squares = (shares**2 / np.stack([count for _, count in found])).sum(axis=0)
            effective = min(effective, 1 / squares.max())
        unbiased = REPLICATES / (REPLICATES - 1)
        noise = _Noise(math.sqrt(unbiased * variance), unbiased * gradient_variance, effective)
        self._measured = x.copy(), noise
        return noise

    @property
    def _bound(self) -> float:
        return draw_bound(self.layout.counts.sum(), self.layout.sizes.max())

    def _excess(self, x: Array, covariance: Array | None) -> float:
        """The largest ratio of a Monte Carlo error to its bound, over all linear functions of x."""
        noise = self.noise(x)
        if not np.isfinite(noise.gradient_variance).all():
            return math.inf
        if covariance is None:  # an error of 0.04 moves a 95% end by 2% of a standard error
            return noise.error / max(self._bound, 2 * SHARE_OF_SE)
        worst = np.abs(np.linalg.eigvals(covariance @ noise.gradient_variance)).max()
        return max(noise.error / self._bound, math.sqrt(worst) / SHARE_OF_SE)

    def has_collapsed(self, x: Array) -> bool:
        """Whether a few draws carry all the weight in some block, so that no error is reliable."""
        return not self.noise(x).effective >= min(10, self.plan.draws / 8)

    def _node_error(self, x: Array) -> tuple[float, int]:
        """What the next number of inner nodes would change, on a few draws, and that number."""
        more = [nodes for nodes in NODE_LADDER if nodes > self.nodes]
        if self.nodes == 1 or not more:
            return 0.0, self.nodes
        few = [self._with(draws=SMALLEST, nodes=nodes) for nodes in (self.nodes, more[0])]
        return float(
            np.abs(few[0].by_block(x)[0] - few[1].by_block(x)[0]) @ self.layout.counts
        ), more[0]

    def _with(self, **changes: object) -> "Importance":
        return Importance(self.modes, replace(self.plan, **changes), self._tilt)  # type: ignore[arg-type]

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        noise, node_error, plan = self.noise(x), self._node_error(x)[0], self.plan
        description = f"{plan.draws:,} {'t ' * (plan.proposal == 't')}draws"
        shortfall = ""
        if self.has_collapsed(x):
            shortfall = (
                f"The importance weights have collapsed: {description} count as "
                f"{noise.effective:.1f} in the worst block, so the results and their stated "
                "errors are unreliable. Raise draws, or use method='laplace'."
            )
        elif plan.free_draws and (self._excess(x, covariance) > 1 or node_error > self._bound):
            shortfall = (
                f"The budget ended at {description}, with an error of "
                f"{noise.error + node_error:.2g} in the log-likelihood; see mc_error for the "
                "estimates. Set draws higher for more accuracy."
            )
        return Accuracy(
            description, noise.error + node_error, noise.error, noise.gradient_variance, shortfall
        )

    def _with_enough_nodes(self, x: Array) -> "Importance":
        current = self
        while True:
            error, more = current._node_error(x)
            least = replace(current.plan, nodes=more, draws=2 * SMALLEST)
            if error <= self._bound / 10 or not least.is_affordable(self.layout):
                return current
            plan = replace(current.plan, nodes=more)
            while plan.free_draws and not plan.is_affordable(self.layout):
                plan = replace(plan, draws=plan.draws // 2)
            current = Importance(self.modes, plan, self._tilt)

    def started(self, x: Array, covariance: Array) -> "Importance":
        """With the proposal fitted at x if that helps, and with enough nodes and draws."""
        plain = self._with_enough_nodes(x)
        tilted = plain.tilted(x)
        # One or two replicates can hide a heavy tail, so only a clear loss undoes the tilt.
        helps = tilted.noise(x).error <= 2 * plain.noise(x).error
        return (tilted if helps else plain).sharpened(x, covariance)

    def sharpened(self, x: Array, covariance: Array | None) -> "Importance":
        current = self._with_enough_nodes(x)
        while current.plan.free_draws and (excess := current._excess(x, covariance)) > 1:
            if current.plan.free_proposal and current.plan.proposal == "normal" and excess > 2:
                heavy = current._with(proposal="t")
                if heavy._excess(x, covariance) < excess / 2:
                    current = heavy
                    continue
            wanted = [current.plan.draws * k for k in (2, 4, 8) if k < 3 * excess**2]
            possible = [
                k for k in wanted if replace(current.plan, draws=k).is_affordable(self.layout)
            ]
            if not possible:
                break
            current = current._with(draws=possible[-1])
        return current

    def matched(self, other: Objective) -> Objective:
        if isinstance(other, Importance) and self.plan.free_draws:
            plan = replace(self.plan, draws=other.plan.draws)
            if plan.draws > self.plan.draws and plan.is_affordable(self.layout):
                return self._with(draws=plan.draws)
        return self
