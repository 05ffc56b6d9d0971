"""The likelihood of a chain with random effects, and the choice of its three nested integrals.

From the outside in, they are over a block's tied gaps, its random effects, and each row's gaps.
Their errors add up, so the first and the last can be judged under a rough rule for the effects.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from smfi.errors import SmfiError, counted
from smfi.integration.clusters.blocks import Blocks
from smfi.integration.clusters.copies import CopyBatch
from smfi.integration.clusters.placing import ROW_NODES, Depth
from smfi.integration.missing.integral import NEAR, MissingIntegral, distance_from
from smfi.integration.options import Options
from smfi.integration.random.importance import SMALLEST
from smfi.integration.targets import SHARE_OF_SE, STEADY, draw_bound, node_bound, sampling_excess
from smfi.numerics.arrays import Array
from smfi.numerics.objective import SLIGHT, Accuracy, Objective

_NODES = (3, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120)
_GRID_DIMENSIONS = 4
_COSTLY = 3e7  # work for a whole information matrix
_SEEDS = 6  # that measure the Monte Carlo error


def _after(nodes: int) -> int:
    return next((n for n in _NODES if n >= 1.25 * nodes), 170)


def copy_batches(gaps: MissingIntegral) -> list[CopyBatch]:
    return [each for each in gaps.batches() if isinstance(each, CopyBatch)]


class _Tied(MissingIntegral):
    """Laplace's rule stands in for drawn effects, beside which the grids' error matters less."""

    def __init__(self, units: Blocks, *others: Any) -> None:
        super().__init__(units, *others)
        self._draws |= units.depth.nodes == 1 and not units.depth.draws


class Clusters(Objective):
    centre: Array

    def __init__(self, rough: MissingIntegral, depth: Depth, options: Options) -> None:
        assert isinstance(rough.units, Blocks)
        self.rough, self.blocks, self.depth, self.options = (rough, rough.units, depth, options)
        self.joint, self.centre = rough.joint, rough.centre
        self._others: dict[Depth, MissingIntegral] = {self.blocks.depth: rough}
        self._checks: dict[Any, tuple[Array, Any]] = {}
        batches = copy_batches(rough)
        self._q, self._d = (batches[0].layout.q, max(int(b.layout.dimensions[-1]) for b in batches))
        self._largest = max(int(each.layout.sizes.max()) for each in batches)
        self._batches = batches
        self._row_draws = any(each.has_row_draws for each in batches)
        self._wide_rows = any(each.has_wide_rows for each in batches)
        self._row_nodes = any(
            (b.copies.units.integrated & ~b.copies.units.is_discrete[:, None]).any()
            for b in batches
        )
        self.tolerance = 1e-6 if self.work(depth) > 1e6 else 1e-9
        self._draws = bool(depth.draws) or self._row_draws
        self.method = "importance" if self._draws or rough.method == "importance" else "quadrature"

    @classmethod
    def first(
        cls, blocks: Blocks, x: Array, options: Options, depth: Depth | None = None
    ) -> "Clusters":
        depth = replace(depth or Depth(), seed=options.seed, proposal=options.proposal or "normal")
        tied = Options(
            seed=options.seed, draws=min(depth.row_draws, 128) if depth.completes else None
        )
        probe = cls(_Tied.first(blocks.at(replace(depth, nodes=3)), x, tied), depth, options)
        grid = replace(depth, nodes=options.nodes or 3)
        if probe._q + probe._d <= _GRID_DIMENSIONS:
            small = probe._affords(replace(depth, nodes=5))
        else:  # a larger grid beats draws only where it is cheap, as it is with the sides apart
            small = not probe._d and probe._affords(replace(depth, nodes=7), 0.5)
        if options.engine == "quadrature" and not probe._affords(grid, 10):
            raise SmfiError(
                f"Quadrature would need a grid in {probe._q + probe._d:,} dimensions, which is "
                "past the limit. Use method='importance' or method='auto'."
            )
        if options.engine == "quadrature" or (options.engine == "auto" and small):
            return probe._with(grid)
        drawn = probe._drawn(depth)
        if drawn.nodes > 1 and options.draws is None and not depth.completes:
            drawn = replace(drawn, nodes=1, draws=SMALLEST)  # a pilot, which `_refined` replaces
        return probe._with(drawn)

    def moderate(self) -> "Clusters":
        """Accurate enough to weigh imputations, at a modest cost."""
        depth = self.depth
        if depth.draws:
            richer = replace(depth, draws=256)
            return self._with(richer if self._affords(richer, 0.2) else depth)
        for richer in (replace(depth, nodes=each) for each in (5, 7, 9, 12, 16)):
            if not self._affords(richer, 0.2):
                break
            # A block's error in log-likelihood is about the relative error of its weights.
            error, depth = self._between(depth, richer, self.centre)[0], richer
            if error < 1e-3 * len(self.blocks):
                break
        return self._with(depth)

    def _drawn(self, depth: Depth) -> Depth:
        draws = SMALLEST * math.ceil((self.options.draws or 2 * SMALLEST) / SMALLEST)
        nodes = 3 if self._d and self._q <= 3 else 1
        return replace(depth, nodes=nodes, draws=draws, hard=(), hard_nodes=0)

    def _with(self, depth: Depth) -> "Clusters":
        rough = replace(depth.at_most(min(depth.nodes, 3)), draws=min(depth.draws, SMALLEST))
        other = Clusters(self._at(rough), depth, self.options)
        same = {key: each for key, each in self._others.items() if key.rows_part == depth.rows_part}
        other._others |= same
        other._checks = self._checks
        return other

    def _at(self, depth: Depth) -> MissingIntegral:
        if depth in self._others:
            return self._others[depth]
        known = next(
            (g for d, g in self._others.items() if d.rows_part == depth.rows_part), self.rough
        )
        found = known.under(self.blocks.at(depth))
        if depth.seed == self.depth.seed:
            self._others[depth] = found
        return found

    def work(self, depth: Depth) -> float:
        if self._q * math.log(depth.nodes) > 99:
            return math.inf
        outer = depth.draws or math.exp(min(self._d * math.log(depth.nodes), 99))
        return outer * sum(each.work(depth) for each in self._batches)

    def _affords(self, depth: Depth, times: float = 1) -> bool:
        return self.work(depth) <= times * max(6e7, 1e4 * len(self.blocks.units))

    @property
    def fine(self) -> MissingIntegral:
        return self._at(self.depth)

    @property
    def _tied(self) -> MissingIntegral:
        """To judge the tied gaps' rules by: the noise of drawn effects would pass for error."""
        if not (self.depth.draws and self.blocks.integrated.any()):
            return self.rough
        return self._at(replace(self.depth, nodes=1, draws=0))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        return self.fine.evaluate(x)

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self.fine.scores(x)

    def information(self, x: Array) -> Array:
        """Where that saves much, under the cheapest rule that leaves the errors right to 1%."""
        depth, work = self.depth, self.work(self.depth)

        def under(rule: Depth, reach: float) -> Array:
            return self._recalled(
                ("information", rule), x, lambda: self._at(rule).information(x), reach
            )

        if depth.draws and work * len(x) > _COSTLY:
            fewer = min(depth.draws, max(16 * SMALLEST, depth.draws // 4))
            return under(replace(depth, draws=fewer), 10 * SLIGHT)
        cheaper = [depth.at_most(n) for n in _NODES if n < max(depth.nodes, depth.hard_nodes)]
        cheaper = [each for each in cheaper if self.work(each) < work / 2]
        if cheaper and not depth.draws and work * len(x) > _COSTLY / 10:
            tries = (np.nan_to_num(under(each, 10 * SLIGHT)) for each in cheaper)
            is_close = self._curvature_test(x, first := next(tries))
            if (found := next(filter(is_close, chain([first], tries)), None)) is not None:
                return found
        return under(depth, SLIGHT)

    def _curvature_test(self, x: Array, rough: Array) -> Callable[[Array], bool]:
        """Whether a matrix matches the information, along two steps that move every parameter."""
        curvature, axes = np.linalg.eigh(rough)
        root = axes / np.sqrt(np.maximum(np.abs(curvature), 1e-2)) @ axes.T
        steps = [root @ signs for signs in np.power.outer([1.0, -1.0], np.arange(len(x)))]
        gradient = self.evaluate(x)[1]
        falls = [(gradient - self.evaluate(x + 1e-5 * step)[1]) / 1e-5 for step in steps]
        return lambda matrix: bool(np.abs((falls - steps @ matrix) @ root).max() < 0.02)

    def centred(self, x: Array) -> "Clusters":
        return Clusters(self.rough.centred(x), self.depth, self.options)

    def _recalled(self, key: Any, x: Array, work: Callable[[], Any], reach: float = 3e-3) -> Any:
        if key not in self._checks or np.abs(self._checks[key][0] - x).max() > reach:
            self._checks[key] = x.copy(), work()
        return self._checks[key][1]

    def _by_block(self, first: Depth, second: Depth, x: Array) -> tuple[Array, Array]:
        """How far each block's value differs between two depths, and how the gradient does."""

        def work() -> tuple[Array, Array]:
            (a, in_a), (b, in_b) = (self._at(each).by_unit(x) for each in (first, second))
            return np.nan_to_num(np.abs(a - b), nan=np.inf), np.nan_to_num(in_a - in_b)

        return self._recalled((first, second), x, work, 2e-2)

    def _between(self, first: Depth, second: Depth, x: Array) -> tuple[float, Array]:
        errors, change = self._by_block(first, second, x)
        return float(errors.sum()), change

    def _singled_out(self, more: Depth, x: Array) -> Depth:
        """In place of `more`: more nodes in a few blocks, if the error is theirs and that pays."""
        depth = self.depth
        if self._d or depth.draws or depth.nodes < 7 or self.work(more) < _COSTLY / 100:
            return more
        errors = self._by_block(depth, more, x)[0]
        order = np.argsort(errors, kind="stable")
        worst = order[np.cumsum(errors[order]) > 0.4 * self._bounds[0]]
        hard = tuple(np.union1d(worst, depth.hard).astype(int).tolist())
        if hard == depth.hard or len(hard) > max(1, len(errors) // 4):
            return more
        return replace(depth, hard=hard, hard_nodes=max(depth.hard_nodes, more.nodes))

    def _grids(self, x: Array) -> list[tuple[float, Array, Depth | None]]:
        """For the rows' nodes and the effects': the error, its gradient, and the next depth."""
        depth, rough, found = self.depth, self.blocks.depth, []
        if self._row_nodes:
            finer = replace(depth, row_level=depth.row_level + 1)
            # Where gaps move far with the effects, only a fine rule for those shows the error.
            outer = replace(depth, draws=rough.draws) if self._wide_rows else rough
            errors = self._between(outer, replace(outer, row_level=finer.row_level), x)
            found.append(
                (
                    *errors,
                    finer
                    if finer.row_level < len(ROW_NODES) and self._affords(depth, 0.7)
                    else None,
                )
            )
        if depth.hard:
            more = replace(depth, hard_nodes=_after(max(depth.hard_nodes, depth.nodes)))
            free = more.hard_nodes <= _NODES[-1] and self._affords(more, 0.3)
            found.append((*self._between(depth, more, x), more if free else None))
        if depth.nodes > 1:
            more = replace(depth, nodes=_after(depth.nodes))
            few = replace(depth, draws=rough.draws)
            other = replace(few, nodes=more.nodes)
            if not self._affords(other, 3):
                other = replace(few, nodes=max(n for n in (2, *_NODES) if n < depth.nodes))
            free = self.options.nodes is None and more.nodes <= _NODES[-1] and self._affords(more)
            if (guess := self._extrapolated(x)) is not None and guess[0] <= 0.6 * self._bounds[0]:
                errors = guess
            else:
                errors = self._between(few, other, x)
                more = self._singled_out(more, x) if free else more
            found.append((*errors, more if free else None))
        return found

    def _extrapolated(self, x: Array) -> tuple[float, Array] | None:
        """A costly grid's error from the two before it, if the errors are falling fast."""
        fewer = [replace(self.depth, nodes=each) for each in _NODES if each < self.depth.nodes]
        if self.depth.draws or self.depth.hard or len(fewer) < 2 or self.work(self.depth) < 1e6:
            return None
        error, change = self._between(fewer[-1], self.depth, x)
        ratio = error / max(self._between(fewer[-2], fewer[-1], x)[0], 1e-300)
        return (4 * ratio * error, 4 * ratio * change) if ratio < 0.25 else None

    def _noise(self, x: Array) -> tuple[float, Array]:
        """The Monte Carlo variances of the value and the gradient, from other seeds."""

        def work() -> tuple[float, Array]:
            # A fraction of the draws, if they are many: an even net does no worse than 1 / draws.
            fewer = min(self.depth.draws, max(4 * SMALLEST, self.depth.draws // 4))
            share = 1 if self._row_draws else fewer / self.depth.draws
            depth = self.depth if self._row_draws else replace(self.depth, draws=fewer)
            runs = (
                self._at(replace(depth, seed=depth.seed + 7919 * k)) for k in range(1, _SEEDS + 1)
            )
            values, scores = map(
                np.array, zip(*(each.unit_scores(x) for each in runs), strict=True)
            )
            spread = (scores - scores.mean(axis=0)).reshape(-1, len(x))
            return share * values.var(axis=0, ddof=1).sum(), share * spread.T @ spread / (
                _SEEDS - 1
            )

        return (
            self._recalled(self.depth, x, work) if self._draws else (0.0, np.zeros((len(x),) * 2))
        )

    @property
    def _bounds(self) -> tuple[float, float]:
        sampling = draw_bound(len(self.blocks), self._largest)
        drawn = self.method == "importance"
        return max(node_bound(len(self.blocks)), drawn * sampling / 3), sampling

    def _excess(self, x: Array, covariance: Array | None) -> float:
        noise = [self._noise(x)]
        return sampling_excess(noise, self._bounds[1], self.blocks.chain.space, x, covariance)[0]

    def _next_finer(self, x: Array, covariance: Array | None) -> "Clusters | None":
        if self.depth.draws and self.depth.nodes < (drawn := self._drawn(self.depth)).nodes:
            return self._with(drawn)
        if (tied := self._tied.next_finer(x, covariance, self.work(self.depth))) is not None:
            return Clusters(tied.under(self.blocks), self.depth, self.options)
        depth, steady = self.depth, SHARE_OF_SE / 2 if self._draws else 2.5 * STEADY
        for error, change, finer in self._grids(x):
            moves = covariance is not None and change @ covariance @ change > steady**2
            if error > self._bounds[0] * 0.6 or moves:
                if finer is not None:
                    return self._with(finer)
                free = self.options.engine == "auto" and not depth.draws
                if free and error > self._bounds[1] / 2 and self._q + self._d > 2:
                    return self._with(self._drawn(depth))
        if (
            self._draws
            and (excess := self._excess(x, covariance)) > 1
            and self.options.draws is None
        ):
            for factor in (k for k in (8, 4, 2) if k == 2 or k < 2 * excess**2):
                more = replace(depth, draws=depth.draws * factor)
                if self._row_draws and (not depth.draws or depth.row_draws * 4 <= depth.draws):
                    more = replace(depth, row_draws=depth.row_draws * factor)
                if self._affords(depth, 1 / factor) and max(more.draws, more.row_draws) <= 2**14:
                    return self._with(more)
        return None

    def refined(self, x: Array, covariance: Array | None) -> "Clusters":
        # The effects' points follow x by themselves, so only the gaps' need to be placed anew.
        moved, fixed = distance_from(self.joint, self.centre, x), self.blocks.units.integrated.any()
        reach = (2 if covariance is not None else 6) * NEAR * (1 if fixed else 2)
        current = self.centred(x) if moved > reach else self
        while (finer := current._next_finer(x, covariance)) is not None:
            current = finer
        return current

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        tied, depth = self._tied.accuracy(x, covariance), self.depth
        errors = [each[0] for each in self._grids(x)]
        value, variance = self._noise(x)
        variance = variance + (0 if tied.gradient_variance is None else tied.gradient_variance)
        noise = math.hypot(math.sqrt(value), tied.mc_error) + float(np.sum(covariance * variance))
        description = counted(depth.draws, "draw") if depth.draws else counted(depth.nodes, "node")
        if depth.hard_nodes > depth.nodes:
            description += f" ({depth.hard_nodes} in {counted(len(depth.hard), 'group')})"
        if self._row_draws:
            description += f", {depth.row_draws} draws in rows"
        if self.rough.method == "importance":
            description += f", {tied.description} for group-level missing values"
        shortfall = tied.shortfall
        if self._draws and value > 1:
            shortfall = (
                f"The importance weights have collapsed at {description}, so the results and "
                "their stated errors are unreliable. Raise draws, or simplify covariate_models."
            )
        elif self._draws and self.options.draws is None and self._excess(x, covariance) > 1:
            shortfall = (
                f"The budget ended at {description}, with an error of {noise:.2g} in the "
                "log-likelihood; see mc_error for the estimates. Set draws for more."
            )
        elif max(errors, default=0) > self._bounds[0]:
            shortfall = (
                f"With {description} the log-likelihood is stable only to {sum(errors):.2g}. "
                "Try more nodes, or method='importance'."
            )
        error = noise + sum(errors) + tied.error - tied.mc_error
        return Accuracy(description, error, noise, variance if noise else None, shortfall)
