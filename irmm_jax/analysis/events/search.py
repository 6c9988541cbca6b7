"""Locating an event in one member.

The member is sampled on a fixed grid to bracket the event, which Newton's method then locates by
integrating from the sample before it.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import and_, or_
from typing import Any, NamedTuple

import jax
import numpy as np

from ...backends.kernel import Results, Shared
from ...backends.recording.duals import change_of, detached, levels_of
from ...backends.recording.loops import fold
from ...core.arithmetic import Flag, Real, epsilon, is_finite, maximum, or_nan, sign, where
from ...core.checks import Range, within
from ...core.status import Status, first_that_applies
from ...model.driving.forces import damping
from ...model.grains.observables import mean_temperature
from ...model.names import OUTPUTS
from ...solvers.members import Members, outputs_of
from ...solvers.stepped.equations import Parameters, Position, drive_at
from ...solvers.stepped.hard import HardEquations
from ...solvers.stepped.kernels import SteppedKernel
from ..roots import find_root
from ..stationary.cooling import cooling_state
from ..stationary.hard import hard_cooling_state
from ..stationary.steady import Heated, steady_outputs

WATCHABLE = (*OUTPUTS, "temperature")
TEMPERATURES = ("temp_trans", "temp_rot", "temperature")
SAMPLES = 200  # at horizon·(k/200)², so that they are densest where things change fastest


class Watch(NamedTuple):
    """What a member's event is measured against."""

    target: Any  # None for the stationary value
    tolerance: Any
    horizon: Any
    start: Any


class Problem(NamedTuple):
    """One run, or two whose difference is watched."""

    members: list[Members]
    starts: list[Position]
    parameters: list[Parameters]
    watch: Watch


class Sample(NamedTuple):
    k: Real
    curve: Real  # the output less its target, or the difference of the runs
    noise: Real  # smaller differences are the solver's error

    @property
    def side(self) -> Real:
        """The sign of the curve, where that is sure."""
        return where(abs(self.curve) > self.noise, sign(self.curve), 0.0)


class Bracket(NamedTuple):
    """Where the event lies, as far as the samples have shown."""

    high: Real = 0.0  # the sample after it
    sign: Real = 0.0  # this times the search's `measure` rises through zero there
    found: Flag = np.False_
    start: Real = 0.0  # the side on which the curve began
    memory: Real = 0.0


@dataclass(frozen=True)
class Search(SteppedKernel):
    """A search for some event in an output."""

    output: str

    def note(self, bracket: Bracket, now: Sample, watch: Watch) -> tuple[Bracket, Flag]:
        """The bracket after one more sample, and whether it now begins at the one before."""
        raise NotImplementedError

    def measure(self, problem: Problem, places: list[Position]) -> Real:
        """What vanishes at the event."""
        return self.curve(problem, [here.y for here in places])

    def __call__(self, shared: Shared, member: tuple[list[Members], Watch]) -> Results:
        (runs, watch), missing, uncertain = member, float(Status.SUCCESS), np.False_
        if watch.target is None:
            target, missing, uncertain = self._stationary(runs[0])
            watch = watch._replace(target=target)
        wanted = within(Range("", x, 0, open_below=True) for x in (watch.horizon, watch.tolerance))
        set_up = [self.equations.set_up(run, shared.values, wanted) for run in runs]
        starts, parameters, valids = map(list, zip(*set_up, strict=True))
        problem, valid = Problem(runs, starts, parameters, watch), reduce(and_, valids)

        bracket, origins, solved = self._sampled(detached(problem))
        low, high = origins[0].time, _time_of(bracket.high, detached(watch))

        def residual(time: Real, problem: Problem) -> Real:
            return bracket.sign * self.measure(problem, self._reach(problem, origins, time))

        searching = valid & bracket.found & (solved == Status.SUCCESS)
        guess = or_nan(searching & (high > 0), (low + high) / 2)
        time = find_root(residual, epsilon() ** 0.6, problem, low, high, guess)
        time = where(high > 0, time, 0.0)
        places = self._reach(problem, origins, time)
        height = self._outputs(problem, [here.y for here in places])[0] - watch.target
        uncertain = reduce(or_, map(self.equations.is_uncertain, places, parameters), uncertain)
        status = first_that_applies(
            (~valid, Status.INVALID),
            (missing != Status.SUCCESS, missing),
            (solved != Status.SUCCESS, solved),
            (~bracket.found, Status.NO_EVENT),
            (time != time, Status.NOT_CONVERGED),
        )
        known = status == Status.SUCCESS
        time, height = or_nan(known, watch.start + time), or_nan(known, height)
        return {
            "time": time,
            "height": height,
            "status": where(known & uncertain, float(Status.UNCERTAIN), status),
        }

    def _sampled(self, problem: Problem) -> tuple[Bracket, list[Position], Real]:
        """The bracket, the runs where it begins, and the status at the horizon."""
        # Temperatures and θ have no natural scale.
        unit = 0.0 if self.output in (*TEMPERATURES, "theta") else 1.0

        def sample(k: Real, carry: tuple) -> tuple:
            bracket, origins, before = carry
            places = self._advance(problem, before, _time_of(k, problem.watch))
            ys = [here.y for here in places]
            size = reduce(maximum, map(abs, self._outputs(problem, ys)))
            noise = 25 * problem.members[0].tolerance.rtol * (size + unit)
            bracket, anew = self.note(
                bracket, Sample(k, self.curve(problem, ys), noise), problem.watch
            )
            return bracket, jax.tree.map(partial(where, anew), before, origins), places

        first = Bracket(), problem.starts, problem.starts
        bracket, origins, ends = fold(SAMPLES + 1, sample, first)
        return bracket, origins, reduce(maximum, (end.status for end in ends))

    def _advance(self, problem: Problem, places: list[Position], time: Real) -> list[Position]:
        pairs = zip(places, problem.parameters, strict=True)
        return [self.equations.advance(here, parameters, time) for here, parameters in pairs]

    def _reach(self, problem: Problem, origins: list[Position], time: Real) -> list[Position]:
        """The runs at a time inside the bracket."""
        if levels_of(problem):  # the samples were taken without derivatives
            return self._advance(problem, problem.starts, time)
        places = self._advance(problem, origins, detached(time))
        return [  # Newton's method needs only the first derivative in time
            here._replace(
                time=time, y=[x + change_of(time) * dx for x, dx in zip(here.y, rates, strict=True)]
            )
            for here, rates in zip(places, self.slopes(problem, places), strict=True)
        ]

    def slopes(self, problem: Problem, places: list[Position]) -> list[list[Real]]:
        """The derivatives in time of each run's unknowns."""
        pairs = zip(places, problem.parameters, strict=True)
        return [
            self.equations.right_side(here.y, p, drive_at(p, here.time, here.pieces))
            for here, p in pairs
        ]

    def _stationary(self, run: Members) -> tuple[Real, Real, Flag]:
        """The value that the output tends to, the status if there is none, and any doubt of it."""
        rates = run.drive.final_rates if run.drive else {}
        closure = self.equations.closure if isinstance(self.equations, HardEquations) else None
        if "heat_trans" in rates:
            state = steady_outputs(Heated(run.gas, rates), self.equations.physical, closure)
        else:
            cooling = partial(hard_cooling_state, closure) if closure else cooling_state
            state = cooling(run.gas, drag=damping(rates))
            state["spin"] = or_nan(state["status"] != Status.ARBITRARY, 0.0)
        value = self._watched(state)
        missing = where(is_finite(value), float(Status.SUCCESS), state["status"])
        return value, missing, state["status"] == Status.UNCERTAIN

    def _outputs(self, problem: Problem, ys: list[list[Real]]) -> list[Real]:
        snapshots = map(self.equations.snapshot, ys, problem.parameters)
        return [self._watched(x) for x in map(outputs_of, problem.members, snapshots)]

    def _watched(self, outputs: Results) -> Real:
        if self.output != "temperature":
            return outputs[self.output]
        return mean_temperature(
            outputs["temp_trans"], outputs["temp_rot"], self.equations.dimensions
        )

    def curve(self, problem: Problem, ys: list[list[Real]]) -> Real:
        """The output less its target, or the difference of the two runs."""
        first, second, *_ = *self._outputs(problem, ys), problem.watch.target
        return first - second


def _time_of(k: Real, watch: Watch) -> Real:
    return watch.horizon * (k / SAMPLES) ** 2
