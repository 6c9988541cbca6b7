"""The pressure tensor of a run without shear.

The stress is rarely needed, and would add an eighth to the propagator's output. A run therefore
stores its initial values, and computes the stress on demand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Shared
from ...core.checks import Values
from ...model.grains.gas import Gas
from ...model.maxwell.hierarchy import THIRD
from ...model.states.state import State
from ..members import Members
from .propagator import Exponential


class Origin(NamedTuple):
    """The scaled initial moments on which the stress depends, and the initial time."""

    temp_trans: Values
    theta: Values
    spin: Values
    stress: Values
    spin_stress: Values
    time: Values

    @classmethod
    def of(cls, state: State, time: Values) -> "Origin":
        """Return the origin of a run that starts from `state` at `time`."""
        scaled = state.scaled() if state.anisotropy else {"stress": 0.0, "spin_stress": state.spin}
        stresses = scaled["stress"], scaled["spin_stress"]
        values = state.temp_trans, state.theta, state.spin, *stresses, time
        return cls(*(np.asarray(x) if np.isscalar(x) else x for x in values))


def stress_from(origin: Origin, gas: Gas, times: Values, temp_trans: Values) -> jax.Array:
    """Compute the scaled stress at each time. Heating affects only the T_t that scales it."""
    if times.ndim > 1:  # the run has come out of `vmap`
        return jax.vmap(stress_from)(origin, gas, times, temp_trans)
    stresses = {"stress": origin.stress, "spin_stress": origin.spin_stress}
    others, cumulants = dict.fromkeys(THIRD, 0.0) | stresses, [0.0] * 4
    state = State.reached(origin.temp_trans, origin.theta, origin.spin, *cumulants, others)
    shared = Shared(times - origin.time)
    problem = Ensemble(Exponential(stress=True), Members(gas, state.compact()), shared)
    free, cold = problem.solve()["series"], temp_trans == 0
    cooled = jnp.where(cold, 1.0, free["temp_trans"] / jnp.where(cold, 1.0, temp_trans))
    return free["stress"] * cooled


def axial_pressure(name: str, stress: jax.Array) -> jax.Array:
    """Return a component of the pressure tensor, from the scaled ⟨V_z² - V_x²⟩."""
    return (name != "pxy") + {"pzz": 2, "pxy": 0}.get(name, -1) * stress
