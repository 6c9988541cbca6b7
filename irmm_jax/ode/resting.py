"""Ending the steps of a run that has come to rest under constant signals.

An explicit method cannot take steps longer than its fastest mode allows, even if nothing moves. A
run is at rest once nothing has moved for several lifetimes of its slowest mode, since what is left
of that mode is then a small part of what it lost unseen. The derivatives must be at rest too.
"""

from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from ..backends.tracing.duals import detached, levels_of, parts
from ..backends.tracing.loops import choose, when
from ..core.arithmetic import Flag, Real, Vector, where
from .integrator import Integrator, Position
from .problem import State

_FIRST_CHECK = 64.0  # steps, which most runs do not reach
_CHECK_SPACING = 16.0  # steps
_LIFETIMES = 3.0  # after which a twentieth of a mode is left
_JITTER = 4.0  # in tolerances; steps at the limit of stability keep the state this far from rest


class Rest(NamedTuple):
    """What a run remembers in order to tell that it has come to rest.

    Attributes:
        shape: the problem's measures at the earliest check since which they have not changed.
        counters: its counters then.
        time: the time of that check.
        countdown: the steps until the next check.
        has_begun: whether the run is at rest.
    """

    shape: Vector
    counters: Vector
    time: Real
    countdown: Real = _FIRST_CHECK
    has_begun: Flag = np.False_

    @classmethod
    def at_start(cls, integrator: Integrator, start: Position) -> "Rest | None":
        """Return the first memory, or None for a problem that is not known to come to rest."""
        problem = integrator.problem
        if not problem.may_rest or problem.last_change is None:
            return None
        return cls(problem.shape(start.state), problem.counters(start.state), 0.0)

    def after_step(self, integrator: Integrator, here: Position) -> "Rest":
        """Return the memory after a step that has led to this position."""

        def check(carry: tuple[Position, Rest]) -> tuple[Position, Rest]:
            here, rest = carry  # which is carried, so that the tracer does not move this work out
            return here, rest._checked(integrator, here)

        counted = self._replace(countdown=self.countdown - 1)
        return when(counted.countdown <= 0, check, (here, counted))[1]

    def _checked(self, integrator: Integrator, here: Position) -> "Rest":
        problem, shape = integrator.problem, integrator.problem.shape(here.state)
        fixed, state, inputs = detached((problem, here.state, integrator.inputs(here)))
        levels, limit = levels_of((shape, self.shape)), _JITTER * fixed.tolerance.rtol
        are_still = [detached(self.time) > fixed.last_change]
        for old, new in zip(self.shape, shape, strict=True):
            pairs = zip(parts(old, levels), parts(new, levels), strict=True)
            are_still += [abs(x - y) <= limit * (1 + abs(y)) for x, y in pairs]
        is_still = reduce(and_, are_still)
        lifetimes = (here.time - detached(self.time)) * fixed.slowest_rate(state, inputs)
        renewed = Rest(shape, problem.counters(here.state), _time_of(here))
        return choose(is_still, self, renewed)._replace(
            countdown=_CHECK_SPACING, has_begun=is_still & (lifetimes >= _LIFETIMES)
        )

    def state_at(
        self, integrator: Integrator, here: Position, time: Real, otherwise: State
    ) -> State:
        """Return the state at a later time if the run is at rest, and else `otherwise`."""
        problem, now = integrator.problem, _time_of(here)
        share = (time - now) / where(self.has_begun, now - self.time, 1.0)
        pairs = zip(problem.counters(here.state), self.counters, strict=True)
        later = problem.with_counters(here.state, [x + share * (x - old) for x, old in pairs])
        return choose(self.has_begun, later, otherwise)


def _time_of(here: Position) -> Real:
    """Return the time of a position, with the derivatives of its segment's ends."""
    return here.segment.start + here.fraction * here.segment.span
