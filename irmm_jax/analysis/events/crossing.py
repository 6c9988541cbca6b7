"""The time at which the runs from two states change order, as in the Mpemba effect."""

from collections.abc import Sequence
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
from .watching import OutputWatcher, is_hidden

__all__ = ["crossing_time", "pose", "unpack"]


def crossing_time(
    gas: Gas,
    first: State,
    second: State,
    output: str | Sequence[str] = "temperature",
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    horizon: Values = 200.0,
    backend: str = "auto",
    start: Values = 0.0,
    drag: Drag | None = None,
    model: str = "maxwell",
) -> Event:
    """Find the first time at which the runs from two states of one gas change order in an output.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        first: One initial state. Its fields broadcast against those of `gas`.
        second: The other initial state.
        output: The name of the output to follow: one of the eight, or `"temperature"`. A list of
            them is watched in one pass, and gives the results a last axis.
        heating: White-noise heating, if any.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        horizon: How long after `start` an event may occur, on the run's clock. It may be
            `math.inf`, unless a rate is a function of time.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        start: The time at which the initial state holds.
        drag: Linear drag on the velocity and the spin, if any.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.

    Returns:
        An `Event` with the shape of the ensemble. Its `height` is the common value of the output,
        and its `status` is `NO_EVENT` if the runs do not cross.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> hot, cool = irmm.State(temp_trans=2, theta=0.1), irmm.State(temp_trans=0.2, theta=9)
        >>> print(f"{irmm.crossing_time(irmm.Gas(0.5, 0.9), hot, cool).time:.3f}")
        1.823
    """
    watched = output, rates_of(heating, drag), clock, horizon, start, model
    ensemble = search(_Crossing, gas, [first, second], *watched, target=0.0)
    return Event.of(ensemble.on(backend).solve())


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return search_for_scan(
        _Crossing,
        parameters,
        options,
        [state_of(parameters), state_of(parameters, "second_")],
        target=0.0,
    )


class _Order(NamedTuple):
    """What is known of the order of the two runs.

    Attributes:
        side: the first order that was sure, as a sign.
        has_changed: whether the other order has been sure since.
        has_grazed: whether the runs have come within their noise, and parted again.
    """

    side: Real
    has_changed: Flag = np.False_
    has_grazed: Flag = np.False_


class _Crossing(OutputWatcher):
    """The search for the first change of order."""

    def begin(self, first: Point) -> _Order:
        return _Order(first.side)

    def note(self, memory: _Order, arc: Arc) -> Verdict:
        side = where(memory.side == 0, arc.end.side, memory.side)
        has_changed = side * arc.end.side < 0
        passes_zero = (side * arc.start.curve > 0) & (side * arc.end.curve <= 0)
        parts = (arc.start.side == 0) & (memory.side * arc.end.side > 0)
        order = _Order(side, has_changed, memory.has_grazed | parts)
        return Verdict(order, passes_zero, 0.0, has_changed)

    def is_decided(self, sweep: Sweep, tail: Tail) -> Flag:
        side = sweep.memory.side
        return tail.is_at_rest | ((side * tail.low > 0) & (side * tail.high > 0))

    def is_hopeless(self, sweep: Sweep) -> Flag:
        return ~(sweep.memory.side * sweep.point.curve < 0)

    def is_found(self, sweep: Sweep, watched: Real) -> Flag:
        return sweep.memory.has_changed

    def is_doubtful(self, sweep: Sweep, is_found: Flag, final_side: Real) -> Flag:
        order = sweep.memory
        return is_hidden(order.has_grazed, sweep, order.side, is_found, final_side)
