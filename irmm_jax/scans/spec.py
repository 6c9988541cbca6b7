"""The specification of a scan, whose grid is never materialised as a whole."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..analysis.calculations import Axes, Calculation, calculation_named
from ..analysis.catalogue import differentiable_calculations
from ..analysis.inference.intervals import Interval
from ..analysis.inference.levels import ROOTS, SAMPLES, level_of
from ..analysis.inference.sensitivity import (
    Subject,
    differentiated,
    smooth_calculation,
    with_errors,
)
from ..analysis.own import is_parameter, own_calculation
from ..analysis.parameters import with_flat_rates
from ..core.checks import Values, as_names, as_real, as_reusable, as_times, require_choice
from ..core.numerals import parse_values
from ..core.status import Status
from ..files.reading.tables.table import Table
from ..files.stores.labelled import Array
from ..model.labels import attributes
from ..model.names import Named
from .reductions import Reduction

PRECISIONS = ("float64", "float32")
_SLAB = 2**17  # rows of a table that are checked at a time
_CHUNK_BYTES, _WHOLE_BYTES = 64 * 2**20, 2**30
_ACCELERATED = 8  # times as many members in a chunk, so that they fill an accelerator


def calculation_for(
    kind: Subject, given: Named, outputs: tuple[str, ...] | None = None
) -> Calculation:
    """Return the calculation that a scan of this kind runs."""
    given = {name: x for name, x in given.items() if x is not None}
    if kind == "sensitivity":
        base, wrt = smooth_calculation(given.get("of", "relax"), outputs), given.get("wrt")
        if wrt is None and base.is_own:
            wrt = [x for x in base.parameters if x in given and is_parameter(x, given[x])] or None
        return differentiated(base, wrt, outputs, given.get("elasticity", False))
    if kind == "level":
        quantity, ranges = given.get("quantity"), given.get("ranges")
        if not isinstance(quantity, str) or "level" not in given:
            raise ValueError("a level set needs the name of one output, and a level")
        if not (isinstance(ranges, Mapping) and len(ranges) == 1):
            raise ValueError(
                "a level set needs the range of one parameter, as in {'beta': (-1, 1)}"
            )
        ((along, ends),) = ranges.items()
        sizes = given.get("samples", SAMPLES), given.get("roots", ROOTS)
        base = smooth_calculation(given.get("of", "relax"), (quantity,))
        return level_of(base, quantity, along, Interval.of(along, ends), *sizes)
    return own_calculation(kind) if callable(kind) else calculation_named(kind, outputs)


@dataclass(frozen=True)
class Spec:
    """Everything that determines a scan's results.

    Attributes:
        calculation: what is computed for each member.
        axes, fixed, points: the parameters: lists, single values, and a table of members.
        options: what all members share.
        outputs: those to keep.
        precision: that of the computation and of the results.
        given: the names of the arguments that were not left to their defaults.
        reduction: what is done to the outputs before they are kept, if anything.
    """

    calculation: Calculation
    axes: dict[str, np.ndarray]
    fixed: dict[str, float]
    points: Table | None
    options: dict[str, Any]
    outputs: tuple[str, ...]
    precision: str
    given: frozenset[str] = frozenset()
    reduction: Reduction | None = None

    @classmethod
    def of(
        cls,
        kind: Subject,
        given: Named,
        points: Table | None = None,
        outputs: str | Iterable[str] | None = None,
        precision: str = "float64",
    ) -> "Spec":
        """Check a scan's arguments, and every member's parameters."""
        require_choice("precision", precision, PRECISIONS)
        outputs = as_reusable(outputs)
        given = {name: x for name, x in given.items() if x is not None}
        columns = points.numbers if points else {}
        calculation = calculation_for(kind, given | columns, outputs)
        for name in (
            columns.keys() & (given if calculation.is_own else with_flat_rates(given)).keys()
        ):
            raise ValueError(f"{name} is given both in the table of points and on its own")
        parameters, options = calculation.complete(given | columns)
        if "times" in options:
            options["times"] = as_times(as_numbers("times", options["times"]))
        values = {
            name: as_numbers(name, x) for name, x in parameters.items() if name not in columns
        }
        if points and points.errors and (callable(kind) or kind in differentiable_calculations()):
            calculation = with_errors(calculation, tuple(points.errors))

        with jax.enable_x64(precision == "float64"):
            known = calculation.outputs(parameters | options)
            if outputs is not None and kind != "sensitivity":
                chosen = as_names(outputs, known, f"an output of {calculation.name}")
                known = tuple(
                    x for x in known if x in chosen or x.removesuffix("_stderr") in chosen
                )
            axes = {name: x for name, x in values.items() if x.ndim}
            fixed = {name: float(x) for name, x in values.items() if not x.ndim}
            spec = cls(
                calculation, axes, fixed, points, options, known, precision, frozenset(given)
            )
            spec._check_members()
        return spec

    def reduced(self, reduce: Any, missing: Any) -> "Spec":
        """Return this scan with a reduction, if `reduce` names any."""
        dims = [*self.dims, *dict.fromkeys(dim for x in self.trailing.values() for dim in x)]
        reduction = Reduction.of(reduce, missing, dims)
        if reduction is not None and self.calculation.name == "level":
            raise ValueError("a level set cannot be reduced as it is found; reduce its result")
        if reduction is not None and any(x.endswith("_stderr") for x in self.outputs):
            raise ValueError(
                "the standard error of a reduced output is not the reduction of its errors, so a "
                "scan that gives errors cannot be reduced"
            )
        if missing is not None and "missing" in self.variables:
            raise ValueError("the output `missing` needs another name, as that counts members")
        return replace(self, reduction=reduction)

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

    def _rows(self, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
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
    def sizes(self) -> dict[str, int]:
        """The same, by name."""
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def coordinates(self) -> Axes:
        """The coordinate along each of those dimensions."""
        return ({"member": np.arange(len(self.points))} if self.points else {}) | self.axes

    @property
    def columns(self) -> dict[str, dict[str, np.ndarray]]:
        """The values of the parameters that vary along each of them."""
        rows = {"member": self._rows(slice(None))} if self.points else {}
        return rows | {name: {name: x} for name, x in self.axes.items()}

    @property
    def arguments(self) -> Named:
        """All parameters and options, each with all its values."""
        columns = self.points.numbers if self.points else {}
        return {**self.fixed, **columns, **self.axes, **self.options}

    @cached_property
    def trailing(self) -> dict[str, Axes]:
        """The axes that each variable and the status have for one member, such as the time."""
        names = self.variables | {"status": "status"}
        with jax.enable_x64(self.precision == "float64"):
            return {x: self.calculation.axes_of(self.arguments, name) for x, name in names.items()}

    def is_kept(self, dim: str) -> bool:
        """Return whether the results have a dimension, which they do unless it is reduced."""
        return self.reduction is None or dim not in self.reduction.steps

    @property
    def result_dims(self) -> tuple[str, ...]:
        """The dimensions of the ensemble that the results have."""
        return tuple(filter(self.is_kept, self.dims))

    @property
    def result_shape(self) -> tuple[int, ...]:
        """The length of each of those."""
        return tuple(self.sizes[dim] for dim in self.result_dims)

    @property
    def members_per_result(self) -> int:
        """How many members are reduced to each entry of that grid."""
        return self.size // math.prod(self.result_shape)

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The arrays of the results, with the status last."""
        arrays = {}
        for name, axes in self.trailing.items():
            kept = {dim: len(x) for dim, x in axes.items() if self.is_kept(dim)}
            if name == "status":
                if self.reduction is not None and self.reduction.missing is not None:
                    arrays["missing"] = Array(kept, np.dtype("<i8"), -1, attributes("missing"))
                arrays[name] = Array(kept, np.dtype(np.int8), int(Status.PENDING), attributes(name))
                continue
            attrs = attributes(name) | (
                {"cell_methods": self.reduction.describe()} if self.reduction else {}
            )
            arrays[name] = Array(kept, np.dtype(self.precision).newbyteorder("<"), np.nan, attrs)
        return arrays

    @property
    def result_bytes(self) -> int:
        """The size of the results at one entry of their grid."""
        return sum(x.bytes for x in self.arrays.values())

    @property
    def member_bytes(self) -> int:
        """The size of one member's results, before any reduction."""
        return replace(self, reduction=None).result_bytes if self.reduction else self.result_bytes

    def chunk(self, watched: bool = True, is_accelerated: bool = False) -> int:
        """Return the number of members that are computed at once.

        A small scan with no progress bar and no output is a single chunk, which avoids a copy.
        """
        most = self.calculation.chunk
        if not watched and self.size <= most and self.size * self.member_bytes <= _WHOLE_BYTES:
            return self.size
        factor = _ACCELERATED if is_accelerated and most > 1 else 1
        return max(1, factor * min(most, _CHUNK_BYTES // self.member_bytes))

    @cached_property
    def variables(self) -> dict[str, str]:
        """The output in each variable. A scanned initial value leaves its curve the suffix `_t`."""
        taken = {*self.axes, *(self.points.numbers if self.points else ())}
        if self.calculation.is_own:
            taken |= {*self.fixed, *["time"] * ("times" in self.options), *self.dims}
        return {f"{name}_t" if name in taken else name: name for name in self.outputs}

    def members(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the parameters of a range of members, in C order. Fixed ones are not repeated."""
        member = np.arange(start, stop)
        index = iter(np.unravel_index(member, self.shape or (1,)))
        columns = self._rows(next(index)) if self.points else {}
        axes = {name: x[next(index)] for name, x in self.axes.items()}
        fixed = {name: np.full(1, x) for name, x in self.fixed.items()}
        return {"member": member} | fixed | columns | axes


def as_numbers(name: str, value: Values) -> np.ndarray:
    """Convert a value, a list or the text of a range to an array of at most one dimension."""
    try:
        value = parse_values(value, name == "horizon") if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    array = np.asarray(as_real(name, value), float)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a value or a list of them, not of shape {array.shape}")
    return array
