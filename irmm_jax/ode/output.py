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
from .problem import Inputs, State
from .resting import Rest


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


class _Memory(NamedTuple):
    """What is remembered from one step to the next."""

    last_step: Attempt | None  # if it is needed, for its interpolant
    rest: Rest | None  # if the problem may come to rest

    @property
    def is_moving(self) -> Flag:
        return np.True_ if self.rest is None else ~self.rest.has_begun


class _Progress(NamedTuple):
    """The state of the loop over the output times."""

    position: Position
    memory: _Memory
    is_suspect: Flag = np.False_


def sample_run(integrator: Integrator, times: Column, is_wanted: Flag = np.True_) -> Samples:
    """Integrate through all the times. A member that is not wanted gets NaN."""
    start, blank = integrator.start(is_wanted), None
    if integrator.interpolates:
        blank = Attempt.blank(start.state, integrator.stepper.interpolant_degree)
    first = _Progress(start, _Memory(blank, Rest.at_start(integrator, start)))
    sample = _interpolate_at if integrator.interpolates else _step_to
    end, series = along_times(partial(sample, integrator, times), first)
    return Samples(series, end.position, end.is_suspect)


def _note(integrator: Integrator, here: Position, step: Attempt, memory: _Memory) -> _Memory:
    return _Memory(
        memory.last_step and step, memory.rest and memory.rest.after_step(integrator, here)
    )


def _observed(
    integrator: Integrator, progress: _Progress, time: Real, state: State, inputs: Inputs
) -> tuple[_Progress, dict[str, Real]]:
    """Observe the state at a time. If the run has come to rest, it has not stepped so far."""
    problem, rest = integrator.problem, progress.memory.rest
    if rest is not None:
        state = rest.state_at(integrator, progress.position, time, otherwise=state)
    is_suspect = progress.is_suspect | problem.is_suspect(state, inputs)
    return progress._replace(is_suspect=is_suspect), problem.observe(state)


def _step_to(
    integrator: Integrator, times: Column, k: Real, progress: _Progress
) -> tuple[_Progress, dict[str, Real]]:
    """End a step at the k-th time, and observe the state there."""
    time = at(times, k)
    there, memory = integrator.run(
        integrator.bound_for(progress.position, time),
        goal=lambda _: lambda *_: time,
        goes_on=lambda there, memory: ~there.has_arrived & memory.is_moving,
        note=partial(_note, integrator),
        memory=progress.memory,
    )
    progress = _Progress(there, memory, progress.is_suspect)
    return _observed(integrator, progress, time, there.reached, integrator.inputs(there))


def _interpolate_at(
    integrator: Integrator, times: Column, k: Real, progress: _Progress
) -> tuple[_Progress, dict[str, Real]]:
    """Step up to or past the k-th time, and observe the state there on the interpolant."""
    here, time = progress.position, at(times, k)
    fixed_time = detached(time)

    def is_short(there: Position, memory: _Memory) -> Flag:
        has_passed = (there.time > fixed_time) | ((there.time == fixed_time) & there.has_arrived)
        return ~has_passed & memory.is_moving

    # A time that moves must end a segment of its own, even an empty one.
    is_pending = (k == 0) | _moves(time)
    there, memory = integrator.run(
        here._replace(has_arrived=here.has_arrived & ~is_pending, switches=0.0),
        goal=lambda _: partial(_goal, detached(times), k, time),
        goes_on=is_short,
        note=partial(_note, integrator),
        memory=progress.memory,
    )
    step = memory.last_step
    assert step is not None
    start, span = detached((there.segment.start, there.segment.span))
    fraction = where(span > 0, (fixed_time - start) / span, 1.0)
    state = step.interpolate(or_nan(there.is_running, (fraction - step.fraction) / step.width))
    inputs = integrator.forcing.values(there.segment, fraction)
    return _observed(integrator, _Progress(there, memory, progress.is_suspect), time, state, inputs)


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
