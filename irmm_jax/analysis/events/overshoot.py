"""The farthest swing of a relaxing gas past its stationary state."""

from functools import partial

import jax

from ...backends.ensemble import Ensemble
from ...backends.recording.duals import with_slope
from ...core.arithmetic import Flag, Real, sign, where
from ...core.checks import Values
from ...model.driving.protocols import Drag, Heating, rates_of
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ...solvers.stepped.equations import Position
from ..parameters import state_of
from .event import Event, unpack
from .problem import posed, search
from .search import SAMPLES, Bracket, Problem, Sample, Search, Watch

__all__ = ["overshoot", "pose", "unpack"]


def overshoot(
    gas: Gas,
    state: State,
    output: str = "theta",
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    horizon: Values = 200.0,
    target: Values | None = None,
    backend: str = "auto",
    start: Values = 0.0,
    drag: Drag | None = None,
    model: str = "maxwell",
) -> Event:
    """The farthest that `output` swings past its stationary value, and when.

    If it starts at that value, as in a Kovacs experiment, the swing may be to either side.

    >>> event = irmm.overshoot(irmm.Gas(1, 1), irmm.State(theta=0.1), "a02")
    >>> print(f"{event.height:.3f} at {event.time:.3f}")
    0.589 at 0.297
    """
    watched = output, rates_of(heating, drag), clock, horizon, start, model
    return Event.of(search(_Overshoot, gas, [state], *watched, target).on(backend).solve())


def pose(p: Named, o: Named) -> Ensemble:
    """The problem for a scan's parameters and options."""
    return posed(_Overshoot, p, o, [state_of(p)])


class _Overshoot(Search):
    """The farthest swing to the other side of the target. The memory is that swing."""

    def note(self, bracket: Bracket, now: Sample, watch: Watch) -> tuple[Bracket, Flag]:
        start = where(now.k == 0, now.side, bracket.start)
        swing = where(start == 0, abs(now.curve), -start * now.curve)
        found = (swing > now.noise) & (now.k > 0) & (now.k < SAMPLES)
        peak = Bracket(now.k + 1, -sign(now.curve), found, start, swing)
        anew = (now.k == 0) | (swing > bracket.memory)
        return jax.tree.map(partial(where, anew), peak, bracket), anew

    def measure(self, problem: Problem, places: list[Position]) -> Real:
        ys = [here.y for here in places]
        return with_slope(partial(self.curve, problem), ys, self.slopes(problem, places))[1]
