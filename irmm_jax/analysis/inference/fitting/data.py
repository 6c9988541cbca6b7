"""The measured curves of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....model.checks import Range, as_real, require
from ....model.state import OUTPUTS

ERROR_SUFFIXES = ("_error", "_stderr")
COLUMNS = ("time", *OUTPUTS, *(name + suffix for name in OUTPUTS for suffix in ERROR_SUFFIXES))


@dataclass(frozen=True)
class Measurements:
    """Each point that was measured, in one list."""

    output: np.ndarray  # its name
    time: np.ndarray
    value: np.ndarray
    error: np.ndarray  # NaN where none was given

    @classmethod
    def of(cls, data: Any) -> "Measurements":
        """From columns by name, in which NaN is a gap."""
        if not hasattr(data, "keys") or "time" not in data:
            raise ValueError("the data must be columns by name, among them `time`")
        time = as_real("time", np.asarray(data["time"]))
        require([Range("time", time, 0)])

        def column(name: str) -> np.ndarray:
            values = as_real(name, np.asarray(data[name]))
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
