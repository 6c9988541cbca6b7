"""`plot`, which chooses a suitable figure for any result."""

from collections.abc import Mapping, Sequence

import xarray
from matplotlib.figure import Figure

from ..analysis.catalogue import CATALOGUE
from ..analysis.inference.fitting.report import Fit
from ..core.checks import as_names, require_known
from ..model.names import PARAMETERS
from ..solvers.results import Run
from .curves import axis_label, chosen_curves, draw_curves, label_of
from .maps import draw_map, map_legend
from .studies import draw_fit, draw_sobol
from .style import panels, shared_legend, styled

_MOST_PANELS = 24
_FEW = 4  # a dimension no longer than this is drawn as a family of curves


@styled
def plot(
    result: xarray.Dataset | Run | Fit,
    select: Mapping[str, float | str] | None = None,
    outputs: str | Sequence[str] | None = None,
    exact: xarray.Dataset | Run | None = None,
) -> Figure:
    """Draw a result as curves against time or one parameter, or as maps over two parameters.

    Args:
        result: A run, a simulation, a fit, or a dataset from `scan`, `sensitivity` or `sobol`.
        select: Values at which to fix dimensions; the nearest is taken. Fixing `time` turns curves
            into maps. If too many dimensions remain, they are thinned or fixed, as the title says.
        outputs: The variables to draw; all by default.
        exact: For a simulation, the result of `relax` to draw beneath it.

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
    dims = [str(dim) for dim in dataset[names[0]].dims if dataset.sizes[dim] > 1]
    long = [dim for dim in dims if dataset.sizes[dim] > _FEW and dim != "member"]
    notes = []
    if outputs is None and len(names) > _MOST_PANELS:
        notes, names = [f"{_MOST_PANELS} of {len(names)} variables"], names[:_MOST_PANELS]
    figure, axes = panels(len(names), _columns(names))

    if "time" not in dims and len(long) > 1:
        x, y = long[:2]
        x, y = (y, x) if x == "beta" else (x, y)
        dataset = _fix(dataset, keep=[x, y])
        for name, panel in zip(names, axes, strict=True):
            draw_map(panel, dataset, name, x, y)
        map_legend(figure, axes[0], dataset, names)
    else:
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


def _as_dataset(result: xarray.Dataset | Run) -> xarray.Dataset:
    if not isinstance(result, Run | xarray.Dataset):
        raise TypeError(f"cannot plot a {type(result).__name__}; pass a run, a fit or a dataset")
    return result.to_xarray() if isinstance(result, Run) else result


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
    if outputs is not None:
        asked = [outputs] if isinstance(outputs, str) else outputs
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
