"""The specification of a scan: a grid that is described but never built."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..analysis.calculations import Calculation, calculation_named
from ..analysis.inference.sensitivity import sensitivity_of
from ..analysis.parameters import Named
from ..model.checks import as_names, as_real, as_times, require_choice, require_type
from ..model.heating import Heating, Schedule
from ..model.hierarchy import HEATERS
from .numerals import parse_values
from .tables import Table

PRECISIONS = ("float64", "float32")


def calculation_for(kind: str, given: Named, outputs: Any = None) -> Calculation:
    """The calculation that a scan of this kind runs."""
    if kind != "sensitivity":
        return calculation_named(kind)
    own = {name: given[name] for name in ("of", "wrt", "elasticity") if given.get(name) is not None}
    return sensitivity_of(outputs=outputs, **own)


@dataclass(frozen=True)
class Spec:
    """Everything that decides a scan's results."""

    calculation: Calculation
    axes: dict[str, np.ndarray]
    fixed: dict[str, float]
    points: Table | None
    options: dict[str, Any]
    outputs: tuple[str, ...]
    precision: str

    @classmethod
    def of(
        cls,
        kind: str,
        given: Named,
        points: Table | None = None,
        outputs: str | Iterable[str] | None = None,
        precision: str = "float64",
    ) -> "Spec":
        """Check a scan's arguments, and every member's parameters."""
        require_choice("precision", precision, PRECISIONS)
        calculation = calculation_for(kind, given, outputs)
        given = _split_heating({name: x for name, x in given.items() if x is not None})
        columns = points.numbers if points else {}
        for name in columns.keys() & given.keys():
            raise ValueError(f"{name} is given both in the table of points and on its own")
        parameters, options = calculation.complete(given | columns)
        if "times" in options:
            options["times"] = as_times(_numbers("times", options["times"]))
        values = {name: _numbers(name, x) for name, x in parameters.items() if name not in columns}
        known = calculation.outputs(options)
        if outputs is not None and kind != "sensitivity":
            chosen = as_names(outputs, known, f"an output of {kind}")
            known = tuple(x for x in known if x in chosen or x.removesuffix("_stderr") in chosen)

        axes = {name: x for name, x in values.items() if x.ndim}
        fixed = {name: float(x) for name, x in values.items() if not x.ndim}
        spec = cls(calculation, axes, fixed, points, options, known, precision)
        with jax.enable_x64(precision == "float64"):
            spec._check_members()
        return spec

    def _check_members(self) -> None:
        try:
            self.pose(slice(None))
        except ValueError as error:
            if self.points and str(error).split()[0] in self.points.numbers:
                raise ValueError(self._first_bad_row(self.points, error)) from None
            raise
        for name, x in self.axes.items():
            if len(np.unique(x)) < len(x):
                raise ValueError(f"{name} lists a value twice")

    def pose(self, rows: slice) -> Any:
        """The whole problem on an open mesh, where only parameters that bound each other meet."""
        mesh = iter(np.ix_(*(np.arange(n) for n in self.shape)))
        parameters: dict[str, Any] = self.fixed | {"member": np.array(0)}
        if self.points:
            row = next(mesh)[rows]
            parameters |= {name: as_real(name, x)[row] for name, x in self.points.numbers.items()}
        parameters |= {name: x[next(mesh)] for name, x in self.axes.items()}
        return self.calculation.pose(parameters, self.options)

    def _first_bad_row(self, points: Table, error: ValueError) -> str:
        good, bad = 0, len(points)
        while bad - good > 1:
            middle = (good + bad) // 2
            try:
                self.pose(slice(good, middle))
                good = middle
            except ValueError as earlier:
                bad, error = middle, earlier
        return f"{points.where(good)}, column {error}"

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the ensemble."""
        return ("member",) * bool(self.points) + tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """Their lengths."""
        return ((len(self.points),) if self.points else ()) + tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    @property
    def time_shape(self) -> tuple[int, ...]:
        """The shape of one member's part of an output."""
        return self.options["times"].shape if "times" in self.options else ()

    @property
    def member_bytes(self) -> int:
        """The size of one member's results."""
        numbers = len(self.outputs) * math.prod(self.time_shape)
        return numbers * np.dtype(self.precision).itemsize + 1  # and the status

    @cached_property
    def variables(self) -> dict[str, str]:
        """The output in each variable. A scanned initial value leaves its curve the suffix `_t`."""
        taken = {*self.axes, *(self.points.numbers if self.points else ())}
        return {f"{name}_t" if name in taken else name: name for name in self.outputs}

    def members(self, start: int, stop: int) -> dict[str, Any]:
        """The parameters of these members, counted in C order."""
        member = np.arange(start, stop)
        index = iter(np.unravel_index(member, self.shape or (1,)))
        columns = {}
        if self.points:
            row = next(index)
            columns = {name: x[row] for name, x in self.points.numbers.items()}
        axes = {name: x[next(index)] for name, x in self.axes.items()}
        fixed = {name: np.broadcast_to(x, member.shape) for name, x in self.fixed.items()}
        return fixed | columns | axes | {"member": member}


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        value = parse_values(value) if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    array = np.asarray(as_real(name, value), float)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a value or a list of them, not of shape {array.shape}")
    return array


def _split_heating(given: dict[str, Any]) -> dict[str, Any]:
    """Make each constant rate a parameter, and leave in `heating` those that vary in time."""
    if "heating" in given:
        heating = given.pop("heating")
        require_type("heating", heating, Heating)
        if given.keys() & HEATERS.keys():
            raise ValueError("give either heating or heat_trans and heat_rot")
        given |= zip(HEATERS, (heating.trans, heating.rot), strict=True)
    varies = [x for x in HEATERS if isinstance(given.get(x), Schedule) or callable(given.get(x))]
    if varies:
        given["heating"] = Heating(*(given.pop(x) if x in varies else 0.0 for x in HEATERS))
    return given
