"""`LatentModel`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from smfi import limits
from smfi.data.table import Table
from smfi.engines.latent import solve_latent
from smfi.engines.options import Options
from smfi.errors import SmfiError, check_choice, check_count
from smfi.formula.own import Own
from smfi.joint.latent import Latent
from smfi.joint.sample import read_weights
from smfi.models.calls import PROPOSAL, plain_proposals, plain_weights
from smfi.models.regression import announced
from smfi.numerics.arrays import numerical_work
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.results.call import Call, name_of
from smfi.results.estimate import assemble
from smfi.results.results import Results


def _read_parameters(given: Any) -> dict[str, tuple[float, float, float]]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise SmfiError("parameters must be a dict by name, such as {'mu': 0, 'sd': (1, 0, None)}.")
    found = {}
    for name, each in given.items():
        try:
            start, low, high = each if np.ndim(each) else (each, None, None)
            start = float(start)
            low, high = (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
        except (TypeError, ValueError):
            raise SmfiError(f"Give {name} a starting value, or (start, lower, upper).") from None
        if not low < start < high:
            raise SmfiError(
                f"The start of {name} must lie strictly between its lower and upper bound."
            )
        found[name] = start, low, high
    return found


def _read_proposals(dimension: Any, proposal: Any) -> list[Any]:
    from scipy import stats

    if dimension is None and proposal is None:
        raise SmfiError("Say what is unobserved in each row: give dimension, or proposal.")
    if dimension is not None:
        check_count("dimension", dimension, 1, limits.TIED_GAPS)
    if not isinstance(proposal, list | tuple):
        proposal = [stats.norm() if proposal is None else proposal] * (dimension or 1)
    frozen = all(hasattr(each, "dist") and np.ndim(each.support()) == 1 for each in proposal)
    if not frozen or not proposal or len(proposal) != (dimension or len(proposal)):
        raise SmfiError(
            "proposal must be a scipy.stats distribution of one number, such as "
            "stats.bernoulli(0.5), or a list with one for each latent value."
        )
    if any(np.isnan(each.support()).any() for each in proposal):
        raise SmfiError("A proposal has impossible parameters, such as a negative scale.")
    if any(hasattr(each, "pmf") and math.isinf(each.support()[0]) for each in proposal):
        raise SmfiError("A discrete proposal must have a least value.")
    return list(proposal)


class LatentModel:
    """A model of your own, from its complete-data log-density.

    Parameters
    ----------
    log_density : callable
        ``log_density(data, latent, theta)`` gives, for each row of the frame `data`, the log of
        the joint density of that row and its latent values. Rows are repeated, once for each
        trial value. `latent` has the shape (rows,), or (rows, dimension) if there are several.
        It holds integers if every proposal is discrete. `theta` is a dict of the parameters.
    data : pandas or polars frame, Arrow table, or dict of columns
        One row for each independent unit.
    parameters : dict
        For each name, a starting value or ``(start, lower, upper)``. None is no bound.
    dimension : int, optional
        The number of latent values in a row. Without `proposal` they are real numbers, best
        scaled to about a standard normal.
    proposal : frozen scipy.stats distribution, or a list of them, optional
        Gives each latent value its range, whole numbers included, and a place to search from.
        method="monte_carlo" draws from it.
    freq_weights : str or array, optional
        How often each row is repeated.

    Examples
    --------
    >>> import smfi
    >>> from scipy import stats
    >>> def density(data, u, theta):
    ...     mean = theta["mu"] + theta["sd"] * u
    ...     return stats.norm.logpdf(data.y, mean) + stats.norm.logpdf(u)
    >>> start = {"mu": 0, "sd": (1, 0, None)}
    >>> fit = smfi.LatentModel(density, {"y": [-2, 1, 1, 4, 6]}, start, dimension=1).fit()
    >>> fit.params.round(3).to_dict()
    {'mu': 2.0, 'sd': 2.569}
    """

    @numerical_work()
    def __init__(
        self,
        log_density: Callable[..., Any],
        data: Any,
        parameters: Mapping[str, Any],
        *,
        dimension: int | None = None,
        proposal: Any = None,
        freq_weights: Any = None,
    ) -> None:
        if not callable(log_density):
            raise SmfiError(
                "The first argument must be a function: log_density(data, latent, theta)."
            )
        table = Table(data).snapshot()
        counts = read_weights("freq_weights", freq_weights, table)
        counts = np.ones(len(table)) if counts is None else counts
        if not counts.sum() > 0 or not table.names:
            raise SmfiError("The data has no rows, or freq_weights has gaps.")
        given = _read_parameters(parameters), _read_proposals(dimension, proposal)
        self._joint = Latent(Own(log_density), table, counts, *given)
        arguments = {
            "parameters": given[0],
            "dimension": len(given[1]),
            "proposal": plain_proposals(given[1]),
            "freq_weights": plain_weights(freq_weights, counts),
        }
        code = name_of(log_density), *[PROPOSAL] * (arguments["proposal"] is None)
        self._call = Call("LatentModel", table, arguments, functions=code)

    def __repr__(self) -> str:
        return f"<smfi.LatentModel: {self._joint.text}>"

    @numerical_work()
    def fit(
        self,
        method: str = "auto",
        *,
        cov_type: str = "observed",
        nodes: int | None = None,
        draws: int | None = None,
        seed: int = 0,
        proposal: str | None = None,
        shared_draws: bool | None = None,
        maxiter: int = MAX_ITERATIONS,
    ) -> Results:
        """Maximise the likelihood. The options are those of `Model.fit`, without "laplace"."""
        check_choice("cov_type", cov_type, ("observed", "sandwich"))
        options = Options(method, nodes, draws, proposal, seed, maxiter, shared_draws)
        joint, solution = solve_latent(self._joint, options)
        return announced(
            assemble(joint, options, solution, cov_type),
            self._call.fitted(**asdict(options), cov_type=cov_type),
        )
