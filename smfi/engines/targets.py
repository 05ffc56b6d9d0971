"""The accuracy that every integral aims for (see docs/methods.md)."""

import math

STEADY = 0.002  # how far more nodes may move the estimates, in standard errors
SHARE_OF_SE = 0.02  # the most Monte Carlo error in an estimate, in standard errors


def node_bound(blocks: float) -> float:
    """On the quadrature error of the log-likelihood."""
    return 0.001 * max(1, blocks / 1000)


def draw_bound(blocks: float, dimension: int) -> float:
    """On its Monte Carlo error."""
    return (0.1 if dimension > 100 else 0.02) * math.sqrt(max(1, blocks / 1000))
