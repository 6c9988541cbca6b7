"""The signals of one member as the integrator reads them, one smooth segment at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ..backends.tracing.duals import detached
from ..backends.tracing.loops import repeat, when
from ..core.arithmetic import (
    Flag,
    Real,
    clip,
    epsilon,
    is_finite,
    maximum,
    minimum,
    or_nan,
    stop_gradient,
    where,
    with_value,
)
from ..core.polynomial import total
from ..frontend.enclosures import Enclosure, greatest
from ..frontend.structure import Degree
from .pieces import Piece, resolution
from .poles import is_pole
from .signals import Constant, Formula, Signal

# A value that is too low by this many roundings of the signal's largest so far is still allowed.
# A table of sin(x) ends in -2·10⁻¹⁶, for instance.
_ROUNDINGS_OF_PEAK = 8
_SHORTEST_STEP = 4  # roundings of the time, below which no feature is resolved any further


class Line(NamedTuple):
    """A signal that is affine within a segment: its first value, and its change."""

    first: Real
    change: Real = 0.0


class Segment(NamedTuple):
    """An interval of a run in which no signal switches. Its ends may have derivatives.

    Attributes:
        start, end: its ends, on the integrator's clock.
        pieces: the piece of each signal that ever switches.
        is_ending: whether each of those pieces ends with the segment; at most one does.
        lines: each signal that varies, but is affine between its switches.
    """

    start: Real
    end: Real
    pieces: dict[str, Piece]
    is_ending: dict[str, Flag]
    lines: dict[str, Line]

    @property
    def span(self) -> Real:
        """The length of the segment."""
        return self.end - self.start

    @property
    def ends_at_switch(self) -> Flag:
        """Whether a signal switches at the end."""
        return reduce(or_, self.is_ending.values(), np.False_)


class Outlook(NamedTuple):
    """What is known of the signals over one step, before it is taken.

    Attributes:
        width: the step, as a fraction of its segment.
        coarseness: how many times too long it is to resolve the signals.
        sizes: the larger magnitude of each signal at the two ends.
        noises: the rounding error of each nonlinear signal that is sure to be there.
        slacks: for each formula, the most by which rounding may have lowered its value.
    """

    width: Real
    coarseness: Real
    sizes: dict[str, Real]
    noises: dict[str, Real]
    slacks: dict[str, Real]


@dataclass(frozen=True, eq=False)
class Forcing:
    """The signals of one member over one run.

    Attributes:
        signals: the signals, by name.
        start: the time on their clock at which the run begins, or None for zero.
        horizon: the length of the run, without derivatives.
        order: the highest order of the derivatives that are taken.
    """

    signals: dict[str, Signal]
    start: Real | None
    horizon: Real
    order: int

    @cached_property
    def fixed(self) -> "Forcing":
        """The same signals without their derivatives."""
        return Forcing(*detached((self.signals, self.start)), self.horizon, self.order)

    @property
    def formulas(self) -> dict[str, Formula]:
        """The signals that are traced functions."""
        return {name: x for name, x in self.signals.items() if isinstance(x, Formula)}

    @property
    def varies(self) -> bool:
        """Whether any signal depends on the time."""
        return not all(isinstance(x, Constant) for x in self.signals.values())

    @property
    def known_stops(self) -> Real:
        """The number of jumps and of entries in tables."""
        return total(x.known_stops for x in self.fixed.signals.values())

    def _signal_time(self, time: Real) -> Real:
        """Convert a time of the integrator to the signals' clock."""
        return time if self.start is None else time + self.start

    def _run_time(self, time: Real) -> Real:
        """Convert a time on the signals' clock to the integrator's."""
        return time if self.start is None else time - self.start

    def resolution(self, time: Real) -> Real:
        """Return the length below which an interval near this time of the run is only rounding."""
        return resolution(detached(self._signal_time(time)), 0.0)

    def before_start(self) -> Segment:
        """Return an empty segment, at whose end every signal looks for its first piece."""
        candidates = {name: x.piece_before_start() for name, x in self.signals.items()}
        pieces = {name: piece for name, piece in candidates.items() if piece}
        lines = {name: Line(0.0) for name, x in self.signals.items() if _is_line(x)}
        return Segment(0.0, 0.0, pieces, dict.fromkeys(pieces, np.True_), lines)

    def pieces_after(self, segment: Segment) -> tuple[dict[str, Piece], Real]:
        """Return the pieces that follow a segment, and the work of finding them, in steps."""
        fixed = self.fixed
        horizon = fixed._signal_time(self.horizon)

        def follow(signal: Signal, carry: tuple[Piece, Real]) -> tuple[Piece, Real]:
            return signal.next_piece(carry[0], fixed.start, horizon)

        pieces, work = {}, 0.0
        for name, piece in segment.pieces.items():
            advance = partial(follow, fixed.signals[name])
            pieces[name], cost = when(segment.is_ending[name], advance, (piece, 0.0))
            work += cost
        return pieces, work

    def next_switch(self, pieces: dict[str, Piece]) -> tuple[Real, dict[str, Flag]]:
        """Return the earliest end of these pieces, with its derivatives, and which piece has it."""
        earliest = reduce(minimum, (x.end for x in pieces.values()), math.inf)
        time: Real = math.inf
        is_open: Flag = np.True_
        is_first = {}
        for name, piece in pieces.items():
            is_first[name] = is_open & (piece.end == earliest)
            is_open &= ~is_first[name]
            end = self._run_time(self.signals[name].end_of(piece, self.order))
            time = where(is_first[name], end, time)
        return time, is_first

    def segment_after(
        self, last: Segment, pieces: dict[str, Piece], goal: Callable[[Real], Real]
    ) -> Segment:
        """Return the segment that follows another, within the pieces that follow it.

        It ends at `goal(time of the next switch)`, or at that switch if it comes first.
        """
        switch, is_first = self.next_switch(pieces)
        end, is_ending = goal(switch), {}
        if pieces:
            # A switch at the time itself is left for later, so derivatives there are from the left.
            is_early = detached(switch < end - self.resolution(end))
            is_ending = {name: is_early & x for name, x in is_first.items()}
            end = where(is_early, switch, end)
            end = with_value(end, maximum(end, last.end))
        return self.segment(last.end, end, pieces, is_ending)

    def segment(
        self, start: Real, end: Real, pieces: dict[str, Piece], is_ending: dict[str, Flag]
    ) -> Segment:
        """Return the segment between two times, within these pieces."""
        segment = Segment(start, end, pieces, is_ending, {})
        lines = {}
        for name, signal in self.signals.items():
            if _is_line(signal):
                first = self._read(name, segment, 0.0)
                last = self._read(name, segment, 1.0) if signal.degree else first
                lines[name] = Line(first, last - first)
        return segment._replace(lines=lines)

    def values(self, segment: Segment, fraction: Real) -> dict[str, Real]:
        """Return the value of each signal at a fraction of a segment."""
        values = {}
        for name, signal in self.signals.items():
            if line := segment.lines.get(name):
                # A line is free of the rounding in the time, which would be noise to tiny steps.
                values[name] = line.first + fraction * line.change if signal.degree else line.first
            else:
                values[name] = self._read(name, segment, fraction)
        return values

    def allowed_values(
        self, segment: Segment, fraction: Real, slacks: dict[str, Real]
    ) -> dict[str, Real]:
        """Return `values`, raised to their least where they lack at most a slack, and else NaN."""
        values = self.values(segment, fraction)
        for name, signal in self.formulas.items():
            if signal.least > -math.inf:
                plain = stop_gradient(values[name])
                allowed = or_nan(plain >= signal.least - slacks[name], maximum(plain, signal.least))
                # Between switches that coincide, the cells are in a state that no time has.
                values[name] = with_value(
                    values[name], where(self._is_empty(segment), plain, allowed)
                )
        return values

    def meets_pole(self, segment: Segment, at_start: Flag, at_end: Flag) -> Flag:
        """Return whether a step that touches an end of its segment meets a pole of a rate there.

        A step that touches both ends is tested at the later one. A pole at the other would have
        made it fail its error test.
        """
        fixed, segment = self.fixed, detached(segment)
        rates = {n: x for n, x in fixed.formulas.items() if x.is_rate and x.function.may_have_pole}
        if not rates:
            return np.False_

        def test(_: Flag) -> Flag:
            end = fixed._signal_time(where(at_end, segment.end, segment.start))
            inwards, nearest = where(at_end, -1.0, 1.0), resolution(end, segment.span)

            def has_pole(name: str) -> Flag:
                def read(distance: Real) -> Real:
                    return rates[name].value(end + inwards * distance, segment.pieces.get(name))

                return is_pole(read, nearest, segment.span, self.horizon)

            return reduce(or_, map(has_pole, rates))

        return when(at_start | at_end, test, np.False_)

    def _is_empty(self, segment: Segment) -> Flag:
        """Return whether a segment is no longer than the error of its ends."""
        error = resolution(stop_gradient(self._signal_time(segment.end)), self.horizon)
        return stop_gradient(segment.span) <= 4 * error

    def _time_at(self, segment: Segment, fraction: Real) -> Real:
        """Return a time just inside a segment, so that rounding cannot carry it over a switch."""
        start, end = (stop_gradient(self._signal_time(x)) for x in (segment.start, segment.end))
        span = end - start
        earliest = start + minimum(resolution(start, span), span / 2)
        latest = end - minimum(resolution(end, span), span / 2)
        time = self._signal_time(segment.start + fraction * segment.span)
        return with_value(time, clip(time, earliest, latest))

    def _read(self, name: str, segment: Segment, fraction: Real) -> Real:
        """Evaluate a signal at a fraction of a segment."""
        signal, piece = self.signals[name], segment.pieces.get(name)
        if not isinstance(signal, Formula):
            return signal.value(0.0, piece)
        value = signal.value(self._time_at(segment, fraction), piece)
        # An empty segment may lie where the function has no value, and adds nothing anyway.
        return where(self._is_empty(segment) & ~is_finite(value), 0.0, value)

    def outlook(
        self,
        segment: Segment,
        fraction: Real,
        width: Real,
        peaks: dict[str, Real],
        may_shorten: bool,
    ) -> Outlook:
        """Shorten a step until no bump of a signal can hide between its stages, and survey it.

        Args:
            segment: The segment of the step.
            fraction: The fraction of that segment at which the step begins.
            width: The fraction that it is meant to cover.
            peaks: The largest magnitude of each formula so far.
            may_shorten: Whether the step may be shortened at all.
        """
        fixed, segment = self.fixed, detached(segment)

        def shortened(last: Outlook) -> Outlook:
            # Coarseness mostly grows as the width, or faster. It is infinite at a pole.
            factor = where(last.coarseness == math.inf, 0.25, clip(0.9 / last.coarseness, 0.1, 0.7))
            return fixed._survey(
                segment, fraction, where(last.width > 0, factor * last.width, width)
            )

        def is_coarse(last: Outlook) -> Flag:
            shortest = _SHORTEST_STEP * epsilon() * fixed._time_at(segment, fraction)
            return (last.width == 0) | (
                (last.coarseness > 1) & (last.width * segment.span > shortest)
            )

        if may_shorten and any(x.degree == Degree.GENERAL for x in self.signals.values()):
            # The first iteration surveys the whole step, so that the survey is compiled only once.
            zeros = dict.fromkeys(self.signals, 0.0)
            noises = {name: 0.0 for name, x in self.signals.items() if x.degree == Degree.GENERAL}
            blank = Outlook(0.0, 0.0, zeros, noises, dict.fromkeys(self.formulas, 0.0))
            outlook = repeat(lambda x: is_coarse(x) & (width > 0), shortened, blank)
        else:
            outlook = fixed._survey(segment, fraction, width)
        slacks = {
            name: slack + _ROUNDINGS_OF_PEAK * epsilon() * maximum(peaks[name], outlook.sizes[name])
            for name, slack in outlook.slacks.items()
        }
        return outlook._replace(slacks=slacks)

    def _survey(self, segment: Segment, fraction: Real, width: Real) -> Outlook:
        """Return the outlook of a step, as it is."""
        ends = fraction, fraction + width
        start, end = (self._time_at(segment, x) for x in ends)
        time = Enclosure.of_time(start, end, is_differentiated=self.order > 0)
        sizes, noises, slacks, coarseness = {}, {}, {}, []
        for name, signal in self.signals.items():
            if isinstance(signal, Formula) and signal.degree == Degree.GENERAL:
                enclosure = signal.enclose(time, segment.pieces.get(name))
                coarseness.append(enclosure.coarseness)
                sizes[name] = greatest([enclosure.size_at_ends])
                # A signal that comes out as exactly zero has no noise, whatever its bound.
                noises[name] = minimum(enclosure.least_noise, sizes[name])
                slacks[name] = enclosure.greatest_noise
                continue
            line = segment.lines.get(name) or Line(signal.value(0.0, None))
            change = line.change if signal.degree else 0.0
            sizes[name] = maximum(*(abs(line.first + x * change) for x in ends))
            if isinstance(signal, Formula):
                # A line reaches zero at a switch, whose time is uncertain.
                uncertainty = self.resolution(segment.end) / segment.span + epsilon()
                slacks[name] = abs(change) * uncertainty
        return Outlook(width, greatest(coarseness), sizes, noises, slacks)


def _is_line(signal: Signal) -> bool:
    """Return whether a signal may vary in time, but is affine within each piece."""
    return not isinstance(signal, Constant) and signal.degree < Degree.GENERAL
