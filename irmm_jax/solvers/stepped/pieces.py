"""The smooth pieces of one rate, and the location of the switches between them.

Within a piece each switch keeps its cell. If a switch's argument is affine in the time, the end of
the piece has a closed form. Other arguments are followed with steps of their own, which resolve
them, and the crossing is then found by bisection. Switches change one at a time, so those that
coincide have empty pieces between them, which carry their derivatives.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import and_, or_
from typing import NamedTuple

import jax
import numpy as np

from ...backends.tracing.duals import detached, dual, levels_of, new_level, split
from ...backends.tracing.loops import repeat
from ...core.arithmetic import (
    Flag,
    LookupTable,
    Real,
    epsilon,
    is_finite,
    maximum,
    minimum,
    stop_gradient,
    where,
)
from ...core.checks import Values
from ...model.driving.controls import Control
from ...model.driving.functions import Switch

SAMPLES = 500  # the fewest at which a function is read in the course of a run

_ALL, _NONE = -2.0, -1.0  # in place of a switch's number: before the start, and after a pause
_MOST_PROBES, _PROBES_PER_STEP = 4096, 8  # after which a search pauses; that count as one step


class Piece(NamedTuple):
    """A smooth piece of a rate. No field has derivatives."""

    cells: tuple[Real, ...]  # of each switch; for a schedule, the number of jumps that have passed
    end: Real = 0.0  # on the run's clock
    switch: Real = _ALL  # the number of the one that ends the piece
    next_cell: Real = 0.0  # of that switch
    slope: Real = 0.0  # of its argument there


class _Argument(NamedTuple):
    """The argument of a switch at one time."""

    value: Real
    slope: Real


def resolution(time: Real) -> Real:
    """Return the length below which an interval near this time is lost in rounding."""
    return (64 if epsilon() < 1e-10 else 4) * epsilon() * abs(time) + epsilon() ** 2


def piece_before_start(control: Control) -> Piece | None:
    """Return the piece from which `next_piece` finds the first; None if the rate never switches."""
    if control.function is not None:
        count = len(control.function.switches)
        return Piece((0.0,) * count) if count else None
    return Piece((0.0,)) if control.has_jumps else None


def next_piece(
    control: Control, arrays: list[Values], piece: Piece, now: Real, horizon: Real
) -> tuple[Piece, Real]:
    """Return the piece after one that ends `now`, and the cost of finding it, in steps."""
    control, arrays, now, horizon = detached((control, arrays, now, horizon))
    if control.function is None:
        passed = where(piece.switch == _ALL, 0.0, piece.cells[0] + 1)
        return Piece((passed,), control.end_of(passed), 0.0), 0.0
    search = _Search(control, arrays, control.function.switches, {})
    time, limit = control.local_time(now), control.local_time(horizon)
    cells, arguments = search.switched(piece, time)
    piece, work = search.affine_end(cells, arguments, time), 1.0
    if not all(switch.is_affine for switch in search.switches):
        piece, probes = search.general_end(piece, arguments, time, limit, horizon / SAMPLES)
        work += probes / _PROBES_PER_STEP
    return piece._replace(
        end=piece.end if control.start is None else piece.end - control.start
    ), work


def end_with_derivatives(control: Control, arrays: list[Values], piece: Piece) -> Real:
    """Return the end of a piece as a function of the parameters on which it depends.

    An end before the run's start does not depend on them.
    """
    if (function := control.function) is None:
        is_fixed = not (
            isinstance(piece.end, jax.Array) or levels_of((control.jumps, control.start))
        )
        return where(piece.end < 0, 0.0, piece.end if is_fixed else control.end_of(piece.cells[0]))
    end, moves = piece.end, is_finite(piece.end + piece.slope) & (piece.slope != 0)
    is_on_arrays = isinstance(end, jax.Array)
    for _ in range(1 if is_on_arrays else len(levels_of((control, arrays)))):
        gaps: dict[int, Real] = {}  # between each argument and the edge of its cell

        def hold(k: int, argument: Real, table: LookupTable, gaps: dict = gaps) -> Real:
            cells = function.switches[k].cells
            gaps[k] = argument - cells.edge(piece.cells[k], piece.next_cell, table)
            return piece.cells[k]

        function.replay(control.local_time(where(moves, end, 0.0)), control.numbers, arrays, hold)
        gap = reduce(lambda gap, k: where(piece.switch == k, gaps[k], gap), gaps, 0.0)
        # Each step of the chord method adds one order of derivatives.
        change = where(moves & is_finite(gap), gap - stop_gradient(gap), 0.0)
        end = end - change / where(moves, piece.slope, 1.0)
    return end


class _Search(NamedTuple):
    """The search for the end of a function's piece, in the function's local time."""

    control: Control
    arrays: list[Values]
    switches: list[Switch]
    tables: dict[int, LookupTable]  # of each switch, as they are met

    def _arguments(
        self, time: Real, choose: Callable[[int, _Argument], Real]
    ) -> tuple[tuple[Real, ...], list[_Argument]]:
        """Evaluate each switch's argument, and hold it in the cell `choose(k, argument)`."""
        cells: list[Real] = []
        level, arguments = new_level(), []

        def hold(k: int, argument: Real, table: LookupTable) -> Real:
            if k == len(cells):
                self.tables[k] = table
                arguments.append(_Argument(*split(argument, level)))
                cells.append(choose(k, arguments[k]))
            return cells[k]

        assert self.control.function is not None
        self.control.function.replay(
            dual(time, 1.0, level), self.control.numbers, self.arrays, hold
        )
        return tuple(cells), arguments

    def switched(self, piece: Piece, time: Real) -> tuple[tuple[Real, ...], list[_Argument]]:
        """Change the switch that ends a piece, and those whose arguments then jump."""
        start = self.control.start

        def choose(k: int, argument: _Argument) -> Real:
            switch, held = self.switches[k], piece.cells[k]
            shift = argument.slope * resolution(time)
            shift = where(is_finite(shift), shift, 0.0)
            past, future = (
                switch.cells.cell_of(argument.value + x, self.tables[k]) for x in (-shift, shift)
            )
            # A switch that falls on the start is still to come, as a schedule's jump is, unless the
            # start itself can only move past it.
            first = past if start is None else where(start == 0, future, past)
            # One that coincides with the present switch is handled separately afterwards.
            is_near = (held >= minimum(past, future)) & (held <= maximum(past, future))
            has_jumped = reduce(or_, (piece.switch == j for j in switch.upstream), np.False_)
            cell = where(has_jumped & ~is_near, future, held)
            return where(
                piece.switch == _ALL, first, where(piece.switch == k, piece.next_cell, cell)
            )

        return self._arguments(time, choose)

    def affine_end(self, cells: tuple[Real, ...], arguments: list[_Argument], time: Real) -> Piece:
        """Return the piece up to the first edge that an affine argument reaches."""
        piece = Piece(cells, math.inf, _NONE)
        for k, (switch, (value, slope)) in enumerate(zip(self.switches, arguments, strict=True)):
            if switch.is_affine and switch.cells.has_edges:
                low, high = switch.cells.bounds(cells[k], self.tables[k])
                end = time + (where(slope > 0, high, low) - value) / slope
                ending = end, float(k), switch.cells.neighbour(cells[k], slope > 0), slope
                is_first = (slope != 0) & (end < piece.end)
                piece = Piece(cells, *map(partial(where, is_first), ending, piece[1:]))
        return piece

    def general_end(
        self, piece: Piece, arguments: list[_Argument], time: Real, limit: Real, longest: Real
    ) -> tuple[Piece, Real]:
        """Shorten a piece to where a non-affine argument leaves its cell. Also count the probes."""
        general = [k for k, switch in enumerate(self.switches) if not switch.is_affine]
        limit = minimum(piece.end, limit)
        limit -= resolution(limit)

        def have_left(now: dict[int, _Argument]) -> dict[int, Flag]:
            kinds = {k: self.switches[k].cells for k in general}
            return {
                k: kinds[k].has_left(piece.cells[k], x.value, self.tables[k])
                for k, x in now.items()
            }

        def probe(carry: tuple) -> tuple:
            time, before, step, growth, _, count = carry
            later = minimum(time + step, limit)
            after = dict(enumerate(self._arguments(later, lambda k, _: piece.cells[k])[1]))
            after = {k: after[k] for k in general}
            is_outside = reduce(or_, have_left(after).values())
            resolved = (
                self._is_resolved(k, piece.cells[k], before[k], after[k], later - time)
                for k in general
            )
            is_tiny = later - time <= resolution(later) / 4
            accepted = is_tiny | (reduce(and_, resolved) & ~is_outside)
            return (
                where(accepted, later, time),
                jax.tree.map(partial(where, accepted), after, before),
                where(accepted, minimum(growth * step, longest), (later - time) / 2),
                where(accepted, 2.0, 1.0),
                is_tiny & is_outside,
                count + 1,
            )

        first = time, {k: arguments[k] for k in general}, longest, 2.0, np.False_, 0.0
        time, now, _, _, has_crossed, count = repeat(
            lambda x: (x[0] < limit) & ~x[4] & (x[5] < _MOST_PROBES), probe, first
        )
        ending = tuple(map(partial(where, time < limit), (time, _NONE, 0.0, 0.0), piece[1:]))
        for k, has_left in reversed(have_left(now).items()):
            cell = self.switches[k].cells.cell_of(now[k].value, self.tables[k])
            crossing = time, float(k), cell, now[k].slope
            ending = tuple(map(partial(where, has_crossed & has_left), crossing, ending))
        return Piece(piece.cells, *ending), count

    def _is_resolved(self, k: int, cell: Real, old: _Argument, new: _Argument, step: Real) -> Flag:
        """Return whether an argument is too straight between two probes to leave and come back."""
        if not (cells := self.switches[k].cells).has_edges:
            return np.True_
        change, (low, high) = new.value - old.value, cells.bounds(cell, self.tables[k])
        bend = step * abs(new.slope - old.slope) / 4 + abs(
            change - step * (old.slope + new.slope) / 2
        )
        clearance = minimum(
            minimum(old.value, new.value) - low, high - maximum(old.value, new.value)
        )
        rounding = 16 * epsilon() * (1 + abs(new.value))
        return ~(bend > maximum(abs(change) / 4, clearance) + rounding)
