"""Measured curves, from a table."""

import logging
from pathlib import Path

import numpy as np

from ...model.names import GAS, OUTPUTS, PRESSURES, RATES, STATE
from .spelling import canonical
from .tables.table import Reading, Table, read_table

# A result of the command has these too.
_SETTINGS = (
    *GAS,
    *RATES,
    "augmented",
    "start",
    "physical_clock",
    "member",
    *(f"{name}_0" for name in STATE),
)
_CURVES = tuple(f"{name}_t" for name in STATE)
_OTHERS = ("status", "status_name", *PRESSURES, *(f"{name}_stderr" for name in PRESSURES))


def read_measurements(path: Path, reading: Reading = Reading()) -> dict[str, np.ndarray]:
    """The columns that `fit` takes."""
    optional = ("tau", *_CURVES, *_SETTINGS)
    table = read_table(
        path, ("time", *OUTPUTS, *optional), reading, True, elsewhere=optional, harmless=_OTHERS
    )
    columns = dict(table.numbers)
    if "time" not in columns and "tau" in columns:
        columns["time"] = columns.pop("tau")
    if "time" not in columns:
        raise ValueError(f"{path} has no column named time; name it with --column time=HEADING")

    def require(name: str, good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise ValueError(f"{table.where(int(good.argmin()))}, column {name}: {cause}")

    require("time", columns["time"] >= 0, "every row needs a time, from 0 up")
    for name, errors in table.errors.items():
        if (output := name.removesuffix("_t")) in OUTPUTS:
            value = columns.get(f"{output}_t", columns[name])
            good = (errors > 0) | np.isnan(value) | ((errors == 0) & (value == 0))
            require(f"{output}_error", good, "each measured value needs a positive error")
            columns[f"{output}_error"] = errors
    _require_one_series(table, columns["time"])
    logging.getLogger("irmm_jax").info(table.account())
    return columns


def _require_one_series(table: Table, time: np.ndarray) -> None:
    trans, rot = (table.units.get(name) for name in ("temp_trans", "temp_rot"))
    if trans and rot and trans != rot:
        raise ValueError(f"{table.path} has T_t in {trans} and T_r in {rot}; give both in one unit")
    for heading, labels in table.extras.items() if len(np.unique(time)) < len(time) else ():
        repeats = canonical(heading) in (*_OTHERS, "run", "trial", "repeat", "replicate")
        if not repeats and labels.dtype == object and len(set(labels)) > 1:
            raise ValueError(
                f"{table.path} seems to hold several gases, as times recur and {heading} varies; "
                "fit one at a time or, if they are repeats of one gas, call that column run"
            )
