"""Every calculation as a function of a gas and a state, for the experiments that try them all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import irmm_jax as irmm

_TIMES, _HEATING = np.linspace(0, 50, 26), irmm.Heating(0.2, 0.05)
_DRAG = irmm.Drag(0.1, 0.05)
_MANY, _FEW = 65_536, 64

_HEATED: Any = dict(heating=_HEATING, clock="physical")


def _of_spheres(friction: float | None, gas: irmm.Gas, state: irmm.State, **on: str) -> Any:
    """A heated run of the closure, which takes no mean spin."""
    gas = irmm.Gas(gas.alpha, gas.beta, gas.kappa, friction=friction)
    state = irmm.State(theta=state.theta)
    return irmm.relax(gas, state, _TIMES, model="hard_spheres", **_HEATED, **on)


# How many members each has, and what it computes from a gas, a state and perhaps a back end.
CALCULATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "relax": (_MANY, partial(irmm.relax, times=_TIMES)),
    "heated": (_MANY, partial(irmm.relax, times=_TIMES, **_HEATED)),
    "sheared": (_MANY, partial(irmm.relax, times=_TIMES, shear=0.5, drag=_DRAG)),
    "hcs": (_MANY, lambda gas, _, **on: irmm.hcs(gas, **on)),
    "beta0": (_MANY, lambda gas, _, **on: irmm.beta0(gas.alpha, gas.kappa, **on)),
    "steady_state": (_MANY, lambda gas, _, **on: irmm.steady_state(gas, _HEATING, **on)),
    "steady_shear": (_MANY, lambda gas, _, **on: irmm.steady_shear(gas, **on)),
    "transport": (_MANY, lambda gas, _, **on: irmm.transport(gas, **on)),
    "stability": (_MANY, lambda gas, _, **on: irmm.stability(gas, **on)),
    "hard_spheres": (_MANY, partial(_of_spheres, None)),
    "friction": (_MANY, partial(_of_spheres, 0.2)),
    "settling_time": (_MANY, irmm.settling_time),
    "overshoot": (_MANY, irmm.overshoot),
    "crossing_time": (_MANY, partial(irmm.crossing_time, second=irmm.State())),
    "growth_rate": (_FEW, lambda gas, _: irmm.growth_rate(gas, 8)),
    "thresholds": (_FEW, lambda gas, _: irmm.thresholds(gas.alpha, gas.kappa, 8)),
    "tail_exponent": (_FEW, lambda gas, _: irmm.tail_exponent(gas)),
    "simulate": (
        1,
        partial(irmm.simulate, times=_TIMES[:3], particles=10**5, keep_particles=False),
    ),
}
