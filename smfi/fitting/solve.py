"""Choose the engine for a regression, and maximise its likelihood to the accuracy promised."""

from functools import partial

import numpy as np

from smfi.errors import Note, SmfiError
from smfi.families.base import UnivariateFamily
from smfi.fitting.search import (
    Solution,
    find_maximum,
    maximise_refining,
    rough_covariance,
    snap_to_boundary,
)
from smfi.fitting.solve_chain import solve_chain
from smfi.fitting.start import first_point
from smfi.integration.independent import Independent
from smfi.integration.options import Options
from smfi.integration.random import quadrature
from smfi.integration.random.blocks import Layout
from smfi.integration.random.effects import conditional_effects
from smfi.integration.random.gaussian import LinearMixedModel, Restricted
from smfi.integration.random.importance import Importance, SamplingPlan
from smfi.integration.random.laplace import Laplace
from smfi.integration.random.merging import merged, thinned
from smfi.integration.random.mode import ModeFinder, NoModeError
from smfi.integration.random.monte_carlo import PriorDraws
from smfi.integration.random.rows import MixedRows
from smfi.model.chain import Chain
from smfi.model.regression import Regression
from smfi.model.separation import separated_directions
from smfi.numerics.arrays import Array
from smfi.numerics.newton import MAX_ITERATIONS, Optimum, maximize
from smfi.numerics.objective import Objective

_GRID_DIMENSIONS = 4  # past this, draws cost less than a product grid
_MANY_BLOCKS = 8000


def _exact(modes: ModeFinder, options: Options, rough: Optimum) -> tuple[Objective, list[Note]]:
    """An exact integral that is accurate at the Laplace estimate, or Laplace's with the reason."""
    layout, engine = modes.layout, options.engine
    if engine == "monte_carlo":
        assert options.draws is not None
        return PriorDraws(layout, options.draws, bool(options.shared_draws), options.seed), []
    x, covariance = rough.x, rough_covariance(rough)
    if engine == "quadrature" or (
        engine == "auto"
        and quadrature.dimension(layout) <= _GRID_DIMENSIONS
        and quadrature.is_affordable(layout, 5)
    ):
        grid = quadrature.Quadrature(modes, options.nodes or 3, options.nodes is None)
        grid = grid.refined(x, covariance)
        few = quadrature.dimension(layout) <= 2  # where draws would do no better
        if engine == "quadrature" or few or not grid.accuracy(x, covariance).shortfall:
            return grid, []
    plan = SamplingPlan.first(layout, options.draws, options.proposal, options.seed)
    reason = "even the fewest draws would be past the work budget"
    if engine == "importance" or plan.is_affordable(layout):
        sampler = Importance(modes, plan).started(x, covariance)
        if engine == "importance" or not sampler.has_collapsed(x):
            return sampler, []
        reason = f"the importance weights collapsed in {layout.sizes.max():,} dimensions"
    note = Note(
        "laplace_fallback",
        f"This is the Laplace approximation, not the exact fit: {reason}. Variances may be too "
        "small. To sample anyway, pass method='importance' and draws.",
    )
    return Laplace(modes), [note]


def _has_run_away(modes: ModeFinder, rough: Optimum) -> bool:
    """Whether Laplace's maximum is an artefact, as it can be for rare events in small clusters."""
    layout = modes.layout
    if np.abs(rough.x[layout.rows.n_coef :]).max() < 4 or not quadrature.is_affordable(layout, 7):
        return False
    better = quadrature.Quadrature(modes, 7, automatic=False).evaluate(rough.x)[0]
    return not better > rough.value - 0.05 * layout.counts.sum()


def _warm_started(
    laplace: Laplace, options: Options, start: Array
) -> tuple[Objective, Optimum, list[Note]]:
    """The exact integral, and Laplace's estimate to start from."""
    rough = maximize(laplace, start, tolerance=1e-4, confirm=False, maxiter=options.maxiter)
    if _has_run_away(laplace.modes, rough):
        rough = maximize(laplace, start, confirm=False, maxiter=0)
    objective, notes = _exact(laplace.modes, options, rough)
    return objective, rough, notes


def _piloted(
    modes: ModeFinder, options: Options, start: Array
) -> tuple[Objective, Optimum, list[Note]] | None:
    """With very many blocks, the exact fit of a few is a cheaper and a better start."""
    layout = modes.layout
    if layout.n_blocks < _MANY_BLOCKS or options.engine not in ("auto", "quadrature"):
        return None
    if quadrature.dimension(layout) > 2 or (layout.counts != 1).any():
        return None
    few = ModeFinder(thinned(layout, max(8, layout.n_blocks // 5000)))
    try:
        grid, rough, _ = _warm_started(Laplace(few), options, start)
    except NoModeError:
        return None
    found = maximize(grid, rough.x, rough.information, tolerance=0.1, maxiter=10)
    # Those few may say nothing of a rare level.
    if not found.converged or np.linalg.eigvalsh(found.information)[0] < 100:
        return None
    if not isinstance(grid, quadrature.Quadrature) or not quadrature.is_affordable(
        layout, grid.nodes
    ):
        return None
    whole = quadrature.Quadrature(modes, grid.nodes, grid.automatic)
    return (whole, found, []) if np.isfinite(whole.evaluate(found.x)[0]) else None


def _check_grid(layout: Layout, options: Options) -> None:
    nodes = options.nodes or 3
    fits = quadrature.is_possible(layout, nodes)
    if not fits or (options.nodes is None and not quadrature.is_affordable(layout, 5)):
        raise SmfiError(
            f"Quadrature would need a grid in {quadrature.dimension(layout):,} dimensions, which "
            f"is past the limit with {options.nodes or 'enough'} nodes. Use method='importance' "
            "or method='auto'."
        )


def solve(chain: Chain, options: Options, reml: bool = False) -> Solution:
    """The maximum likelihood fit, or with `reml` the restricted fit of a linear mixed model."""
    regression = chain.response
    if regression is None or chain.is_joint or not isinstance(regression.family, UnivariateFamily):
        return solve_chain(chain, options)
    space, maxiter, family = chain.space, options.maxiter, regression.family
    whole = layout = Layout(MixedRows.of(regression)) if regression.random else None
    closed = family.is_linear and options.engine == "auto"
    if whole is not None and not closed and options.shared_draws is not False:
        layout = merged(whole)
    if layout is not None and options.engine == "quadrature":
        _check_grid(layout, options)
    plain = Independent(regression)
    first = maximize(plain, plain.start(), maxiter=MAX_ITERATIONS if layout else maxiter)
    if not np.isfinite(first.value):
        raise _impossible(regression)
    directions = separated_directions(
        family, regression.data, regression.columns / regression.unit, plain.eta(first.x)[0]
    )
    separated = np.pad(directions, ((0, regression.size - regression.n_coef), (0, 0)))
    if layout is None or whole is None:
        return Solution(plain, snap_to_boundary(plain, space, first), separated)

    modes, start = ModeFinder(layout), first_point(regression, first.x)
    objective: Objective = (
        (Restricted if reml else LinearMixedModel)(layout) if closed else Laplace(modes)
    )
    for _ in range(6):  # under a bounded link, large variances may leave no interior mode
        if np.isfinite(objective.evaluate(start)[0]):
            break
        for term in regression.random:
            start[term.cholesky.positions] /= 4
    else:
        raise _impossible(regression)
    notes: list[Note] = []
    if not closed and options.engine != "laplace":
        assert isinstance(objective, Laplace)
        first_steps = _piloted(modes, options, start) or _warm_started(objective, options, start)
        objective, rough, notes = first_steps
        objective, optimum = maximise_refining(objective, space, rough, maxiter)
    else:
        optimum = find_maximum(objective, space, start, None, maxiter)
    if not np.isfinite(optimum.value):
        raise _impossible(regression)
    effects = partial(conditional_effects, modes if layout is whole else ModeFinder(whole))
    return Solution(objective, optimum, separated, effects, tuple(notes))


def _impossible(regression: Regression) -> SmfiError:
    family = regression.family
    return SmfiError(
        f"The fit cannot start: under the {family.link.name} link, the best means for some rows "
        f"lie at or past the edge of what a {family} response allows. Try "
        f"link='{family.default_link}', and check any offset."
    )
