"""What one could use instead: the same twelve equations in heyoka and in plain Diffrax."""

import copy
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.model.coefficients import reduced_table
from irmm_jax.model.cumulants import cumulants_of
from irmm_jax.model.hierarchy import FOURTH, HEATERS, axial
from irmm_jax.model.polynomial import product, total
from irmm_jax.model.rates import EnergyBalance
from irmm_jax.model.state import OUTPUTS
from irmm_jax.solvers.backend import cores

Outputs = dict[str, Any]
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


def outputs(y: Mapping[str, Any], unit: Any = 1.0) -> Outputs:
    """The eight outputs, from the twelve moments in this unit of temperature."""
    v2, w2 = y["v2"], y["w2"]
    mixed = v2 * w2
    scaled = {n: y[n] / x for n, x in zip(FOURTH, (v2 * v2, w2 * w2, mixed, mixed), strict=True)}
    temperatures = {
        "temp_trans": unit * v2,
        "temp_rot": unit * w2,
        "theta": w2 / v2,
        "spin": y["spin"] / w2,
    }
    return temperatures | cumulants_of(scaled)


def weights(gas: irmm.Gas, heated: bool, cooling: Any = 0.0) -> list[Any]:
    """The coefficient of each term, in a frame that cools at this rate.

    Both peers bound an absolute error, which would soon swamp moments left to decay.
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


def rates(y: Mapping[str, Any], weight: list[Any], frequency: Any = None) -> list[Any]:
    """The right-hand sides. Given a frequency, they are heated and on the physical clock."""
    remaining, sides = iter(weight), []
    for row in axial(frequency is not None).rows.values():
        terms = {m: product([next(remaining), *(y[name] for name in m)]) for m in row}
        collisions = total(x for m, x in terms.items() if not HEATERS.keys() & m)
        noise = [x for m, x in terms.items() if HEATERS.keys() & m]
        sides.append(collisions if frequency is None else total([frequency * collisions, *noise]))
    return sides


def plain_diffrax(times: np.ndarray, tolerance: float = 1e-10) -> Callable[..., Outputs]:
    """`vmap(diffeqsolve)` with Tsit5, as a function of a gas and a state."""

    def field(_: Any, y: jax.Array, weight: jax.Array) -> jax.Array:
        return jnp.stack(rates(dict(zip(NAMES, y, strict=True)), list(weight)))

    def one(gas: irmm.Gas, state: irmm.State) -> Outputs:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            jnp.stack(initial_moments(state)),
            jnp.stack(weights(gas, False, cooling_rate(gas))),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        )
        unit = jnp.exp(-cooling_rate(gas) * times)
        return outputs(dict(zip(NAMES, solution.ys.T, strict=True)), unit)

    def solve(gas: irmm.Gas, state: irmm.State) -> Outputs:
        members = jax.tree.map(lambda x: jnp.broadcast_to(x, gas.alpha.shape), (gas, state))
        return jax.vmap(one)(*members)

    return solve


class Heyoka:
    """heyoka's batch mode on all cores. Building it compiles it."""

    def __init__(self, heated: bool = False, tolerance: float = 1e-13) -> None:
        import heyoka

        self.heated, self.lanes = heated, 2 * heyoka.recommended_simd_size()
        y = dict(zip(NAMES, heyoka.make_vars(*NAMES), strict=True))
        count = sum(len(row) for row in axial(heated).rows.values())
        known = y | {name: heyoka.par[count + i] for i, name in enumerate(HEATERS)}
        frequency = heyoka.sqrt(y["v2"]) if heated else None
        sides = rates(known, [heyoka.par[i] for i in range(count)], frequency)
        integrator = heyoka.taylor_adaptive_batch(
            list(zip(y.values(), sides, strict=True)),
            np.ones((len(NAMES), self.lanes)),
            tol=tolerance,
            fast_math=True,
        )
        self.integrators = [copy.deepcopy(integrator) for _ in range(cores())]

    def __call__(
        self, gas: irmm.Gas, state: irmm.State, times: np.ndarray, heating: Any = None
    ) -> Outputs:
        size, lanes = gas.alpha.size, self.lanes
        skip = int(times[0] > 0)  # heyoka's grid starts at the initial time
        grid = np.repeat(np.r_[[0.0] * skip, times][:, None], lanes, axis=1)
        members = jax.tree.map(lambda x: np.broadcast_to(x, (size,)), (gas, state, heating))
        results = {name: np.empty((size, times.size)) for name in OUTPUTS}
        starts = iter(range(0, size, 2048))

        def work(integrator: Any) -> None:
            for start in starts:
                part = slice(start, start + 2048)
                gas, state, heating = jax.tree.map(lambda x, part=part: x[part], members)
                noise = [heating.trans / 3, heating.rot / 3] if self.heated else []
                cooling = cooling_rate(gas) * (not self.heated)
                pars = np.array(np.broadcast_arrays(*weights(gas, self.heated, cooling), *noise))
                initial = np.array(initial_moments(state))
                ys = np.empty((len(NAMES), initial.shape[1], times.size))
                for i in range(0, initial.shape[1], lanes):
                    integrator.set_time(0.0)
                    integrator.state[:] = initial[:, i : i + lanes]
                    integrator.pars[:] = pars[:, i : i + lanes]
                    _, solved = integrator.propagate_grid(grid)
                    ys[:, i : i + lanes] = solved[skip:].transpose(1, 2, 0)
                unit = np.exp(-np.outer(cooling, times))
                for name, x in outputs(dict(zip(NAMES, ys, strict=True)), unit).items():
                    results[name][part] = x

        with ThreadPoolExecutor(len(self.integrators)) as pool:
            list(pool.map(work, self.integrators))
        return results
