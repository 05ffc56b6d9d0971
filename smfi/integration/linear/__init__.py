"""A linear Gaussian chain with random effects and missing values, in closed form."""

from smfi.integration.linear.equations import is_linear_chain
from smfi.integration.linear.likelihood import LinearChain

__all__ = ["LinearChain", "is_linear_chain"]
