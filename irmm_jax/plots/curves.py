"""A quantity against time, or against one parameter."""

from itertools import product
from typing import Any

import numpy as np
import xarray

from ..model.labels import symbol_of
from .style import is_logarithmic, line_style


def label_of(dataset: xarray.Dataset, name: str) -> str:
    """`name = value`, for a coordinate that has one value."""
    if name == "member":  # its name, if the table had one
        texts = [x for x in dataset.coords.values() if x.dtype.kind in "OUT" and x.ndim == 0]
        return _literal(texts[0].item()) if texts else f"member {dataset[name].item()}"
    value = dataset[name].item()
    symbol = _symbol(dataset, f"{name}_0" if f"{name}_t" in dataset else name)
    return f"{symbol} = {_literal(value) if isinstance(value, str) else format(value, '.3g')}"


def _literal(text: Any) -> str:
    """Text in which Matplotlib sees no formula."""
    return str(text).replace("$", r"\$")


def _symbol(dataset: xarray.Dataset, name: str) -> str:
    return symbol_of(name, "physical" if "tau" in dataset else "collisions")


def draw_curves(
    axes: Any,
    dataset: xarray.Dataset,
    name: str,
    along: str | None,
    families: list[str],
    exact: xarray.Dataset | None,
) -> None:
    """A few curves of each family, as points with error bars if they were simulated."""
    most = [6] if len(families) == 1 else [3, 3]
    picks = [
        np.unique(np.linspace(0, dataset.sizes[dim] - 1, n).round().astype(int))
        for dim, n in zip(families, most, strict=False)
    ]
    x = dataset[along].values if along else np.zeros(1)
    drawn = []
    for numbers in product(*(range(len(pick)) for pick in picks)):
        place = {dim: pick[k] for dim, pick, k in zip(families, picks, numbers, strict=True)}
        one = dataset.isel(place)
        y, style = np.atleast_1d(one[name].values), line_style(*numbers or (0,))
        style["label"] = ", ".join(label_of(one, dim) for dim in families) or None
        error = one.get(f"{name.removesuffix('_t')}_stderr")
        if exact is not None and name in exact:
            fixed = {d: one[d].item() for d in exact.dims if d != "time" and d in one.coords}
            curve = exact[name].sel(fixed) if fixed else exact[name].isel(place)
            thin = style | {"label": None, "linewidth": 1}
            axes.plot(exact["time"], curve.values.reshape(-1), **thin)
        if error is not None or along in (None, "member"):
            marks = {"linestyle": "none", "marker": "o", "markersize": 3}
            axes.errorbar(x, y, None if error is None else error.values, **style | marks)
        else:
            axes.plot(x, y, marker="." if len(x) < 12 else None, **style)
        drawn.append(y[np.isfinite(y)])

    axes.set(xlabel=_symbol(dataset, along or ""), ylabel=_symbol(dataset, name))
    if along is None:
        axes.set_xticks([])
    elif is_logarithmic(x) and x.min() > 0:
        axes.set_xscale("log")
    elif is_logarithmic(x):
        axes.set_xscale("symlog", linthresh=x[x > 0].min())
    _scale_y(axes, name, np.concatenate(drawn))


def _scale_y(axes: Any, name: str, values: np.ndarray) -> None:
    """Logarithmic where a few huge values would otherwise flatten the rest."""
    if not values.size:
        axes.text(0.5, 0.5, "no finite value", ha="center", transform=axes.transAxes)
    elif values.min() > 0 and values.max() > 100 * values.min() and name.startswith(("te", "th")):
        axes.set_yscale("log")
    elif abs(values).max() > 20 * max(float(np.median(abs(values))), 0.5):
        axes.set_yscale("symlog", linthresh=1)
    elif np.ptp(values) < 1e-12 and abs(values).max() < 1e-12 and not name.startswith("te"):
        axes.set_ylim(-1, 1)  # zero, but for rounding
