"""The bounds of a fit's parameters, and the starting points of its searches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.checks import Range, as_real, require
from ....model.names import DEFAULTS, GAS, GRAINS, HEAT, STATE, TEMPERATURES
from .data import Measurements

FITTABLE = (*GRAINS, *STATE, *HEAT, "time_unit")
_MAY_VANISH = ("theta", "friction", *HEAT)
SCALES = ("temp_trans", "time_unit", *_MAY_VANISH)
_USUAL_COOLING = 0.15  # for each collision


@dataclass(frozen=True)
class Bounds:
    """The bounds, as a map from the unit cube. Scale parameters are mapped logarithmically."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, names: tuple[str, ...], bounds: Mapping[str, Sequence[float]]) -> "Bounds":
        """Check the bounds of these parameters."""
        for name in names:
            ends = as_real(f"the bounds of {name}", bounds[name])
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"the bounds of {name} must be a lower and a higher value")
            if name in SCALES:
                require([Range(f"a bound of {name}", ends, 0, open_below=name not in _MAY_VANISH)])
        return cls(names, *np.array([bounds[name] for name in names], float).T)

    @cached_property
    def _log(self) -> np.ndarray:
        return np.isin(self.names, SCALES)

    @cached_property
    def _offset(self) -> np.ndarray:
        """The value below which a scale that may be zero is mapped linearly."""
        return np.where(self._log & (self.low == 0), 1e-6 * self.high, 0.0)

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        return np.log(values + self._offset, out=np.array(values, float), where=self._log)

    def values(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to parameters."""
        low, high = map(self._stretched, (self.low, self.high))
        x = low + (high - low) * unit
        x = np.clip(np.where(self._log, np.exp(x) - self._offset, x), self.low, self.high)
        return np.where(unit == 0, self.low, x)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """Return the derivatives of the parameters with respect to the cube's coordinates."""
        width = self._stretched(self.high) - self._stretched(self.low)
        return width * np.where(self._log, self.values(unit) + self._offset, 1.0)

    def point(self, values: np.ndarray) -> np.ndarray:
        """Map parameters to the unit cube, clipping them to the bounds."""
        low, high = map(self._stretched, (self.low, self.high))
        return (self._stretched(np.clip(values, self.low, self.high)) - low) / (high - low)


def default_bounds(
    measured: Measurements, start: float, physical: bool
) -> dict[str, tuple[float, float]]:
    """Return each parameter's whole domain if that is bounded, and otherwise a wide range."""
    level, span = _scales(measured, start)
    unit = span * level**0.5 if physical else span  # that gives about one collision in all
    return dict.fromkeys(HEAT, (0, 1e3 * level / span)) | {
        "alpha": (0, 1),
        "beta": (-1, 1),
        "kappa": (0, 2 / 3),
        "friction": (2e-3, 20),
        "temp_trans": (level / 1e3, level * 1e3),
        "theta": (1e-3 if measured.earliest().get("theta", 1) > 1e-2 else 0, 1e3),
        "spin": (0, 1),
        "a20": (-0.4, 3),
        "a02": (-0.4, 3),
        "a11": (-1, 3),
        "a00": (-1, 2),
        "time_unit": (unit / (1e5 if physical else 1e3), unit * 10),
    }


def starts_in(
    bounds: Bounds, measured: Measurements, start: float, physical: bool, count: int, seed: int
) -> np.ndarray:
    """Draw a Latin hypercube, pulled towards the state and the time scale that the data suggest."""
    rng, shape = np.random.default_rng(seed), (len(bounds.names), count)
    points = (rng.permuted(np.indices(shape)[1], axis=1) + rng.random(shape)).T / count
    level, span = _scales(measured, start)
    likely = DEFAULTS | {"a02": 0.0, "friction": 0.2, "temp_trans": level} | measured.earliest()
    likely |= dict.fromkeys(HEAT, level / span)
    if physical:  # on which a run with far too many collisions is slow, too
        heat = measured.only(TEMPERATURES).value
        fallen = level / heat.min(where=heat > 0, initial=level / 4)
        likely["time_unit"] = span * level**0.5 * _USUAL_COOLING / (2 * min(fallen, 1e8) ** 0.5)
    values = np.array([likely.get(name, 1.0) for name in bounds.names])
    pull = np.isin(bounds.names, list(likely.keys() - GAS)) * np.linspace(1, 0.5, count)[:, None]
    return points + pull * (bounds.point(values) - points)


def _scales(measured: Measurements, start: float) -> tuple[float, float]:
    heat = abs(measured.only(TEMPERATURES).value)
    return heat.max() if heat.any() else 1.0, measured.time.max() - start or 1.0
