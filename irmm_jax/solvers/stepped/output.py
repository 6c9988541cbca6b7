"""A run's unknowns at each of the output times: by ending steps there, or by interpolation."""

from collections.abc import Callable
from functools import reduce
from operator import or_

import numpy as np

from ...backends.tracing.columns import Column, at
from ...backends.tracing.duals import detached, is_zero, levels_of, parts
from ...backends.tracing.loops import along_times, repeat
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    floor,
    minimum,
    or_nan,
    searchsorted,
    size,
    take,
    where,
)
from ...core.status import Status
from .integrator import STRETCH, Attempt, Integrator, Position
from .interpolant import DEGREE

# From the unknowns and the rates at one time to a row of results, and a flag that is accumulated.
Observe = Callable[[Vector, dict[str, Real]], tuple[dict[str, Real], Flag]]


def sample_run(
    integrator: Integrator, y: Vector, times: Column, observe: Observe
) -> tuple[Position, dict[str, Column], Flag]:
    """Integrate from the unknowns `y` through all the times.

    Returns:
        The last position, the columns of what `observe` gave, and whether it ever raised its flag.
    """
    if integrator.interpolates:
        return _by_interpolation(integrator, y, times, observe)

    def advance(k: Real, carry: tuple[Position, Flag]) -> tuple[tuple, dict[str, Real]]:
        there = integrator.advance(carry[0], at(times, k))
        row, flag = observe(there.values, integrator.rates(there))
        return (there, carry[1] | flag), row

    (end, flag), columns = along_times(advance, (integrator.start(y), np.False_))
    return end, columns, flag


def _by_interpolation(
    integrator: Integrator, y: Vector, times: Column, observe: Observe
) -> tuple[Position, dict[str, Column], Flag]:
    """Sample the run from the interpolant wherever the output times are denser than the steps."""

    def advance(k: Real, carry: tuple[Position, Attempt, Flag]) -> tuple[tuple, dict[str, Real]]:
        (here, last, flagged), time = carry, at(times, k)
        # A time that moves must end a segment of its own, even an empty one.
        is_pending = (k == 0) | _moves(time)
        here = here._replace(has_arrived=here.has_arrived & ~is_pending, switches=0.0)

        def is_short(carry: tuple[Position, Attempt]) -> Flag:
            here, time = carry[0], detached(at(times, k))
            has_reached = (here.time > time) | ((here.time == time) & here.has_arrived)
            return ~has_reached & (here.status == Status.SUCCESS)

        def goal(start: Real, switch: Real, step: Real) -> Real:
            return _goal(detached(times), k, time, start, switch, step)

        here, last = repeat(is_short, lambda x: integrator.attempt(x[0], goal), (here, last))
        start, span = detached((here.segment.start, here.segment.span))
        fraction = where(span > 0, (detached(time) - start) / span, 1.0)
        u = or_nan(here.status == Status.SUCCESS, (fraction - last.fraction) / last.width)
        row, flag = observe(last.interpolate(u), integrator.forcing.rates(here.segment, fraction))
        return (here, last, flagged | flag), row

    start = integrator.start(y)
    blank = Attempt(np.False_, start.y, 0.0, 1.0, [start.y] * DEGREE)
    (end, _, flag), columns = along_times(advance, (start, blank, np.False_))
    return end, columns, flag


def _goal(times: Column, k: Real, time: Real, start: Real, switch: Real, step: Real) -> Real:
    """Choose the end of a segment that begins before `time`, which is the k-th.

    Among the times within one step, it takes the one whose number is divisible by the highest power
    of two. So the members in the lanes of a vector step at the same moments, although no member's
    steps depend on another's. The interpolant is not used where an end of the segment moves, since
    that would need its less accurate derivative.
    """
    is_fixed, final = ~(_moves(time) | _moves(start)), size(times) - 1
    reach, can_end_at_switch = detached(start) + STRETCH * step, ~_moves(switch)
    switch = detached(switch)
    last = searchsorted(times, minimum(reach, switch)) - 1

    def rounded_up(unit: Real) -> Real:
        return -floor(-k / unit) * unit

    unit = repeat(lambda x: (rounded_up(2 * x) <= last) & (x <= last), lambda x: 2 * x, 1.0)
    goes_on = (last >= final) | ((switch <= reach) & can_end_at_switch)
    return where(is_fixed, take(times, where(goes_on, final, rounded_up(unit))), time)


def _moves(x: Real) -> Flag:
    """Return whether x has a non-zero derivative."""
    return reduce(
        or_, (part != 0 for part in parts(x, levels_of(x))[1:] if not is_zero(part)), np.False_
    )
