"""The time after which a relaxing gas stays near its stationary state."""

from ...backends.ensemble import Ensemble
from ...core.arithmetic import Flag, Real, Vector, where
from ...core.checks import Values
from ...model.driving.protocols import Drag, Heating, rates_of
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ...ode.events import Candidate, Point, Verdict
from ...ode.problem import Problem
from ...ode.problem import State as ProblemState
from ..parameters import state_of
from .event import Event, unpack
from .problem import search, search_for_scan
from .search import OutputWatcher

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
    """Find the time after which an output stays within a tolerance of its stationary value.

    The output must be seen to stay there: there is no event unless it settles within half the
    `horizon`.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: The initial state. Its fields broadcast against those of `gas`.
        output: The name of the output to follow: one of the eight, or `"temperature"`.
        tolerance: The largest allowed absolute difference from the stationary value.
        heating: White-noise heating, if any.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        horizon: How long after `start` the search ends, on the run's clock.
        target: The value that replaces the stationary one. It is required if a rate is a function
            of time.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        start: The time at which the initial state holds.
        drag: Linear drag on the velocity and the spin, if any.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.

    Returns:
        An `Event` with the shape of the ensemble. Its `status` is `NO_EVENT` if the output does not
        settle, and `DIVERGENT` if it has no stationary value.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.settling_time(irmm.Gas(0.8, 0.5), irmm.State(), 'a20').time:.3f}")
        14.446
    """
    watched = output, rates_of(heating, drag), clock, horizon, start, model
    return Event.of(
        search(_Settling, gas, [state], *watched, target, tolerance).on(backend).solve()
    )


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return search_for_scan(_Settling, parameters, options, [state_of(parameters)])


class _Settling(OutputWatcher):
    """The search for the last entry into a band about the target. It needs no memory."""

    def begin(self, first: Point) -> None:
        return None

    def note(self, memory: None, old: Point, new: Point) -> Verdict:
        tolerance = self.watch.tolerance
        enters = (abs(new.curve) <= tolerance) & ~(abs(old.curve) <= tolerance)
        return Verdict(None, enters, where(old.curve < 0, -tolerance, tolerance))

    def is_found(self, memory: None, event: Candidate, last: Point) -> Flag:
        return (abs(last.curve) <= self.watch.tolerance) & ~(event.time > self.watch.horizon / 2)

    def residual(self, problem: Problem, state: ProblemState, slopes: Vector) -> Real:
        return abs(self.point(problem, state).curve) - self.watch.tolerance
