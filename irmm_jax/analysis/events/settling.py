"""When a relaxing gas comes and stays near its stationary state."""

from ...backends.ensemble import Ensemble
from ...core.arithmetic import Flag, Real, Vector, where
from ...core.checks import Values
from ...model.driving.protocols import Drag, Heating, rates_of
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ..parameters import state_of
from .event import Event, unpack
from .problem import posed, search
from .search import Candidate, Point, Problem, Search, Verdict, Watch

__all__ = ["pose", "settling_time", "unpack"]


def settling_time(
    gas: Gas,
    state: State,
    output: str = "theta",
    tolerance: Values = 0.01,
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
    """The time after which `output` stays within `tolerance` of its stationary value.

    It must be seen to stay: there is no event unless it settles by half the `horizon`. `target`
    replaces the stationary value, and is needed if the heating is a function of time. The state
    holds at the time `start`, from which the horizon is counted.

    >>> print(f"{irmm.settling_time(irmm.Gas(0.8, 0.5), irmm.State(), 'a20').time:.3f}")
    14.446
    """
    watched = output, rates_of(heating, drag), clock, horizon, start, model
    return Event.of(
        search(_Settling, gas, [state], *watched, target, tolerance).on(backend).solve()
    )


def pose(p: Named, o: Named) -> Ensemble:
    """The problem for a scan's parameters and options."""
    return posed(_Settling, p, o, [state_of(p)])


class _Settling(Search):
    """The last entry into a band about the target. It needs no memory."""

    def begin(self, first: Point) -> None:
        return None

    def note(self, memory: None, old: Point, new: Point, watch: Watch) -> Verdict:
        is_inside = abs(new.curve) <= watch.tolerance
        enters = is_inside & ~(abs(old.curve) <= watch.tolerance)
        return Verdict(None, enters, where(old.curve < 0, -watch.tolerance, watch.tolerance))

    def is_found(self, memory: None, event: Candidate, last: Point, watch: Watch) -> Flag:
        return (abs(last.curve) <= watch.tolerance) & ~(event.time > watch.horizon / 2)

    def residual(self, problem: Problem, y: Vector, slopes: Vector) -> Real:
        return abs(self.curve(problem, y)) - problem.watch.tolerance
