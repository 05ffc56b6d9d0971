"""How a fit was asked for, which is what it takes to make it again."""

from dataclasses import dataclass, field, replace
from typing import Any

from smfi.data.table import Table


@dataclass(frozen=True, eq=False)
class Call:
    """Apart from the data it holds plain values only. Code is known by its name."""

    kind: str  # "glm", "mvn", "LatentModel", "estimating_equations", "correlation" or "quantile"
    data: Table
    arguments: dict[str, Any]
    variables: dict[str, Any] = field(default_factory=dict)  # the caller's, that formulas read
    functions: tuple[str, ...] = ()  # the caller's own
    options: dict[str, Any] = field(default_factory=dict)  # of the fit

    def fitted(self, **options: Any) -> "Call":
        """The number of workers changes no result, and suits one machine alone, so it goes."""
        given = {k: v for k, v in options.items() if v is not None and k != "n_jobs"}
        if hasattr(given.get("bandwidth"), "items"):
            given["bandwidth"] = dict(given["bandwidth"])
        return replace(self, options=given)


def name_of(function: Any) -> str:
    """What a function that no formula names is asked for as."""
    return str(getattr(function, "__name__", type(function).__name__))
