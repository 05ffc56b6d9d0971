"""Choose the engine for a regression, and maximise its likelihood to the accuracy promised."""

from dataclasses import dataclass, replace

import numpy as np

from smfi import limits
from smfi.engines import quadrature
from smfi.engines.gaussian import Gaussian
from smfi.engines.importance import Importance, Plan
from smfi.engines.independent import Independent
from smfi.engines.laplace import Laplace
from smfi.engines.mode import ModeFinder
from smfi.errors import Note, SmfiError, check_choice, check_count
from smfi.joint.blocks import Layout
from smfi.joint.parameters import Space
from smfi.joint.regression import Regression
from smfi.joint.separation import separated_directions
from smfi.numerics.arrays import Array
from smfi.numerics.newton import MAX_ITERATIONS, Optimum, inverse_root, maximize
from smfi.numerics.objective import Objective

METHODS = ("auto", "laplace", "quadrature", "importance")
_GRID_DIMENSIONS = 4  # past this, draws cost less than a product grid


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    nodes: int | None = None
    draws: int | None = None
    proposal: str | None = None
    seed: int = 0
    maxiter: int = MAX_ITERATIONS

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_count("seed", self.seed, 0)
        check_count("maxiter", self.maxiter, 0)
        if self.nodes is not None:
            check_count("nodes", self.nodes, 1, limits.NODES)
        if self.draws is not None:
            check_count("draws", self.draws, 1, limits.DRAWS)
        if self.proposal is not None:
            check_choice("proposal", self.proposal, ("normal", "t"))
        if len(self._implied) > 1:
            raise SmfiError(
                "nodes belongs to method='quadrature', and draws and proposal to "
                "method='importance'. Give the options of one method."
            )

    @property
    def _implied(self) -> set[str]:
        methods = {self.method}
        methods |= {"quadrature"} if self.nodes is not None else set()
        methods |= {"importance"} if (self.draws, self.proposal) != (None, None) else set()
        return methods - {"auto"}

    @property
    def engine(self) -> str:
        """The method asked for, by name or through its options."""
        return next(iter(self._implied), "auto")


@dataclass(frozen=True)
class Solution:
    objective: Objective
    optimum: Optimum
    separated: Array  # (size, count): directions in which the likelihood rises for ever
    modes: ModeFinder | None = None
    notes: tuple[Note, ...] = ()


def _covariance(optimum: Optimum) -> Array:
    root = inverse_root(optimum.information)
    return root @ root.T


def _settle(objective: Objective, space: Space, optimum: Optimum) -> Optimum:
    """Put on the boundary, exactly, variances that are zero to the accuracy of the search."""
    x, scale = optimum.x.copy(), np.sqrt(np.abs(np.diag(optimum.information)))
    near = 0.04 if objective.method == "importance" else 1e-3  # in standard errors
    for root in space.roots:
        small = np.abs(x * scale) < near
        if small[root.diagonal].any():
            x[root.positions] *= ~small[root.positions]
    if np.array_equal(x, optimum.x):
        return optimum
    value, gradient = objective.evaluate(x)
    if not value >= optimum.value - near**2:
        return optimum
    moved = np.abs(x - optimum.x).max() > 1e-4
    information = objective.information(x) if moved else optimum.information
    return replace(optimum, x=x, value=value, gradient=gradient, information=information)


def climb(
    objective: Objective, space: Space, start: Array, information: Array | None, maxiter: int
) -> Optimum:
    """Maximise one objective to the end."""
    return _settle(objective, space, maximize(objective, start, information, maxiter=maxiter))


def _sharpen(
    objective: Objective, space: Space, optimum: Optimum, maxiter: int
) -> tuple[Objective, Optimum]:
    """From a rougher optimum: climb, and add nodes or draws until they suffice at the top."""
    start = space.off_boundary(optimum.x, optimum.information)
    while True:
        optimum = maximize(
            objective, start, optimum.information, tolerance=1e-7, confirm=False, maxiter=maxiter
        )
        finer = objective.sharpened(optimum.x, _covariance(optimum))
        if finer is objective:
            return objective, climb(objective, space, optimum.x, optimum.information, maxiter)
        objective, start = finer, optimum.x


def _exact(modes: ModeFinder, options: Options, rough: Optimum) -> tuple[Objective, list[Note]]:
    """An exact integral that is accurate at the Laplace estimate, or Laplace's with the reason."""
    layout, engine = modes.layout, options.engine
    x, covariance = rough.x, _covariance(rough)
    if engine == "quadrature" or (
        engine == "auto"
        and quadrature.dimension(layout) <= _GRID_DIMENSIONS
        and quadrature.is_affordable(layout, 5)
    ):
        grid = quadrature.Quadrature(modes, options.nodes or 3, options.nodes is None)
        grid = grid.sharpened(x, covariance)
        few = quadrature.dimension(layout) <= 2  # where draws would do no better
        if engine == "quadrature" or few or not grid.accuracy(x, covariance).shortfall:
            return grid, []
    plan = Plan.first(layout, options.draws, options.proposal, options.seed)
    reason = "even the fewest draws would be past the work budget"
    if engine == "importance" or plan.is_affordable(layout):
        sampler = Importance(modes, plan).started(x, covariance)
        if engine == "importance" or not sampler.has_collapsed(x):
            return sampler, []
        reason = f"the importance weights collapsed in {layout.sizes.max():,} dimensions"
    note = Note(
        f"This is the Laplace approximation, not the exact fit: {reason}. Variances may be too "
        "small. To sample anyway, pass method='importance' and draws."
    )
    return Laplace(modes), [note]


def _check_grid(layout: Layout, options: Options) -> None:
    nodes = options.nodes or 3
    fits = quadrature.is_possible(layout, nodes)
    if not fits or (options.nodes is None and not quadrature.is_affordable(layout, 5)):
        raise SmfiError(
            f"Quadrature would need a grid in {quadrature.dimension(layout):,} dimensions, which "
            f"is past the limit with {options.nodes or 'enough'} nodes. Use method='importance' "
            "or method='auto'."
        )


def _first_point(regression: Regression, plain: Array) -> Array:
    """The plain fit, with about half of its noise handed to the random effects."""
    x, p = np.zeros(regression.size), regression.n_coef
    x[:p] = plain[:p]
    width = sum(term.root.q for term in regression.random)
    for term in regression.random:
        x[term.root.diagonal] = 0.7 / np.sqrt(width)
    if name := regression.family.dispersion:
        shared = {"sigma": plain[p] - 0.3, "shape": plain[p] + 0.3}
        x[-1] = shared.get(name, max(0.7 * abs(plain[p]), 0.1))
    return x


def solve(regression: Regression, options: Options) -> Solution:
    """The maximum likelihood fit."""
    space, maxiter, family = regression.space, options.maxiter, regression.family
    layout = Layout(regression) if regression.random else None
    if layout is not None and options.engine == "quadrature":
        _check_grid(layout, options)
    plain = Independent(regression)
    first = maximize(plain, plain.start(), maxiter=MAX_ITERATIONS if layout else maxiter)
    if not np.isfinite(first.value):
        raise _impossible(regression)
    directions = separated_directions(
        family, regression.data, regression.columns / regression.unit, plain.eta(first.x)
    )
    separated = np.pad(directions, ((0, regression.size - regression.n_coef), (0, 0)))
    if layout is None:
        return Solution(plain, _settle(plain, space, first), separated)

    modes, start = ModeFinder(layout), _first_point(regression, first.x)
    closed = family.is_linear and options.engine == "auto"
    objective: Objective = Gaussian(layout) if closed else Laplace(modes)
    for _ in range(6):  # under a bounded link, large variances may leave no interior mode
        if np.isfinite(objective.evaluate(start)[0]):
            break
        for term in regression.random:
            start[term.root.positions] /= 4
    else:
        raise _impossible(regression)
    notes: list[Note] = []
    if not closed and options.engine != "laplace":
        rough = maximize(objective, start, tolerance=1e-4, confirm=False, maxiter=maxiter)
        objective, notes = _exact(modes, options, rough)
        objective, optimum = _sharpen(objective, space, rough, maxiter)
    else:
        optimum = climb(objective, space, start, None, maxiter)
    if not np.isfinite(optimum.value):
        raise _impossible(regression)
    return Solution(objective, optimum, separated, modes, tuple(notes))


def solve_reml(regression: Regression, solution: Solution, maxiter: int) -> Optimum:
    """The REML fit of a linear model, from its maximum likelihood fit."""
    optimum, p = solution.optimum, regression.n_coef
    if solution.modes is not None:
        start = regression.space.off_boundary(optimum.x, optimum.information)
        objective = Gaussian(solution.modes.layout, reml=True)
        return climb(objective, regression.space, start, optimum.information, maxiter)
    n, x = regression.sample.nobs, optimum.x.copy()
    x[-1] += np.log(n / (n - p)) / 2
    return replace(optimum, x=x, information=solution.objective.information(x))


def _impossible(regression: Regression) -> SmfiError:
    family = regression.family
    return SmfiError(
        f"The fit cannot start: under the {family.link.name} link, the best means for some rows "
        f"lie at or past the edge of what a {family.name} response allows. Try "
        f"link='{family.default_link}', and check any offset."
    )
