"""Locating an event in one member.

The member is sampled on a fixed grid to bracket the event, which Newton's method then locates by
integrating from the sample before it.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import numpy as np

from ...backends.control import fold
from ...backends.duals import change_of, detached, levels_of, with_slope
from ...backends.kernel import Results, Shared
from ...model.arithmetic import Flag, Real, epsilon, is_finite, maximum, or_nan, sign, where
from ...model.checks import Range, within
from ...model.state import OUTPUTS
from ...model.status import Status, first_that_applies
from ...solvers.flow import Parameters, Position, Stepping
from ...solvers.roots import find_root
from ...solvers.series import Members, outputs_of
from ..stationary.cooling import cooling_state
from ..stationary.steady import Heated, steady_outputs

WATCHABLE = (*OUTPUTS, "temperature")
TEMPERATURES = ("temp_trans", "temp_rot", "temperature")
_SAMPLES = 200  # at horizon·(k/200)², so that they are densest where things change fastest


class Watch(NamedTuple):
    """What a member's event is measured against."""

    target: Any  # None for the stationary value
    tolerance: Any
    horizon: Any
    start: Any


class _Problem(NamedTuple):
    """One run, or two whose difference is watched."""

    members: list[Members]
    starts: list[Position]
    parameters: list[Parameters]
    watch: Watch


class _Sample(NamedTuple):
    k: Real
    curve: Real  # the output less its target, or the difference of the runs
    noise: Real  # smaller differences are the solver's error


class _Bracket(NamedTuple):
    """Where the event lies, as far as the samples have shown."""

    high: Real = 0.0  # the sample after it
    sign: Real = 0.0  # this times the search's `measure` rises through zero there
    found: Flag = np.False_
    start: Real = 0.0  # the side on which the curve began
    memory: Real = 0.0


@dataclass(frozen=True)
class Search(Stepping):
    """A search for some event in an output."""

    output: str

    def note(self, bracket: _Bracket, now: _Sample, watch: Watch) -> tuple[_Bracket, Flag]:
        """The bracket after one more sample, and whether it now begins at the one before."""
        raise NotImplementedError

    def measure(self, problem: _Problem, places: list[Position]) -> Real:
        """What vanishes at the event."""
        return self._curve(problem, [here.y for here in places])

    def __call__(self, shared: Shared, member: tuple[list[Members], Watch]) -> Results:
        (runs, watch), missing = member, float(Status.SUCCESS)
        if watch.target is None:
            target, missing = self._stationary(runs[0])
            watch = watch._replace(target=target)
        wanted = within(Range("", x, 0, open_below=True) for x in (watch.horizon, watch.tolerance))
        set_up = [self.flow.set_up(run, shared.values, wanted) for run in runs]
        starts, parameters, valids = map(list, zip(*set_up, strict=True))
        problem, valid = _Problem(runs, starts, parameters, watch), reduce(and_, valids)

        bracket, origins, solved = self._sampled(detached(problem))
        low, high = origins[0].time, _time_of(bracket.high, detached(watch))

        def residual(time: Real, problem: _Problem) -> Real:
            return bracket.sign * self.measure(problem, self._reach(problem, origins, time))

        searching = valid & bracket.found & (solved == Status.SUCCESS)
        guess = or_nan(searching & (high > 0), (low + high) / 2)
        time = find_root(residual, epsilon() ** 0.6, problem, low, high, guess)
        time = where(high > 0, time, 0.0)
        height = self._output(runs[0], self._reach(problem, origins, time)[0].y) - watch.target
        status = first_that_applies(
            (~valid, Status.INVALID),
            (missing != Status.SUCCESS, missing),
            (solved != Status.SUCCESS, solved),
            (~bracket.found, Status.NO_EVENT),
            (time != time, Status.NOT_CONVERGED),
        )
        known = status == Status.SUCCESS
        time, height = or_nan(known, watch.start + time), or_nan(known, height)
        return {"time": time, "height": height, "status": status}

    def _sampled(self, problem: _Problem) -> tuple[_Bracket, list[Position], Real]:
        """The bracket, the runs where it begins, and the status at the horizon."""
        # Temperatures and θ have no natural scale.
        unit = 0.0 if self.output in (*TEMPERATURES, "theta") else 1.0

        def sample(k: Real, carry: tuple) -> tuple:
            bracket, origins, before = carry
            places = self._advance(problem, before, _time_of(k, problem.watch))
            ys = [here.y for here in places]
            size = reduce(maximum, map(abs, map(self._output, problem.members, ys)))
            noise = 25 * problem.members[0].tolerance.rtol * (size + unit)
            bracket, anew = self.note(
                bracket, _Sample(k, self._curve(problem, ys), noise), problem.watch
            )
            return bracket, jax.tree.map(partial(where, anew), before, origins), places

        first = _Bracket(), problem.starts, problem.starts
        bracket, origins, ends = fold(_SAMPLES + 1, sample, first)
        return bracket, origins, reduce(maximum, (end.status for end in ends))

    def _advance(self, problem: _Problem, places: list[Position], time: Real) -> list[Position]:
        pairs = zip(places, problem.parameters, strict=True)
        return [self.flow.advance(here, parameters, time) for here, parameters in pairs]

    def _reach(self, problem: _Problem, origins: list[Position], time: Real) -> list[Position]:
        """The runs at a time inside the bracket."""
        if levels_of(problem):  # the samples were taken without derivatives
            return self._advance(problem, problem.starts, time)
        places = self._advance(problem, origins, detached(time))
        return [  # Newton's method needs only the first derivative in time
            here._replace(
                time=time, y=[x + change_of(time) * dx for x, dx in zip(here.y, rates, strict=True)]
            )
            for here, rates in zip(places, self._rates(problem, places), strict=True)
        ]

    def _rates(self, problem: _Problem, places: list[Position]) -> list[list[Real]]:
        pairs = zip(places, problem.parameters, strict=True)
        return [self.flow.rates(here.y, p, here.time, here.pieces) for here, p in pairs]

    def _stationary(self, run: Members) -> tuple[Real, Real]:
        """The value that the output tends to, and the status that says why if it has none."""
        if run.drive is None:
            state = cooling_state(run.gas)
            state["spin"] = or_nan(state["status"] != Status.ARBITRARY, 0.0)
        else:
            heated = Heated(run.gas, *(heater.final_rate for heater in run.drive.heaters))
            state = steady_outputs(heated, self.flow.physical)
        value = _watched(state, self.output)
        return value, where(is_finite(value), float(Status.SUCCESS), state["status"])

    def _output(self, run: Members, y: list[Real]) -> Real:
        return _watched(outputs_of(run, self.flow.snapshot(y)), self.output)

    def _curve(self, problem: _Problem, ys: list[list[Real]]) -> Real:
        first, second, *_ = *map(self._output, problem.members, ys), problem.watch.target
        return first - second


class Settling(Search):
    """The last entry into a band about the target. The memory is 1 outside the band."""

    def note(self, bracket: _Bracket, now: _Sample, watch: Watch) -> tuple[_Bracket, Flag]:
        anew, inside = bracket.memory > 0, abs(now.curve) <= watch.tolerance
        high = where(anew, now.k, bracket.high)
        found = inside & (high <= _SAMPLES / 2**0.5)
        return _Bracket(high, -1.0, found, memory=where(inside, 0.0, 1.0)), anew

    def measure(self, problem: _Problem, places: list[Position]) -> Real:
        return abs(super().measure(problem, places)) - problem.watch.tolerance


class Overshoot(Search):
    """The farthest swing to the other side of the target. The memory is that swing."""

    def note(self, bracket: _Bracket, now: _Sample, watch: Watch) -> tuple[_Bracket, Flag]:
        start = where(now.k == 0, _side(now), bracket.start)
        swing = where(start == 0, abs(now.curve), -start * now.curve)
        found = (swing > now.noise) & (now.k > 0) & (now.k < _SAMPLES)
        peak = _Bracket(now.k + 1, -sign(now.curve), found, start, swing)
        anew = (now.k == 0) | (swing > bracket.memory)
        return jax.tree.map(partial(where, anew), peak, bracket), anew

    def measure(self, problem: _Problem, places: list[Position]) -> Real:
        ys = [here.y for here in places]
        return with_slope(partial(self._curve, problem), ys, self._rates(problem, places))[1]


class Crossing(Search):
    """The first change of order. The memory is the order at the sample before."""

    def note(self, bracket: _Bracket, now: _Sample, watch: Watch) -> tuple[_Bracket, Flag]:
        order = _side(now)
        start = where(bracket.start == 0, order, bracket.start)
        found = bracket.found | (order * start < 0)
        high = where(bracket.found, bracket.high, now.k)
        anew = ~bracket.found & (bracket.memory * start > 0)
        return _Bracket(high, -start, found, start, order), anew


def _time_of(k: Real, watch: Watch) -> Real:
    return watch.horizon * (k / _SAMPLES) ** 2


def _side(now: _Sample) -> Real:
    return where(abs(now.curve) > now.noise, sign(now.curve), 0.0)


def _watched(outputs: Results, name: str) -> Real:
    if name == "temperature":
        return (outputs["temp_trans"] + outputs["temp_rot"]) / 2
    return outputs[name]
