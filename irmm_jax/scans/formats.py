"""Results as NetCDF, as CSV and as a table to read; and `load`, which opens any of them."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import xarray

from ..analysis.calculations import GAS, PARAMETERS
from ..model.hierarchy import HEATERS
from ..model.labels import attributes
from ..model.status import Status
from .files import atomically, require_suffix
from .spec import FORMAT_VERSION

SUFFIXES = (".csv", ".nc", ".zarr")
_SLAB = 100_000  # rows written at a time
_MOST_TABLE_ROWS = 1000


def save(dataset: xarray.Dataset, path: Path) -> None:
    """Write a `.csv` or `.nc` file, whole or not at all."""
    with atomically(path) as draft:
        if path.suffix.lower() == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_csv(dataset, file)
            return
        try:
            dataset.assign_attrs(format_version=FORMAT_VERSION).to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(f"cannot write {path}: {error}") from error


def write_csv(dataset: xarray.Dataset, file: TextIO) -> None:
    """One row for each member and time, with every digit."""
    for n, frame in enumerate(_frames(dataset)):
        for name, column in frame.items():
            if not pd.api.types.is_numeric_dtype(column):
                frame[name] = column.map(_as_text)
        frame.to_csv(file, header=n == 0, index=False, na_rep="NaN", lineterminator="\n")


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads."""
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or (cell[:1] in "\t\r" and cell)
        else cell
    )


def as_table(dataset: xarray.Dataset) -> str:
    """The first rows in aligned columns, with statuses in words."""
    frame = next(_frames(dataset, _MOST_TABLE_ROWS))
    frame["status"] = [Status(code).name.lower() for code in frame["status"]]
    text = frame.to_string(index=False, float_format="{:.6g}".format)
    left = math.prod(dataset.sizes.values()) - len(frame)
    return text + (f"\n... and {left:,} more rows; -o FILE keeps them all" if left else "")


def _frames(dataset: xarray.Dataset, slab: int = _SLAB) -> Iterator[pd.DataFrame]:
    dims = max((x.dims for x in dataset.data_vars.values()), key=len)
    shape = tuple(dataset.sizes[dim] for dim in dims)
    order = ["member", *PARAMETERS]
    coords = sorted(
        map(str, dataset.coords),
        key=lambda name: (name == "time", order.index(name) if name in order else len(order)),
    )
    variables = sorted(map(str, dataset.data_vars), key="status".__eq__)
    arrays = {name: (dataset[name].dims, dataset[name].values) for name in coords + variables}
    for start in range(0, math.prod(shape), slab):
        rows = np.arange(start, min(start + slab, math.prod(shape)))
        index = dict(zip(dims, np.unravel_index(rows, shape or (1,)), strict=False))
        columns = {name: x[tuple(index[dim] for dim in own)] for name, (own, x) in arrays.items()}
        yield pd.DataFrame(columns, index=rows)


def load(path: str | Path) -> xarray.Dataset:
    """Open a `.zarr`, `.nc` or `.csv` result. The first two are read only as they are used.

    >>> _ = irmm.scan("beta0", alpha=[0.4, 0.6], output="beta0.csv")
    >>> irmm.load("beta0.csv").beta0.dims
    ('alpha',)
    """
    path = Path(path)
    suffix = require_suffix(path, SUFFIXES)
    if not path.exists():
        raise ValueError(f"cannot read {path}: there is no such file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            if suffix == ".csv":
                return _from_csv(path)
            dataset = xarray.open_dataset(path, engine="zarr" if suffix == ".zarr" else "netcdf4")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a result of irmm: {error}") from error
    version = dataset.attrs.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade irmm-jax to read it")
    if "status" not in dataset:
        raise ValueError(f"{path} is not a result of irmm: it has no status")
    return dataset


def _from_csv(path: Path) -> xarray.Dataset:
    """Undo `write_csv`, whose columns are the coordinates, the outputs and last the status."""
    frame = pd.read_csv(path, engine="python", keep_default_na=False, na_values="NaN")
    names = list(frame.columns)
    if names[-1] != "status":
        raise ValueError("its last column is not the status")

    def is_output(name: str) -> bool:
        if name in (*GAS, *HEATERS, "time", "member") or name.endswith("_0"):
            return False
        return f"{name}_t" not in names and attributes(name)["long_name"] != name

    if "time" in names:
        first = names.index("time") + 1
    else:
        first = next(k for k, name in enumerate(names) if is_output(name) or name == "first_order")
    coords = names[:first]
    varying = [name for name in coords if frame[name].nunique() > 1 or name in ("member", "time")]
    riders = [
        name
        for name in varying
        if "member" in coords and name not in ("member", "time")
        and frame.groupby("member")[name].nunique().max() == 1
    ]  # fmt: skip
    dims = [name for name in varying if name not in riders]
    axes = {name: frame[name].drop_duplicates().to_numpy() for name in dims}
    shape = tuple(map(len, axes.values()))

    def gridded(name: str, own: list[str]) -> tuple:
        corner = tuple(slice(None) if dim in own else 0 for dim in dims)
        return own, frame[name].to_numpy().reshape(shape)[corner], attributes(name)

    own = {name: [name] if name in dims else ["member"] * (name in riders) for name in coords}
    data = {name: gridded(name, dims) for name in names[first:]}
    if "first_order" not in names:
        data["status"] = gridded("status", [dim for dim in dims if dim != "time"])
    return xarray.Dataset(data, {name: gridded(name, own[name]) for name in coords})
