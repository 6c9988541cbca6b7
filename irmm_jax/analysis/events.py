"""Events in a relaxation: when it settles, overshoots, or crosses another."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.checks import Range, Values, as_real, require, require_choice, require_type, within
from ..model.gas import Gas
from ..model.heating import Heating, Schedule
from ..model.state import OUTPUTS, State
from ..model.status import Status, first_that_applies, only_where
from ..solvers.blocks import Kernel
from ..solvers.ensemble import Ensemble, Shared
from ..solvers.kernel import Members, outputs_of
from ..solvers.relax import relaxation
from ..solvers.roots import find_root
from .cooling import hcs
from .steady import steady_state
from .event_search import WATCHABLE, Crossing, Event, Overshoot, Search, Settling, Watch

_TEMPERATURES = ("temp_trans", "temp_rot", "temperature")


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
) -> Event:
    """The time after which `output` stays within `tolerance` of its stationary value.

    It must be seen to stay: there is no event unless it settles by half the `horizon`. `target`
    replaces the stationary value, and is needed if the heating is a function of time.

    >>> print(f"{irmm.settling_time(irmm.Gas(0.8, 0.5), irmm.State(), 'a20').time:.3f}")
    14.446
    """
    tolerance = as_real("tolerance", tolerance)
    require([Range("tolerance", tolerance, 0, open_below=True)])
    return _locate(Settling, gas, [state], output, heating, clock, horizon, target, tolerance)


def overshoot(
    gas: Gas,
    state: State,
    output: str = "theta",
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    horizon: Values = 200.0,
    target: Values | None = None,
) -> Event:
    """The farthest that `output` swings past its stationary value, and when.

    If it starts at that value, as in a Kovacs experiment, the swing may be to either side.

    >>> event = irmm.overshoot(irmm.Gas(1, 1), irmm.State(theta=0.1), "a02")
    >>> print(f"{event.height:.3f} at {event.time:.3f}")
    0.589 at 0.297
    """
    return _locate(Overshoot, gas, [state], output, heating, clock, horizon, target)


def crossing_time(
    gas: Gas,
    first: State,
    second: State,
    output: str = "temperature",
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    horizon: Values = 200.0,
) -> Event:
    """The first time at which the runs from two states of one gas change order in `output`.

    >>> hot, cool = irmm.State(temp_trans=2, theta=0.1), irmm.State(temp_trans=0.2, theta=9)
    >>> print(f"{irmm.crossing_time(irmm.Gas(0.5, 0.9), hot, cool).time:.3f}")
    1.823
    """
    return _locate(Crossing, gas, [first, second], output, heating, clock, horizon, 0.0)


def _locate(
    kind: type[Search],
    gas: Gas,
    states: list[State],
    output: str,
    heating: Heating | None,
    clock: str,
    horizon: Values,
    target: Values | None,
    tolerance: Values = 1.0,
) -> Event:
    require_choice("output", output, WATCHABLE)
    for state in states:
        require_type("state", state, State)
    problems = [relaxation(gas, state, [0.0], "diffrax", "exact", heating, clock) for state in states]
    missing = np.int8(Status.SUCCESS)
    if target is None:
        target, missing = _stationary(gas, output, heating, clock)
    else:
        target = as_real("target", target)
        require([Range("target", target)])
    horizon = as_real("horizon", horizon)
    require([Range("horizon", horizon, 0, open_below=True)])

    watch = Watch(np.asarray(WATCHABLE.index(output)), target, tolerance, horizon, missing)
    members = [problem.members for problem in problems], watch
    kernel: Any = problems[0].kernel
    return Ensemble(kind(kernel.flow), members, Shared(None, problems[0].shared.values)).solve()


def _stationary(gas: Gas, output: str, heating: Heating | None, clock: str) -> tuple[Any, Any]:
    """The value that `output` tends to, and the status that says why if it has none."""
    if heating is None:
        if output in _TEMPERATURES:
            raise ValueError(f"{output} has no stationary value without heating; give a target")
        state: Any = hcs(gas)
        value = only_where(state.status != Status.ARBITRARY, jnp.zeros_like(state.zeta))
        value = getattr(state, output, value)
    else:
        rates = [x.rates[-1] if isinstance(x, Schedule) else x for x in (heating.trans, heating.rot)]
        if any(map(callable, rates)):
            raise ValueError("heating that is a function of time has no steady state; give a target")
        state = steady_state(gas, Heating(*rates), clock)
        value = getattr(state, output)
    return value, jnp.where(jnp.isfinite(value), jnp.zeros_like(state.status), state.status)


