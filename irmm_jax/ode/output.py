"""A run's observations at each of the output times: by ending steps there, or by interpolation."""

from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ..backends.tracing.columns import Column, at
from ..backends.tracing.duals import detached, is_zero, levels_of, parts
from ..backends.tracing.loops import along_times, repeat
from ..core.arithmetic import Flag, Real, ceil, minimum, or_nan, searchsorted, size, take, where
from .controllers import STRETCH
from .integrator import Attempt, Integrator, Position


class Samples(NamedTuple):
    """A sampled run.

    Attributes:
        series: the column of each of the problem's observations.
        end: the position at the last time.
        is_suspect: whether the problem called its state suspect at any of the times.
    """

    series: dict[str, Column]
    end: Position
    is_suspect: Flag


class _Progress(NamedTuple):
    """The state of the loop over the output times."""

    position: Position
    last_step: Attempt | None = None  # if it is needed, for its interpolant
    is_suspect: Flag = np.False_


def sample_run(integrator: Integrator, times: Column, is_wanted: Flag = np.True_) -> Samples:
    """Integrate through all the times. A member that is not wanted gets NaN."""
    start = integrator.start(is_wanted)
    if integrator.interpolates:
        first = _Progress(start, Attempt.blank(start.state, integrator.stepper.interpolant_degree))
        end, series = along_times(partial(_interpolate_at, integrator, times), first)
    else:
        end, series = along_times(partial(_step_to, integrator, times), _Progress(start))
    return Samples(series, end.position, end.is_suspect)


def _step_to(
    integrator: Integrator, times: Column, k: Real, progress: _Progress
) -> tuple[_Progress, dict[str, Real]]:
    """End a step at the k-th time, and observe the state there."""
    problem = integrator.problem
    there = integrator.advance(progress.position, at(times, k))
    is_suspect = progress.is_suspect | problem.is_suspect(there.reached, integrator.inputs(there))
    return _Progress(there, None, is_suspect), problem.observe(there.reached)


def _interpolate_at(
    integrator: Integrator, times: Column, k: Real, progress: _Progress
) -> tuple[_Progress, dict[str, Real]]:
    """Step up to or past the k-th time, and observe the state there on the interpolant."""
    problem, here = integrator.problem, progress.position
    time = at(times, k)
    fixed_time = detached(time)

    def is_short(there: Position, _: object) -> Flag:
        return ~((there.time > fixed_time) | ((there.time == fixed_time) & there.has_arrived))

    # A time that moves must end a segment of its own, even an empty one.
    is_pending = (k == 0) | _moves(time)
    there, step = integrator.run(
        here._replace(has_arrived=here.has_arrived & ~is_pending, switches=0.0),
        goal=lambda _: partial(_goal, detached(times), k, time),
        goes_on=is_short,
        note=lambda _, attempt, __: attempt,
        memory=progress.last_step,
    )
    assert step is not None
    start, span = detached((there.segment.start, there.segment.span))
    fraction = where(span > 0, (fixed_time - start) / span, 1.0)
    state = step.interpolate(or_nan(there.is_running, (fraction - step.fraction) / step.width))
    inputs = integrator.forcing.values(there.segment, fraction)
    is_suspect = progress.is_suspect | problem.is_suspect(state, inputs)
    return _Progress(there, step, is_suspect), problem.observe(state)


def _goal(times: Column, k: Real, time: Real, start: Real, switch: Real, step: Real) -> Real:
    """Choose the end of a segment that begins before `time`, which is the k-th.

    Among the times within one step, it takes the one whose number is divisible by the highest power
    of two. So the members in the lanes of a vector step at the same moments, although no member's
    steps depend on another's. The interpolant is not used where an end of the segment moves, since
    that would need its less accurate derivative.
    """
    final = size(times) - 1
    reach = detached(start) + STRETCH * step
    last_in_reach = searchsorted(times, minimum(reach, detached(switch))) - 1

    def rounded_up(unit: Real) -> Real:
        return ceil(k / unit) * unit

    def can_double(unit: Real) -> Flag:
        return (rounded_up(2 * unit) <= last_in_reach) & (unit <= last_in_reach)

    unit = repeat(can_double, lambda unit: 2 * unit, 1.0)
    reaches_switch = (detached(switch) <= reach) & ~_moves(switch)
    index = where((last_in_reach >= final) | reaches_switch, final, rounded_up(unit))
    return where(_moves(time) | _moves(start), time, take(times, index))


def _moves(x: Real) -> Flag:
    """Return whether x has a non-zero derivative."""
    derivatives = parts(x, levels_of(x))[1:]
    return reduce(or_, (part != 0 for part in derivatives if not is_zero(part)), np.False_)
