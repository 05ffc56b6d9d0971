"""Choose the engine for a regression, and maximise its likelihood to the accuracy promised."""

from functools import partial

import numpy as np

from smfi.errors import Note, SmfiError
from smfi.families.base import UnivariateFamily
from smfi.fitting.degenerate import (
    check_spread,
    edge_remedy,
    is_bounded,
    was_cut_short,
    with_least_spread,
)
from smfi.fitting.maxima import highest, local_maxima
from smfi.fitting.search import (
    Solution,
    find_maximum,
    maximise_refining,
    rough_covariance,
    snap_to_boundary,
)
from smfi.fitting.solve_chain import solve_chain
from smfi.fitting.start import chain_start, first_point, given_start
from smfi.integration.independent import Independent
from smfi.integration.options import Options
from smfi.integration.random import nested, quadrature
from smfi.integration.random.blocks import Layout
from smfi.integration.random.effects import conditional_effects
from smfi.integration.random.gaussian import LinearMixedModel, Restricted
from smfi.integration.random.importance import Importance, SamplingPlan
from smfi.integration.random.laplace import Laplace
from smfi.integration.random.merging import merged, thinned
from smfi.integration.random.mode import ModeFinder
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
_RIVAL = 5.0  # maxima that Laplace's approximation puts this close, the exact integral must rank
_WARM = 1e-4  # the gain at which the search of Laplace's approximation hands over


def _first_grid(modes: ModeFinder, options: Options) -> tuple[quadrature.Quadrature, int] | None:
    """The quadrature rule to refine from and its dimension, unless draws are to be used."""
    layout, asked = modes.layout, options.engine == "quadrature"
    if not asked and options.engine != "auto":
        return None
    nodes, automatic = options.nodes or 3, options.nodes is None
    if (levels := _by_levels(layout, options)) is not None:
        grid = nested.NestedQuadrature(ModeFinder(levels), nodes, automatic)
        return grid, nested.dimension(levels)
    dimension = quadrature.dimension(layout)
    if asked or (dimension <= _GRID_DIMENSIONS and quadrature.is_affordable(layout, 5)):
        return quadrature.Quadrature(modes, nodes, automatic), dimension
    return None


def _by_levels(layout: Layout, options: Options) -> Layout | None:
    """The layout for quadrature level by level, where that is possible and worth its cost."""
    if options.engine == "auto" and nested.dimension(layout) > _GRID_DIMENSIONS:
        return None
    affordable = nested.is_affordable(layout, options.nodes or 5)
    return nested.nested_layout(layout) if affordable else None


def _exact(modes: ModeFinder, options: Options, rough: Optimum) -> tuple[Objective, list[Note]]:
    """An exact integral that is accurate at the Laplace estimate, or Laplace's with the reason."""
    layout, engine = modes.layout, options.engine
    if engine == "monte_carlo":
        assert options.draws is not None
        return PriorDraws(layout, options.draws, bool(options.shared_draws), options.seed), []
    x, covariance = rough.x, rough_covariance(rough)
    if (first := _first_grid(modes, options)) is not None:
        grid = first[0].refined(x, covariance)
        few = first[1] <= 2  # where draws would do no better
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


def _laplace_maxima(
    regression: Regression, laplace: Laplace, options: Options, start: Array
) -> list[Optimum]:
    """Points to start the exact search from, the highest first."""
    maxiter = options.maxiter
    rough = maximize(laplace, start, tolerance=_WARM, confirm=False, maxiter=maxiter)
    check_spread(regression, rough, maxiter)
    if is_bounded(regression) and not rough.converged and not was_cut_short(rough, maxiter):
        # The points of every exact rule are placed by the mode that has just failed.
        raise SmfiError(f"No maximum was found: {edge_remedy(regression)}.")
    maxima = local_maxima(regression, laplace, rough, start, options.start or ())
    sound = [each for each in maxima if not _has_run_away(laplace.modes, each)]
    close = [each for each in sound if each.value > sound[0].value - _RIVAL]
    return close or [maximize(laplace, start, confirm=False, maxiter=0)]


def _warm_started(
    regression: Regression, laplace: Laplace, options: Options, start: Array
) -> tuple[Objective, list[Optimum], list[Note]]:
    """The exact integral, and the points to maximise it from."""
    roughs = _laplace_maxima(regression, laplace, options, start)
    objective, notes = _exact(laplace.modes, options, roughs[0])
    # The user's start may lie by a maximum that Laplace's approximation lacks.
    if options.start and objective.evaluate(start)[0] > objective.evaluate(roughs[0].x)[0]:
        roughs.insert(0, maximize(laplace, start, confirm=False, maxiter=0))
    return objective, roughs, notes


def _piloted(
    regression: Regression, modes: ModeFinder, options: Options, start: Array
) -> tuple[Objective, list[Optimum], list[Note]] | None:
    """With very many blocks, the exact fit of a few is a cheaper and a better start."""
    layout = modes.layout
    if layout.n_blocks < _MANY_BLOCKS or options.engine not in ("auto", "quadrature"):
        return None
    if quadrature.dimension(layout) > 2 or (layout.counts != 1).any():
        return None
    few = ModeFinder(thinned(layout, max(8, layout.n_blocks // 5000)))
    try:
        grid, (rough, *others), _ = _warm_started(regression, Laplace(few), options, start)
    except SmfiError:  # what is wrong with a few blocks may not be with all
        return None
    found = maximize(grid, rough.x, rough.information, tolerance=0.1, maxiter=10)
    # Those few may say nothing of a rare level.
    if others or not found.converged or np.linalg.eigvalsh(found.information)[0] < 100:
        return None
    if not isinstance(grid, quadrature.Quadrature) or not quadrature.is_affordable(
        layout, grid.nodes
    ):
        return None
    whole = quadrature.Quadrature(modes, grid.nodes, grid.automatic)
    return (whole, [found], []) if np.isfinite(whole.evaluate(found.x)[0]) else None


def _check_grid(layout: Layout, options: Options) -> None:
    nodes = options.nodes or 3
    fits = quadrature.is_possible(layout, nodes)
    fits = fits and (options.nodes is not None or quadrature.is_affordable(layout, 5))
    if not fits and _by_levels(layout, options) is None:
        raise SmfiError(
            f"Quadrature would need a grid in {quadrature.dimension(layout):,} dimensions, which "
            f"is past the limit with {options.nodes or 'enough'} nodes. Use method='importance' "
            "or method='auto'."
        )


def _possible_start(chain: Chain, objective: Objective, default: Array, options: Options) -> Array:
    """The default start with the user's values, where the likelihood can be computed."""
    for _ in range(6):  # under a bounded link, large variances may leave no interior mode
        start = given_start(chain, default, options.start)
        value, gradient = objective.evaluate(start)
        if np.isfinite(value + gradient.sum()):
            return start
        for term in chain.main.random:
            default[term.cholesky.positions] /= 4
    if options.start:
        raise SmfiError(
            "The likelihood is zero, or cannot be computed, at the values in start. Give values "
            "nearer to the data, or leave start out."
        )
    raise _impossible(chain.main)


def highest_maximum(
    chain: Chain, objective: Objective, optimum: Optimum, default: Array, options: Options
) -> Optimum:
    """This maximum of a mixed model, or a higher one that further starts lead to."""
    best = local_maxima(chain.main, objective, optimum, default, options.start or ())[0]
    if best is optimum:
        return optimum
    other = find_maximum(objective, chain.space, best.x, best.information, options.maxiter)
    # Where a search runs off, a finite maximum is still the estimate that is of use.
    return highest([optimum, other]) if other.converged else optimum


def solve(chain: Chain, options: Options, reml: bool = False) -> Solution:
    """The maximum likelihood fit, or with `reml` the restricted fit of a linear mixed model."""
    regression = chain.response
    if regression is None or chain.is_joint or not isinstance(regression.family, UnivariateFamily):
        if not options.start:
            return solve_chain(chain, options)
        return solve_chain(
            chain, options, None, given_start(chain, chain_start(chain), options.start)
        )
    space, maxiter, family = chain.space, options.maxiter, regression.family
    whole = layout = Layout(MixedRows.of(regression)) if regression.random else None
    closed = family.is_linear and options.engine == "auto"
    if whole is not None and not closed and options.shared_draws is not False:
        layout = merged(whole)
    if layout is not None and options.engine == "quadrature":
        _check_grid(layout, options)
    plain = Independent(regression)
    start = plain.start()
    if layout is None and options.start:
        start = _possible_start(chain, plain, start, options)
    first = maximize(plain, start, maxiter=MAX_ITERATIONS if layout else maxiter)
    if not np.isfinite(first.value):
        raise _impossible(regression)
    directions = separated_directions(
        family, regression.data, regression.columns / regression.unit, plain.eta(first.x)[0]
    )
    separated = np.pad(directions, ((0, regression.size - regression.n_coef), (0, 0)))
    if layout is None or whole is None:
        return Solution(plain, snap_to_boundary(plain, space, first), separated)

    modes = ModeFinder(layout)
    objective: Objective = (
        (Restricted if reml else LinearMixedModel)(layout) if closed else Laplace(modes)
    )
    start = _possible_start(chain, objective, first_point(regression, first.x), options)
    notes: list[Note] = []
    if not closed and options.engine != "laplace":
        assert isinstance(objective, Laplace)
        piloted = _piloted(regression, modes, options, start)
        exact, roughs, notes = piloted or _warm_started(regression, objective, options, start)
        ends = [maximise_refining(exact, space, rough, maxiter) for rough in roughs]
        optimum = highest([end for _, end in ends])
        objective = next(each for each, end in ends if end is optimum)
    else:
        optimum = find_maximum(objective, space, start, None, maxiter)
        check_spread(regression, optimum, maxiter)
        optimum = highest_maximum(chain, objective, optimum, start, options)
        optimum = with_least_spread(regression, objective, optimum)
    if not np.isfinite(optimum.value):
        raise _impossible(regression)
    effects = partial(conditional_effects, modes if layout is whole else ModeFinder(whole))
    return Solution(objective, optimum, separated, effects, tuple(notes))


def _impossible(regression: Regression) -> SmfiError:
    return SmfiError(f"The fit cannot start: {edge_remedy(regression)}, and check any offset.")
