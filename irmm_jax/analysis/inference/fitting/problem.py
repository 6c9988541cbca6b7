"""The model at the measured points, as a function of the parameters being fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from ....backends.ensemble import Ensemble
from ....model.checks import Range, as_real, frozen, require
from ....model.state import OUTPUTS
from ....solvers.relax import relaxation
from ...parameters import DEFAULTS, GAS, STATE, Named, gas_of, state_of
from .data import Measurements

FITTABLE = (*GAS, *STATE, "time_unit")
_LOGARITHMIC = ("temp_trans", "theta", "time_unit")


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

    def __init__(self, box: Box, fixed: Named, augmented: bool, backend: str) -> None:
        self.box, self.options, self.backend = box, {"augmented": augmented}, backend
        self.fixed = DEFAULTS | {"time_unit": 1.0} | dict(fixed)
        # Each guess runs at its own share of the fastest pace that the bounds allow.
        free = dict(zip(box.names, box.low, strict=True))
        self.shortest_unit = free.get("time_unit", self.fixed["time_unit"])
        for ends in (box.low, box.high):
            gas_of(self.fixed | dict(zip(box.names, ends, strict=True)), self.options)
        require([Range("time_unit", self.shortest_unit, 0, open_below=True)])

    def _pose(self, unit: np.ndarray, times: np.ndarray) -> tuple[Ensemble, list[np.ndarray]]:
        guessed = dict(zip(self.box.names, self.box.values(unit).T, strict=True))
        given = {name: frozen(x) for name, x in (self.fixed | guessed).items()}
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
        return ensemble._replace(members=members, backend=self.backend), [
            given[name] for name in self.box.names
        ]

    def curves(self, unit: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """The eight outputs, of shape (guesses, times)."""
        series = self._pose(unit, times)[0].values()["series"]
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
