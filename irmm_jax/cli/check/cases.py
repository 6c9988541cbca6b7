"""Calculations with known results, each with the error that it may have in float64.

The figures were integrated from the collision rule with all moments up to degree four, to 10⁻¹⁰.
The rest are closed forms for smooth grains, which cool at the rate (1 - α²)/6.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ...analysis.events.settling import settling_time
from ...analysis.particles.simulation import simulate
from ...analysis.stationary.beta0 import beta0
from ...analysis.stationary.cooling import hcs
from ...analysis.stationary.shear import steady_shear
from ...analysis.stationary.steady import steady_state
from ...analysis.stationary.thresholds import growth_rate
from ...analysis.stationary.transport import transport
from ...core.checks import Values
from ...model.driving.protocols import Heating
from ...model.grains.gas import Gas
from ...model.states.state import State
from ...solvers.relax import relax

_GAS, _SMOOTH, _SPINNING = Gas(0.8, 0.5), Gas(0.5, -1), State(spin=0.5)
_RELAXED = [0.85356628163, 0.11346138507, 0.12472900344, 0.16434379117, -0.066983198043]
_HEATED = [0.50544878802, 0.091118293859, 0.18806781753, 0.16979132438, -0.072439745969]
_COOLING = [0.85778851545, 0.13423995283, 0.15197769624, 0.19456253268, -0.078393882034]


def _shape(result: object) -> np.ndarray:
    return np.ravel([getattr(result, name) for name in ("theta", "a20", "a02", "a11", "a00")])


def _relaxed(backend: str, jit: bool = False) -> np.ndarray:
    function = partial(relax, backend=backend)
    return _shape((jax.jit(function) if jit else function)(_GAS, _SPINNING, [10.0]))


def _heated(backend: str) -> np.ndarray:
    driven: Any = dict(heating=Heating(0.2, 0.05), clock="physical", backend=backend)
    return _shape(relax(Gas(0.7, 0), State(theta=4, spin=0.3), [10], **driven))


def _last_temperature(alpha: Values, backend: str) -> jax.Array:
    return relax(Gas(alpha, -1), State(), [8], backend=backend).temp_trans[0]


def _ramped(backend: str) -> jax.Array:
    """Return T_t of elastic smooth grains, which gain the area under the heating table."""
    ramp = Heating(lambda t: jax.numpy.interp(t, np.array([0.0, 2, 3]), np.array([0.0, 1, 0])))
    return relax(Gas(1, -1), State(), [4], heating=ramp, backend=backend).temp_trans


def _settled(backend: str) -> jax.Array:
    return settling_time(Gas(1, -1), State(a20=0.5), "a20", backend=backend).time


# Each takes the name of a back end.
Case = tuple[Callable[[str], Values], Values, float]
CASES: dict[str, Case] = {
    "relax": (_relaxed, _RELAXED, 1e-9),
    "relax in jit": (partial(_relaxed, jit=True), _RELAXED, 1e-9),
    "coinciding rates": (partial(_last_temperature, 0.5), np.exp(-1), 1e-9),
    "gradient": (partial(jax.grad(_last_temperature), 0.5), 4 / 3 * np.exp(-1), 1e-9),
    "heated, physical clock": (_heated, _HEATED, 1e-6),
    "heated by a table": (_ramped, 2.5, 1e-6),
    "hcs": (lambda on: _shape(hcs(_GAS, backend=on)), _COOLING, 1e-9),
    "beta0": (lambda on: beta0(0.4, backend=on), -0.48608894182, 1e-9),
    "steady_state": (
        lambda on: steady_state(_SMOOTH, Heating(0.25), backend=on).temp_trans,
        2,
        1e-9,
    ),
    "steady_shear": (lambda on: steady_shear(_GAS, backend=on).a20, 1.388779039, 1e-8),
    "transport": (lambda on: transport(_GAS, backend=on).conductivity, 41.515265623, 1e-8),
    "settling_time": (_settled, 15 / 4 * np.log(50), 1e-6),
}
# Only XLA runs these.
ARRAY_CASES: dict[str, Case] = {
    "growth_rate": (lambda _: growth_rate(_GAS, 4), -0.19162907373, 1e-9),
    # The bound is six standard errors.
    "simulate": (lambda _: simulate(_SMOOTH, State(), [8], 10**5).temp_trans, np.exp(-1), 0.025),
}


def benchmark(members: int) -> Callable[..., Any]:
    """Return the benchmark's call. Its first member at the sixth time is the case "relax"."""
    low, high = [0.1, -0.9, 0.1, -1, 0], [1, 1, 2 / 3, 1, 0.5]
    points = np.random.default_rng(0).uniform(low, high, (members, 5))
    points[0] = 0.8, 0.5, 0.4, 0, 0.5
    alpha, beta, kappa, log_theta, spin = points.T.copy()
    state = State(theta=10**log_theta, spin=spin)
    return partial(relax, Gas(alpha, beta, kappa), state, np.linspace(0, 50, 26))
