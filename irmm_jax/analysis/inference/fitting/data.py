"""The measured curves of a fit, and the parameters that their file records."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from ....core.axes import require_aligned
from ....core.checks import Range, Values, as_real, require
from ....model.names import GAS, OUTPUTS, RATES, SPINS, STATE, TEMPERATURES

ENERGIES = (*TEMPERATURES, "theta", "spin")  # whose equations close by themselves
PACKING = ("density", "diameter", "mass", "box")
_ERROR_SUFFIXES = ("_error", "_stderr")
_ERROR_WORDS = ("error", "err", "stderr", "std", "stdev", "sd", "se", "sigma", "unc", "uncertainty")


def columns_of(data: Any) -> dict[str, Any]:
    """Return the columns by name, including a DataFrame's index or a Dataset's coordinates."""
    if hasattr(data, "iloc") and "time" in data.index.names and "time" not in data:
        data = data.reset_index()
    if not hasattr(data, "keys") or "time" not in data:
        raise ValueError("the data must be columns by name, among them `time`")
    if not hasattr(data, "data_vars"):
        return {str(name): data[name] for name in data.keys()}  # noqa: SIM118
    described = json.loads(data.attrs.get("specification", "{}"))
    if described.get("heating") or described.get("forces"):
        raise ValueError("the data are of a run whose rates vary in time, which fit does not take")
    data = data.squeeze([dim for dim, n in data.sizes.items() if n == 1 and dim != "time"])
    options = {name: described[name] for name in ("augmented", "start") if described.get(name)}
    options |= {"physical_clock": 1} if described.get("clock") == "physical" else {}
    return options | {str(name): data[name] for name in data.variables}


def recorded_in(columns: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters and options that a result of the package holds beside its curves."""
    names = {name: name for name in (*GAS, *RATES, "augmented", "start", "member")}
    names |= {f"{name}_0": name for name in STATE} | {x: x for x in STATE if f"{x}_t" in columns}
    values_by_name: dict[str, Any] = (
        {"clock": "physical"} if {"tau", "physical_clock"} & set(columns) else {}
    )
    # Only these mark a result of the package. Elsewhere `density` may be the material's.
    marks = {"status", "physical_clock", "closure", "dimensions"} & set(columns)
    if marks:
        names |= {name: name for name in ("friction", "closure", *PACKING)}
    if marks or "grains" in columns:  # as a log has
        names |= {"mixture": "mixture"}
    names |= {"dimensions": "dimensions", "grains": "grains"}
    for column, name in names.items():
        values = np.unique(columns[column]) if column in columns else np.zeros(0)
        if len(values := values[values == values]) > 1:
            raise ValueError(
                f"the data hold several gases, as {column} has {len(values)} values; "
                "fit the rows of one at a time"
            )
        if len(values) and name != "member":
            values_by_name[name] = float(values[0])
    return values_by_name


def with_temperatures(columns: dict[str, Any], dimensions: int, grains: float) -> dict[str, Any]:
    """Add temperature columns for any columns that hold the total energy of `grains` grains."""
    completed = dict(columns)
    for name, freedoms in zip(TEMPERATURES, (dimensions, SPINS[dimensions]), strict=True):
        energy = name.replace("temp", "energy")
        for suffix in ("", *_ERROR_SUFFIXES) if name not in columns else ():
            if energy + suffix in columns:
                completed[name + suffix] = (
                    2 / (freedoms * grains) * _with_gaps(columns[energy + suffix])
                )
    return completed


def _with_gaps(column: Values) -> np.ndarray:
    return np.ma.filled(column.astype(float), np.nan) if np.ma.isMA(column) else np.asarray(column)


def _require_no_near_misses(names: Sequence[str]) -> None:
    """Raise `ValueError` for a misnamed error column, which would otherwise be ignored."""
    for name in OUTPUTS:
        if name not in names or any(name + suffix in names for suffix in _ERROR_SUFFIXES):
            continue
        for other in names:
            rest = other.lower().replace(name, "", 1).strip("_ -.")
            if name in other.lower() and get_close_matches(rest, _ERROR_WORDS, cutoff=0.7):
                raise ValueError(f"{other} looks like the error of {name}; call it {name}_error")


@dataclass(frozen=True)
class Measurements:
    """The measured points of all curves, as flat arrays."""

    output: np.ndarray  # its name
    time: np.ndarray
    value: np.ndarray
    error: np.ndarray  # NaN where none was given

    @classmethod
    def of(cls, columns: dict[str, Any], outputs: Sequence[str] = OUTPUTS) -> "Measurements":
        """Validate columns by name, in which NaN or a masked entry marks a gap."""
        _require_no_near_misses(list(columns))
        time = as_real("time", _with_gaps(columns["time"]))
        require([Range("time", time, 0)])

        def column(name: str) -> np.ndarray:
            values = as_real(name, _with_gaps(columns[name]))
            if values.ndim != 1 or values.shape != time.shape:
                raise ValueError(f"{name} has shape {values.shape}, but time has {time.shape}")
            require_aligned((x, columns[x]) for x in ("time", name))
            return values.astype(float)

        parts = []
        for name in (name for name in outputs if name in columns):
            value = column(f"{name}_t" if f"{name}_t" in columns else name)
            kept = ~np.isnan(value)
            require([Range(name, value := value[kept])])
            error = np.full(kept.sum(), np.nan)
            for label in (name + suffix for suffix in _ERROR_SUFFIXES if name + suffix in columns):
                error = column(label)[kept]
                # Grains that do not spin at all have a T_r without error.
                error[(error == 0) & (value == 0)] = 1e-3 * error.min(where=error > 0, initial=1)
                reason = "each measured value needs a positive error"
                require([Range(label, error, 0, reason=reason, open_below=True)])
            parts.append((np.full(kept.sum(), name), time[kept].astype(float), value, error))
        if not sum(len(part[0]) for part in parts):
            raise ValueError(f"the data hold no value of any of {', '.join(outputs)}")
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def _subset(self, kept: np.ndarray) -> "Measurements":
        return Measurements(*(x[kept] for x in (self.output, self.time, self.value, self.error)))

    def only(self, outputs: Sequence[str]) -> "Measurements":
        """Return the points of these curves."""
        kept = np.isin(self.output, outputs)
        return self._subset(kept)

    def since(self, start: float) -> "Measurements":
        """Return the points from this time on."""
        if not (kept := self.time >= start).any():
            raise ValueError(f"start = {start:g} is after the last row, at {self.time.max():g}")
        return self._subset(kept)

    def thinned(self, most: int) -> "Measurements":
        """Return at most `most` evenly spaced points of each curve, with its first and last."""
        kept = np.zeros(len(self.time), bool)
        for rows in self.curves.values():
            kept[rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]] = True
        return self._subset(kept)

    @cached_property
    def grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The distinct times and each point's index among them, then the same for the outputs."""
        times, rows = np.unique(self.time, return_inverse=True)
        return times, rows, *np.unique(self.output, return_inverse=True)

    @cached_property
    def curves(self) -> dict[str, np.ndarray]:
        """The indices of each curve's points, in order of time."""
        order = np.argsort(self.time, kind="stable")
        return {name: order[self.output[order] == name] for name in OUTPUTS if name in self.output}

    def earliest(self) -> dict[str, float]:
        """Return the first value of each curve, and θ if the two temperatures give it."""
        first_values = {name: float(self.value[rows[0]]) for name, rows in self.curves.items()}
        if first_values.get("temp_trans", 0) > 0 and "temp_rot" in first_values:
            first_values.setdefault("theta", first_values["temp_rot"] / first_values["temp_trans"])
        return first_values
