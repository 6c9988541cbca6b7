"""The measured curves of a fit."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from ....model.checks import Range, as_real, require
from ....model.state import OUTPUTS

ERROR_SUFFIXES = ("_error", "_stderr")
COLUMNS = ("time", *OUTPUTS, *(name + suffix for name in OUTPUTS for suffix in ERROR_SUFFIXES))
_ERROR_WORDS = ("error", "err", "stderr", "std", "stdev", "sd", "se", "sigma", "unc", "uncertainty")


def _with_gaps(column: Any) -> np.ndarray:
    return np.ma.filled(column.astype(float), np.nan) if np.ma.isMA(column) else np.asarray(column)


def _require_no_near_misses(names: list[str]) -> None:
    """Errors under a name that is nearly right would be left out without a word."""
    for name in OUTPUTS:
        if name not in names or any(name + suffix in names for suffix in ERROR_SUFFIXES):
            continue
        for other in set(names) - set(COLUMNS):
            rest = other.lower().replace(name, "", 1).strip("_ -.")
            if name in other.lower() and get_close_matches(rest, _ERROR_WORDS, cutoff=0.7):
                raise ValueError(f"{other} looks like the error of {name}; call it {name}_error")


@dataclass(frozen=True)
class Measurements:
    """Each point that was measured, in one list."""

    output: np.ndarray  # its name
    time: np.ndarray
    value: np.ndarray
    error: np.ndarray  # NaN where none was given

    @classmethod
    def of(cls, data: Any) -> "Measurements":
        """From columns by name, in which NaN or a masked entry is a gap."""
        if not hasattr(data, "keys") or "time" not in data:
            raise ValueError("the data must be columns by name, among them `time`")
        _require_no_near_misses(list(map(str, data.keys())))
        time = as_real("time", _with_gaps(data["time"]))
        require([Range("time", time, 0)])

        def column(name: str) -> np.ndarray:
            values = as_real(name, _with_gaps(data[name]))
            if values.ndim != 1 or values.shape != time.shape:
                raise ValueError(f"{name} has shape {values.shape}, but time has {time.shape}")
            return values.astype(float)

        parts = []
        for name in (name for name in OUTPUTS if name in data):
            value = column(name)
            kept = ~np.isnan(value)
            require([Range(name, value[kept])])
            error = np.full(kept.sum(), np.nan)
            for label in (name + suffix for suffix in ERROR_SUFFIXES if name + suffix in data):
                error = column(label)[kept]
                reason = "each measured value needs a positive error"
                require([Range(label, error, 0, reason=reason, open_below=True)])
            parts.append((np.full(kept.sum(), name), time[kept].astype(float), value[kept], error))
        if not sum(len(part[0]) for part in parts):
            raise ValueError(f"the data hold no value of any of {', '.join(OUTPUTS)}")
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """The whole domain where it is finite, and a wide range where it is not."""
        heat = abs(self.value[np.isin(self.output, ("temp_trans", "temp_rot"))])
        level, span = heat.max() if heat.any() else 1.0, self.time.max() or 1.0
        return {
            "alpha": (0, 1),
            "beta": (-1, 1),
            "kappa": (0, 2 / 3),
            "temp_trans": (level / 1e3, level * 1e3),
            "theta": (1e-3, 1e3),
            "spin": (0, 1),
            "a20": (-0.4, 3),
            "a02": (-0.4, 3),
            "a11": (-1, 3),
            "a00": (-1, 2),
            "time_unit": (span / 1e3, span * 10),
        }
