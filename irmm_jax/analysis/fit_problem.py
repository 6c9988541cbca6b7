"""Measured curves, and their residuals as a function of the parameters being fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from ..model.checks import Range, as_real, require
from ..model.state import OUTPUTS
from ..solvers.ensemble import Ensemble
from ..solvers.relax import relaxation
from .calculations import DEFAULTS, GAS, STATE, Named, gas_of, state_of

FITTABLE = (*GAS, *STATE, "time_unit")
ERROR_SUFFIXES = ("_error", "_stderr")
COLUMNS = ("time", *OUTPUTS, *(name + suffix for name in OUTPUTS for suffix in ERROR_SUFFIXES))
_LOGARITHMIC = ("temp_trans", "theta", "time_unit")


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


@dataclass(frozen=True)
class Box:
    """The bounds, as a map from the unit cube. Scales are searched in their logarithms."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, names: tuple[str, ...], bounds: Mapping[str, Any]) -> "Box":
        """Check the bounds of these parameters."""
        for name in names:
            ends = as_real(f"the bounds of {name}", bounds[name])
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"the bounds of {name} must be a lower and a higher value")
            if name in _LOGARITHMIC:
                require([Range(f"a bound of {name}", ends, 0, open_below=True)])
        return cls(names, *np.array([bounds[name] for name in names], float).T)

    @property
    def _log(self) -> np.ndarray:
        return np.isin(self.names, _LOGARITHMIC)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = (np.log(x, out=x.copy(), where=self._log) for x in (self.low, self.high))
        return low, high - low

    def values(self, unit: np.ndarray) -> np.ndarray:
        """The parameters at points of the cube."""
        low, width = self._ends()
        x = low + width * unit
        return np.clip(np.where(self._log, np.exp(x), x), self.low, self.high)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """Their derivatives there."""
        return self._ends()[1] * np.where(self._log, self.values(unit), 1.0)

    def point(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`, kept inside the cube."""
        low, width = self._ends()
        return np.clip((np.log(values, out=values.copy(), where=self._log) - low) / width, 0, 1)


class Model:
    """The model's values at the measured points, for many guesses at once."""

    def __init__(self, box: Box, fixed: Named, augmented: bool) -> None:
        self.box, self.options = box, {"augmented": augmented}
        self.fixed = DEFAULTS | {"time_unit": 1.0} | dict(fixed)
        # Each guess runs at its own share of the fastest pace that the bounds allow.
        free = dict(zip(box.names, box.low, strict=True))
        self.shortest_unit = free.get("time_unit", self.fixed["time_unit"])
        for ends in (box.low, box.high):
            gas_of(self.fixed | dict(zip(box.names, ends, strict=True)), self.options)
        require([Range("time_unit", self.shortest_unit, 0, open_below=True)])

    def _pose(self, unit: np.ndarray, times: np.ndarray) -> tuple[Ensemble, list[np.ndarray]]:
        guessed = dict(zip(self.box.names, self.box.values(unit).T, strict=True))
        given = {name: np.array(x, float) for name, x in (self.fixed | guessed).items()}
        # A guess may be a state that no gas has. It then gets NaN rather than an error.
        possible = {name: np.asarray(DEFAULTS.get(name, 0.0)) for name in STATE if name in given}
        ensemble = relaxation(
            gas_of(given, self.options), state_of(possible), times / self.shortest_unit
        )
        state = eqx.tree_at(
            lambda state: [getattr(state, name) for name in possible],
            ensemble.members.state,
            [given[name] for name in possible],
        )
        given["time_unit"] = pace = np.asarray(self.shortest_unit / given["time_unit"])
        members = ensemble.members._replace(state=state, pace=pace)
        return ensemble._replace(members=members), [given[name] for name in self.box.names]

    def curves(self, unit: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """The eight outputs, of shape (guesses, times)."""
        series = self._pose(unit, times)[0].solve()["series"]
        return {name: np.asarray(series[name]) for name in OUTPUTS}

    def __call__(self, unit: np.ndarray, data: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """The values, of shape (guesses, points), and their derivatives in the unit cube."""
        times, place = np.unique(data.time, return_inverse=True)
        ensemble, inputs = self._pose(unit, times)
        solved, columns = ensemble.jacobian(inputs)
        which = np.argmax(data.output[:, None] == np.array(OUTPUTS), axis=1)

        def at_points(results: Any) -> np.ndarray:
            return np.stack([results["series"][name] for name in OUTPUTS], 1)[:, which, place]

        slopes = self.box.slopes(unit)
        if "time_unit" in self.box.names:  # the derivative was in the pace, which goes as 1/unit
            k = self.box.names.index("time_unit")
            slopes[:, k] *= -inputs[k] / self.box.values(unit)[:, k]
        return at_points(solved), np.stack(list(map(at_points, columns)), -1) * slopes[:, None]
