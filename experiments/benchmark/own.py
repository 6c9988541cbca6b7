"""A user's own equations: `irmm.diffeqsolve` beside vmap of Diffrax and heyoka."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.model.maxwell.energy import EnergyBalance

from . import peers, taylor
from .measure import Rows, race
from .problem import TIMES, ensemble

_TARGET, _GAINS = 1.5, (0.5, 0.2)
_SHARE_FOR_DIFFRAX = 8  # it solves one member in so many, which costs it no more for each
_STATE = irmm.State(theta=2, spin=0.2)


def _power(gains: Any, temperature: Any, integral: Any, exp: Callable = jnp.exp) -> Any:
    """The heating of a PI thermostat, which acts on its logarithm so that it stays positive."""
    return 0.2 * exp(gains[0] * (_TARGET - temperature) + gains[1] * integral)


def _solved(by: Any, field: Callable, y0: Any, times: np.ndarray, tolerance: float) -> Any:
    return by.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        y0,
        saveat=diffrax.SaveAt(ts=times) if len(times) > 1 else diffrax.SaveAt(t1=True),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        max_steps=20_000,
    ).ys


def thermostat(degree: int, by: Any, tolerance: float, gains: Any, grains: Any) -> jax.Array:
    """T_t of one gas under the thermostat."""
    system = irmm.MomentEquations(irmm.Gas(*grains), clock="physical", degree=degree)

    def field(t: Any, y: Any, _: None) -> Any:
        temperature = system.outputs(y[0]).temp_trans
        heating = irmm.Heating(_power(gains, temperature, y[1]))
        return system(t, y[0], heating=heating), _TARGET - temperature

    ys = _solved(by, field, (system.initial(_STATE), 0.0), TIMES, tolerance)
    return system.outputs(ys[0]).temp_trans


def _by_hand(balance: Any, gains: Any, y: Any, sqrt: Callable, exp: Callable) -> list:
    """The slopes of T_t, T_r and the thermostat's integral, for a gas without a mean spin."""
    (trans, rot, exchange), (temp_trans, temp_rot, integral) = balance, y
    flow, frequency = exchange * (temp_trans - temp_rot), sqrt(temp_trans)
    heating = _power(gains, temp_trans, integral, exp)
    cooling = -frequency * (trans * temp_trans + flow), frequency * (flow - rot * temp_rot)
    return [heating + cooling[0], cooling[1], _TARGET - temp_trans]


def two_temperatures(by: Any, tolerance: float, gains: Any, grains: Any) -> jax.Array:
    """The same from two equations that are typed by hand."""
    balance = EnergyBalance.of(irmm.Gas(*grains))

    def field(t: Any, y: Any, _: None) -> Any:
        return jnp.array(_by_hand(balance, gains, y, jnp.sqrt, jnp.exp))

    return _solved(by, field, np.array([1.0, 2, 0]), TIMES, tolerance)[:, 0]


def _lorenz(constants: Any, rho: Any, x: Any, y: Any, z: Any) -> list:
    return [constants[0] * (y - x), rho * x - y - x * z, x * y - constants[1] * z]


def lorenz(by: Any, tolerance: float, constants: Any, rho: Any) -> jax.Array:
    """The last state of Lorenz's equations."""

    def field(t: Any, y: Any, _: None) -> Any:
        return jnp.array(_lorenz(constants, rho[0], *y))

    return _solved(by, field, np.array([1.0, 0, 0]), np.ones(1), tolerance)[0]
