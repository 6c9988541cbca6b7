"""The kernel that solves a user's equations for one member, as Diffrax would."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ...backends.kernel import Results, Shared
from ...backends.tracing.columns import Column, at
from ...backends.tracing.duals import detached
from ...backends.tracing.loops import along_times, choose, when
from ...core.arithmetic import (
    Flag,
    Number,
    Real,
    Vector,
    is_finite,
    or_nan,
    sign,
    where,
)
from ...core.status import Status, first_that_applies
from ...frontend.fields import Field, Margin
from ...frontend.routines import Inputs
from ..controllers import Controller
from ..crossings import SwitchingIntegrator
from ..integrator import Attempt, Position
from ..kernels import SteppedKernel
from ..problem import Inputs as SignalValues
from ..problem import Problem, State
from ..roots import root_in_step, with_derivatives
from ..signals import Formula, Signal
from ..step_control import Tolerance

NO_EVENT = -1.0  # in place of the number of the condition that ended a run


class Member(NamedTuple):
    """The inputs of one member. The integrator's clock counts the time since `t0`.

    Attributes:
        y0: the entries of the initial state.
        inputs: the parameters of the field, without its tables.
        t0: the initial time.
        direction: 1 if the time rises, and -1 if it falls.
        span: the length of the run.
        first_step: the length of the first step.
        tolerance, controller: the control of the steps.
        max_steps: the most that may be tried.
    """

    y0: Vector
    inputs: Inputs
    t0: Real
    direction: Real
    span: Real
    first_step: Real
    tolerance: Tolerance
    controller: Controller
    max_steps: Real


class Condition(NamedTuple):
    """One of the functions of an event.

    Attributes:
        is_flag: whether it is a boolean, which ends the run once it is true.
        direction: for a real, whether it must rise through zero, or fall; None for either.
    """

    is_flag: bool
    direction: bool | None

    def is_met(self, before: Real, after: Real) -> Flag:
        """Return whether the run ends, given the function's values before and after a step."""
        if self.is_flag:
            return after != 0
        if self.direction is None:
            return (sign(before) != sign(after)) & (after == after)
        return (before <= 0) & (after > 0) if self.direction else (before > 0) & (after <= 0)


class _OwnProblem(Problem):
    """A user's equations. Their signals are the field's drivers, and their frame is its cells."""

    field: Field = eqx.field(static=True)
    member: Member

    @property
    def controller(self) -> Controller:
        return detached(self.member.controller)

    def initial(self) -> State:
        return State(self.member.y0)

    def first_step(self) -> Real:
        return self.member.first_step

    def _in_order(self, signals: SignalValues) -> Vector:
        return [signals[str(k)] for k in range(len(signals))]

    def slopes(self, state: State, inputs: SignalValues, duration: Real) -> Vector:
        slopes = self.field.slopes(self.member.inputs, state.y, self._in_order(inputs), state.frame)
        return [duration * self.member.direction * x for x in slopes]

    def cells(self, y: Vector, inputs: SignalValues) -> Vector:
        if not self.field.has_state_switches:
            return []
        return self.field.cells(self.member.inputs, y, self._in_order(inputs))

    def margins(self, state: State, inputs: SignalValues) -> list[Margin]:
        return self.field.margins(self.member.inputs, state.y, self._in_order(inputs), state.frame)

    def conditions(self, time: Real, y: Vector) -> Vector:
        """Return the values of the event's functions. A boolean is 0 or 1."""
        return self.field.others(self.member.inputs, time, y)


class _Stop(NamedTuple):
    """The number of the condition that has ended a run, with the time and the state then."""

    condition: Real
    time: Real
    y: Vector


class _Progress(NamedTuple):
    """What a run remembers beside its position.

    Attributes:
        last_step: the latest attempt, if times are saved.
        conditions: the values of the event's functions at the position.
        stop: the event, once it has occurred.
        accepted, rejected: the counts of steps.
    """

    last_step: Attempt | None
    conditions: Vector
    stop: _Stop
    accepted: Real = 0.0
    rejected: Real = 0.0

    @property
    def has_stopped(self) -> Flag:
        return np.True_ & (self.stop.condition != NO_EVENT)


class _Saving(NamedTuple):
    """The state of the loop over the saved times."""

    position: Position
    progress: _Progress
    reached: Real = 0.0  # of the times


@dataclass(frozen=True)
class Solving(SteppedKernel):
    """The kernel of `diffeqsolve`. Its shared values are the field's tables.

    If it has times, the last must be infinite. The row of the first time that is not reached holds
    the final state, and later rows hold infinity.

    Attributes:
        field: the equations, followed by the functions of the event.
        conditions: what each of those functions means.
        finds_root: whether an event is located within its step.
    """

    field: Field
    conditions: tuple[Condition, ...]
    finds_root: bool
    may_call_jax = False
    takes_rows = True

    def _pose(self, shared: Shared, member: Member) -> _OwnProblem:
        inputs = member.inputs._replace(tables=shared.values)
        signals: dict[str, Signal] = {}
        for k, driver in enumerate(self.field.drivers):
            formula = Formula(
                driver.function, tuple(self.field.fixed_values(inputs, driver.numbers))
            )
            signals[str(k)] = formula.reading([inputs.tables[n] for n in driver.tables])
        return _OwnProblem(
            signals, None, member.tolerance, self.field, member._replace(inputs=inputs)
        )

    def __call__(self, shared: Shared, member: Member) -> Results:
        problem, has_times = self._pose(shared, member), shared.times is not None
        interpolates = has_times or bool(self.conditions) or self.field.has_state_switches
        integrator = SwitchingIntegrator(problem, self.stepper, member.span, (), interpolates)
        start = integrator.start()
        blank = Attempt.blank(start.state, self.stepper.interpolant_degree) if has_times else None
        values = detached(problem).conditions(0.0, detached(member.y0))
        are_met = [
            x.is_flag and x.is_met(0.0, value)
            for x, value in zip(self.conditions, values, strict=True)
        ]
        stop = _Stop(_first_of(are_met), 0.0, member.y0 if self.conditions else [])
        first = _Progress(blank and blank._replace(start=0.0, duration=0.0), values, stop)

        results: Results = {}
        if has_times:
            save = partial(self._save, integrator, member, shared.times)
            (end, progress, reached), results["ys"] = along_times(save, _Saving(start, first))
            results["reached"] = reached
        else:
            end, progress = self._run_until(integrator, member, math.inf, start, first)
        time, results["y"], status = _ending(end, progress)
        return results | {
            "time": time,
            "condition": progress.stop.condition,
            "accepted": progress.accepted,
            "rejected": progress.rejected,
            "status": status,
        }

    def _run_until(
        self,
        integrator: SwitchingIntegrator,
        member: Member,
        time: Real,
        here: Position,
        progress: _Progress,
    ) -> tuple[Position, _Progress]:
        """Take steps until one has reached this time, or the run has ended."""

        def goes_on(here: Position, progress: _Progress) -> Flag:
            is_short = (here.time < time) | (here.time == 0)
            has_steps = progress.accepted + progress.rejected < detached(member.max_steps)
            return is_short & has_steps & ~(here.has_arrived | progress.has_stopped)

        def note(here: Position, step: Attempt, progress: _Progress) -> _Progress:
            # An empty step between two switches only carries their derivatives.
            weight = where(detached(step.duration) > 0, 1.0, 0.0)
            progress = progress._replace(
                last_step=progress.last_step and step,
                accepted=progress.accepted + where(step.is_accepted, weight, 0.0),
                rejected=progress.rejected + where(step.is_accepted, 0.0, 1.0),
            )
            return (
                self._watch(integrator.problem, here, step, progress)
                if self.conditions
                else progress
            )

        return integrator.run(here, lambda _: lambda *_: member.span, goes_on, note, progress)

    def _save(
        self,
        integrator: SwitchingIntegrator,
        member: Member,
        times: Column,
        k: Real,
        saving: _Saving,
    ) -> tuple[_Saving, Vector]:
        """Go on to the k-th saved time, and return the state there."""
        saved_time = at(times, k)
        is_saved = is_finite(detached(saved_time))
        time = where(is_saved, (saved_time - member.t0) * member.direction, math.inf)
        here, progress = self._run_until(integrator, member, detached(time), *saving[:2])
        final_time, final, _ = _ending(here, progress)
        assert progress.last_step is not None
        # A run that an event ends at once saves nothing, as in Diffrax.
        is_reached = (detached(time) <= detached(final_time)) & (
            (progress.accepted > 0) | here.has_arrived
        )
        is_final = saving.reached == k
        # Another pass may reach a time that this one does not, so these derivatives are not zero.
        missing = [_with_derivatives_where(np.False_, x + math.inf) for x in final]
        y = choose(is_reached, progress.last_step.at(time).y, choose(is_final, final, missing))
        return _Saving(here, progress, saving.reached + where(is_reached, 1.0, 0.0)), y

    def _watch(
        self, problem: Problem, here: Position, step: Attempt, progress: _Progress
    ) -> _Progress:
        """Check the event after a step, and locate it if it has occurred."""
        assert isinstance(problem, _OwnProblem)
        before = progress.conditions
        after = detached(problem).conditions(here.time, detached(here.state.y))
        triples = zip(self.conditions, before, after, strict=True)
        are_met = [step.is_accepted & x.is_met(old, new) for x, old, new in triples]

        def locate(carry: tuple[Attempt, _Stop]) -> tuple[Attempt, _Stop]:
            step = carry[0]  # which is carried, so that the tracer does not move this work out
            condition, time = NO_EVENT, math.inf
            for k, is_met in enumerate(are_met):
                own = here.time
                if self.finds_root and not self.conditions[k].is_flag:
                    own = _time_of_root(problem, step, k, before[k], or_nan(is_met, here.time))
                condition, time = choose(is_met & (own < time), (float(k), own), (condition, time))
            return step, _Stop(condition, time, step.at(time).y)

        _, stop = when(reduce(or_, are_met), locate, (step, progress.stop))
        return progress._replace(conditions=choose(step.is_accepted, after, before), stop=stop)


def _time_of_root(problem: _OwnProblem, step: Attempt, k: int, before: Real, end: Real) -> Real:
    """Find when an event's k-th function is zero, between a step's start and the time `end`."""

    def value(u: Real, given: tuple[_OwnProblem, Attempt]) -> Real:
        problem, step = given
        return problem.conditions(step.start + u * step.duration, step.interpolate(u).y)[k]

    fixed = detached((problem, step))
    reach = where(fixed[1].duration > 0, (end - fixed[1].start) / fixed[1].duration, 0.0)
    root = root_in_step(lambda u: -sign(before) * value(u, fixed), 0.0, or_nan(before != 0, reach))
    root = where(root == root, root, where(before == 0, 0.0, reach))
    return step.start + with_derivatives(value, root, (problem, step)) * step.duration


def _first_of(flags: list[Flag]) -> Real:
    """Return the number of the first flag that is set, or `NO_EVENT`."""
    first: Real = NO_EVENT
    for k, flag in reversed(list(enumerate(flags))):
        first = where(flag, float(k), first)
    return first


def _ending(here: Position, progress: _Progress) -> tuple[Real, Vector, Real]:
    """Return the time, the state and the status with which a run ends, if it ends here."""
    is_done = here.has_arrived | progress.has_stopped
    status = first_that_applies(
        (~is_done & ~here.is_running, here.status), (~is_done, Status.STEP_LIMIT)
    )
    time, y = where(here.has_arrived, here.segment.end, here.time), here.state.y
    if progress.stop.y:
        time, y = choose(progress.has_stopped, (progress.stop.time, progress.stop.y), (time, y))
    return time, [_with_derivatives_where(is_done, x) for x in y], status


def _with_derivatives_where(exist: Flag, x: Real) -> Real:
    """Return x, with NaN for its derivatives unless they exist."""
    return x.map_derivatives(lambda slope: or_nan(exist, slope)) if isinstance(x, Number) else x
