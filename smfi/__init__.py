"""Exact likelihood inference with random effects and missing data.

The names in `__all__` are the public interface. The subpackages are internal.
"""

from smfi import datasets
from smfi.errors import SmfiError, SmfiWarning
from smfi.models.regression import Model, glm, lm
from smfi.results.comparison import compare, lrt
from smfi.results.results import Results

__version__ = "0.1.0"
__all__ = [
    "Model",
    "Results",
    "SmfiError",
    "SmfiWarning",
    "compare",
    "datasets",
    "glm",
    "lm",
    "lrt",
]
