"""Every calculation as a function of a gas and a state, for the experiments that try them all."""

from collections.abc import Callable
from typing import Any

import numpy as np

import irmm_jax as irmm

_TIMES, _HEATING = np.linspace(0, 50, 26), irmm.Heating(0.2, 0.05)
_DRAG = irmm.Drag(0.1, 0.05)
_MANY, _FEW = 65_536, 64

# How many members each has, and what it computes from a gas and a state.
CALCULATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "relax": (_MANY, lambda gas, state: irmm.relax(gas, state, _TIMES)),
    "heated": (_MANY, lambda *x: irmm.relax(*x, _TIMES, heating=_HEATING, clock="physical")),
    "hcs": (_MANY, lambda gas, _: irmm.hcs(gas)),
    "beta0": (_MANY, lambda gas, _: irmm.beta0(gas.alpha, gas.kappa)),
    "steady_state": (_MANY, lambda gas, _: irmm.steady_state(gas, _HEATING)),
    "sheared": (_MANY, lambda gas, state: irmm.relax(gas, state, _TIMES, shear=0.5, drag=_DRAG)),
    "steady_shear": (_MANY, lambda gas, _: irmm.steady_shear(gas)),
    "transport": (_MANY, lambda gas, _: irmm.transport(gas)),
    "settling_time": (_MANY, irmm.settling_time),
    "overshoot": (_MANY, irmm.overshoot),
    "crossing_time": (_MANY, lambda gas, state: irmm.crossing_time(gas, state, irmm.State())),
    "growth_rate": (_FEW, lambda gas, _: irmm.growth_rate(gas, 8)),
    "thresholds": (_FEW, lambda gas, _: irmm.thresholds(gas.alpha, gas.kappa, 8)),
    "tail_exponent": (_FEW, lambda gas, _: irmm.tail_exponent(gas)),
    "simulate": (1, lambda gas, state: irmm.simulate(gas, state, _TIMES, keep_particles=False)),
    "simulate hard spheres": (
        1,
        lambda gas, state: irmm.simulate(gas, state, _TIMES, model="hard_spheres", shear=0.5),
    ),
}
