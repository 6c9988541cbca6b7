"""`load`, which opens a result in any of the formats."""

import warnings
from pathlib import Path

import pandas as pd
import xarray

from ..analysis.calculations import GAS
from ..model.hierarchy import HEATERS
from ..model.labels import attributes
from .files import require_suffix
from .formats import SUFFIXES
from .spec import FORMAT_VERSION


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
