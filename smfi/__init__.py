"""Exact likelihood inference with random effects and missing data.

The names in `__all__` are the public interface. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smfi import datasets
from smfi.errors import SmfiError, SmfiWarning
from smfi.models.normal import mvn
from smfi.models.options import Regression
from smfi.models.regression import Model, glm, lm
from smfi.results.comparison import compare, lrt
from smfi.results.results import Results

if TYPE_CHECKING:
    from smfi import plots
    from smfi.data.files import read_data
    from smfi.data.patterns import missing_patterns
    from smfi.data.visits import complete_visits
    from smfi.models.empirical import correlation, estimating_equations, quantile
    from smfi.models.latent import LatentModel
    from smfi.models.saving import load
    from smfi.models.screen import screen
    from smfi.models.selection import select
    from smfi.results.side_by_side import table

# What a plain fit does not need is imported when it is first used.
_LATER = {
    "LatentModel": "models.latent",
    "complete_visits": "data.visits",
    "correlation": "models.empirical",
    "estimating_equations": "models.empirical",
    "load": "models.saving",
    "missing_patterns": "data.patterns",
    "quantile": "models.empirical",
    "read_data": "data.files",
    "screen": "models.screen",
    "select": "models.selection",
    "table": "results.side_by_side",
}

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


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("smfi.plots")
    if name not in _LATER:
        raise AttributeError(f"module 'smfi' has no attribute {name!r}")
    return getattr(import_module(f"smfi.{_LATER[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
