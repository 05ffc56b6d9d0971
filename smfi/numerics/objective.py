"""What an engine hands to the optimiser and to inference."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from smfi.numerics.arrays import Array

# Internal parameters are of order one and gradients are analytic, so one absolute step serves.
DIFFERENCE_STEP = 1e-6
SLIGHT = 1e-3  # a move in x over which the Hessian and the numerical errors stay as they are


def is_near(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max(initial=0) <= SLIGHT)


def jacobian_by_differences(function: Callable[[Array], Array], x: Array) -> Array:
    """(outputs, len(x))"""
    centre, steps = function(x), DIFFERENCE_STEP * np.eye(len(x))
    return np.array([function(x + each) - centre for each in steps]).T / DIFFERENCE_STEP


@dataclass(frozen=True)
class Accuracy:
    """How far an integral may be from the truth at one point."""

    description: str = ""  # the nodes or draws used
    error: float = 0.0  # of the log-likelihood; NaN where it is unknown
    mc_error: float = 0.0  # the part of `error` that is a Monte Carlo standard error
    gradient_variance: Array | None = None  # (p, p), Monte Carlo
    shortfall: str = ""  # a warning, if the target accuracy is not met


class Objective(ABC):
    """A log-likelihood, as a smooth function of unconstrained internal parameters."""

    method = "closed_form"
    cheap_information = False  # if so, Newton's method recomputes it at every step
    tolerance = 1e-12  # the gain at which a search ends: a squared distance in standard errors
    # A gain under which a slight step is the last, and is taken on the Hessian's word alone.
    last_gain = 0.0
    centre: Array | None = None  # where its points were placed, if they do not follow x

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and its gradient. The value is not finite where x is impossible."""

    @abstractmethod
    def scores(self, x: Array) -> tuple[Array, Array]:
        """The gradient of each independent block (blocks, p), and how often each counts."""

    def information(self, x: Array) -> Array:
        """The negative Hessian."""
        columns = self.differences(x, range(len(x)))
        return (columns + columns.T) / 2

    def rough_information(self, x: Array) -> Array | None:
        """A cheap stand-in for it that is good enough to steer by, if there is one."""
        return None

    def complete_information(self, x: Array) -> Array | None:
        """What the information would be if the missing values were observed."""
        return None

    def differences(self, x: Array, which: Iterable[int]) -> Array:
        """Columns of the negative Hessian, by forward differences of the gradient."""
        gradient = self.evaluate(x)[1]
        columns = [np.empty((len(x), 0))]
        for j in which:
            for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP):
                moved = x.copy()
                moved[j] += step
                value, other = self.evaluate(moved)
                if np.isfinite(value):
                    break
            columns.append((gradient - other)[:, None] / (moved[j] - x[j]))
        return np.hstack(columns)

    def trusts(self, x: Array) -> bool:
        """Whether x is near enough to `centre` for the value to be a guide, if a rough one."""
        return True

    def accuracy(self, x: Array, covariance: Array) -> Accuracy:
        """The numerical error at x. `covariance` is the yardstick for errors in estimates."""
        return Accuracy()

    def refined(self, x: Array, covariance: Array | None) -> "Objective":
        """This objective if it is accurate at x, or else one with more nodes or draws.

        Without a covariance x is no estimate, and only its deviance from the MLE must be accurate.
        """
        return self

    def matched(self, other: "Objective") -> "Objective":
        """This objective on the nodes or draws of another, where those are finer."""
        return self
