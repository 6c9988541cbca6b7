"""Adaptive Runge-Kutta integration, with a separate step size, error and status per member.

A run is divided into segments, which end at switches and at the times that are asked for. Within a
segment the independent variable is the fraction of it that has passed. So the ends may be dual
numbers, and derivatives with respect to them need no special case. The derivatives of the unknowns
are further unknowns, whose error is controlled as well: steps chosen for the values alone can be
far too long for them, as in equilibrium.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..backends.tracing.duals import Levels, detached, joined, levels_of, parts
from ..backends.tracing.loops import choose, repeat, when
from ..core.arithmetic import (
    Flag,
    Real,
    Vector,
    epsilon,
    is_finite,
    maximum,
    minimum,
    or_nan,
    stop_gradient,
    where,
)
from ..core.polynomial import total
from ..core.pytrees import PyTree, Tree
from ..core.status import Status, first_that_applies
from .controllers import Tried
from .forcing import Forcing, Outlook, Segment
from .problem import Problem, State
from .step_control import growth_after

if TYPE_CHECKING:
    from .runge_kutta import Slope, Stepper

_MOST_KEPT = 0.9  # of a rejected step in the next, unless a least length holds it up
_FEWEST_SWITCHES = 200_000  # that are allowed between two times, whatever the limit on steps


class Position(NamedTuple):
    """The state of the integrator for one member.

    Attributes:
        state: the unknowns and their frame.
        remainders: in float32, what rounding has so far left out of each unknown.
        segment: the current segment.
        step: the length to try next.
        peaks: the largest magnitude of each formula among the signals so far.
        status: `SUCCESS`, until the run fails.
        fraction: how much of the segment has passed.
        attempts: the steps that have been tried in the segment.
        switches: the work spent on switches since the last time that was asked for, in steps.
        has_arrived: whether it is at the end of a segment that no switch cut short.
        control: the memory of the problem's controller.
        chatter: the memory of `SwitchingIntegrator`.
    """

    state: State
    remainders: Vector
    segment: Segment
    step: Real
    peaks: dict[str, Real]
    status: Real
    fraction: Real = 1.0
    attempts: Real = 0.0
    switches: Real = 0.0
    has_arrived: Flag = np.False_
    control: PyTree = ()
    chatter: PyTree = ()

    @property
    def time(self) -> Real:
        """The time of the run, without derivatives."""
        start, end = detached((self.segment.start, self.segment.end))
        return where(self.fraction < 1, start + self.fraction * (end - start), end)

    @property
    def is_running(self) -> Flag:
        """Whether the run has not failed."""
        return self.status == Status.SUCCESS

    @property
    def reached(self) -> State:
        """The state, with NaN for the unknowns and their derivatives once the run has failed."""
        factor = or_nan(self.is_running, 1.0)
        return self.state._replace(y=[factor * x for x in self.state.y])


class Attempt(NamedTuple):
    """One attempted step, in the segment of the position that it leads to.

    Attributes:
        is_accepted: whether its error was within the tolerance.
        previous: the unknowns at its start, in the frame of the step before.
        state: the same in its own frame.
        fraction: where in the segment it begins.
        width: its length, as a fraction of the segment.
        polynomial: the coefficients of its interpolant, if it has one.
        start, duration: its beginning and its length in time, if the integrator supplies them.
    """

    is_accepted: Flag
    previous: Vector
    state: State
    fraction: Real
    width: Real
    polynomial: list[Vector]
    start: Real = None
    duration: Real = None

    @classmethod
    def blank(cls, state: State, degree: int = 0) -> "Attempt":
        """Return a placeholder for a loop to carry, with an interpolant of this degree."""
        return cls(np.False_, state.y, state, 0.0, 1.0, [state.y] * degree)

    def at(self, time: Real) -> State:
        """Return the state at a time within the step."""
        is_empty = detached(self.duration) == 0
        return self.interpolate(where(is_empty, 1.0, (time - self.start) / self.duration))

    def interpolate(self, u: Real) -> State:
        """Return the state at the fraction u of the step."""
        x = 2 * u - 1
        changes = self.polynomial[-1]
        for row in self.polynomial[-2::-1]:
            changes = [q + x * change for q, change in zip(row, changes, strict=True)]
        y = [y + u * change for y, change in zip(self.state.y, changes, strict=True)]
        return self.state._replace(y=y)


class _Trial(NamedTuple):
    """The result of a step, before it is accepted or rejected."""

    y: Vector
    remainders: Vector
    polynomial: list[Vector]
    value_excess: Real  # the error of the values, over the tolerance
    derivative_excess: Real


# From a new segment's start, the next switch and the proposed step, to the time at which it ends
# unless that switch comes first.
Goal = Callable[[Real, Real, Real], Real]


@dataclass(frozen=True, eq=False)
class Integrator:
    """The adaptive integrator of one member.

    Attributes:
        problem: the equations.
        stepper: the Runge-Kutta method.
        horizon: the end of the run, beyond which no signal is read.
        varied: any other inputs whose derivatives are taken, such as the output times.
        interpolates: whether each step also gives its interpolant, and controls its error.
        order: the order of the derivatives that JAX takes of a step on its own arrays.
    """

    problem: Problem
    stepper: "Stepper"
    horizon: Real
    varied: PyTree = ()
    interpolates: bool = False
    order: int = 0

    @cached_property
    def forcing(self) -> Forcing:
        """The problem's signals."""
        signals, start = self.problem.signals, self.problem.start
        order = self.order or len(levels_of(signals))
        return Forcing(signals, start, stop_gradient(self.horizon), order)

    @cached_property
    def _fixed(self) -> Problem:
        """The problem without its derivatives."""
        return detached(self.problem)

    @property
    def _step_limit(self) -> float:
        """The most attempts in one segment. A float must be able to count them."""
        return min(self.stepper.max_steps, 1 / epsilon())

    def start(self, is_wanted: Flag = np.True_) -> Position:
        """Return the position at time zero. A member that is not wanted is `INVALID` there."""
        y, frame = self.problem.initial()
        controller = self._fixed.controller
        is_valid = is_wanted
        if controller.is_adaptive:
            is_valid &= is_finite(total(x / len(y) for x in detached(y)))
        step, control = controller.begin(self._fixed.first_step())
        # Derivatives that are known to be zero would cause each loop to be traced again.
        levels = levels_of((y, self.problem, self.varied))
        zero = or_nan(is_valid, 0.0)
        y = _unflatten(levels, [zero + part for part in _flatten(levels, y)])
        zeros = joined([zero] * 2 ** len(levels), levels)
        return Position(
            State(y, frame),
            remainders=[zeros] * len(y) if _compensates() else [],
            segment=self.forcing.before_start(),
            step=step,
            control=control,
            peaks=dict.fromkeys(self.forcing.formulas, 0.0),
            status=first_that_applies((~is_wanted, Status.INVALID), (~is_valid, Status.NOT_FINITE)),
        )

    def run(
        self,
        here: Position,
        goal: Callable[[Tree], Goal],
        goes_on: Callable[[Position, Tree], Flag],
        note: Callable[[Position, Attempt, Tree], Tree],
        memory: Tree,
    ) -> tuple[Position, Tree]:
        """Take steps for as long as the caller wants, or until the run fails.

        This is the only loop over steps. Outputs, events and tapes differ in what they remember.

        Args:
            here: The position to start from.
            goal: Gives, from the memory, the function that chooses the end of a new segment.
            goes_on: Says whether to try another step.
            note: Updates the memory after each attempt, given the position that it led to.
            memory: The caller's own state, which is any pytree of numbers.

        Returns:
            The last position and the last memory.
        """

        def step(carry: tuple[Position, Tree]) -> tuple[Position, Tree]:
            here, memory = carry
            there, attempt = self._attempt(self._within_segment(here, goal(memory)))
            return there, note(there, attempt, memory)

        return repeat(lambda carry: carry[0].is_running & goes_on(*carry), step, (here, memory))

    def bound_for(self, here: Position, time: Real) -> Position:
        """Return the position as it sets out for a later time, at which it may be already."""
        # An empty step is needed only to read signals that vary, or to carry derivatives.
        is_plain = not (self.forcing.varies or levels_of((here.segment, time)))
        has_arrived = (time == here.time) if is_plain else np.False_
        return here._replace(has_arrived=np.True_ & has_arrived, switches=0.0)

    def advance(self, here: Position, time: Real) -> Position:
        """Integrate up to a later time, ending a step exactly there."""
        there, _ = self.run(
            self.bound_for(here, time),
            goal=lambda _: lambda *_: time,
            goes_on=lambda there, _: ~there.has_arrived,
            note=lambda *_: None,
            memory=None,
        )
        return there

    def nudge(self, here: Position, time: Real) -> Position:
        """Move an arrived position to a time that differs from its own only in its derivatives."""
        if len(levels_of((here, time, self.problem))) > 1:
            return self.advance(here, time)
        # For first derivatives Euler's step is exact, and far shorter to compile.
        last = here.segment
        segment = self.forcing.segment(last.end, time, last.pieces, last.is_ending)
        changes = self.problem.slopes(here.state, self.forcing.values(segment, 0.0), segment.span)
        y = [x + change for x, change in zip(here.state.y, changes, strict=True)]
        return here._replace(state=here.state._replace(y=y), segment=segment)

    def inputs(self, here: Position) -> dict[str, Real]:
        """Return the values of the signals at a position."""
        return self.forcing.values(here.segment, here.fraction)

    def slope_in_step(
        self, frame: PyTree, segment: Segment, fraction: Real, width: Real, slacks: dict[str, Real]
    ) -> "Slope":
        """Return dy/du as a function of u and y, where u goes from 0 to 1 over one step."""
        duration = width * segment.span

        def slope(u: Real, y: Vector) -> Vector:
            inputs = self.forcing.allowed_values(segment, fraction + u * width, slacks)
            return self.problem.slopes(State(y, frame), inputs, duration)

        return slope

    def _within_segment(self, here: Position, goal: Goal) -> Position:
        """Return the position, in the next segment if it has reached the end of its own."""
        forcing = self.forcing

        def begin(carry: tuple[Segment, Real, Real]) -> tuple[Segment, Real, Real]:
            last, step, switches = carry
            pieces, work = forcing.pieces_after(last)
            segment = forcing.segment_after(last, pieces, lambda x: goal(last.end, x, step))
            return segment, step, switches + work

        is_over = here.fraction >= 1
        segment, _, switches = when(is_over, begin, (here.segment, here.step, here.switches))
        status = here.status
        if segment.pieces:
            limit = max(self.stepper.max_steps, _FEWEST_SWITCHES) + forcing.known_stops
            status = where(switches > limit, float(Status.STEP_LIMIT), status)
        return here._replace(
            segment=segment,
            status=status,
            fraction=where(is_over, 0.0, here.fraction),
            attempts=where(is_over, 0.0, here.attempts),
            switches=switches,
        )

    def _attempt(self, here: Position) -> tuple[Position, Attempt]:
        """Try one step within the current segment."""
        fraction = here.fraction
        span = detached(here.segment.span)
        rest = 1 - fraction
        controller = self._fixed.controller
        proposed = controller.width(here.step, here.time, rest, span)
        outlook = self.forcing.outlook(
            here.segment, fraction, proposed, here.peaks, controller.is_adaptive
        )
        is_last = outlook.width >= rest
        # The step must be just what the fraction gains, or its rounding would pile up.
        next_fraction = where(is_last, 1.0, fraction + outlook.width)
        width = next_fraction - fraction
        duration = width * span

        frame = self._fixed.frame_for(detached(here.state), outlook.sizes, duration)
        state = State(self.problem.entered(here.state.y, frame), frame)
        levels = levels_of((state.y, here.segment, self.problem))
        trial = self._try(here, state, outlook._replace(width=width), levels)
        attempts = here.attempts + 1
        excess = trial.value_excess
        if levels and controller.is_adaptive:
            trial, excess, attempts = self._with_derivatives(here, trial, width, levels)

        tried = Tried(excess, duration, here.step, is_last, self.stepper.error_order)
        ruling = controller.judge(tried, here.control)
        is_accepted = ruling.is_accepted & (width > 0)
        is_finished = is_accepted & (next_fraction >= 1)
        is_stalled = _is_stalled(fraction, width, minimum(ruling.step / duration, _MOST_KEPT), span)
        has_begun = is_accepted & (fraction == 0)
        status = first_that_applies(
            (~here.is_running, here.status),
            (ruling.is_too_short, Status.OUT_OF_RANGE),
            (~is_accepted & is_stalled, Status.NOT_FINITE),
            (self.forcing.meets_pole(here.segment, has_begun, is_finished), Status.NOT_FINITE),
            (~is_finished & (attempts >= self._step_limit), Status.STEP_LIMIT),
        )
        moved = here._replace(
            state=State(trial.y, frame),
            remainders=trial.remainders,
            fraction=next_fraction,
            peaks={name: maximum(x, outlook.sizes[name]) for name, x in here.peaks.items()},
        )
        there = choose(is_accepted, moved, here)._replace(
            step=ruling.step,
            control=ruling.memory,
            status=status,
            attempts=attempts,
            has_arrived=is_finished & ~here.segment.ends_at_switch,
        )
        return there, Attempt(is_accepted, here.state.y, state, fraction, width, trial.polynomial)

    def _try(self, here: Position, state: State, outlook: Outlook, levels: Levels) -> _Trial:
        """Take a step from `state`, which is that of `here` in the step's own frame."""
        slope = self.slope_in_step(
            state.frame, here.segment, here.fraction, outlook.width, outlook.slacks
        )
        step = self.stepper.step(
            lambda u, y: _flatten(levels, slope(u, _unflatten(levels, y))),
            _flatten(levels, state.y),
            self._fixed.tolerance,
            self.interpolates,
        )
        changes = _unflatten(levels, step.change)
        after, remainders = _added(state.y, changes, here.state.y, here.remainders)

        duration = outlook.width * detached(here.segment.span)
        count = 2 ** len(levels)
        pairs = [
            zip(parts(x, levels), parts(y, levels), strict=True)
            for x, y in zip(state.y, after, strict=True)
        ]
        sizes = [[maximum(abs(new), abs(old)) for old, new in ends] for ends in pairs]
        steepest = [reduce(maximum, (x[n] / (1 + x[0]) for x in sizes)) for n in range(1, count)]
        of_values, of_derivatives = [], []
        # The interpolant must also be accurate next to the start, where the scales may be smaller.
        for errors, scales in zip(step.errors, (after, state.y), strict=False):
            tolerances = self._fixed.tolerances(
                *detached((state, scales)), outlook.noises, duration
            )
            for k, tolerance in enumerate(tolerances):
                ratios = tolerance.ratios(errors[k * count : (k + 1) * count], sizes[k], steepest)
                of_values.append(ratios[0])
                of_derivatives += ratios[1:]
        polynomial = [_unflatten(levels, row) for row in step.polynomial]
        norm = self._fixed.controller.norm
        return _Trial(after, remainders, polynomial, norm(of_values), norm(of_derivatives))

    def _with_derivatives(
        self, here: Position, trial: _Trial, width: Real, levels: Levels
    ) -> tuple[_Trial, Real, Real]:
        """Include the derivatives in the error estimate of a step, as long as they are finite.

        If they alone would stall the run or use up its steps, they become NaN and the values go on.

        Returns:
            The step, its error over the tolerance, and the count of attempts after it.
        """
        derivatives = [part for x in here.state.y for part in parts(x, levels)[1:]]
        exist = is_finite(total(derivatives))
        is_exhausted = here.attempts + 1 >= self._step_limit
        span = detached(here.segment.span)
        growth = growth_after(trial.derivative_excess, self.stepper.error_order)
        stalls = _is_stalled(here.fraction, width, growth, span) & (trial.derivative_excess > 1)
        is_stuck = (stalls | is_exhausted) & (trial.value_excess <= 1)
        is_lost = ~exist | is_stuck

        def without_lost_derivatives(x: Real) -> Real:
            value, *others = parts(x, levels)
            return joined([value, *(or_nan(~is_lost, part) for part in others)], levels)

        excess = where(
            is_lost, trial.value_excess, maximum(trial.value_excess, trial.derivative_excess)
        )
        attempts = where(exist & is_stuck, 0.0, here.attempts + 1)
        return trial._replace(y=list(map(without_lost_derivatives, trial.y))), excess, attempts


def _compensates() -> bool:
    """Return whether the precision is so low that the rounding of many steps could add up."""
    return epsilon() > 1e-10


def _added(
    y: Vector, changes: Vector, previous: Vector, remainders: Vector
) -> tuple[Vector, Vector]:
    """Add the changes of a step to the unknowns, in float32 by Kahan's compensated summation.

    A stiff unknown forces steps in which a slow one changes by less than its last digit.

    Args:
        y: The unknowns at the start of the step.
        changes: Their changes.
        previous: The unknowns before they entered the step's frame.
        remainders: What rounding has left out of `previous`.

    Returns:
        The sums, and what rounding has left out of them.
    """
    if not _compensates():
        return [x + change for x, change in zip(y, changes, strict=True)], []
    sums, new_remainders = [], []
    for x, change, before, remainder in zip(y, changes, previous, remainders, strict=True):
        wanted = change + where(x == before, remainder, 0.0)
        sums.append(x + wanted)
        new_remainders.append(wanted - (sums[-1] - x))
    return sums, new_remainders


def _is_stalled(fraction: Real, width: Real, factor: Real, span: Real) -> Flag:
    """Return whether rounding prevents a step from being shortened by this factor.

    The step begins at a `fraction` of a segment of length `span`, and covers a further `width`.
    """
    shorter = (fraction + factor * width) - fraction
    return ~((shorter < width) & (shorter * span > 0))


def _flatten(levels: Levels, y: Vector) -> Vector:
    """Flatten dual numbers into a list of their values and derivatives."""
    return [part for x in y for part in parts(x, levels)]


def _unflatten(levels: Levels, flat: Vector) -> Vector:
    """Rebuild dual numbers from such a list."""
    count = 2 ** len(levels)
    return [joined(flat[n : n + count], levels) for n in range(0, len(flat), count)]
