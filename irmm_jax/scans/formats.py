"""Results as NetCDF, as CSV and as a table to read."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from ..analysis.parameters import PARAMETERS
from ..model.status import Status
from .files import atomically
from .labelled import Labelled
from .metadata import FORMAT_VERSION

SUFFIXES = (".csv", ".nc", ".zarr")
_SLAB = 100_000  # rows written at a time
_MOST_TABLE_ROWS = 1000


def save(results: Labelled, path: Path) -> None:
    """Write a `.csv` or `.nc` file, whole or not at all."""
    with atomically(path) as draft:
        if path.suffix.lower() == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_csv(results, file)
            return
        try:
            dataset = results.to_xarray().assign_attrs(format_version=FORMAT_VERSION)
            dataset.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(f"cannot write {path}: {error}") from error


def write_csv(results: Labelled, file: TextIO) -> None:
    """One row for each member and time, with every digit."""
    for n, frame in enumerate(_frames(results)):
        for name, column in frame.items():
            if not pd.api.types.is_numeric_dtype(column):
                frame[name] = column.map(_as_text)
        frame = frame.rename(columns=_as_text)
        frame.to_csv(file, header=n == 0, index=False, na_rep="NaN", lineterminator="\n")


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads."""
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def as_table(results: Labelled) -> str:
    """The first rows in aligned columns, with statuses in words."""
    frame = next(_frames(results, _MOST_TABLE_ROWS))
    frame["status"] = [Status(code).name.lower() for code in frame["status"]]
    text = frame.to_string(index=False, float_format="{:.6g}".format)
    left = max(x.values.size for x in results.data.values()) - len(frame)
    return text + (f"\n... and {left:,} more rows; -o FILE keeps them all" if left else "")


def _frames(results: Labelled, slab: int = _SLAB) -> Iterator[pd.DataFrame]:
    dims, largest, _ = max(results.data.values(), key=lambda x: len(x.dims))
    shape, order = largest.shape, ["member", *PARAMETERS]
    coords = sorted(
        results.coords,
        key=lambda name: (name == "time", order.index(name) if name in order else len(order)),
    )
    names = coords + sorted(results.data, key="status".__eq__)
    arrays = {name: (results.coords | results.data)[name][:2] for name in names}
    for start in range(0, math.prod(shape), slab):
        rows = np.arange(start, min(start + slab, math.prod(shape)))
        index = dict(zip(dims, np.unravel_index(rows, shape or (1,)), strict=False))
        columns = {name: x[tuple(index[dim] for dim in own)] for name, (own, x) in arrays.items()}
        yield pd.DataFrame(columns, index=rows)
