"""Exact likelihood inference with random effects and missing data.

The names in `__all__` are the public interface. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smfi.errors import SmfiError, SmfiWarning

if TYPE_CHECKING:
    from smfi import datasets, plots
    from smfi.data.files import read_data
    from smfi.data.patterns import missing_patterns
    from smfi.data.visits import complete_visits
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

# Each name is imported when it is first used.
_HOMES = {
    "data.files": ("read_data",),
    "data.patterns": ("missing_patterns",),
    "data.visits": ("complete_visits",),
    "models.empirical": ("correlation", "estimating_equations", "quantile"),
    "models.latent": ("LatentModel",),
    "models.normal": ("mvn",),
    "models.options": ("Regression",),
    "models.regression": ("Model", "glm", "lm"),
    "models.saving": ("load",),
    "models.screen": ("screen",),
    "models.selection": ("select",),
    "results.comparison": ("compare", "lrt"),
    "results.results": ("Results",),
    "results.side_by_side": ("table",),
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
    if name in ("datasets", "plots"):
        return import_module(f"smfi.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"smfi.{home}"), name)
    raise AttributeError(f"module 'smfi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
