"""Reconstruction of a dataset from the long table of a CSV file."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

from ...analysis.catalogue import CATALOGUE
from ...core.numerals import parse_number
from ...model.derived import DERIVED
from ...model.labels import attributes
from ...model.names import GRAINS, RATES, SECOND_STATE, STATE
from ..reading.spelling import canonical
from ..reading.tables.table import read_table

_EDITABLE_SIZE = 2**23
_INPUTS = (
    *GRAINS,
    "volume_fraction",
    *RATES,
    *SECOND_STATE,
    "member",
    "tolerance",
    "horizon",
    "target",
)
_SETTINGS = (
    *_INPUTS,
    "augmented",
    "start",
    "physical_clock",
    "closure",
    "dimensions",
    "mixture",
    "seed",
    "rtol",
)
_OUTPUTS = {x for entry in CATALOGUE.values() if not callable(entry.outputs) for x in entry.outputs}


def read_csv(path: Path) -> xarray.Dataset:
    """Invert `write_csv`, whose columns are the coordinates, the outputs and the status."""
    frame = _columns(path)
    names = _in_written_order(
        [name for name in frame.columns if name not in ("status", "status_name")]
    )
    if "status" not in frame or frame["status"].dtype.kind not in "fiu":
        raise ValueError("it has no column of statuses")
    first = _first_output(names)
    # A column that follows the status is someone's note, unless it is a known quantity.
    before_status = list(frame.columns[: frame.columns.get_loc("status")])
    unknown = [x for x in before_status if frame[x].dtype.kind in "fi" and not _is_quantity(x)]
    is_own = not {"time", "root", "member"} & set(names) and not set(unknown) <= set(_SETTINGS)
    if is_own or first == len(names):
        first = min(first, _end_of_grid(frame, names))
    coords = names[:first]
    outputs = [x for x in names[first:] if _is_quantity(x) or _is_derived(x) or x in unknown]
    varying = [
        name for name in coords if frame[name].nunique() > 1 or name in ("member", "time", "root")
    ]
    per_member = [  # the columns of a table of points
        name
        for name in varying
        if "member" in coords and name not in ("member", "time")
        and frame.groupby("member")[name].nunique().max() == 1
    ]  # fmt: skip
    dims = [name for name in varying if name not in per_member]
    codes = [pd.factorize(frame[name], use_na_sentinel=False)[0] for name in dims]
    shape = tuple(code.max() + 1 for code in codes)
    if math.prod(shape) != len(frame) or (dims and frame.duplicated(dims).any()):
        raise ValueError(f"its rows are not the whole grid of {', '.join(dims) or 'one member'}")
    frame = frame.iloc[np.lexsort(codes[::-1])] if dims else frame
    frame = frame.astype({"status": np.int8})

    def gridded(name: str, variable_dims: list[str]) -> tuple:
        corner = tuple(slice(None) if dim in variable_dims else 0 for dim in dims)
        return variable_dims, frame[name].to_numpy().reshape(shape)[corner], attributes(name)

    variable_dims = {
        name: [name] if name in dims else ["member"] * (name in per_member) for name in coords
    }
    data = {name: gridded(name, dims) for name in outputs}
    of_members = [x for x in dims if x not in ("time", "root") or "total" in outputs]
    data |= {name: gridded(name, of_members) for name in ("missing", "status") if name in frame}
    return xarray.Dataset(data, {name: gridded(name, variable_dims[name]) for name in coords})


def _columns(path: Path) -> pd.DataFrame:
    """Read the file, with the tolerant table reader if a spreadsheet could have saved it."""
    if path.stat().st_size > _EDITABLE_SIZE:
        return pd.read_csv(path, keep_default_na=False, na_values="NaN")
    table = read_table(path, ["status"], with_errors=False, harmless=None)
    columns = {
        canonical(x) if _is_quantity(canonical(x)) or canonical(x) == "status_name" else x: y
        for x, y in table.extras.items()
    }
    for name, column in columns.items():
        if (_is_quantity(name) or name == "horizon") and column.dtype == object:
            columns[name] = np.array([_number(x, table.where(k)) for k, x in enumerate(column)])
    return pd.DataFrame(columns | table.numbers)


def _number(cell: str, where: str) -> float:
    try:
        special = cell.lower().lstrip("-") in ("nan", "inf")
        return float(cell) if special else parse_number(cell.replace(",", "."))
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def _is_quantity(name: str) -> bool:
    """Return whether a column holds one of the package's quantities, wherever it stands.

    A derived output does not count, since a table of points may have a column of the same name.
    """
    named = name in _OUTPUTS or (attributes(name)["long_name"] != name and not _is_derived(name))
    return named or name.startswith(("rate_", "first_o", "total"))


def _is_derived(name: str) -> bool:
    return re.sub("^second_|_(t|0|stderr)$", "", name) in DERIVED


def _in_written_order(names: list[str]) -> list[str]:
    """Restore the written order of columns that were moved, since position gives their role."""
    if "root" in names:  # of a level set, whose output is named like an input
        return names
    sure = [name for name in names if name in _INPUTS or name.endswith("_0")]
    first = _first_output(names)
    curves_first = any(name.endswith("_t") and _is_quantity(name) for name in names[:first])
    if (
        set(sure) <= set(names[:first])
        and (first < len(names) or not any(map(_is_output, names)))
        and not curves_first
    ):
        return names

    def is_output(name: str) -> bool:
        scanned = name in STATE and ("event_time" in names or f"{name}_t" in names)
        return _is_quantity(name) and not (scanned or name in (*sure, "time"))

    return sorted(names, key=lambda name: (is_output(name), name == "time"))


def _first_output(names: list[str]) -> int:
    for last in ("root", "time"):
        if last in names:
            return names.index(last) + 1
    inputs = (*_INPUTS, *(x for x in STATE if "event_time" in names or f"{x}_t" in names))
    for k, name in enumerate(names):
        if _is_quantity(name) and name not in inputs and not name.endswith("_0"):
            return k
    return len(names)


def _is_output(name: str) -> bool:
    return _is_quantity(name) and name not in (*_INPUTS, *STATE, "time") and not name.endswith("_0")


def _end_of_grid(frame: pd.DataFrame, names: list[str]) -> int:
    """Return how many columns are coordinates, in the result of a user's function.

    They are the first that tell all rows apart, and any constant ones that follow those.
    """
    ends = (k for k in range(1, len(names)) if not frame.duplicated(names[:k]).any())
    if (end := next(ends, None)) is None:
        raise ValueError("it has no column of outputs")
    while end < len(names) - 1 and frame[names[end]].nunique() == 1:
        end += 1
    return end
