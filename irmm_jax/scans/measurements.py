"""Measured curves, from a table."""

import logging
from pathlib import Path

import numpy as np

from ..analysis.inference.fitting.data import COLUMNS, ERROR_SUFFIXES
from ..model.state import OUTPUTS
from .tables import read_table

_ENDINGS = {"_t": ""} | dict.fromkeys(("_err", "_sigma", "_std", "_se"), "_error")
_SYNONYMS = {name + old: name + new for old, new in _ENDINGS.items() for name in OUTPUTS}
_SYNONYMS = {"t": "time", "times": "time"} | _SYNONYMS


def read_measurements(
    path: Path, encoding: str | None = None, decimal: str | None = None
) -> dict[str, np.ndarray]:
    """The columns that `fit` takes."""
    # A result of `irmm relax` or `irmm simulate` has these too.
    known = ("alpha", "beta", "kappa", "status", *(f"{x}_0" for x in OUTPUTS))
    table = read_table(path, (*COLUMNS, "tau"), _SYNONYMS, True, encoding, decimal, harmless=known)
    columns = dict(table.numbers)
    if "tau" in columns:
        columns.setdefault("time", columns.pop("tau"))
    if "time" not in columns:
        raise ValueError(f"{path} has no column named time")

    def require(name: str, good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise ValueError(f"{table.where(int(good.argmin()))}, column {name}: {cause}")

    require("time", columns["time"] >= 0, "every row needs a time, from 0 up")
    for name in OUTPUTS:
        for label in (name + end for end in ERROR_SUFFIXES if name + end in columns):
            if name not in columns:
                raise ValueError(f"{path} has a column {label}, but no column {name}")
            good = (columns[label] > 0) | np.isnan(columns[name])
            require(label, good, "each measured value needs a positive error")
    if table.extras:
        logging.getLogger("irmm_jax").info(f"Columns not used: {', '.join(table.extras)}.")
    return columns
