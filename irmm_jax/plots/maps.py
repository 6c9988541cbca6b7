"""A quantity over two parameters."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..analysis.stationary.beta0 import beta0
from ..backends.host.devices import in_float64
from ..core.checks import Values, require_choice
from ..model.labels import symbol_of
from ..model.names import CUMULANTS, RATES
from .curves import axis_label, missing
from .style import COLOURS, DASHES, is_logarithmic

_CONTOURS = 6  # by default, about


class Look(NamedTuple):
    """The choices of `plot` for its maps."""

    contours: Any
    scale: str | colors.Normalize | None
    level_sets: list[xarray.Dataset]

    @classmethod
    def of(cls, contours: Any, scale: Any, level_sets: Any) -> "Look":
        """Validate those arguments."""
        if not isinstance(scale, colors.Normalize | None):
            require_choice("scale", scale, ("linear", "log", "symlog"))
        level_sets = [level_sets] if isinstance(level_sets, xarray.Dataset) else list(level_sets)
        if not all(isinstance(x, xarray.Dataset) and "root" in x.dims for x in level_sets):
            raise ValueError("level_sets must be results of level_set")
        return cls(None if contours is False else contours, scale, level_sets)

    @property
    def is_asked_for(self) -> bool:
        """Whether any choice was made."""
        return self.contours is not None or self.scale is not None or bool(self.level_sets)


def draw_map(
    axes: Axes,
    dataset: xarray.Dataset,
    name: str,
    dims: tuple[str, str],
    look: Look,
    sample: np.ndarray,
) -> None:
    """Colour the members, hatch those without a value, and draw the lines that belong on top.

    The colours suit the values in `sample`, which may be those of several maps.
    """
    x, y = dims
    dataset = dataset.sortby([x, y])
    values = dataset[name].broadcast_like(dataset[x] + dataset[y]).transpose(y, x).values
    finite = np.isfinite(values)
    if name.removesuffix("_t") in CUMULANTS:  # rounding error must not set a logarithmic scale
        values, sample = (np.where(abs(each) < 1e-13, 0.0, each) for each in (values, sample))
    colouring = _scale(sample[np.isfinite(sample)], look.scale)
    shown = np.ma.masked_invalid(values)
    if isinstance(norm := colouring.get("norm"), colors.LogNorm) and norm.vmin:
        shown = np.ma.maximum(shown, norm.vmin / 2)  # so that a zero is not taken for a gap
    mesh = axes.pcolormesh(dataset[x], dataset[y], shown, rasterized=True, **colouring)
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
    if look.contours is not None and finite.any():
        _overlay_contours(
            axes, dataset[x], dataset[y], np.ma.masked_invalid(values), look.contours, mesh.norm
        )
    for n, level_set in enumerate(look.level_sets):
        _overlay_level_set(axes, dataset, dims, level_set, n)
    _overlay_beta0(axes, dataset, x, y)


def map_legend(figure: Figure, axes: Axes, dataset: xarray.Dataset, names: list[str]) -> None:
    """Add a legend for the β₀ line and the hatching."""
    handles, _ = axes.get_legend_handles_labels()
    if any(not np.isfinite(dataset[name].values).all() for name in names):
        label = f"no value: {causes}" if (causes := missing(dataset)) else "no finite value"
        handles.append(Patch(hatch="xxxx", facecolor="white", edgecolor="0.55", label=label))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2)


def _scale(values: np.ndarray, choice: str | colors.Normalize | None) -> dict[str, Any]:
    """Choose a colour scale that the few members next to a divergence do not dominate."""
    if isinstance(choice, colors.Normalize):
        return {"norm": choice}
    if not values.size:
        return {"vmin": 0, "vmax": 1}
    if choice == "log":
        if (values < 0).any() or not values.any():
            raise ValueError("a log scale needs positive values; take scale='symlog'")
        return {"norm": colors.LogNorm(*np.percentile(values[values > 0], [1, 99]))}
    if choice == "symlog":
        sizes = abs(values[values != 0]) if values.any() else np.ones(1)
        linear, most = np.percentile(sizes, [10, 99])
        return {"norm": colors.SymLogNorm(linear, vmin=-most, vmax=most), "cmap": "RdBu_r"}
    low, high = np.percentile(values, [3, 97])
    if np.ptp(values) < 3 * (high - low) or low == high:
        low, high = values.min(), values.max()
    if low > 0 and high > 30 * low and choice is None:
        return {"norm": colors.LogNorm(low, high)}
    if low < 0 < high and min(-low, high) > 0.02 * (high - low):
        return {"norm": colors.CenteredNorm(0, max(-low, high)), "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high}


def _overlay_contours(
    axes: Axes, x: Values, y: Values, values: np.ndarray, wanted: Any, norm: Any
) -> None:
    """Draw labelled lines at the values that are wanted, or at about so many round ones."""
    if isinstance(wanted, bool | int):
        count, (low, high) = (
            _CONTOURS if wanted is True else wanted,
            (norm.vmin or 0.0, norm.vmax or 0.0),
        )
        if isinstance(norm, colors.LogNorm):
            steps = (1.0,) if high > 10 ** (count / 2) * low else (1.0, 3.0)
            wanted = ticker.LogLocator(subs=steps, numticks=100).tick_values(low, high)
        else:
            wanted = ticker.MaxNLocator(count).tick_values(low, high)
        wanted = [level for level in wanted if low < level < high]
    levels = [level for level in np.unique(wanted) if values.min() < level < values.max()]
    if levels:
        lines = axes.contour(x, y, values, levels, colors="white", linewidths=0.7, linestyles="-")
        for label in axes.clabel(lines, fmt="%g", fontsize=8):
            label.set_path_effects([patheffects.withStroke(linewidth=1.5, foreground="0.25")])


def _overlay_level_set(
    axes: Axes, dataset: xarray.Dataset, dims: tuple[str, str], level_set: xarray.Dataset, n: int
) -> None:
    """Draw the roots of the n-th level set, at the values that the map's other parameters have."""
    (along,) = (str(name) for name, x in level_set.data_vars.items() if "root" in x.dims)
    other = dims[along == dims[0]]
    if along not in dims or other not in level_set.dims:
        raise ValueError(f"a level set of {along} does not fit a map over {dims[0]} and {dims[1]}")
    roots = level_set[along].sortby(other)
    for dim in set(map(str, roots.dims)) - {other, "root", "level"}:
        if dim not in dataset.coords or not np.isclose(roots[dim], dataset[dim]).any():
            raise ValueError(f"the level set varies with {dim}, but not at this map's value of it")
        roots = roots.isel({dim: int(abs(roots[dim].values - dataset[dim].values).argmin())})
    quantity = json.loads(level_set.attrs.get("specification", "{}")).get("quantity", "level")
    roots = roots if "level" in roots.dims else roots.expand_dims("level")
    for k, level in enumerate(roots["level"].values):
        table = roots.isel(level=k).transpose(other, "root").values
        # Where the number of roots changes, neighbours in a column need not lie on one branch.
        breaks = 1 + np.flatnonzero(np.diff(np.isfinite(table).sum(1)))
        table, places = (
            np.insert(x.astype(float), breaks, np.nan, 0) for x in (table, roots[other].values)
        )
        style = dict(
            color=COLOURS[2 + n % 4], linestyle=DASHES[k % len(DASHES)], marker=".", markersize=1.5
        )
        lines = axes.plot(*((table, places) if along == dims[0] else (places, table)), **style)  # type: ignore[arg-type]
        lines[0].set_label(f"{symbol_of(quantity)} = {level:g}")


def _overlay_beta0(axes: Axes, dataset: xarray.Dataset, x: str, y: str) -> None:
    other = {"alpha": "kappa", "kappa": "alpha"}.get(x)
    stored = json.loads(dataset.attrs.get("specification", "{}"))
    sheared = "shear_rate" in dataset or stored.get("of") == "shear"
    driven = (
        stored.get("heating") or stored.get("forces") or sheared or set(RATES) & set(dataset.coords)
    )
    is_own = "function" in (stored.get("calculation"), stored.get("of"))
    if y != "beta" or other is None or other not in dataset.coords or driven or is_own:
        return
    along = np.linspace(float(dataset[x].min()), float(dataset[x].max()), 200)
    given: dict[str, Any] = {x: along, other: float(dataset[other])}
    with in_float64():
        threshold = np.asarray(beta0(**given, augmented=bool(stored.get("augmented"))))
    axes.plot(along, threshold, color="white", linewidth=3)
    axes.plot(along, threshold, color="black", label=r"$\beta_0$")
