"""Signals: the known functions of time that drive an equation.

Every leaf of a signal holds one number for each member. Arrays that all members share travel to a
kernel separately, and `Signal.reading` puts them back.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from ..backends.tracing.duals import detached
from ..backends.tracing.loops import repeat
from ..core.arithmetic import Flag, Real, floor, size, take, where
from ..core.checks import Values
from ..core.polynomial import total
from ..frontend.enclosures import Enclosure
from ..frontend.formulas import select
from ..frontend.functions import TimeFunction
from ..frontend.structure import Degree
from .pieces import BEFORE_START, Piece
from .switches import Search, end_with_derivatives


class Signal(eqx.Module):
    """A piecewise smooth function of time.

    Attributes:
        arrays: what all members share, once `reading` has supplied it.
        least: the lowest value that is allowed. A step that meets a lower one fails.
    """

    arrays: tuple[Values, ...] = eqx.field(kw_only=True, default=())
    least: float = eqx.field(kw_only=True, static=True, default=-math.inf)

    def reading(self, arrays: Sequence[Values]) -> Self:
        """Return this signal with its shared arrays."""
        return replace(self, arrays=tuple(arrays)) if arrays else self

    @property
    def degree(self) -> Degree:
        """How the signal depends on the time within one piece."""
        return Degree.CONSTANT

    @property
    def known_stops(self) -> Real:
        """The number of jumps and of entries in tables, each of which may end a step."""
        return 0.0

    @property
    def final_value(self) -> Real:
        """The value after the last change, for a signal that is known to have one."""
        raise NotImplementedError

    @property
    def last_change(self) -> Real | None:
        """The time after which the signal is constant, or None if it is not known to be."""
        return None

    def value(self, time: Real, piece: Piece | None) -> Real:
        """Return the value at a time within this piece."""
        raise NotImplementedError

    def piece_before_start(self) -> Piece | None:
        """Return the piece from which `next_piece` finds the first; None if there is no switch."""
        return None

    def next_piece(self, piece: Piece, start: Real | None, horizon: Real) -> tuple[Piece, Real]:
        """Return the piece after this one, and the cost of finding it, in steps.

        Args:
            piece: The piece that has ended.
            start: The time at which the run begins, or None for zero.
            horizon: The time at which it ends. The signal is not read beyond that.
        """
        raise NotImplementedError

    def end_of(self, piece: Piece, order: int) -> Real:
        """Return the end of a piece, with its derivatives up to this order."""
        raise NotImplementedError


class Constant(Signal):
    """A signal that never changes."""

    level: Real

    @property
    def final_value(self) -> Real:
        return self.level

    @property
    def last_change(self) -> Real:
        return -math.inf

    def value(self, time: Real, piece: Piece | None) -> Real:
        return self.level


class Row(NamedTuple):
    """The place of one member's entries in a shared table."""

    offset: Real
    length: Real


class _Bisection(NamedTuple):
    """Bounds on the number of jumps that have passed."""

    at_least: Real
    at_most: Real


class Staircase(Signal):
    """A signal that is constant between its jumps.

    Attributes:
        times: the times of the jumps, ascending. They are a tuple of numbers, or a `Row` of the
            first shared array. A row keeps the program short, however many jumps there are.
        levels: the values before, between and after them: a tuple, or a `Row` of the second array.
        jumps_per_row: the number of jumps, if the members have rows of their own.
    """

    times: tuple[Real, ...] | Row
    levels: tuple[Real, ...] | Row
    jumps_per_row: int | None = eqx.field(static=True, default=None)

    def reading(self, arrays: Sequence[Values]) -> Self:
        if self.jumps_per_row is None or not isinstance(arrays[0], jax.Array):
            return super().reading(arrays)
        # Each step of a backward pass costs as much as the tables that it reads are long.
        assert isinstance(self.times, Row) and isinstance(self.levels, Row)
        rows = self.times, self.levels
        own = tuple(
            take(table, row.offset + np.arange(self.jumps_per_row + k))
            for k, (table, row) in enumerate(zip(arrays, rows, strict=True))
        )
        times, levels = (row._replace(offset=0.0) for row in rows)
        return replace(self, times=times, levels=levels, arrays=own)

    @property
    def final_value(self) -> Real:
        return self.level_after(self.known_stops)

    @property
    def last_change(self) -> Real:
        return self._entry(self.times, 0, self.known_stops - 1)

    @property
    def known_stops(self) -> Real:
        return self.times.length if isinstance(self.times, Row) else float(len(self.times))

    def _entry(self, entries: tuple[Real, ...] | Row, array: int, index: Real) -> Real:
        if isinstance(entries, Row):
            return take(self.arrays[array], entries.offset + index)
        return select(index, *entries)

    def level_after(self, jumps: Real) -> Real:
        """Return the value after this many jumps."""
        return self._entry(self.levels, 1, jumps)

    def time_after(self, jumps: Real) -> Real:
        """Return the time of the next jump after this many, or infinity if there is none."""
        return where(jumps < self.known_stops, self._entry(self.times, 0, jumps), math.inf)

    def count_jumps(self, has_passed: Callable[[Real], Flag], zero: Real = 0.0) -> Real:
        """Count the jumps whose times pass a test, which only the earliest ones may pass.

        `zero` is a zero with the shape of the test's result, if that is an array.
        """
        if not isinstance(self.times, Row):
            return total(where(has_passed(time), 1.0, 0.0) for time in self.times)

        def halve(bounds: _Bisection) -> _Bisection:
            middle = floor((bounds.at_least + bounds.at_most) / 2)
            is_past = has_passed(self.time_after(middle))
            return _Bisection(
                where(is_past, middle + 1, bounds.at_least), where(is_past, bounds.at_most, middle)
            )

        first = _Bisection(zero, zero + self.known_stops)
        return repeat(lambda x: x.at_least < x.at_most, halve, first).at_least

    def value(self, time: Real, piece: Piece | None) -> Real:
        assert piece is not None
        return self.level_after(piece.cells[0])

    def piece_before_start(self) -> Piece:
        return Piece((0.0,))

    def next_piece(self, piece: Piece, start: Real | None, horizon: Real) -> tuple[Piece, Real]:
        # A jump that falls on the start is still to come, so that it keeps its derivative.
        missed = 0.0 if start is None else self.count_jumps(lambda time: time < start)
        jumps = where(piece.switch == BEFORE_START, missed, piece.cells[0] + 1)
        return Piece((jumps,), self.time_after(jumps), switch=0.0), 0.0

    def end_of(self, piece: Piece, order: int) -> Real:
        return self.time_after(piece.cells[0]) if order else piece.end


class Formula(Signal):
    """A signal that is a traced JAX function, with one member's parameters.

    Attributes:
        function: the traced function.
        numbers: its parameters.
        is_rate: whether the equations integrate it, so that it must have an integral.
    """

    function: TimeFunction = eqx.field(static=True)
    numbers: tuple[Real, ...]
    is_rate: bool = eqx.field(kw_only=True, static=True, default=False)

    @property
    def degree(self) -> Degree:
        return self.function.degree

    @property
    def known_stops(self) -> Real:
        return total(size(x) for x in detached(self.arrays[: len(self.function.tables)]))

    def value(self, time: Real, piece: Piece | None) -> Real:
        return self.function(time, self.numbers, self.arrays, piece and piece.cells)

    def enclose(self, time: Enclosure, piece: Piece | None) -> Enclosure:
        """Enclose the signal over an interval of time within this piece."""
        return self.function.enclose(time, self.numbers, self.arrays, piece.cells if piece else ())

    def piece_before_start(self) -> Piece | None:
        count = len(self.function.switches)
        return Piece((0.0,) * count) if count else None

    def next_piece(self, piece: Piece, start: Real | None, horizon: Real) -> tuple[Piece, Real]:
        return Search(self.function, self.numbers, self.arrays, start, horizon).next_piece(piece)

    def end_of(self, piece: Piece, order: int) -> Real:
        return end_with_derivatives(self.function, self.numbers, self.arrays, piece, order)
