"""A quantity over two parameters."""

import json
from typing import Any

import numpy as np
import xarray
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..analysis.stationary.beta0 import beta0
from ..backends.host.devices import in_float64
from ..model.names import CUMULANTS, RATES
from .curves import axis_label, missing
from .style import is_logarithmic


def draw_map(axes: Axes, dataset: xarray.Dataset, name: str, x: str, y: str) -> None:
    """Colour the members, hatch those without a value, and overlay β₀ where it belongs."""
    dataset = dataset.sortby([x, y])
    values = dataset[name].transpose(y, x).values
    finite = np.isfinite(values)
    if name.removesuffix("_t") in CUMULANTS:  # rounding error must not set a logarithmic scale
        values = np.where(abs(values) < 1e-13, 0.0, values)
    look: dict[str, Any] = _scale(values[finite]) | {"rasterized": True}
    mesh = axes.pcolormesh(dataset[x], dataset[y], np.ma.masked_invalid(values), **look)
    low, high = mesh.get_clim()
    below, above = (values < low).any(), (values > high).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    axes.figure.colorbar(mesh, ax=axes, extend=extend)
    axes.set(
        title=axis_label(dataset, name),
        xlabel=axis_label(dataset, x),
        ylabel=axis_label(dataset, y),
    )
    axes.set(xlim=dataset[x].values[[0, -1]], ylim=dataset[y].values[[0, -1]])
    for dim, set_scale in ((x, axes.set_xscale), (y, axes.set_yscale)):
        if is_logarithmic(dataset[dim].values):
            set_scale("log")

    if not finite.all():  # the hatched background shows through
        axes.patch.set(hatch="xxxx", edgecolor="0.55")
    _overlay_beta0(axes, dataset, x, y)


def map_legend(figure: Figure, axes: Axes, dataset: xarray.Dataset, names: list[str]) -> None:
    """Add a legend for the β₀ line and the hatching."""
    handles, _ = axes.get_legend_handles_labels()
    if any(not np.isfinite(dataset[name].values).all() for name in names):
        label = f"no value: {causes}" if (causes := missing(dataset)) else "no finite value"
        handles.append(Patch(hatch="xxxx", facecolor="white", edgecolor="0.55", label=label))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2)


def _scale(values: np.ndarray) -> dict[str, Any]:
    """Choose a colour scale that the few members next to a divergence do not dominate."""
    if not values.size:
        return {"vmin": 0, "vmax": 1}
    low, high = np.percentile(values, [3, 97])
    if np.ptp(values) < 3 * (high - low) or low == high:
        low, high = values.min(), values.max()
    if low > 0 and high > 30 * low:
        return {"norm": colors.LogNorm(low, high)}
    if low < 0 < high and min(-low, high) > 0.02 * (high - low):
        return {"norm": colors.CenteredNorm(0, max(-low, high)), "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high}


def _overlay_beta0(axes: Axes, dataset: xarray.Dataset, x: str, y: str) -> None:
    other = {"alpha": "kappa", "kappa": "alpha"}.get(x)
    stored = json.loads(dataset.attrs.get("specification", "{}"))
    sheared = "shear_rate" in dataset or stored.get("of") == "shear"
    driven = (
        stored.get("heating") or stored.get("forces") or sheared or set(RATES) & set(dataset.coords)
    )
    if y != "beta" or other is None or other not in dataset.coords or driven:
        return
    along = np.linspace(float(dataset[x].min()), float(dataset[x].max()), 200)
    given: dict[str, Any] = {x: along, other: float(dataset[other])}
    with in_float64():
        threshold = np.asarray(beta0(**given, augmented=bool(stored.get("augmented"))))
    axes.plot(along, threshold, color="white", linewidth=3)
    axes.plot(along, threshold, color="black", label=r"$\beta_0$")
