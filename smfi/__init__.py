"""Exact likelihood inference with random effects and missing data.

The names in `__all__` are the public interface. The subpackages are internal.
"""

from smfi import datasets, plots
from smfi.data.files import read_data
from smfi.data.patterns import missing_patterns
from smfi.data.visits import complete_visits
from smfi.errors import SmfiError, SmfiWarning
from smfi.models.empirical import correlation, estimating_equations, quantile
from smfi.models.latent import LatentModel
from smfi.models.normal import mvn
from smfi.models.options import Regression
from smfi.models.regression import Model, glm, lm
from smfi.models.saving import load
from smfi.models.screen import screen
from smfi.models.selection import select
from smfi.results.comparison import compare, lrt
from smfi.results.results import Results
from smfi.results.side_by_side import table

__version__ = "0.1.0"
__all__ = [
    "LatentModel",
    "Model",
    "Regression",
    "Results",
    "SmfiError",
    "SmfiWarning",
    "compare",
    "complete_visits",
    "correlation",
    "datasets",
    "estimating_equations",
    "glm",
    "lm",
    "load",
    "lrt",
    "missing_patterns",
    "mvn",
    "plots",
    "quantile",
    "read_data",
    "screen",
    "select",
    "table",
]
