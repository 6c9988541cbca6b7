"""The style of all figures, and how they are saved."""

import math
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.stores.paths import atomically

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
# Dashes and lightness both differ, so that curves can be told apart in greyscale.
DASHES = ("-", "-.", "--", ":")
COLOURS = ("#000000", "#0b5aa5", "#d1495b", "#2a9d6f", "#7b4fa3", "#c98a00")

_SETTINGS: Any = {
    "font.size": 10,
    "font.family": "serif",
    "mathtext.fontset": "dejavuserif",
    "axes.labelsize": 11,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "lines.linewidth": 1.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "hatch.linewidth": 0.6,
}

P = ParamSpec("P")
R = TypeVar("R")


def styled(draw: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function to draw in the package's style, leaving global settings unchanged."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with matplotlib.rc_context(_SETTINGS):
            return draw(*args, **kwargs)

    return wrapper


def panels(count: int, columns: int | None = None, width: float = 3.5) -> tuple[Figure, list[Axes]]:
    """Create a figure with `count` axes, arranged in rows."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count % 3 == 0 else 4)
    rows = math.ceil(count / columns)
    figure = Figure((max(width * columns, 5.5), 2.7 * rows + 0.7), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def line_style(first: int, second: int | None = None) -> dict[str, Any]:
    """Return the style of a curve by its number, or by its numbers in two families."""
    dash = first + first // 12 if second is None else second  # 24 differ in colour or in dashes
    return {"color": COLOURS[first % len(COLOURS)], "linestyle": DASHES[dash % len(DASHES)]}


def is_logarithmic(values: np.ndarray) -> bool:
    """Return whether an axis was spaced, more or less, by equal factors."""
    positive = values[values > 0]
    if len(positive) < max(3, len(values) - 1) or positive.max() < 30 * positive.min():
        return False
    return bool(np.median(positive) < 0.2 * positive.max())


def shared_legend(figure: Figure, axes: Axes) -> None:
    """Add one legend below all panels, for the curves of these axes."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        width = 0.9 + 0.055 * max(map(len, labels))  # in inches, roughly
        columns = min(len(labels), max(1, int(figure.get_figwidth() / width)))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)


@styled
def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a figure to a file atomically."""
    with atomically(Path(path)) as draft:
        figure.savefig(draft, dpi=170)
