"""The specification of a scan, whose grid is never materialised as a whole."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..analysis.calculations import Calculation, calculation_named
from ..analysis.catalogue import differentiable_calculations
from ..analysis.inference.sensitivity import sensitivity_of, with_errors
from ..analysis.parameters import with_flat_rates
from ..core.checks import Values, as_names, as_real, as_reusable, as_times, require_choice
from ..files.reading.numerals import parse_values
from ..files.reading.tables.table import Table
from ..model.names import Named

PRECISIONS = ("float64", "float32")
_SLAB = 2**17  # rows of a table that are checked at a time
_CHUNK_BYTES, _WHOLE_BYTES = 64 * 2**20, 2**30


def calculation_for(kind: str, given: Named, outputs: tuple[str, ...] | None = None) -> Calculation:
    """Return the calculation that a scan of this kind runs."""
    if kind != "sensitivity":
        return calculation_named(kind, outputs)
    choices = {
        name: given[name] for name in ("of", "wrt", "elasticity") if given.get(name) is not None
    }
    return sensitivity_of(outputs=outputs, **choices)


@dataclass(frozen=True)
class Spec:
    """Everything that determines a scan's results."""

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
        outputs = as_reusable(outputs)
        calculation = calculation_for(kind, given, outputs)
        given = {name: x for name, x in given.items() if x is not None}
        columns = points.numbers if points else {}
        for name in columns.keys() & with_flat_rates(given).keys():
            raise ValueError(f"{name} is given both in the table of points and on its own")
        parameters, options = calculation.complete(given | columns)
        if "times" in options:
            options["times"] = as_times(_numbers("times", options["times"]))
        values = {name: _numbers(name, x) for name, x in parameters.items() if name not in columns}
        if points and points.errors and kind in differentiable_calculations():
            calculation = with_errors(calculation, tuple(points.errors))
        known = calculation.outputs(parameters | options)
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
        for first in range(0, len(self.points) if self.points else 1, _SLAB):
            try:
                self.pose(slice(first, first + _SLAB))
            except ValueError as error:
                if self.points and str(error).split()[0] in self.points.numbers:
                    raise ValueError(self._first_bad_row(self.points, first, error)) from None
                raise
        for name, x in self.axes.items():
            if len(np.unique(x)) < len(x):
                raise ValueError(f"{name} lists a value twice")

    def pose(self, rows: slice) -> Any:
        """Build the ensemble of these rows on an open mesh, to validate it in little memory."""
        spans = [
            range(n)[rows if dim == "member" else slice(None)]
            for dim, n in zip(self.dims, self.shape, strict=True)
        ]
        mesh = iter(np.ix_(*(np.arange(span.start, span.stop) for span in spans)))
        parameters: dict[str, Any] = self.fixed | {"member": np.array(0)}
        if self.points:
            parameters |= self._rows(next(mesh))
        parameters |= {name: x[next(mesh)] for name, x in self.axes.items()}
        return self.calculation.pose(parameters, self.options)

    def _rows(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        assert self.points is not None
        errors = {f"{name}_error": np.nan_to_num(x[rows]) for name, x in self.points.errors.items()}
        return {name: x[rows] for name, x in self.points.numbers.items()} | errors

    def _first_bad_row(self, points: Table, first: int, error: ValueError) -> str:
        good, bad = first, min(first + _SLAB, len(points))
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
        """The length of each of the scan's dimensions."""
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

    def chunk(self, watched: bool = True) -> int:
        """Return the number of members in a chunk.

        A small scan with no progress bar and no output is a single chunk, which avoids a copy.
        """
        whole = (
            self.size <= self.calculation.chunk and self.size * self.member_bytes <= _WHOLE_BYTES
        )
        if whole and not watched:
            return self.size
        return max(1, min(self.calculation.chunk, _CHUNK_BYTES // self.member_bytes))

    @cached_property
    def variables(self) -> dict[str, str]:
        """The output in each variable. A scanned initial value leaves its curve the suffix `_t`."""
        taken = {*self.axes, *(self.points.numbers if self.points else ())}
        return {f"{name}_t" if name in taken else name: name for name in self.outputs}

    def members(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the parameters of a range of members, in C order. Fixed ones are not repeated."""
        member = np.arange(start, stop)
        index = iter(np.unravel_index(member, self.shape or (1,)))
        columns = self._rows(next(index)) if self.points else {}
        axes = {name: x[next(index)] for name, x in self.axes.items()}
        fixed = {name: np.full(1, x) for name, x in self.fixed.items()}
        return fixed | columns | axes | {"member": member}


def _numbers(name: str, value: Values) -> np.ndarray:
    try:
        value = parse_values(value) if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    array = np.asarray(as_real(name, value), float)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a value or a list of them, not of shape {array.shape}")
    return array
