"""`plot`, which chooses a suitable figure for any result."""

from collections.abc import Mapping, Sequence
from itertools import product

import xarray
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..analysis.catalogue import CATALOGUE
from ..analysis.inference.fitting.report import Fit
from ..core.checks import as_names, as_reusable, require_known
from ..model.names import PARAMETERS
from ..solvers.results import Run
from .curves import axis_label, chosen_curves, draw_curves, label_of
from .maps import Look, draw_map, map_legend
from .studies import draw_fit, draw_sobol
from .style import panels, shared_legend, styled

_MOST_PANELS = 24
_FEW = 4  # a dimension no longer than this is drawn as a family of curves


@styled
def plot(
    result: xarray.Dataset | xarray.DataArray | Run | Fit,
    select: Mapping[str, float | str] | None = None,
    outputs: str | Sequence[str] | None = None,
    exact: xarray.Dataset | Run | None = None,
    *,
    facets: str | None = None,
    contours: bool | int | Sequence[float] | None = None,
    scale: str | Normalize | None = None,
    level_sets: xarray.Dataset | Sequence[xarray.Dataset] = (),
) -> Figure:
    """Draw a result as curves against time or one parameter, or as maps over two parameters.

    Args:
        result: A run, a simulation, a fit, or any dataset, such as one from `scan`.
        select: Values at which to fix dimensions; the nearest is taken. Fixing `time` turns curves
            into maps. If too many dimensions remain, they are thinned or fixed, as the title says.
        outputs: The variables to draw; all by default.
        exact: For a simulation, the result of `relax` to draw beneath it.
        facets: A dimension for each of whose values a map is drawn, with common colours.
        contours: For lines on maps: their values, about how many, or True.
        scale: Of the colours of maps: `"linear"`, `"log"`, `"symlog"` or a Matplotlib norm. By
            default it suits the values.
        level_sets: Results of `level_set`, to draw over maps.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If a dimension or an output is unknown, or a selected value is out of range.
        TypeError: If `result` is not a run, a fit or a dataset.

    Examples:
        >>> figure = irmm.plot(irmm.relax(irmm.Gas([0.6, 0.8], 0.5), irmm.State(), np.arange(20)))
        >>> len(figure.axes)
        8
    """
    if isinstance(result, Fit):
        return draw_fit(result)
    dataset = _selected(_as_dataset(result), select or {})
    if "first_order" in dataset:
        return draw_sobol(dataset)
    names = _variables(dataset, outputs)
    if facets is None and dataset.sizes.get("watch", 1) > 1:
        facets = "watch"
    require_known([facets] if facets else [], map(str, dataset.dims), "a dimension of this result")
    widest = max((dataset[name].dims for name in names), key=len)
    dims = [str(dim) for dim in widest if dataset.sizes[dim] > 1]
    long = [
        x for x in dims if dataset.sizes[x] > _FEW and x not in ("member", "root", "watch", facets)
    ]
    look = Look.of(contours, scale, level_sets)
    if look.is_asked_for or facets not in (None, "watch"):
        long += [x for x in dims if x not in (*long, "member", "root", "watch", facets)]
        if "time" in dims or len(long) < 2:
            raise ValueError(
                "facets, contours, a scale and level sets are for maps, which need two parameters "
                "that vary, and no time; select one"
            )
    notes = []
    if outputs is None and len(names) > _MOST_PANELS:
        notes, names = [f"{_MOST_PANELS} of {len(names)} variables"], names[:_MOST_PANELS]

    if "time" not in dims and len(long) > 1:
        x, y = long[:2]
        x, y = (y, x) if x == "beta" else (x, y)
        dataset = _fix(dataset, keep=[x, y, facets])
        figure = _maps(dataset, names, (x, y), facets, look)
    else:
        figure, axes = panels(len(names), _columns(names))
        along = "time" if "time" in dims else next(iter(long + dims[::-1]), None)
        along = "member" if "member" in dims and not long and along != "time" else along
        families = [dim for dim in dims if dim != along][:2]
        dataset = _fix(dataset, keep=[along, *families])
        beneath = None if exact is None else _as_dataset(exact)
        for name, panel in zip(names, axes, strict=True):
            draw_curves(panel, dataset, name, along, families, beneath)
        shared_legend(figure, axes[0])
        for dim, picks in zip(families, chosen_curves(dataset, families), strict=True):
            if len(picks) < dataset.sizes[dim]:
                what = "members" if dim == "member" else f"values of {axis_label(dataset, dim)}"
                notes.append(f"{len(picks)} of {dataset.sizes[dim]:,} {what}")
    fixed = [label_of(dataset, str(name)) for name, x in dataset.coords.items() if x.ndim == 0]
    figure.suptitle(",  ".join(fixed + notes), fontsize=11, wrap=True)
    return figure


def _maps(
    dataset: xarray.Dataset, names: list[str], dims: tuple[str, str], facets: str | None, look: Look
) -> Figure:
    """Draw a map of each variable, or a row of them along the dimension `facets`."""
    count = dataset.sizes[facets] if facets else 1
    if count * len(names) > _MOST_PANELS and facets:
        raise ValueError(f"{count} values of {facets} are too many panels; select a few")
    figure, axes = panels(count * len(names), min(count, 4) if facets else _columns(names))
    for (name, k), panel in zip(product(names, range(count)), axes, strict=True):
        # Different outputs have different sizes, so they do not share their colours.
        one = dataset.isel({facets: k}) if facets else dataset
        draw_map(panel, one, name, dims, look, (one if facets == "watch" else dataset)[name].values)
        if facets not in (None, "watch"):
            panel.set_title(f"{panel.get_title()},  {label_of(one, str(facets))}")
    map_legend(figure, axes[0], dataset, names)
    return figure


def _as_dataset(result: xarray.Dataset | xarray.DataArray | Run) -> xarray.Dataset:
    if isinstance(result, xarray.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, Run | xarray.Dataset):
        raise TypeError(f"cannot plot a {type(result).__name__}; pass a run, a fit or a dataset")
    dataset = result.to_xarray() if isinstance(result, Run) else result
    return dataset.assign_coords({x: dataset[x] for x in dataset.dims if x not in dataset.coords})


def _selected(dataset: xarray.Dataset, select: Mapping[str, float | str]) -> xarray.Dataset:
    require_known(select, map(str, dataset.dims), "a dimension of this result")
    for dim, value in select.items():
        values = dataset[dim].values
        if values.dtype.kind not in "fiu":
            require_known([str(value)], values, f"a value of {dim}")
            dataset = dataset.sel({dim: [value]})
            continue
        margin = 1e-6 * abs(values).max()
        if isinstance(value, str) or not values.min() - margin <= value <= values.max() + margin:
            raise ValueError(f"{dim} = {value} is outside [{values.min():g}, {values.max():g}]")
        dataset = dataset.isel({dim: int(abs(values - value).argmin())})
    return dataset


def _variables(dataset: xarray.Dataset, outputs: str | Sequence[str] | None) -> list[str]:
    known = [str(x) for x in dataset.data_vars if x != "status" and not str(x).endswith("_stderr")]
    if not known:
        raise ValueError("the dataset has no variable to draw")
    if outputs is not None:
        asked = as_reusable(outputs) or ()
        curves = [f"{name}_t" if f"{name}_t" in known else name for name in asked]
        return list(as_names(curves, known, "a variable of this result"))
    # A store lists its variables in no particular order.
    order = ["temp_trans", "temp_rot", "theta", "spin", "zeta", "mu_min", "exponent", *PARAMETERS]
    order += [
        x for entry in CATALOGUE.values() if not callable(entry.outputs) for x in entry.outputs
    ]

    def rank(name: str) -> list[int]:
        parts = name.removesuffix("_t").replace("dln_", "d_").removeprefix("d_").split("_d_")
        return [order.index(part) if part in order else len(order) for part in parts]

    known = [name for name in known if name != "missing"] or known
    derivatives = [name for name in known if name.startswith(("d_", "dln_"))]
    return sorted(derivatives or known, key=lambda name: (rank(name), name))


def _columns(names: list[str]) -> int | None:
    """Return the number of columns of panels for derivatives: one per parameter."""
    count = len({name.rpartition("_d")[2] for name in names})
    derivatives = all(name.startswith(("d_", "dln_")) for name in names)
    return count * (2 if len(names) > 12 else 1) if derivatives and 1 < count <= 4 else None


def _fix(dataset: xarray.Dataset, keep: Sequence[str | None]) -> xarray.Dataset:
    """Take every other dimension at its middle."""
    return dataset.isel({dim: n // 2 for dim, n in dataset.sizes.items() if dim not in keep})
