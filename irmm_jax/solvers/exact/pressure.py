"""The pressure tensor of a run without shear.

Its stress is wanted seldom, and would add an eighth to the propagator's output. So such a run keeps
the few numbers that it began with, and solves for the stress when that is asked for.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ...backends.ensemble import Ensemble
from ...backends.kernel import Shared
from ...core.checks import Values, namespace
from ...core.polynomial import total
from ...model.grains.gas import Gas
from ...model.maxwell.hierarchy import THIRD
from ...model.states.state import State
from ..members import Members
from .propagator import Exponential


def origin_of(state: State, start: Values) -> tuple[Values, ...]:
    """All that the stress depends on. What members mostly share is in one small array."""
    scaled = state.scaled() if state.anisotropy else {}
    excess = scaled["spin_stress"] - state.spin if scaled else 0.0
    numbers = state.temp_trans, scaled.get("stress", 0.0), excess, start
    xp = namespace(numbers)
    zero = xp.zeros_like(total(numbers))  # which has their common shape and sharding
    return state.theta, state.spin, xp.stack([zero + x for x in numbers])


def stress_from(origin: Sequence[Values], gas: Gas, times: Values, temp_trans: Values) -> jax.Array:
    """The scaled stress. Heating changes only its scale."""
    if times.ndim > 1:  # the run has come out of `vmap`
        return jax.vmap(stress_from)(origin, gas, times, temp_trans)
    theta, spin, (level, stress, excess, start) = origin
    others = dict.fromkeys(THIRD, 0.0) | {"stress": stress, "spin_stress": spin + excess}
    state = State.reached(level, theta, spin, 0.0, 0.0, 0.0, 0.0, others).compact()
    shared = Shared(times - start.ravel()[0])
    problem = Ensemble(Exponential(stress=True), Members(gas, state), shared)
    free, cold = problem.solve()["series"], temp_trans == 0
    cooled = jnp.where(cold, 1.0, free["temp_trans"] / jnp.where(cold, 1.0, temp_trans))
    return free["stress"] * cooled


def axial_pressure(name: str, stress: jax.Array) -> jax.Array:
    """One component, from the scaled ⟨V_z² - V_x²⟩."""
    return (name != "pxy") + {"pzz": 2, "pxy": 0}.get(name, -1) * stress
