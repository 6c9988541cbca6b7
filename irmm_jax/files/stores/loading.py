"""`load`, which opens a result in any of the formats."""

import warnings
from pathlib import Path

import xarray

from .bucket import Bucket
from .formats import FORMAT_VERSION, SUFFIXES
from .labelled import Labelled
from .long_table import read_csv
from .netcdf import open_netcdf
from .paths import is_url, require_suffix

_HELD_BYTES = 32 * 2**20


def load(path: str | Path) -> xarray.Dataset:
    """Open a stored result.

    A result above 32 MiB is read only as it is used.

    Args:
        path: A `.zarr`, `.nc` or `.csv` file, or the URL of a store in a bucket.

    Returns:
        An `xarray.Dataset`, as `scan` returned it.

    Raises:
        ValueError: If there is no such file, or it is not a result that this release can read.
        OSError: On reading from a store that another scan has since replaced.

    Examples:
        >>> _ = irmm.scan("beta0", alpha=[0.4, 0.6], output="beta0.csv")
        >>> irmm.load("beta0.csv").beta0.dims
        ('alpha',)
    """
    if is_url(path):
        suffix, there = ".zarr", not Bucket(str(path)).is_vacant()
    else:
        suffix, there = require_suffix(Path(path), SUFFIXES), Path(path).exists()
    if not there:
        raise ValueError(f"cannot read {path}: there is no such file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            if suffix == ".csv":
                return read_csv(Path(path))
            if suffix == ".zarr":
                from .guarded import open_guarded

                dataset = xarray.open_dataset(open_guarded(str(path)), engine="zarr")
            else:
                dataset = open_netcdf(Path(path))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a result of irmm: {error}") from error
    version = dataset.attrs.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade irmm-jax to read it")
    if "status" not in dataset:
        raise ValueError(f"{path} is not a result of irmm: it has no status")
    if dataset.nbytes <= _HELD_BYTES:
        with dataset:
            return dataset.load()
    return dataset


def as_dataset(results: Labelled | str) -> xarray.Dataset:
    """Return results in memory, or those in the named store, as a dataset."""
    return load(results) if isinstance(results, str) else results.to_xarray()
