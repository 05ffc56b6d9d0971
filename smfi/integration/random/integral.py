"""The likelihood of one mixed regression, by points that follow the parameters."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from smfi.integration.control import Integral
from smfi.integration.options import Options
from smfi.integration.random.adaptive import Adaptive
from smfi.integration.random.importance import SMALLEST, Importance
from smfi.integration.random.louis import coefficient_information
from smfi.integration.random.nested import NestedQuadrature
from smfi.integration.targets import draw_bound, runaway_variances
from smfi.model.joint import Joint
from smfi.numerics.arrays import Array
from smfi.numerics.objective import Objective

_CHEAPER = 4  # times fewer draws, which as a rule leave the coefficients' errors right to 1%
_LOUIS_PASSES = 4  # the most evaluations that Louis' formula costs
# The share of their bound that inner nodes aim for before a search. Laplace's variances are too
# small, so the nodes' error grows on the way to the MLE, where more would repeat the last steps.
_HEADROOM = 2 / 3
# In standard errors. Over such a step the information changes less than it does with the seed.
_LAST_STEP = 0.01


class MixedIntegral(Integral[Adaptive]):
    """It has one level, its `rule`."""

    collapse_remedy = "Raise draws, or use method='laplace'."

    def __init__(self, joint: Joint, rule: Adaptive, options: Options) -> None:
        super().__init__(joint, rule.layout.counts, [rule], options)
        self.rule, self.layout, self.tolerance = rule, rule.layout, 1e-7
        self.node_remedy = "That is the most that is tried unasked; try method='importance'."
        if options.nodes:
            self.node_remedy = "Leave out nodes to have enough chosen."
        if isinstance(rule, Importance):
            self.tolerance, self.fewest_effective = 4e-6, min(10, rule.plan.draws / 8)
            self.last_gain = _LAST_STEP**2
            self.node_remedy = (
                "The budget allows no more nodes for the effects that are not drawn. Simplify the "
                "random terms."
            )

    def with_levels(self, levels: Sequence[Adaptive]) -> Self:
        (rule,) = levels
        return self if rule is self.rule else type(self)(self.joint, rule, self.options)

    @property
    def draw_bound(self) -> float:
        return draw_bound(self.counts.sum(), self.layout.sizes.max())

    @property
    def rows(self) -> int:
        return len(self.layout.rows)

    def description(self) -> str:
        return self.rule.description

    def budget(self, x: Array) -> float:
        """Draws that the user asks for do not count against the nodes that go with them."""
        return math.inf if self.options.draws else super().budget(x)

    def has_step(self, x: Array) -> bool:
        return bool(runaway_variances(self.joint.space, x))

    def scores(self, x: Array) -> tuple[Array, Array]:
        return self.rule.scores(x)

    def started(self, x: Array, covariance: Array) -> Self:
        """A sampler with its proposal fitted at x if that helps, and enough nodes and draws."""
        plain = self
        while (finer := plain.finer(x, None, by_nodes=True, aim=_HEADROOM)) is not None:
            plain = finer
        assert isinstance(plain.rule, Importance)
        rule, least_plain_error = plain.rule.tilted(x)
        tilted = plain.with_levels([rule])
        error = tilted.mc_error(x)
        # One or two replicates can hide a heavy tail, so only a clear loss undoes the tilt.
        if not (error <= least_plain_error or error <= 2 * plain.mc_error(x)):
            return plain.refined(x, covariance)
        # If this may do, the estimates' errors are measured once, at the MLE.
        return tilted if error <= self.draw_bound else tilted.refined(x, covariance)

    def refined(self, x: Array, covariance: Array | None) -> Self:
        return self if self.options.nodes else super().refined(x, covariance)

    def matched(self, other: Objective) -> Objective:
        if not isinstance(other, MixedIntegral):
            return self
        rule = self.rule.matched(other.rule, self.options)
        return self.with_levels([rule]) if rule.is_affordable else self

    def information(self, x: Array) -> Array:
        """With the coefficients' own block by Louis' formula, and from fewer draws.

        The coefficients shift the integrand, and the points follow it, so a rule's error hardly
        bends in them. The variances change its shape, and need the full rule.
        """
        rule, p = self.rule, self.layout.rows.n_coef
        if not np.isfinite(self.evaluate(x)[0]):
            return np.full((len(x),) * 2, np.nan)
        if isinstance(rule, Importance):
            rule = rule.under(draws=SMALLEST * math.ceil(rule.plan.draws / SMALLEST / _CHEAPER))
        elif p <= _LOUIS_PASSES or self.options.nodes or isinstance(rule, NestedQuadrature):
            # The formula is the exact integral's, which the user's nodes may be far from.
            return super().information(x)
        own = coefficient_information(rule, x)
        rest = self.differences(x, range(p, len(x)))
        columns = np.c_[np.r_[own, rest[:p].T], rest]
        return (columns + columns.T) / 2
