"""The energy production rates of a state, and the temperature ratio of the cooling state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.checks import common_shape, require_choice, require_type, within
from ..grains.gas import Gas, require_gas
from ..maxwell.energy import EnergyBalance
from ..maxwell.matching import FREQUENCY_RATIOS
from .state import State


class ProductionRates(NamedTuple):
    """The rates at which collisions reduce the mean spin, T_t, T_r and T.

    Attributes:
        zeta_omega: -(dΩ/dt)/Ω, for the mean spin Ω.
        zeta_trans, zeta_rot, zeta: the same for T_t, T_r and their mean T.
    """

    zeta_omega: jax.Array
    zeta_trans: jax.Array
    zeta_rot: jax.Array
    zeta: jax.Array


def production_rates(gas: Gas, state: State, model: str = "maxwell") -> ProductionRates:
    """Compute the rates at which collisions reduce the mean spin, T_t, T_r and T.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: The state, of which only θ and X matter.
        model: `"maxwell"` for the exact rates in units of ν_M, or `"hard_spheres"` for the
            two-temperature approximation in units of ν_HS.

    Returns:
        A named tuple `(zeta_omega, zeta_trans, zeta_rot, zeta)` of arrays with the shape of the
        ensemble.

    Raises:
        ValueError: If the model is unknown, or the gas has friction.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.production_rates(irmm.Gas(0.5, -1), irmm.State()).zeta_trans:.3f}")
        0.125
    """
    require_type("state", state, State)
    gas = _as_model(gas, model)
    common_shape(gas=gas, state=state)
    valid = within([*gas.domain(), *state.domain()])
    trans, rot, exchange = EnergyBalance.of(gas)
    theta, pair = jnp.asarray(state.theta), 1 + state.spin
    rates = (
        4 / 3 * gas.roughness,
        trans + exchange * (1 - theta * pair),
        rot * pair + exchange * (pair - 1 / theta),
        (trans + rot * theta * pair) / (1 + theta),
    )
    unit = 1.0 if model == "maxwell" else FREQUENCY_RATIOS["roughness"]
    return ProductionRates(*(jnp.where(valid, unit * rate, jnp.nan) for rate in rates))


def temperature_ratio(gas: Gas, model: str = "maxwell") -> jax.Array:
    """Compute θ = T_r/T_t in the cooling state, from the paper's formula h + √(1 + h²).

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        model: `"maxwell"` for the paper's c = 1, or `"hard_spheres"` for c = 2.

    Returns:
        θ, with the shape of the ensemble. At κ = 0 it is the limit κ → 0, which may be infinite,
        and at β = -1 it is NaN.

    Raises:
        ValueError: If the model is unknown, or the gas has friction.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.temperature_ratio(irmm.Gas(0.8, 0.5)):.6f}")
        0.857789
    """
    gas = _as_model(gas, model)
    valid = within(gas.domain()) & (gas.beta > -1)
    gas = jax.tree.map(lambda x: jnp.where(valid, x, 0.5), gas)  # keeps NaN out of gradients
    return jnp.where(valid, EnergyBalance.of(gas).temperature_ratio(gas.beta), jnp.nan)


def _as_model(gas: Gas, model: str) -> Gas:
    """Return the gas whose rates are the model's. Those of hard spheres are the augmented ones."""
    require_gas(gas)
    require_choice("model", model, ("maxwell", "hard_spheres"))
    return Gas(gas.alpha, gas.beta, gas.kappa, True) if model == "hard_spheres" else gas
