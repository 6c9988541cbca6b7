"""A quantity against time, or against one parameter."""

import json
import re
from itertools import groupby, product
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from ..core.status import Status
from ..model.driving.protocols import CLOCKS
from ..model.labels import symbol_of
from ..model.names import PARAMETERS, STATE, Named
from .style import is_logarithmic, line_style

_GIVEN_ERRORS = [f"{name}_error" for name in PARAMETERS]
_MOST_NAMED = 24  # members that each get a curve, or a label on an axis


def label_of(dataset: xarray.Dataset, name: str) -> str:
    """Format `name = value` for a scalar coordinate."""
    if name == "member":
        return _names(dataset)[0]
    value = dataset[name].item()
    if name == "watch":
        return symbol_of(value)
    if name == "dimensions":
        return "in a plane"
    if name == "mixture":
        return "grains of several kinds"
    if name == "closure":
        return "hard grains"
    if name in ("augmented", "physical_clock", "start"):
        return f"from time {value:g}" if name == "start" else name.replace("_", " ")
    shown = f"{value:.3g}" if isinstance(value, int | float) else _literal(value)
    return f"{axis_label(dataset, name)} = {shown}"


def _names(dataset: xarray.Dataset) -> list[str]:
    """Return a name for each member: from a text column of its table, or else its number."""
    member = dataset["member"]
    texts = [x for x in dataset.coords.values() if x.dtype.kind in "OUT" and x.dims == member.dims]
    if not texts:
        return [f"member {number}" for number in member.values.ravel()]
    return list(map(_literal, max(texts, key=lambda x: len(set(x.values.ravel()))).values.ravel()))


def _literal(text: object) -> str:
    """Escape text, so that Matplotlib does not read it as a formula."""
    return str(text).replace("$", r"\$")


def axis_label(dataset: xarray.Dataset, name: str) -> str:
    """Return the axis label of a variable. That of an event names its output and its clock."""
    described = json.loads(dataset.attrs.get("specification", "{}"))
    clock = described.get("clock", CLOCKS["tau" in dataset or "physical_clock" in dataset.coords])
    steps = (
        re.findall(r"(\w+): (\w+)", dataset[name].attrs.get("cell_methods", ""))
        if name in dataset.data_vars
        else []
    )
    label = _label(dataset, name, described, clock)
    if len(steps) == 1:
        ((dim, operation),) = steps
        return f"{operation} over {symbol_of(dim, clock)}: {label}"
    # The greatest of the greatest is simply the greatest.
    operations = [operation for operation, _ in groupby(x for _, x in reversed(steps))]
    return " ".join([*operations, label])


def _label(dataset: xarray.Dataset, name: str, described: Named, clock: str) -> str:
    watch = (
        dataset["watch"].values.tolist()
        if "watch" in dataset.coords
        else described.get("watch", "")
    )
    event, watched = (
        described.get("calculation", "event"),
        symbol_of(watch) if isinstance(watch, str) else "",
    )
    if name == "event_time":
        return f"{event} time {symbol_of('time', clock)}" + f" of {watched}" * bool(watched)
    if name == "height":
        return (
            f"{watched} at the crossing"
            if event == "crossing"
            else event + f" of {watched}" * bool(watched)
        )
    return symbol_of(f"{name}_0" if name in STATE and name in dataset.coords else name, clock)


def missing(dataset: xarray.Dataset) -> str:
    """Describe why values are missing."""
    if "status" not in dataset or dataset["status"].dtype.kind not in "iu":
        return ""
    words = {Status.OUT_OF_RANGE: "beyond the range of the method"}
    codes = (
        Status(code) for code in np.unique(dataset["status"]) if code and code != Status.UNCERTAIN
    )
    return ", ".join(words.get(code, code.name.lower().replace("_", " ")) for code in codes)


def chosen_curves(dataset: xarray.Dataset, families: list[str]) -> list[np.ndarray]:
    """Select a few indices of each family of curves, or all the members of a short table."""
    most = [_MOST_NAMED if dim == "member" else 8 if len(families) == 1 else 3 for dim in families]
    spread = (
        np.linspace(0, dataset.sizes[dim] - 1, n) for dim, n in zip(families, most, strict=True)
    )
    return [np.unique(x.round().astype(int)) for x in spread]


def draw_curves(
    axes: Axes,
    dataset: xarray.Dataset,
    name: str,
    along: str | None,
    families: list[str],
    exact: xarray.Dataset | None,
) -> None:
    """Draw the curves of each family, with error bars or bands where there are errors."""
    picks = chosen_curves(dataset, families)
    x = dataset[along].values if along else np.zeros(1)
    drawn = []
    for numbers in product(*(range(len(pick)) for pick in picks)):
        place = {dim: pick[k] for dim, pick, k in zip(families, picks, numbers, strict=True)}
        one = dataset.isel(place)
        y, style = np.broadcast_to(one[name].values, x.shape), line_style(*numbers or (0,))
        style["label"] = ", ".join(label_of(one, dim) for dim in families) or None
        error = one.get(f"{name.removesuffix('_t')}_stderr")
        if exact is not None and name in exact:
            fixed = {d: one[d].item() for d in exact.dims if d != "time" and d in one.coords}
            curve = exact[name].sel(fixed) if fixed else exact[name].isel(place)
            thin: dict[str, Any] = style | {"label": None, "linewidth": 1}
            axes.plot(exact["time"], curve.values.reshape(-1), **thin)
        if error is not None and along == "time" and any(x in one.coords for x in _GIVEN_ERRORS):
            axes.plot(x, y, **style)
            axes.fill_between(x, y - error, y + error, color=style["color"], alpha=0.2, linewidth=0)
        elif error is not None or along in (None, "member"):
            marks: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 3}
            axes.errorbar(x, y, None if error is None else error.values, **style | marks)
        else:
            axes.plot(x, y, marker="." if len(x) < 12 else None, **style)
        drawn.append(y[np.isfinite(y)])

    axes.set(xlabel=axis_label(dataset, along or ""), ylabel=axis_label(dataset, name))
    if along is None:
        axes.set(xticks=[], xlabel="the one member")
    elif along == "member" and len(x) <= 2 * _MOST_NAMED:
        axes.set_xticks(x, _names(dataset), rotation=45, ha="right", rotation_mode="anchor")
        axes.set(xlabel="", xlim=(x.min() - 0.5, x.max() + 0.5))
    elif x.dtype.kind not in "fiu":
        pass
    elif along != "member" and is_logarithmic(x) and x.min() > 0:
        axes.set_xscale("log")
    elif along != "member" and is_logarithmic(x):
        axes.set_xscale("symlog", linthresh=x[x > 0].min())
    _scale_y(axes, name, np.concatenate(drawn))
    if not np.isfinite(dataset[name].values).all() and (causes := missing(dataset)):
        axes.set_title(f"gaps: {causes}", fontsize=9, loc="left")


def _scale_y(axes: Axes, name: str, values: np.ndarray) -> None:
    """Use a logarithmic axis where a few huge values would flatten the rest."""
    if not values.size:
        axes.text(0.5, 0.5, "no finite value", ha="center", transform=axes.transAxes)
    elif values.min() > 0 and values.max() > 100 * values.min() and name.startswith(("te", "th")):
        axes.set_yscale("log")
    elif abs(values).max() > 20 * max(float(np.median(abs(values))), 0.5):
        axes.set_yscale("symlog", linthresh=1)
    elif np.ptp(values) < 1e-12 and abs(values).max() < 1e-12 and not name.startswith("te"):
        axes.set_ylim(-1, 1)  # zero, but for rounding
