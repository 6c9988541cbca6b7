"""The rates at which collisions drain energy, and the temperature ratio at which they balance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.arithmetic import sqrt, where
from ...core.checks import Values, common_shape, require_choice, require_type, within
from ..grains.gas import Gas, require_gas
from ..states.state import State
from .matching import FREQUENCY_RATIOS


class EnergyBalance(NamedTuple):
    """Without mean spin, dT_t/dτ = -trans T_t + exchange (T_r - T_t), and likewise for T_r.

    This is the paper's rates regrouped into terms of one sign, which cannot cancel.
    """

    trans: Values
    rot: Values
    exchange: Values

    @classmethod
    def of(cls, gas: Gas, drag: Sequence[Values] = (0, 0)) -> "EnergyBalance":
        """The three rates of `gas`, under these drags on V and ω for each collision."""
        normal = (1 - gas.alpha) * (1 + gas.alpha) / 6 + 2 * gas.augmenting_drag
        tangential = (1 - gas.beta) * (1 + gas.beta) / (3 * (1 + gas.kappa))
        exchange = 4 / 3 * gas.kappa * gas.roughness**2
        return cls(
            normal + gas.kappa * tangential + 2 * drag[0], tangential + 2 * drag[1], exchange
        )

    def feeds(self) -> tuple[Values, Values]:
        """exchange·θ and exchange/θ in the cooling state. Both stay finite as κ → 0."""
        gap = (self.trans - self.rot) / 2
        square = gap**2 + self.exchange**2
        larger = abs(gap) + sqrt(where(square > 0, square, 1.0))
        smaller = self.exchange**2 / larger
        larger = where(square > 0, larger, self.exchange)
        return where(gap < 0, smaller, larger), where(gap < 0, larger, smaller)

    def cooling_rate(self) -> Values:
        """ζ in the cooling state."""
        to_trans, to_rot = self.feeds()
        # The lesser loss, plus the part of the exchange that the colder mode does not give back.
        return where(
            self.trans < self.rot,
            self.trans + (self.exchange - to_trans),
            self.rot + (self.exchange - to_rot),
        )

    def temperature_ratio(self, beta: Values) -> Values:
        """θ in the cooling state, for β > -1."""
        to_trans, to_rot = self.feeds()
        # Of the two ways to write θ, take the one that divides by the larger number.
        cold = self.trans < self.rot
        above, below = where(cold, self.exchange, to_trans), where(cold, to_rot, self.exchange)
        # Where κ = 0 and both modes cool alike, h is the ratio of two derivatives in κ.
        h = (1 - beta) / (1 + beta)
        singular = where(above > 0, jnp.inf, h + sqrt(1 + h**2))
        return where(below > 0, above / where(below > 0, below, 1.0), singular)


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
