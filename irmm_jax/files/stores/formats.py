"""Writers of results as NetCDF, as CSV and as a printed table."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from ...core.checks import Values
from ...core.status import Status
from ...model.names import PARAMETERS
from .labelled import Labelled
from .netcdf import write_netcdf
from .paths import atomically

# Raise this with any change that an older reader would misread, and teach `load` the old layout.
FORMAT_VERSION = 1
SUFFIXES = (".csv", ".nc", ".zarr")
_SLAB = 100_000  # rows written at a time
_MOST_TABLE_ROWS = 1000


def save(results: Labelled, path: Path) -> None:
    """Write a `.csv` or `.nc` file atomically."""
    with atomically(path) as draft:
        if path.suffix.lower() == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_csv(results, file)
            return
        try:
            dataset = results.to_xarray().assign_attrs(format_version=FORMAT_VERSION)
            write_netcdf(dataset, draft)
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(f"cannot write {path}: {error}") from error


def write_csv(results: Labelled, file: TextIO) -> None:
    """Write one row per member and time, at full precision."""
    import pandas as pd  # only here, as it takes an eighth of a one-member run

    for n, frame in enumerate(map(pd.DataFrame, _slabs(results))):
        frame["status_name"] = _in_words(frame["status"])
        for name, column in frame.items():
            if name != "status_name" and not pd.api.types.is_numeric_dtype(column):
                frame[name] = column.map(_as_text)
        frame = frame.rename(columns=_as_text)
        frame.to_csv(file, header=n == 0, index=False, na_rep="NaN", lineterminator="\n")


def _in_words(codes: Values) -> np.ndarray:
    return np.array([status.name.lower() for status in Status], object)[np.asarray(codes)]


def _as_text(cell: str) -> str:
    """Prefix an apostrophe to a cell that a spreadsheet would evaluate as a formula."""
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def as_table(results: Labelled) -> str:
    """Format the first rows in aligned columns, with statuses by name."""
    columns = next(_slabs(results, _MOST_TABLE_ROWS))
    columns["status"] = _in_words(columns["status"])
    lines = list(map(" ".join, zip(*map(_aligned, columns, columns.values()), strict=True)))
    if left := math.prod(_sizes(results).values()) - len(columns["status"]):
        lines.append(f"... and {left:,} more rows; -o FILE keeps them all")
    return "\n".join(lines)


def _aligned(name: str, column: np.ndarray) -> list[str]:
    if column.dtype.kind == "f":
        cells = [f" {name}", *(f"{x:.6g}".replace("nan", "NaN") for x in column)]
    else:
        heading = f" {name}" if column.dtype.kind in "iu" else name
        cells = [heading, *(str(x).replace("\n", r"\n") for x in column)]
    width = max(map(len, cells))
    return [cell.rjust(width) for cell in cells]


def _sizes(results: Labelled) -> dict[str, int]:
    """Return the length of each dimension that any variable has."""
    variables = sorted(results.data.values(), key=lambda x: -len(x.dims))
    return {dim: n for x in variables for dim, n in zip(x.dims, x.values.shape, strict=True)}


def _slabs(results: Labelled, slab: int = _SLAB) -> Iterator[dict[str, np.ndarray]]:
    """Yield the columns of the long table, `slab` rows at a time."""
    sizes, order = _sizes(results), ["member", *PARAMETERS]
    dims, shape = tuple(sizes), tuple(sizes.values())
    coords = sorted(
        results.coords,
        key=lambda name: (
            name == "root",
            name == "time",
            order.index(name) if name in order else len(order),
        ),
    )
    names = coords + sorted(results.data, key="status".__eq__)
    arrays = {name: (results.coords | results.data)[name][:2] for name in names}
    for start in range(0, math.prod(shape), slab):
        rows = np.arange(start, min(start + slab, math.prod(shape)))
        index = dict(zip(dims, np.unravel_index(rows, shape or (1,)), strict=False))
        yield {
            name: np.broadcast_to(x[tuple(index[dim] for dim in array_dims)], rows.shape)
            for name, (array_dims, x) in arrays.items()
        }
