"""The largest excursion of a relaxing gas past its stationary state."""

from typing import NamedTuple

from ...backends.ensemble import Ensemble
from ...backends.tracing.duals import with_slope
from ...backends.tracing.loops import choose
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
    """Find the largest excursion of an output past its stationary value, and its time.

    If the output starts at that value, as in a Kovacs experiment, the excursion may be to either
    side.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: The initial state. Its fields broadcast against those of `gas`.
        output: The name of the output to follow: one of the eight, or `"temperature"`.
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
        An `Event` with the shape of the ensemble. Its `height` is the output less its stationary
        value. Its `status` is `NO_EVENT` if there is no overshoot, and `DIVERGENT` if there is no
        stationary value.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> event = irmm.overshoot(irmm.Gas(1, 1), irmm.State(theta=0.1), "a02")
        >>> print(f"{event.height:.3f} at {event.time:.3f}")
        0.589 at 0.297
    """
    watched = output, rates_of(heating, drag), clock, horizon, start, model
    return Event.of(search(_Overshoot, gas, [state], *watched, target).on(backend).solve())


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return search_for_scan(_Overshoot, parameters, options, [state_of(parameters)])


class _Swing(NamedTuple):
    """The side of the target on which the curve began, and its farthest point on the other."""

    side: Real
    peak: Point

    def excursion(self, point: Point) -> Real:
        """Return how far a point lies past the target."""
        return where(self.side == 0, abs(point.curve), -self.side * point.curve)


class _Overshoot(OutputWatcher):
    """The search for the largest excursion to the other side of the target."""

    def begin(self, first: Point) -> _Swing:
        return _Swing(first.side, first)

    def note(self, memory: _Swing, old: Point, new: Point) -> Verdict:
        # On a plateau, rounding must not move the event away from its first point.
        is_farther = memory.excursion(new) > memory.excursion(memory.peak) + 1e-6 * new.noise
        return Verdict(memory._replace(peak=choose(is_farther, new, memory.peak)), is_farther, None)

    def is_found(self, memory: _Swing, event: Candidate, last: Point) -> Flag:
        excursion = memory.excursion(memory.peak)
        # A curve that only creeps up to its last value has no peak, unless a switch stops it.
        is_peak = event.is_corner | (excursion - memory.excursion(last) > memory.peak.noise)
        return (excursion > memory.peak.noise) & (event.time > 0) & is_peak

    def residual(self, problem: Problem, state: ProblemState, slopes: Vector) -> Real:
        def curve(y: Vector) -> Real:
            return self.point(problem, state._replace(y=y)).curve

        return with_slope(curve, state.y, slopes)[1]
