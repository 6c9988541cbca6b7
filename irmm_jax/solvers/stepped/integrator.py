"""Adaptive Runge-Kutta integration, with a separate step size, error and status per member.

A run is divided into segments, which end at switches and at the times that are asked for. Within a
segment the independent variable is the fraction of it that has passed. So the ends may be dual
numbers, and derivatives with respect to them need no special case. The derivatives of the unknowns
are further unknowns, whose error is controlled as well: steps chosen for the values alone can be
far too long for them, as in equilibrium.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...backends.tracing.duals import Levels, detached, joined, levels_of, parts
from ...backends.tracing.loops import repeat, when
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    clip,
    epsilon,
    floor,
    is_finite,
    maximum,
    or_nan,
    stop_gradient,
    where,
    with_value,
)
from ...core.polynomial import total
from ...core.pytrees import PyTree
from ...core.status import Status, first_that_applies
from .equations import Parameters, ScaledEquations
from .forcing import Forcing, Segment
from .pieces import resolution
from .step_control import Tolerance, worst

_FIRST_STEP = 0.2
_FEWEST_SWITCHES = 200_000  # that are allowed between two times, whatever the limit on steps
STRETCH = 1.1  # by which a step may exceed the proposed one, to reach the end of a segment


class Position(NamedTuple):
    """The state of the integrator for one member."""

    y: Vector
    segment: Segment
    fraction: Real = 1.0  # of the segment
    step: Real = _FIRST_STEP  # the length to try next
    status: Real = 0.0
    attempts: Real = 0.0  # within the segment
    switches: Real = 0.0  # since the last time that was asked for
    has_arrived: Flag = np.False_  # at the end of a segment that no switch cut short

    @property
    def time(self) -> Real:
        """The time of the run, without derivatives."""
        start, end = detached(self.segment[:2])
        return where(self.fraction < 1, start + self.fraction * (end - start), end)

    @property
    def values(self) -> Vector:
        """The unknowns, or NaN once the run has failed."""
        return [or_nan(self.status == Status.SUCCESS, x) for x in self.y]


class Attempt(NamedTuple):
    """One attempted step, in the segment of the position that it leads to."""

    is_accepted: Flag
    y: Vector  # at its start
    fraction: Real  # of the segment, at its start
    width: Real  # as a fraction of the segment
    polynomial: list[Vector]  # the coefficients of the interpolant, if there is one

    def interpolate(self, u: Real) -> Vector:
        """Return the unknowns at the fraction u of the step."""
        x, changes = 2 * u - 1, self.polynomial[-1]
        for row in self.polynomial[-2::-1]:
            changes = [q + x * change for q, change in zip(row, changes, strict=True)]
        return [y + u * change for y, change in zip(self.y, changes, strict=True)]


# From a new segment's start, the next switch and the proposed step, to the time at which it ends
# unless that switch comes first.
Goal = Callable[[Real, Real, Real], Real]


@dataclass(frozen=True, eq=False)
class Integrator:
    """The adaptive integrator of one member.

    Attributes:
        horizon: the end of the run, beyond which no function of time is read.
        varied: any other inputs whose derivatives are taken, such as the output times.
        interpolates: whether each step also gives its interpolant, and controls its error.
        runs: the number of runs from different states that are concatenated in the unknowns.
    """

    equations: ScaledEquations
    p: Parameters
    horizon: Real
    varied: PyTree = ()
    interpolates: bool = False
    runs: int = 1

    @cached_property
    def forcing(self) -> Forcing:
        """The rates of the drive."""
        return Forcing(self.p.drive, self.p.closed, stop_gradient(self.horizon))

    @property
    def tolerance(self) -> Tolerance:
        """The member's tolerances, without derivatives."""
        assert self.p.tolerance is not None
        return detached(self.p.tolerance)

    def start(self, y: Vector) -> Position:
        """Return the position at time zero."""
        is_valid = is_finite(total(x / len(y) for x in detached(y)))
        # Derivatives that are known to be zero would cause each loop to be traced again.
        levels, zero = levels_of((y, self.p, self.varied)), or_nan(is_valid, 0.0)
        y = [
            joined([zero + part if k else part for k, part in enumerate(parts(x, levels))], levels)
            for x in y
        ]
        status = first_that_applies((~is_valid, Status.NOT_FINITE))
        return Position(y, self.forcing.before_start(), status=status)

    def advance(self, here: Position, time: Real) -> Position:
        """Integrate up to a later time, ending a step exactly there."""
        return repeat(
            lambda x: ~x.has_arrived & (x.status == Status.SUCCESS),
            lambda x: self.attempt(x, lambda *_: time)[0],
            here._replace(has_arrived=np.False_, switches=0.0),
        )

    def rates(self, here: Position) -> dict[str, Real]:
        """Return the rates of the drive at a position."""
        return self.forcing.rates(here.segment, here.fraction)

    def slopes(self, y: Vector, rates: dict[str, Real], unit: Real = 1.0) -> Vector:
        """Return the derivatives of the unknowns under these rates, in this unit of time."""
        return [
            x for run in self.split(y) for x in self.equations.right_side(run, self.p, rates, unit)
        ]

    def split(self, y: Vector) -> list[Vector]:
        """Return the unknowns of each run."""
        count = len(y) // self.runs
        return [y[n : n + count] for n in range(0, len(y), count)]

    def slope_in_step(self, segment: Segment, fraction: Real, width: Real) -> Callable:
        """Return dy/du as a function of u and y, where u goes from 0 to 1 over one step.

        The unknowns are followed by the integral of each rate that the forcing samples.
        """
        duration, sampled = width * segment.span, self.forcing.sampled

        def slope(u: Real, y: Vector) -> Vector:
            rates = self.forcing.rates(segment, fraction + u * width)
            slopes = self.slopes(y[: len(y) - len(sampled)], rates, duration)
            return slopes + [duration * rates[name] for name in sampled]

        return slope

    def attempt(self, here: Position, goal: Goal) -> tuple[Position, Attempt]:
        """Try one step, after beginning a new segment if the last one is finished."""
        here = self._within_segment(here, goal)
        fraction, span = here.fraction, detached(here.segment.span)
        # An empty segment says nothing about the best step.
        is_empty = (span < 1e-6 * here.step) & (here.attempts == 0)
        # Equal steps waste nothing on a sliver at the end.
        remaining = maximum(-floor((fraction - 1) * span / here.step + (STRETCH - 1)), 1.0)
        width = (1 - fraction) / remaining
        levels = levels_of((here.y, here.segment, self.p))
        candidate, polynomial, ratios = self._step(here, width, levels)

        of_values = worst(ratios[:: 2 ** len(levels)])
        limit = min(self.equations.stepper.max_steps, 1 / epsilon())
        excess, attempts = of_values, here.attempts + 1
        if levels:
            excess, candidate, attempts = _with_derivatives(
                here, width, limit, candidate, ratios, levels
            )
        accepted = excess <= 1
        growth = clip(0.9 * excess ** (-1 / self.equations.stepper.error_order), 0.2, 10.0)
        is_finished = accepted & (remaining <= 1)
        status = first_that_applies(
            (here.status != Status.SUCCESS, here.status),
            (~accepted & _is_stalled(fraction, width * growth, span), Status.NOT_FINITE),
            (~is_finished & (attempts >= limit), Status.STEP_LIMIT),
        )
        there = here._replace(
            y=[where(accepted, new, old) for new, old in zip(candidate, here.y, strict=True)],
            fraction=where(accepted, where(is_finished, 1.0, fraction + width), fraction),
            step=where(is_empty & accepted, here.step, width * span * growth),
            status=status,
            attempts=attempts,
            has_arrived=is_finished & ~here.segment.ends_at_switch,
        )
        return there, Attempt(accepted, here.y, fraction, width, polynomial)

    def _within_segment(self, here: Position, goal: Goal) -> Position:
        """Return the position, in the next segment if it has reached the end of its own."""
        forcing = self.forcing

        def begin(carry: tuple[Segment, Real, Real]) -> tuple[Segment, Real, Real]:
            last, step, switches = carry
            pieces, work = forcing.pieces_after(last)
            switch, is_first = forcing.next_switch(pieces)
            start, time = last.end, goal(last.end, switch, step)
            # A switch at the time itself is left for later, so derivatives there are from the left.
            is_early = detached(switch < time - resolution(time)) if pieces else np.False_
            end = where(is_early, switch, time)
            end = with_value(end, maximum(end, start)) if pieces else end
            due = {name: is_early & x for name, x in is_first.items()}
            return forcing.segment(start, end, pieces, due), step, switches + work

        is_over = here.fraction >= 1
        segment, _, switches = when(is_over, begin, (here.segment, here.step, here.switches))
        limit = max(self.equations.stepper.max_steps, _FEWEST_SWITCHES) + forcing.table_entries
        return here._replace(
            segment=segment,
            fraction=where(is_over, 0.0, here.fraction),
            status=where(switches > limit, float(Status.STEP_LIMIT), here.status)
            if segment.pieces
            else here.status,
            attempts=where(is_over, 0.0, here.attempts),
            switches=switches,
        )

    def _step(
        self, here: Position, width: Real, levels: Levels
    ) -> tuple[Vector, list[Vector], Vector]:
        """Return the unknowns after a step, its interpolant, and its errors over the tolerance."""
        tolerance, count = self.tolerance, 2 ** len(levels)
        flatten, unflatten = partial(_flatten_duals, levels), partial(_unflatten_duals, levels)
        slope, sampled = (
            self.slope_in_step(here.segment, here.fraction, width),
            self.forcing.sampled,
        )
        y, known = flatten(here.y + [0.0] * len(sampled)), count * len(here.y)
        after, errors, polynomial = self.equations.stepper.step(
            lambda u, y: flatten(slope(u, unflatten(y))), y, tolerance, self.interpolates
        )
        sizes = [maximum(abs(new), abs(old)) for new, old in zip(after[:known], y, strict=False)]
        ratios = [x for error in errors for x in tolerance.ratios(error[:known], sizes, count)]
        candidate = unflatten(after[:known])
        # A bump between the stages shows as a difference between two quadratures of its rate.
        for name, seen in zip(sampled, unflatten(after[known:]), strict=True):
            integral = self.forcing.integral(name, here.segment, here.fraction, width)
            integral = where(integral == integral, integral, seen)
            effect = self.equations.effect_of(name, detached(candidate))
            sizes = [abs(x) for x in flatten([integral * effect])]
            ratios += tolerance.ratios(flatten([(integral - seen) * effect]), sizes, count)
        return candidate, [unflatten(row[:known]) for row in polynomial], ratios


def _with_derivatives(
    here: Position, width: Real, limit: float, candidate: Vector, ratios: Vector, levels: Levels
) -> tuple[Real, Vector, Real]:
    """Include the derivatives in the error estimate of a step, as long as they are finite.

    If they alone would stall the run or use up its steps, they become NaN and the values go on.

    Returns:
        The error over the tolerance, the unknowns after the step, and the count of attempts.
    """
    count = 2 ** len(levels)
    of_values = worst(ratios[::count])
    of_derivatives = worst([x for n, x in enumerate(ratios) if n % count])
    exist = is_finite(total(x for n, x in enumerate(_flatten_duals(levels, here.y)) if n % count))
    is_stuck = _is_stalled(here.fraction, 0.2 * width, detached(here.segment.span))
    is_stuck = (is_stuck | (here.attempts + 1 >= limit)) & (of_values <= 1)
    is_stuck &= (of_derivatives > 1) | (here.attempts + 1 >= limit)
    is_lost = ~exist | is_stuck
    flat = [
        or_nan(~is_lost, x) if n % count else x
        for n, x in enumerate(_flatten_duals(levels, candidate))
    ]
    excess = where(is_lost, of_values, maximum(of_values, of_derivatives))
    return excess, _unflatten_duals(levels, flat), where(exist & is_stuck, 0.0, here.attempts + 1)


def _is_stalled(fraction: Real, width: Real, span: Real) -> Flag:
    """Return whether a step of this fraction of a segment would make no progress."""
    return (fraction + width <= fraction) | ~(width * span > 0)


def _flatten_duals(levels: Levels, y: Vector) -> Vector:
    """Flatten dual numbers into a list of their values and derivatives."""
    return [part for x in y for part in parts(x, levels)]


def _unflatten_duals(levels: Levels, flat: Vector) -> Vector:
    """Rebuild dual numbers from such a list."""
    count = 2 ** len(levels)
    return [joined(flat[n : n + count], levels) for n in range(0, len(flat), count)]
