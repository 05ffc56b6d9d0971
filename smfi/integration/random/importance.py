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

from smfi.integration.random.adaptive import (
    LARGEST_ARRAY,
    NODE_SEQUENCE,
    Adaptive,
    StandardPoints,
    work_budget,
)
from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.mode import ModeFinder
from smfi.integration.targets import SHARE_OF_SE, draw_bound
from smfi.numerics import points
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Accuracy, Objective, is_near
from smfi.numerics.threads import in_threads

REPLICATES = 16
SMALLEST = 2 * REPLICATES
_FIRST_DRAWS, _MOST_DRAWS = 256, 2**16
_PILOT_DRAWS = 128
_CHEAPER = 8  # with that many times fewer draws, the coefficients' errors stay right to 1%
_KEPT_CELLS = 2e7  # draws are kept between evaluations up to this size, and made anew past it


@dataclass(frozen=True)
class SamplingPlan:
    """How to sample. What the user has set stays as it is."""

    draws: int
    nodes: int  # for each inner effect; 1 means that these are drawn as well
    proposal: str
    seed: int
    free_draws: bool
    free_proposal: bool

    @classmethod
    def first(
        cls, layout: Layout, draws: int | None, proposal: str | None, seed: int
    ) -> "SamplingPlan":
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
    gradient_variance: Array | None
    effective: float  # draws, in the worst block


@dataclass(frozen=True)
class _Tilt:
    """A shift and a scale for the standard draws, since the mode is not the mean."""

    outer: Array  # (outer effects,)
    inner: Array  # (q, groups)
    scale: Array  # (blocks,)


class Importance(Adaptive):
    method, tolerance = "importance", 4e-6

    def __init__(self, modes: ModeFinder, plan: SamplingPlan, tilt: _Tilt | None = None) -> None:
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
        self._kept: dict[tuple[int, int], StandardPoints] = {}
        self._measured: tuple[Array, _Noise] | None = None
        self._probed: tuple[Array, float] | None = None
        self._probes: dict[int, Importance] = {}  # with few draws, by their nodes

    def _draw(self, piece: Piece, some: slice) -> StandardPoints:
        """The draws of some replicates, one after the other."""
        pattern, sizes = piece.pattern, self._sizes[piece.blocks, None, None]
        outer_shifts, block_shifts, inner_shifts = (each[some] for each in self._shifts)
        d, q, blocks = pattern.d, pattern.q, pattern.n_blocks

        def uniforms(coordinates: Array, shifts: Array) -> Array:
            """(..., replicates, draws)."""
            found = points.uniforms(self._net, coordinates, shifts[:, None])
            return np.ascontiguousarray(np.moveaxis(found, (0, 1), (-2, -1)))

        # Coordinate 0 is the t proposal's radius; the outer effects follow, then the inner ones.
        outer = ndtri(uniforms(1 + np.tile(np.arange(d), blocks), outer_shifts[:, piece.outer]))
        outer = outer.reshape(blocks, d, *outer.shape[1:])
        squares, inner, block = (outer**2).sum(axis=1), None, pattern.block_of_group
        if self.nodes == 1:
            place = np.arange(pattern.n_groups) - pattern.first_groups[block]
            coordinates = 1 + d + q * place + np.arange(q)[:, None]
            inner = ndtri(uniforms(coordinates, inner_shifts[:, :, piece.groups]))
            squares += pattern.groups_to_blocks((inner**2).sum(axis=0).T).T
        log_weights = squares / 2
        if self.plan.proposal == "t":
            degrees = points.t_degrees(sizes)
            radial = uniforms(np.zeros(blocks, int), block_shifts[:, piece.blocks])
            stretch = points.t_stretch(radial, degrees)
            log_weights = points.t_log_weight(squares * stretch**2, sizes, degrees)
            outer *= stretch[:, None]
            if inner is not None:
                inner *= stretch[block]

        def mirrored(values: Array, sign: int = -1) -> Array:
            both = np.concatenate([values, sign * values], axis=-1)
            return both.reshape(*both.shape[:-2], both.shape[-2] * both.shape[-1])

        outer, inner = mirrored(outer), None if inner is None else mirrored(inner)
        log_weights = mirrored(log_weights, 1) - math.log(self.plan.draws)
        if (tilt := self._tilt) is not None:
            scale = tilt.scale[piece.blocks, None]
            log_weights += sizes[:, 0] * np.log(scale)
            outer = tilt.outer[piece.outer].reshape(blocks, d, 1) + scale[:, None] * outer
            if inner is not None:
                inner = tilt.inner[:, piece.groups, None] + scale[block] * inner
        return StandardPoints(outer, log_weights, inner)

    def tilted(self, x: Array, draws: int = _PILOT_DRAWS) -> "Importance":
        """On a proposal that is fitted at x by one variational Newton step.

        The pilot's draws are its own, so the estimate of the likelihood stays unbiased.
        """
        plan = replace(self.plan, draws=draws, proposal="normal", seed=self.plan.seed + 1)
        pilot, layout = Importance(self.modes, plan), self.layout
        outer, inner = (np.zeros(layout.outer_starts[-1]), np.zeros((layout.q, layout.n_groups)))
        scale = np.ones(layout.n_blocks)
        for piece in self._pieces():
            mismatch = self._mismatch(self.modes.find(piece, x), pilot._draw(piece, slice(None)))
            precision = np.clip(np.nan_to_num(mismatch[2], nan=1.0), 0.25, None)
            outer[piece.outer] = (mismatch[0] / precision[:, None]).ravel()
            inner[:, piece.groups] = mismatch[1] / precision[piece.pattern.block_of_group]
            # A variational fit is too narrow in the tails, which matters most in few dimensions.
            wider = 1 + 0.15 / np.maximum(self._sizes[piece.blocks], 1)
            scale[piece.blocks] = wider / np.sqrt(np.minimum(precision, 1.0))
        tilt = _Tilt(np.nan_to_num(outer), np.nan_to_num(inner), scale)
        return Importance(self.modes, self.plan, tilt)

    def _points(self, piece: Piece) -> Iterable[StandardPoints]:
        if self._sizes.sum() * self.plan.draws > _KEPT_CELLS:
            return (self._draw(piece, slice(k, k + 1)) for k in range(REPLICATES))
        key = piece.blocks.start, piece.blocks.stop
        if key not in self._kept:
            self._kept[key] = self._draw(piece, slice(None))
        return [self._kept[key]]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": {}, "_probes": {}}

    def noise(self, x: Array, with_gradient: bool = False) -> _Noise:
        """The spread of the value, and optionally its gradient, by delta method on replicates."""
        known = self._measured[1] if self._measured and is_near(self._measured[0], x) else None
        if known and (known.gradient_variance is not None or not with_gradient):
            return known

        def work(piece: Piece) -> tuple[float, Array, float]:
            mode, counts = self.modes.find(piece, x), self.layout.counts[piece.blocks]
            size = self.plan.draws // REPLICATES if with_gradient else self.plan.draws
            parts = (each for some in self._points(piece) for each in some.batches(size))
            found = [self._expect(mode, [each]) for each in parts]
            logs = np.hstack([each for moments in found for each in moments.logs])
            weights = points.log_sum_exp(logs.T)[1]
            shares = weights.reshape(REPLICATES, -1, len(counts)).sum(axis=1)
            spread = np.empty((0, len(x)))
            if with_gradient:
                scores = np.stack(
                    [self.layout.scores(piece, self._total_derivatives(mode, m)) for m in found]
                )
                scores -= np.einsum("rb,rbp->bp", shares, scores)
                spread = ((counts * shares)[:, :, None] * scores).reshape(-1, len(x))
            variance = ((counts * (shares - 1 / REPLICATES)) ** 2).sum()
            return variance, spread.T @ spread, 1 / (weights**2).sum(axis=0).max()

        variances, gradients, effective = zip(*in_threads(work, self._pieces()), strict=True)
        unbiased = REPLICATES / (REPLICATES - 1)
        gradient_variance = unbiased * np.sum(gradients, axis=0) if with_gradient else None
        noise = _Noise(math.sqrt(unbiased * sum(variances)), gradient_variance, np.min(effective))
        self._measured = x.copy(), noise
        return noise

    @property
    def _bound(self) -> float:
        return draw_bound(self.layout.counts.sum(), self.layout.sizes.max())

    def _excess(self, x: Array, covariance: Array | None) -> float:
        """The largest ratio of a Monte Carlo error to its bound, over all linear functions of x."""
        noise = self.noise(x, with_gradient=covariance is not None)
        if covariance is None:  # an error of 0.04 moves a 95% end by 2% of a standard error
            return np.nan_to_num(noise.error, nan=math.inf) / max(self._bound, 2 * SHARE_OF_SE)
        if noise.gradient_variance is None or not np.isfinite(noise.gradient_variance).all():
            return math.inf
        worst = np.abs(np.linalg.eigvals(covariance @ noise.gradient_variance)).max()
        return max(noise.error / self._bound, math.sqrt(worst) / SHARE_OF_SE)

    def information(self, x: Array) -> Array:
        fewer = SMALLEST * math.ceil(self.plan.draws / SMALLEST / _CHEAPER)
        return self._information_by(self._with(draws=fewer), x)

    def has_collapsed(self, x: Array) -> bool:
        """Whether a few draws carry all the weight in some block, so that no error is reliable."""
        return not self.noise(x).effective >= min(10, self.plan.draws / 8)

    def _node_error(self, x: Array) -> tuple[float, int]:
        """What the next number of inner nodes would change, on a few draws, and that number."""
        more = [nodes for nodes in NODE_SEQUENCE if nodes > self.nodes]
        if self.nodes == 1 or not more:
            return 0.0, self.nodes
        if self._probed is not None and is_near(self._probed[0], x):
            return self._probed[1], more[0]
        for nodes in {self.nodes, more[0]} - self._probes.keys():
            plan = replace(self.plan, draws=SMALLEST, nodes=nodes)
            self._probes[nodes] = Importance(self.modes, plan, self._tilt)
        values, others = (self._probes[nodes].by_block(x)[0] for nodes in (self.nodes, more[0]))
        self._probed = x.copy(), float(np.abs(values - others) @ self.layout.counts)
        return self._probed[1], more[0]

    def _under(self, plan: SamplingPlan) -> "Importance":
        other = Importance(self.modes, plan, self._tilt)
        other._probes = self._probes
        return other

    def _with(self, **changes: object) -> "Importance":
        return self._under(replace(self.plan, **changes))  # type: ignore[arg-type]

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        noise, node_error, plan = (
            self.noise(x, with_gradient=True),
            self._node_error(x)[0],
            self.plan,
        )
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
            current = current._under(plan)

    def started(self, x: Array, covariance: Array) -> "Importance":
        """With the proposal fitted at x if that helps, and with enough nodes and draws."""
        plain = self._with_enough_nodes(x)
        tilted = plain.tilted(x)
        error = tilted.noise(x).error
        # One or two replicates can hide a heavy tail, so only a clear loss undoes the tilt.
        if not error <= 2 * plain.noise(x).error:
            return plain.refined(x, covariance)
        # If this may do, the estimates' errors are measured once, at the MLE.
        return tilted if error <= self._bound else tilted.refined(x, covariance)

    def _finer(self, x: Array, covariance: Array | None) -> "Importance | None":
        """With more draws or heavier tails; None if that is not needed, or not possible."""
        plan = self.plan
        if not plan.free_draws or (excess := self._excess(x, covariance)) <= 1:
            return None
        if plan.free_proposal and plan.proposal == "normal" and excess > 2:
            heavy = self._with(proposal="t")
            if heavy._excess(x, covariance) < excess / 2:
                return heavy
        wanted = [plan.draws * k for k in (2, 4, 8) if k == 2 or k < 2 * excess**2]
        possible = [k for k in wanted if replace(plan, draws=k).is_affordable(self.layout)]
        return self._with(draws=possible[-1]) if possible else None

    def refined(self, x: Array, covariance: Array | None) -> "Importance":
        current = self._with_enough_nodes(x)
        while (finer := current._finer(x, covariance)) is not None:
            current = finer
        return current

    def matched(self, other: Objective) -> Objective:
        if isinstance(other, Importance) and self.plan.free_draws:
            plan = replace(self.plan, draws=other.plan.draws)
            if plan.draws > self.plan.draws and plan.is_affordable(self.layout):
                return self._with(draws=plan.draws)
        return self
