"""What the plots share: their axes, their labels, and the checks on their arguments."""

from collections.abc import Iterable
from typing import Any

from smfi.api.results.base import BaseResults, likelihood_of
from smfi.errors import SmfiError, suggestion
from smfi.fitting.likelihood import Likelihood

GUIDE = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3, "frameon": False}  # a legend
MOST_LABELS = 40


def check_axes(ax: Any) -> None:
    """Refuse early, before any slow work and before a figure is opened."""
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise SmfiError("Plots need matplotlib. Run: pip install matplotlib") from None
    if not (ax is None or isinstance(ax, Axes)):
        raise SmfiError(f"ax must be one matplotlib Axes, or left out, not {type(ax).__name__}.")


def axes(ax: Any, rows: int = 0) -> Any:
    """The given axes, or new ones that are tall enough for so many labelled rows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    width, height = pyplot.rcParams["figure.figsize"]
    return pyplot.subplots(figsize=(width, max(height, 1 + 0.2 * rows)), layout="constrained")[1]


def text(label: Any) -> str:
    """A label that matplotlib reads neither as mathematics nor as one to hide."""
    shown = str(label).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def check_fit(fit: Any) -> None:
    if not isinstance(fit, BaseResults):
        raise SmfiError(f"This plot takes a fit, not {type(fit).__name__}. Call fit() on a model.")


def plotted_likelihood(fit: Any, plot: str) -> Likelihood:
    check_fit(fit)
    return likelihood_of(fit, f"plots.{plot}")


def pick(option: str, given: Any, known: Iterable[str]) -> str:
    """One of the known names; the first by default."""
    names = list(known)
    if given is not None and not (isinstance(given, str) and given in names):
        raise SmfiError(f"There is no {option} {given!r} to plot. {suggestion(str(given), names)}")
    return names[0] if given is None else given
