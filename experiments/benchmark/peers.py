"""What one could use instead: the same twelve equations in heyoka and in plain Diffrax."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.host.limits import cores
from irmm_jax.model.maxwell.coefficients import reduced_table
from irmm_jax.model.maxwell.energy import EnergyBalance
from irmm_jax.model.maxwell.hierarchy import axial
from irmm_jax.model.names import OUTPUTS

from .taylor import Integrator, Outputs, Terms

NAMES = list(axial().rows)
HAS_HEYOKA = find_spec("heyoka") is not None


def reference(gas: irmm.Gas, state: irmm.State, times: np.ndarray, heating: Any = None) -> Outputs:
    """heyoka at the tolerance of the floats; without it, the Diffrax engine at 1e-13."""
    if HAS_HEYOKA:
        return Heyoka(bool(heating), 1e-17)(gas, state, times, heating)
    clock = "physical" if heating else "collisions"
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        run = irmm.relax(gas, state, times, heating=heating, clock=clock, rtol=1e-13)
    return {name: np.asarray(getattr(run, name)) for name in OUTPUTS}


def initial_moments(state: irmm.State) -> list[Any]:
    """The twelve moments, in units of the initial ⟨V²⟩."""
    scaled = state.scaled() | {"v2": 1.0, "w2": 1.0}
    return [scaled[name] * state.theta ** (axial().degrees[name][1] // 2) for name in NAMES]


def terms(heated: bool) -> Terms:
    """The products of moments in each rate."""
    return {name: list(map(list, row)) for name, row in axial(heated).rows.items()}


def weights(gas: irmm.Gas, heated: bool, cooling: Any = 0.0) -> list[Any]:
    """The coefficient of each term, in a frame that cools at this rate.

    heyoka bounds an absolute error, which would soon swamp moments left to decay.
    """
    table, hierarchy = reduced_table(gas), axial(heated)
    return [
        k(table) + sum(hierarchy.degrees[name]) / 2 * cooling if monomial == (name,) else k(table)
        for name, row in hierarchy.rows.items()
        for monomial, k in row.items()
    ]


def cooling_rate(gas: irmm.Gas) -> Any:
    """ζ in the cooling state, in plain arithmetic."""
    trans, rot, exchange = EnergyBalance.of(gas)
    return (trans + rot) / 2 + exchange - ((trans - rot) ** 2 / 4 + exchange**2) ** 0.5


def plain_diffrax(
    times: np.ndarray, tolerance: float = 1e-10, heating: Any = None, **options: Any
) -> Callable[..., Any]:
    """`vmap(diffeqsolve)` with Tsit5 on `MomentEquations`, as a function of a gas and a state."""

    def one(gas: irmm.Gas, state: irmm.State) -> Any:
        system = irmm.MomentEquations(gas, clock="physical" if heating else "collisions")
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: system(t, y, heating=heating)),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            system.initial(state),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            **options,
        )
        return system.outputs(solution.ys)

    def solve(gas: irmm.Gas, state: irmm.State) -> Any:
        members = jax.tree.map(lambda x: jnp.broadcast_to(x, gas.alpha.shape), (gas, state))
        return jax.vmap(one)(*members)

    return solve


def heyoka_inputs(gas: irmm.Gas, state: irmm.State, heating: Any) -> tuple[np.ndarray, ...]:
    """The parameters, the initial moments and the rate of the cooling frame."""
    noise = [heating.trans / 3, heating.rot / 3] if heating else []
    cooling = cooling_rate(gas) * (not heating)
    parameters = np.array(np.broadcast_arrays(*weights(gas, bool(heating), cooling), *noise))
    return parameters, np.array(np.broadcast_arrays(*initial_moments(state))), cooling


class Heyoka:
    """heyoka, called as `relax` is. Building it compiles it."""

    def __init__(self, heated: bool = False, tolerance: float = 1e-13) -> None:
        self.integrator = Integrator(terms(heated), tolerance, cores())

    def __call__(
        self, gas: irmm.Gas, state: irmm.State, times: np.ndarray, heating: Any = None
    ) -> Outputs:
        size = gas.alpha.size
        members = jax.tree.map(lambda x: np.broadcast_to(x, (size,)), (gas, state, heating))

        def inputs(part: slice) -> Any:
            return heyoka_inputs(*jax.tree.map(lambda x: x[part], members))

        return self.integrator(size, inputs, times)
