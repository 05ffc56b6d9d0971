"""Importance sampling with fixed draws: fractional imputation (Yang and Kim, sections 3 and 6).

A block's likelihood is the plain mean of f / h over its draws. Where blocks have outer effects
and few inner ones, only the outer effects are drawn and the inner groups go by quadrature, which
removes most of the noise. The draws form independent replicates of an antithetic Sobol net, and
the spread between replicates gives the Monte Carlo errors.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from smfi.integration.level import Noise, node_difference, value_difference
from smfi.integration.options import Options
from smfi.integration.random.adaptive import NODE_SEQUENCE, Adaptive
from smfi.integration.random.blocks import Piece
from smfi.integration.random.mode import Mode, ModeFinder
from smfi.integration.random.moments import Moments, WeighedBatch, summed
from smfi.integration.random.placement import StandardPoints
from smfi.integration.random.tilt import Tilt
from smfi.numerics import points
from smfi.numerics.arrays import Array
from smfi.numerics.threads import in_threads

REPLICATES = 16
SMALLEST = 2 * REPLICATES
_QUICK = 5e5  # rows times draws, up to which the first rule has its full number
_KEPT_PASS = 5e5  # rows times draws, up to which a pass is kept for measuring its errors
_FIRST_DRAWS, _MOST_DRAWS = 256, 2**16
_PILOT_DRAWS = 128
_KEPT_CELLS = 2e7  # draws are kept between evaluations up to this size, and made anew past it


@dataclass(frozen=True)
class SamplingPlan:
    draws: int
    nodes: int  # for each inner effect; 1 means that these are drawn as well
    proposal: str
    seed: int


@dataclass(frozen=True)
class _Pass:
    """What the draws of a piece gave at x. A search has their error measured where it stands."""

    x: Array
    total: Moments
    batches: list[WeighedBatch] | None  # if they are small enough to keep


def _spread(logs: Array, counts: Array, scores: Array | None = None) -> Noise:
    """From the draws' logs (blocks, K), and the scores (sets, blocks, size) of whole replicates."""
    weights = points.log_sum_exp(logs.T)[1]

    def between(scores: Array) -> Noise:
        count = len(scores)
        shares = weights.reshape(count, -1, len(counts)).sum(axis=1)
        sums = shares[:, :, None] * scores
        means, repeats = np.tile(sums.sum(axis=0), (count, 1)), np.tile(counts, count)
        return Noise.of_replicates(shares.ravel(), sums.reshape(means.shape), means, repeats, count)

    noise = between(np.empty((REPLICATES, len(counts), 0)))
    gradient = noise.gradient if scores is None else between(scores).gradient
    return Noise(noise.value, gradient, np.nan_to_num(1 / (weights**2).sum(axis=0).max()))


class Importance(Adaptive):
    has_draws = True

    def __init__(self, modes: ModeFinder, plan: SamplingPlan, tilt: Tilt | None = None) -> None:
        super().__init__(modes, plan.nodes, float(plan.draws))
        self.plan, self._tilt, self.has_nodes = plan, tilt, plan.nodes > 1
        self._sizes = self.layout.dimensions if self.has_nodes else self.layout.sizes  # drawn
        self._keeps_batches = len(self.layout.rows) * plan.draws <= _KEPT_PASS
        self._kept: dict[tuple[int, int], StandardPoints] = {}
        self._passes: dict[int, _Pass] = {}  # the last, by the piece's first block
        self._probes: dict[int, Importance] = {}  # with few draws, by their nodes

    @classmethod
    def first(cls, modes: ModeFinder, options: Options) -> Self:
        layout, draws = (
            modes.layout,
            SMALLEST * math.ceil((options.draws or _FIRST_DRAWS) / SMALLEST),
        )
        found = cls(modes, SamplingPlan(draws, 3, options.proposal or "normal", options.seed))
        if not (layout.dimensions[-1] > 0 and layout.q <= 2 and found.is_possible):
            found = found.under(nodes=1)
        while not options.draws and draws > 2 * SMALLEST and len(layout.rows) * draws > _QUICK:
            draws //= 2
        return found.under(draws=draws)._within_budget(options)

    def under(self, **changes: Any) -> Self:
        """With these changes to its plan."""
        other = type(self)(self.modes, replace(self.plan, **changes), self._tilt)
        other._probes = self._probes
        return other

    def _within_budget(self, options: Options) -> Self:
        """With fewer draws if need be, as far as the options allow and there are any to spare."""
        if options.draws or self.is_affordable or self.plan.draws <= SMALLEST:
            return self
        return self.under(draws=self.plan.draws // 2)._within_budget(options)

    @property
    def is_affordable(self) -> bool:
        return self.plan.draws <= _MOST_DRAWS and super().is_affordable

    @property
    def description(self) -> str:
        return f"{self.plan.draws:,} {'t ' * (self.plan.proposal == 't')}draws"

    @cached_property
    def _net(self) -> Array:
        plan = self.plan
        return points.sobol_net(plan.draws // SMALLEST, int(self._sizes.max()) + 1, plan.seed)

    @cached_property
    def _shifts(self) -> list[Array]:
        layout, seed = self.layout, self.plan.seed
        shapes = ((layout.outer_starts[-1],), (layout.n_blocks,), (layout.q, layout.n_groups))
        return [
            points.random_shifts((REPLICATES, *shape), np.random.default_rng([seed, k]))
            for k, shape in enumerate(shapes)
        ]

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
        drawn = StandardPoints(outer, log_weights, inner)
        return drawn if self._tilt is None else self._tilt.applied(piece, drawn, sizes[:, 0, 0])

    def tilted(self, x: Array) -> tuple["Importance", float]:
        """On a proposal that is fitted at x; and the least Monte Carlo error to expect without.

        The pilot's draws are its own, so the estimate of the likelihood stays unbiased.
        """
        plan = replace(self.plan, draws=_PILOT_DRAWS, proposal="normal", seed=self.plan.seed + 1)
        pilot, tilts, variance = Importance(self.modes, plan), [], 0.0
        for piece in self._pieces():
            mode, drawn = self.modes.find(piece, x), pilot._draw(piece, slice(None))
            (means,) = summed(self._weighed(mode, [drawn], even=True))
            tilts.append(Tilt.fitted(mode, drawn, means, self._sizes[piece.blocks]))
            variance += _spread(np.hstack(means.logs), self.layout.counts[piece.blocks]).value
        # A net's error falls at best as 1 / draws.
        error = math.sqrt(variance) * min(1, plan.draws / self.plan.draws)
        return Importance(self.modes, self.plan, Tilt.joined(tilts)), error

    def _points(self, piece: Piece) -> Iterable[StandardPoints]:
        if self._sizes.sum() * self.plan.draws > _KEPT_CELLS:
            return (self._draw(piece, slice(k, k + 1)) for k in range(REPLICATES))
        key = piece.blocks.start, piece.blocks.stop
        if key not in self._kept:
            self._kept[key] = self._draw(piece, slice(None))
        return [self._kept[key]]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": {}, "_passes": {}, "_probes": {}}

    def _pass(self, mode: Mode) -> _Pass:
        key = mode.piece.blocks.start
        if key not in self._passes or not np.array_equal(self._passes[key].x, mode.x):
            self._passes.pop(key, None)
            batches = self._weighed(mode, self._points(mode.piece))
            kept = list(batches) if self._keeps_batches else None
            self._passes[key] = _Pass(mode.x, summed(kept or batches)[0], kept)
        return self._passes[key]

    def _expect(self, mode: Mode) -> Moments:
        return self._pass(mode).total

    def _noise(self, x: Array, with_gradient: bool) -> Noise:
        # Each set's scores take a solve, so replicates pair up where blocks add degrees of freedom.
        sets = REPLICATES // (2 if self.layout.n_blocks > 2 else 1)

        def work(piece: Piece) -> Noise:
            mode, counts = self.modes.find(piece, x), self.layout.counts[piece.blocks]
            if not with_gradient:
                return _spread(np.hstack(self._expect(mode).logs), counts)
            kept = self._pass(mode).batches if self._keeps_batches else None
            batches = kept or self._weighed(mode, self._points(piece))
            found = summed(batches, self.plan.draws // sets)
            scores = [self.layout.scores(piece, self._total_derivatives(mode, m)) for m in found]
            return _spread(np.hstack([e for m in found for e in m.logs]), counts, np.stack(scores))

        return sum(in_threads(work, self._pieces()), Noise.none(len(x) * with_gradient))

    def noise(self, x: Array) -> Noise:
        noise = self.remembered("noise", x, lambda: self._noise(x, with_gradient=True))
        self.remembered("value noise", x, lambda: noise)
        # Batches were kept for this. A finished fit need not hold them, nor those of its profiles.
        self._passes, self._keeps_batches = {}, False
        return noise

    def value_noise(self, x: Array) -> Noise:
        return self.remembered("value noise", x, lambda: self._noise(x, with_gradient=False))

    @property
    def _next_nodes(self) -> int | None:
        more = (nodes for nodes in NODE_SEQUENCE if nodes > self.nodes)
        return next(more, None) if self.has_nodes else None

    def _probe_pair(self, more: int) -> Iterator["Importance"]:
        """On the same few draws: with its own nodes, and with more."""
        for nodes in (self.nodes, more):
            if nodes not in self._probes:
                plan = replace(self.plan, draws=SMALLEST, nodes=nodes)
                probe = self._probes[nodes] = type(self)(self.modes, plan, self._tilt)
                probe._kept = next(iter(self._probes.values()))._kept
                probe._keeps_batches = False
            yield self._probes[nodes]

    def node_error(self, x: Array) -> tuple[float, Array]:
        """What the next number of inner nodes would change, on a few draws."""
        if (more := self._next_nodes) is None:
            return 0.0, np.zeros(len(x))

        def work() -> tuple[float, Array]:
            own, other = (probe.evaluate(x) for probe in self._probe_pair(more))
            return node_difference(own, other, self.layout.counts)

        return self.remembered("nodes", x, work)

    def value_node_error(self, x: Array) -> float:
        if (more := self._next_nodes) is None:
            return 0.0
        own, other = (probe.log_totals(x) for probe in self._probe_pair(more))
        return value_difference(own, other, self.layout.counts)

    def with_more_nodes(self, x: Array, options: Options) -> Self | None:
        more = self._next_nodes
        if more is None or not self.under(nodes=more, draws=2 * SMALLEST).is_affordable:
            return None
        return self.under(nodes=more)._within_budget(options)

    def with_more_draws(self, x: Array, options: Options, factor: int) -> Self | None:
        """Or with heavier tails, where the error is far too large and they gain as much."""
        if options.draws:
            return None
        if factor > 2 and options.proposal is None and self.plan.proposal == "normal":
            heavy = self.under(proposal="t")
            if factor * heavy.value_noise(x).value < self.value_noise(x).value:
                return heavy
        more = self.under(draws=factor * self.plan.draws)._within_budget(options)
        return more if more.plan.draws > self.plan.draws else None

    def matched(self, other: Adaptive, options: Options) -> Self:
        if options.draws or not isinstance(other, Importance):
            return self
        return self.under(draws=other.plan.draws) if other.plan.draws > self.plan.draws else self
