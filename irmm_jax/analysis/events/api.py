"""Events in a relaxation: when it settles, overshoots, or crosses another."""

from functools import partial

from ...backends.ensemble import Ensemble
from ...backends.kernel import Shared
from ...model.checks import Range, Values, as_real, require, require_choice, require_type
from ...model.gas import Gas
from ...model.heating import Heating
from ...model.state import State
from ...solvers.relax import relaxation
from .event import Event
from .search import TEMPERATURES, WATCHABLE, Crossing, Overshoot, Search, Settling, Watch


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
) -> Event:
    """The time after which `output` stays within `tolerance` of its stationary value.

    It must be seen to stay: there is no event unless it settles by half the `horizon`. `target`
    replaces the stationary value, and is needed if the heating is a function of time. The state
    holds at the time `start`, from which the horizon is counted.

    >>> print(f"{irmm.settling_time(irmm.Gas(0.8, 0.5), irmm.State(), 'a20').time:.3f}")
    14.446
    """
    search = settling(gas, state, output, heating, clock, horizon, target, tolerance, start)
    return Event.of(search.on(backend).solve())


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
) -> Event:
    """The farthest that `output` swings past its stationary value, and when.

    If it starts at that value, as in a Kovacs experiment, the swing may be to either side.

    >>> event = irmm.overshoot(irmm.Gas(1, 1), irmm.State(theta=0.1), "a02")
    >>> print(f"{event.height:.3f} at {event.time:.3f}")
    0.589 at 0.297
    """
    search = overshooting(gas, state, output, heating, clock, horizon, target, start=start)
    return Event.of(search.on(backend).solve())


def crossing_time(
    gas: Gas,
    first: State,
    second: State,
    output: str = "temperature",
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    horizon: Values = 200.0,
    backend: str = "auto",
    start: Values = 0.0,
) -> Event:
    """The first time at which the runs from two states of one gas change order in `output`.

    >>> hot, cool = irmm.State(temp_trans=2, theta=0.1), irmm.State(temp_trans=0.2, theta=9)
    >>> print(f"{irmm.crossing_time(irmm.Gas(0.5, 0.9), hot, cool).time:.3f}")
    1.823
    """
    search = _pose(
        Crossing, gas, (first, second), output, heating, clock, horizon, 0.0, start=start
    )
    return Event.of(search.on(backend).solve())


def _pose(
    kind: type[Search],
    gas: Gas,
    states: State | tuple[State, State],
    output: str,
    heating: Heating | None,
    clock: str,
    horizon: Values,
    target: Values | None,
    tolerance: Values = 1.0,
    start: Values = 0.0,
) -> Ensemble:
    require_choice("output", output, WATCHABLE)
    runs = states if isinstance(states, tuple) else (states,)
    for state in runs:
        require_type("state", state, State)
    problems = [relaxation(gas, x, start, "diffrax", "exact", heating, clock, start) for x in runs]
    if target is None:
        _require_stationary(output, heating)
    else:
        target = as_real("target", target)
        require([Range("target", target)])
    start = as_real("start", start)
    horizon, tolerance = as_real("horizon", horizon), as_real("tolerance", tolerance)
    require([Range("horizon", horizon, 0, open_below=True)])
    require([Range("tolerance", tolerance, 0, open_below=True)])

    members = [problem.members for problem in problems], Watch(target, tolerance, horizon, start)
    kernel, _, shared, _ = problems[0]
    return Ensemble(kind(kernel.flow, output), members, Shared(None, shared.values))


# The problems that `settling_time` and `overshoot` solve.
settling, overshooting = partial(_pose, Settling), partial(_pose, Overshoot)


def _require_stationary(output: str, heating: Heating | None) -> None:
    if heating is None and output in TEMPERATURES:
        raise ValueError(f"{output} has no stationary value without heating; give a target")
    if heating is not None and (callable(heating.trans) or callable(heating.rot)):
        raise ValueError("heating that is a function of time has no steady state; give a target")
