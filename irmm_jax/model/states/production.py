"""The rates at which collisions drain a state's energy, and the θ at which they balance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.checks import common_shape, require_choice, require_type, within
from ..grains.gas import Gas, require_gas
from ..maxwell.energy import EnergyBalance
from ..maxwell.matching import FREQUENCY_RATIOS
from .state import State


class ProductionRates(NamedTuple):
    """The rates at which collisions drain the mean spin, T_t, T_r and T."""

    zeta_omega: jax.Array
    zeta_trans: jax.Array
    zeta_rot: jax.Array
    zeta: jax.Array


def production_rates(gas: Gas, state: State, model: str = "maxwell") -> ProductionRates:
    """ζ_Ω, ζ_t, ζ_r and ζ, at the θ and X of `state`.

    For `"maxwell"` they are exact and in units of ν_M. For `"hard_spheres"` they are in the
    two-temperature approximation and in units of ν_HS.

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
    """θ = h + √(1 + h²) in the cooling state: the paper's c = 1, or c = 2 for `"hard_spheres"`.

    At κ = 0 it is the limit κ → 0, which may be infinite. At β = -1 it is NaN.

    >>> print(f"{irmm.temperature_ratio(irmm.Gas(0.8, 0.5)):.6f}")
    0.857789
    """
    gas = _as_model(gas, model)
    valid = within(gas.domain()) & (gas.beta > -1)
    gas = jax.tree.map(lambda x: jnp.where(valid, x, 0.5), gas)  # keeps NaN out of gradients
    return jnp.where(valid, EnergyBalance.of(gas).temperature_ratio(gas.beta), jnp.nan)


def _as_model(gas: Gas, model: str) -> Gas:
    """Hard spheres have the production rates of the augmented model."""
    require_gas(gas)
    require_choice("model", model, ("maxwell", "hard_spheres"))
    return Gas(gas.alpha, gas.beta, gas.kappa, True) if model == "hard_spheres" else gas
