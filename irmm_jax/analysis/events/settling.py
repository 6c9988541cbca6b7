"""The time after which a relaxing gas stays near its stationary state."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...backends.ensemble import Ensemble
from ...core.arithmetic import Flag, Real, where
from ...core.checks import Values
from ...model.driving.protocols import Drag, Heating, rates_of
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ...ode.arcs import Arc, Point, Sweep, Tail, Verdict
from ..parameters import state_of
from .event import Event, unpack
from .problem import search, search_for_scan
from .watching import OutputWatcher

__all__ = ["pose", "settling_time", "unpack"]


def settling_time(
    gas: Gas,
    state: State,
    output: str | Sequence[str] = "theta",
    tolerance: Values | Mapping[str, Values] = 0.01,
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    horizon: Values = 200.0,
    target: Values | Mapping[str, Values] | None = None,
    backend: str = "auto",
    start: Values = 0.0,
    drag: Drag | None = None,
    model: str = "maxwell",
) -> Event:
    """Find the time after which an output stays within a tolerance of its stationary value.

    `SUCCESS` means that it stays there at all later times, also beyond the `horizon`. Where that
    cannot be shown, as under a function of time, an output that is seen to stay for at least as
    long as it took to settle keeps its time, with `UNCERTAIN`.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: The initial state. Its fields broadcast against those of `gas`.
        output: The name of the output to follow: one of the eight, or `"temperature"`. A list of
            them is watched in one pass, and gives the results a last axis.
        tolerance: The largest allowed absolute difference from the stationary value. A dict
            gives one for each output.
        heating: White-noise heating, if any.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        horizon: How long after `start` an event may occur, on the run's clock. It may be
            `math.inf`, unless a rate is a function of time.
        target: The value that replaces the stationary one. It is required if a rate is a function
            of time. A dict gives one for each output.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        start: The time at which the initial state holds.
        drag: Linear drag on the velocity and the spin, if any.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.

    Returns:
        An `Event` with the shape of the ensemble. Its `status` is `NO_EVENT` if the output has not
        settled by the horizon, and `DIVERGENT` if it has no stationary value.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.settling_time(irmm.Gas(0.8, 0.5), irmm.State(), 'a20').time:.3f}")
        14.446
    """
    watched = output, rates_of(heating, drag), clock, horizon, start, model
    ensemble = search(_Settling, gas, [state], *watched, target, tolerance)
    return Event.of(ensemble.on(backend).solve())


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return search_for_scan(_Settling, parameters, options, [state_of(parameters)])


class _Doubts(NamedTuple):
    """Whether noise may have hidden an exit since the curve was last clearly outside the band."""

    has_grazed: Flag


class _Settling(OutputWatcher):
    """The search for the last entry into a band about the target."""

    def _is_inside(self, point: Point) -> Flag:
        return abs(point.curve) <= self.tolerance

    def _is_on_edge(self, point: Point) -> Flag:
        return abs(abs(point.curve) - self.tolerance) <= point.noise

    def begin(self, first: Point) -> _Doubts:
        return _Doubts(np.False_)

    def note(self, memory: _Doubts, arc: Arc) -> Verdict:
        enters = self._is_inside(arc.end) & ~self._is_inside(arc.start)
        level = where(arc.start.curve < 0, -self.tolerance, self.tolerance)
        is_outside = abs(arc.end.curve) > self.tolerance + arc.end.noise
        grazes = (arc.turns & self._is_on_edge(arc.end)) | (
            enters & (arc.end.noise > self.tolerance)
        )
        return Verdict(_Doubts(grazes | (memory.has_grazed & ~is_outside)), enters, level)

    def is_decided(self, sweep: Sweep, tail: Tail) -> Flag:
        stays = (tail.low >= -self.tolerance) & (tail.high <= self.tolerance)
        stays_out = (tail.low > self.tolerance) | (tail.high < -self.tolerance)
        is_inside = self._is_inside(sweep.point)
        is_stuck = tail.is_at_rest & self._is_on_edge(sweep.point)
        return (stays & is_inside) | (stays_out & ~is_inside) | is_stuck

    def is_hopeless(self, sweep: Sweep) -> Flag:
        return ~self._is_inside(sweep.point)

    def is_found(self, sweep: Sweep, watched: Real) -> Flag:
        has_stayed = sweep.is_final | ~(sweep.candidate.time > watched / 2)
        return self._is_inside(sweep.point) & has_stayed

    def is_doubtful(self, sweep: Sweep, is_found: Flag, final_side: Real) -> Flag:
        return (is_found & sweep.memory.has_grazed) | self._is_on_edge(sweep.point)

    def residual(self, curve: Real) -> Real:
        return abs(curve) - self.tolerance
