"""A function of a family's predictors with its derivatives, and the rules for combining them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smfi.numerics.arrays import Array

Derivatives = list[Array]  # a function of one variable, and up to three of its derivatives
_LEAST_GAP = 1e-100  # in log-probability: the cube of its inverse is still finite


def compose(outer: Derivatives, inner: Derivatives) -> Derivatives:
    """The derivatives of f(g(eta)), from those of f at g and those of g."""
    result = outer[:1]
    if len(outer) > 1:
        result.append(outer[1] * inner[1])
    if len(outer) > 2:
        result.append(outer[2] * inner[1] ** 2 + outer[1] * inner[2])
    if len(outer) > 3:
        cross = 3 * outer[2] * inner[1] * inner[2]
        result.append(outer[3] * inner[1] ** 3 + cross + outer[1] * inner[3])
    return result


def product(f: Derivatives, g: Derivatives) -> Derivatives:
    """The derivatives of f g, as far as those of f go, which is at most to the second."""
    result = [each * g[0] for each in f]
    if len(f) > 1:
        result[1] = result[1] + f[0] * g[1]
    if len(f) > 2:
        result[2] = result[2] + 2 * f[1] * g[1] + f[0] * g[2]
    return result


def mirrored(derivatives: Derivatives) -> Derivatives:
    """Those of f(-z), from those of f at -z."""
    return [-each if k % 2 else each for k, each in enumerate(derivatives)]


def log_complement(log_chance: Array, order: int) -> Derivatives:
    """log(1 - p), as a function of log(p)."""
    inside = np.minimum(log_chance, -_LEAST_GAP)
    rest = -np.expm1(inside)
    result = [np.log(rest)]
    if order:
        odds = np.exp(inside) / rest
        result.append(-odds)
    if order > 1:
        result.append(-odds / rest)
        result.append(result[2] * (1 + 2 * odds))
    return result[: order + 1]


@dataclass(frozen=True)
class Kernel:
    """The part of a log-density that depends on eta, or a step towards it, with its derivatives.

    `eta[k]` is the k-th derivative in eta, up to the order asked for. `phi[j][k]`, for k below
    that order, is the derivative of `eta[k]` in the j-th ancillary predictor.
    """

    eta: Derivatives
    phi: Sequence[Derivatives] = ()

    @property
    def order(self) -> int:
        return len(self.eta) - 1

    def through(self, inner: Derivatives) -> "Kernel":
        """Change the variable, from a function of eta with these derivatives to eta."""
        return Kernel(compose(self.eta, inner), [compose(each, inner) for each in self.phi])

    def inside(self, outer: Derivatives) -> "Kernel":
        """f of this kernel, from the derivatives of f at its value."""
        rate = compose(outer[1:], self.eta)
        return Kernel(compose(outer, self.eta), [product(rate, each) for each in self.phi])

    def map(self, function: Callable[..., Array], *others: "Kernel") -> "Kernel":
        """A linear function of each derivative, and of the same one of any other kernels."""
        every = (self, *others)
        parts = zip(*([each.eta, *each.phi] for each in every), strict=True)
        eta, *phi = ([function(*each) for each in zip(*own, strict=True)] for own in parts)
        return Kernel(eta, phi)

    def __add__(self, other: "Kernel") -> "Kernel":
        return self.map(operator.add, other)

    def __sub__(self, other: "Kernel") -> "Kernel":
        return self.map(operator.sub, other)

    def __mul__(self, factor: Any) -> "Kernel":
        return self.map(lambda each: each * factor)

    def plus_on(self, rows: Array, part: "Kernel") -> "Kernel":
        """With a kernel that is of these rows alone added to them."""

        def total(whole: Array, some: Array) -> Array:
            result = np.array(np.broadcast_to(whole, self.eta[0].shape))
            result[..., rows] += some
            return result

        return self.map(total, part)


def log_between(log_tail: Callable[[int, int], Kernel]) -> Kernel:
    """The log-probability of an interval.

    `log_tail(end, side)` is that of lying above (side 1) or below (-1) its lower (end 0) or its
    upper (1) end. The upper tails serve, unless both are too near to one to be told apart.
    """

    def difference(larger: Kernel, smaller: Kernel) -> tuple[Kernel, Array]:
        gap = smaller - larger
        return larger + gap.inside(log_complement(gap.eta[0], gap.order)), gap.eta[0]

    found, gap = difference(log_tail(0, 1), log_tail(1, 1))
    if not (lost := gap > -(_LEAST_GAP**0.25)).any():
        return found
    below = difference(log_tail(1, -1), log_tail(0, -1))[0]
    return below.map(lambda ours, theirs: np.asarray(np.where(lost, ours, theirs)), found)
