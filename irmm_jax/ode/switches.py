"""The search for the next switch of a function of time.

Within a piece each switch keeps its cell. If a switch's argument is affine in the time, the end of
the piece has a closed form. Any other argument is enclosed over an interval of time. The interval
is passed if the argument stays in its cell. If the argument is monotonic and leaves the cell, it
has one root there. Otherwise the interval is shortened. So no switch is missed, however brief.

Switches change one at a time, so those that coincide have empty pieces between them, which carry
their derivatives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from ..backends.tracing.duals import dual, new_level, split
from ..backends.tracing.loops import choose, repeat, when
from ..core.arithmetic import (
    Flag,
    LookupTable,
    Real,
    epsilon,
    is_finite,
    maximum,
    minimum,
    or_nan,
    stop_gradient,
    where,
)
from ..core.checks import Values
from ..frontend.enclosures import EVERYWHERE, NOWHERE, Enclosure
from ..frontend.functions import TimeFunction
from ..frontend.intervals import Interval
from .pieces import BEFORE_START, NO_SWITCH, Piece, resolution
from .roots import find_root

# A search pauses after this many intervals, so that endless work runs into the limit on steps.
_MOST_PROBES = 4096
_PROBES_PER_STEP = 8  # that cost about as much as one step
# Intervals shrink by an irrational factor near a half, so their ends avoid a user's round numbers.
_SHRINK = math.sqrt(2) - 1
_ROUNDINGS = 4  # the length of the shortest interval, and the error of a root, in roundings


class _Argument(NamedTuple):
    """The argument of a switch at one time, and its time derivative."""

    value: Real
    slope: Real


class _Verdict(NamedTuple):
    """What an enclosure shows of one switch over an interval."""

    stays: Flag  # in its cell
    direction: Real  # 1 or -1 if it leaves the cell once, upwards or downwards, and otherwise 0
    travel: Real  # the distance between the argument's values at the two ends
    ends_outside: Flag
    last_cell: Real  # in which the argument ends


class _Progress(NamedTuple):
    """The state of a search along the time."""

    time: Real  # up to which every switch is known to stay in its cell
    stride: Real  # the length of the next interval
    probes: Real = 0.0
    switch: Real = NO_SWITCH  # that was found to leave its cell at `time`
    next_cell: Real = 0.0


def end_with_derivatives(
    function: TimeFunction,
    numbers: Sequence[Real],
    arrays: Sequence[Values],
    piece: Piece,
    order: int,
) -> Real:
    """Return the end of a piece, with its derivatives in the parameters up to this order."""
    end = piece.end
    moves = is_finite(piece.end + piece.slope) & (piece.slope != 0)
    gaps: dict[int, Real] = {}  # between each argument and the edge of its cell

    def hold(k: int, argument: Real, table: LookupTable) -> Real:
        cells = function.switches[k].cells
        gaps[k] = argument - cells.edge(piece.cells[k], piece.next_cell, table)
        return piece.cells[k]

    # Each step of the chord method makes one more order of derivatives exact.
    for _ in range(order):
        function.visit_switches(where(moves, end, 0.0), numbers, arrays, hold)
        gap = _of_switch(piece.switch, gaps)
        change = where(moves & is_finite(gap), gap - stop_gradient(gap), 0.0)
        end = end - change / where(moves, piece.slope, 1.0)
    return end


def _of_switch(switch: Real, values: dict[int, Real]) -> Real:
    """Return the value that belongs to a switch, or zero if there is none."""
    chosen: Real = 0.0
    for k, value in values.items():
        chosen = where(switch == k, value, chosen)
    return chosen


@dataclass(frozen=True, eq=False)
class Search:
    """The search for the pieces of one member's function. No input has derivatives.

    Attributes:
        function, numbers, arrays: the function and its inputs.
        start: the time at which the run begins, or None for zero.
        horizon: the time at which it ends.
    """

    function: TimeFunction
    numbers: Sequence[Real]
    arrays: Sequence[Values]
    start: Real | None
    horizon: Real
    _tables: dict[int, LookupTable] = field(default_factory=dict)  # of each switch, once it is met

    def next_piece(self, last: Piece) -> tuple[Piece, Real]:
        """Return the piece after this one, and the cost of finding it, in steps."""
        first_time = 0.0 if self.start is None else self.start
        is_first = last.switch == BEFORE_START
        time = where(is_first, first_time, maximum(last.end, first_time))
        cells, arguments = self._switched(last, time)
        piece = self._affine_end(cells, arguments, time)
        if not self._general:
            return piece, 1.0
        stride = where(is_first, _SHRINK * (self.horizon - time), last.stride)
        piece, probes = self._general_end(piece, time, stride)
        return piece, 1 + probes / _PROBES_PER_STEP

    @property
    def _general(self) -> list[int]:
        """The switches whose arguments are not affine."""
        return [k for k, switch in enumerate(self.function.switches) if not switch.is_affine]

    def _bounds(self, k: int, cell: Real) -> Interval:
        return self.function.switches[k].cells.bounds(cell, self._tables[k])

    def _held_arguments(self, time: Real, cells: Sequence[Real]) -> dict[int, Real]:
        """Return the argument of each general switch. The time may be dual or an enclosure."""
        arguments: dict[int, Real] = {}

        def hold(k: int, argument: Real, _: LookupTable) -> Real:
            arguments[k] = argument
            return cells[k]

        self.function.visit_switches(time, self.numbers, self.arrays, hold)
        return {k: arguments[k] for k in self._general}

    def _switched(self, last: Piece, time: Real) -> tuple[tuple[Real, ...], list[_Argument]]:
        """Change the switch that ends a piece, and those whose arguments then jump.

        Returns:
            The cell and the argument of each switch.
        """
        level = new_level()
        cells: dict[int, Real] = {}
        arguments: dict[int, _Argument] = {}

        def hold(k: int, argument: Real, table: LookupTable) -> Real:
            self._tables[k] = table
            arguments[k] = _Argument(*split(argument, level))
            cells[k] = self._next_cell(k, last, arguments[k], time)
            return cells[k]

        self.function.visit_switches(dual(time, 1.0, level), self.numbers, self.arrays, hold)
        return tuple(cells.values()), list(arguments.values())

    def _next_cell(self, k: int, last: Piece, argument: _Argument, time: Real) -> Real:
        """Return the cell of the k-th switch after the piece `last`, which ends at this time."""
        switch, held = self.function.switches[k], last.cells[k]
        shift = argument.slope * resolution(time, self.horizon)
        shift = where(is_finite(shift), shift, 0.0)
        past = switch.cells.cell_of(argument.value - shift, self._tables[k])
        future = switch.cells.cell_of(argument.value + shift, self._tables[k])
        # A switch that falls on the start is still to come, as a staircase's jump is, unless the
        # start itself can only move past it.
        first = past if self.start is None else where(self.start == 0, future, past)
        # One that coincides with the present switch is handled separately afterwards.
        is_near = (held >= minimum(past, future)) & (held <= maximum(past, future))
        has_jumped = reduce(or_, (last.switch == j for j in switch.upstream), np.False_)
        cell = where(has_jumped & ~is_near, future, held)
        cell = where(last.switch == k, last.next_cell, cell)
        return where(last.switch == BEFORE_START, first, cell)

    def _affine_end(self, cells: tuple[Real, ...], arguments: list[_Argument], time: Real) -> Piece:
        """Return the piece up to the first edge that an affine argument reaches."""
        piece = Piece(cells, math.inf, NO_SWITCH)
        for k, (switch, argument) in enumerate(zip(self.function.switches, arguments, strict=True)):
            if not switch.is_affine:
                continue
            is_rising = argument.slope > 0
            bounds = self._bounds(k, cells[k])
            distance = where(is_rising, bounds.high, bounds.low) - argument.value
            end = maximum(time + distance / argument.slope, time)
            ending = Piece(
                cells, end, float(k), switch.cells.neighbour(cells[k], is_rising), argument.slope
            )
            piece = choose((argument.slope != 0) & (end < piece.end), ending, piece)
        return piece

    def _general_end(self, piece: Piece, time: Real, stride: Real) -> tuple[Piece, Real]:
        """Shorten a piece to where a general argument leaves its cell. Also count the probes."""
        # The function may have no value at the very ends, as 1/t has none at zero.
        limit = minimum(piece.end, self.horizon)
        limit -= resolution(limit, 0.0)
        time = maximum(time, resolution(0.0, self.horizon))

        def is_searching(progress: _Progress) -> Flag:
            is_unfinished = (progress.time < limit) & (progress.switch == NO_SWITCH)
            return is_unfinished & (progress.probes < _MOST_PROBES)

        found = repeat(
            is_searching, lambda x: self._probe(x, piece.cells, limit), _Progress(time, stride)
        )
        level = new_level()
        arguments = self._held_arguments(dual(found.time, 1.0, level), piece.cells)
        slope = _of_switch(found.switch, {k: split(x, level)[1] for k, x in arguments.items()})
        shortened = Piece(piece.cells, found.time, found.switch, found.next_cell, slope)
        piece = choose((found.switch != NO_SWITCH) | (found.time < limit), shortened, piece)
        return piece._replace(stride=found.stride), found.probes

    def _probe(self, progress: _Progress, cells: Sequence[Real], limit: Real) -> _Progress:
        """Examine the next interval: pass it, find the switch within it, or shorten it."""
        time = progress.time
        shortest = _ROUNDINGS * epsilon() * time
        stride = maximum(progress.stride, shortest)
        later = minimum(time + stride, limit)
        is_shortest = (stride <= shortest) | (later - time <= shortest)
        enclosures = self._held_arguments(Enclosure.of_time(time, later), cells)
        verdicts = {
            k: self._judge(k, cells[k], Enclosure.of(x), is_off_grid=progress.probes > 0)
            for k, x in enclosures.items()
        }

        is_clear = reduce(and_, (x.stays for x in verdicts.values()))
        is_passed = is_clear | is_shortest
        after = _Progress(
            time=where(is_passed, later, time),
            stride=where(is_passed, 2 * stride, _SHRINK * (later - time)),
            probes=progress.probes + 1,
        )
        # At a pole, or on the edge of a function's domain, only the shortest interval decides.
        for k, verdict in reversed(verdicts.items()):
            has_left = is_shortest & ~verdict.stays & verdict.ends_outside
            after = choose(
                has_left, after._replace(switch=float(k), next_cell=verdict.last_cell), after
            )

        def at_root(after: _Progress) -> _Progress:
            root, switch, next_cell = self._first_root(verdicts, cells, time, later)
            found = _Progress(root, stride, after.probes, switch, next_cell)
            return choose(root == root, found, after)

        is_decided = reduce(and_, (x.stays | (x.direction != 0) for x in verdicts.values()))
        return when(is_decided & ~is_clear, at_root, after)

    def _judge(self, k: int, cell: Real, argument: Enclosure, is_off_grid: Flag) -> _Verdict:
        """Say what the k-th switch does over an interval, given the enclosure of its argument.

        `is_off_grid` says that at least one end of the interval is no number that a user chose.
        """
        cells = self.function.switches[k].cells
        bounds = self._bounds(k, cell)
        first, last = argument.start.value, argument.end.value
        # An argument that only touches an edge may be rounded across it.
        noise = argument.least_noise
        is_inside = (argument.range.low >= bounds.low - noise) & (
            argument.range.high <= bounds.high + noise
        )
        moves_inside = (argument.is_rising & (last <= bounds.high)) | (
            argument.is_falling & (last >= bounds.low)
        )
        # In max(f(t), g(t)), the two may be the same function for some members. Intervals cannot
        # prove that, but nothing else lies on an edge at both ends of a short arbitrary interval.
        is_on_edge = reduce(
            or_,
            (
                (abs(first - edge) <= noise) & (abs(last - edge) <= noise)
                for edge in (bounds.low, bounds.high)
            ),
        )
        is_flat = is_on_edge & is_off_grid & (argument.coarseness <= 1)

        is_defined = (argument.undefined == NOWHERE) & (cell == cell) & (last == last)
        stays_undefined = (argument.undefined == EVERYWHERE) & (cell != cell)
        stays = (is_defined & (is_inside | moves_inside | is_flat)) | stays_undefined
        direction = where(argument.is_rising, 1.0, where(argument.is_falling, -1.0, 0.0))
        return _Verdict(
            stays,
            where(is_defined & ~stays, direction, 0.0),
            abs(last - first),
            cells.has_left(cell, last, self._tables[k]),
            cells.cell_of(last, self._tables[k]),
        )

    def _first_root(
        self, verdicts: dict[int, _Verdict], cells: Sequence[Real], low: Real, high: Real
    ) -> tuple[Real, Real, Real]:
        """Find where the first of some monotonic arguments leaves its cell, between two times.

        Returns:
            The time, or NaN if it was not found; the switch; and the cell into which it moves.
        """

        def farthest_out(time: Real) -> tuple[Real, Real, Real]:
            """Return the greatest excess over an edge, with its switch and that switch's cell."""
            farthest = -math.inf, NO_SWITCH, 0.0
            for k, argument in self._held_arguments(time, cells).items():
                direction, bounds = verdicts[k].direction, self._bounds(k, cells[k])
                excess = direction * (argument - where(direction > 0, bounds.high, bounds.low))
                if len(verdicts) > 1:  # whose arguments may have different units
                    excess /= where(verdicts[k].travel > 0, verdicts[k].travel, 1.0)
                neighbour = self.function.switches[k].cells.neighbour(cells[k], direction > 0)
                is_farther = (direction != 0) & (excess > farthest[0])
                farthest = choose(is_farther, (excess, float(k), neighbour), farthest)
            return farthest

        # A switch that coincides with the last one is on its edge already.
        is_due = farthest_out(low)[0] >= 0
        guess = or_nan(~is_due, (low + high) / 2)
        tolerance = _ROUNDINGS * epsilon()
        root = find_root(lambda time, _: farthest_out(time)[0], tolerance, (), low, high, guess)
        root = where(is_due, low, root)
        _, switch, next_cell = farthest_out(root)
        return or_nan(switch != NO_SWITCH, root), switch, next_cell
