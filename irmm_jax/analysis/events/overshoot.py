"""The largest excursion of a relaxing gas past its stationary state."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...backends.ensemble import Ensemble
from ...backends.tracing.loops import choose
from ...core.arithmetic import Flag, Real, maximum, where
from ...core.checks import Values
from ...model.driving.protocols import Drag, Heating, rates_of
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ...ode.arcs import Arc, Point, Sweep, Tail, Verdict
from ..parameters import state_of
from .event import Event, unpack
from .problem import search, search_for_scan
from .watching import OutputWatcher, is_hidden

__all__ = ["overshoot", "pose", "unpack"]

_CLEAR = 10  # the multiple of the noise above which a peak has a well-defined time


def overshoot(
    gas: Gas,
    state: State,
    output: str | Sequence[str] = "theta",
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
    """Find the largest excursion of an output past its stationary value, and its time.

    If the output starts at that value, as in a Kovacs experiment, the excursion may be to either
    side. `SUCCESS` means that no later swing goes farther, also beyond the `horizon`. Where that
    cannot be shown, as under a function of time, the status is `UNCERTAIN`.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: The initial state. Its fields broadcast against those of `gas`.
        output: The name of the output to follow: one of the eight, or `"temperature"`. A list of
            them is watched in one pass, and gives the results a last axis.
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

    def excursion(self, curve: Real) -> Real:
        """Return how far a value lies past the target."""
        return where(self.side == 0, abs(curve), -self.side * curve)

    @property
    def farthest(self) -> Real:
        """The excursion of the peak."""
        return self.excursion(self.peak.curve)


class _Overshoot(OutputWatcher):
    """The search for the largest excursion to the other side of the target."""

    is_extremum = True

    def begin(self, first: Point) -> _Swing:
        return _Swing(first.side, first)

    def note(self, memory: _Swing, arc: Arc) -> Verdict:
        # On a plateau, rounding must not move the event away from its first point.
        is_farther = memory.excursion(arc.end.curve) > memory.farthest + 1e-6 * arc.end.noise
        peak = choose(is_farther, arc.end, memory.peak)
        return Verdict(memory._replace(peak=peak), is_farther, None)

    def is_decided(self, sweep: Sweep, tail: Tail) -> Flag:
        swing = sweep.memory
        reach = maximum(swing.excursion(tail.low), swing.excursion(tail.high))
        return reach <= maximum(swing.farthest, 0.0) + sweep.point.noise

    def is_hopeless(self, sweep: Sweep) -> Flag:
        return ~(sweep.memory.farthest > sweep.memory.peak.noise)

    def is_found(self, sweep: Sweep, watched: Real) -> Flag:
        swing, event = sweep.memory, sweep.candidate
        # A curve that only creeps up to its last value has no peak, unless a switch stops it.
        has_returned = swing.farthest - swing.excursion(sweep.point.curve) > swing.peak.noise
        is_peak = event.is_corner | has_returned
        return (swing.farthest > swing.peak.noise) & (event.time > 0) & is_peak

    def is_doubtful(self, sweep: Sweep, is_found: Flag, final_side: Real) -> Flag:
        swing = sweep.memory
        is_faint = is_found & (swing.farthest < _CLEAR * swing.peak.noise)
        has_touched = swing.peak.side == 0
        # A curve that ends within its noise has touched the target, but that alone says nothing.
        has_left = has_touched & (sweep.point.side != 0) & (sweep.candidate.time > 0)
        return is_hidden(is_faint | (~is_found & has_left), sweep, swing.side, is_found, final_side)
