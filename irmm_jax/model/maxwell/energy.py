"""The collisional loss of translational and rotational energy, and the exchange between them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ...core.arithmetic import sqrt, where
from ...core.checks import Values
from ..grains.gas import Gas


class EnergyBalance(NamedTuple):
    """Without mean spin, dT_t/dτ = -trans T_t + exchange (T_r - T_t), and likewise for T_r.

    This is the paper's rates regrouped into terms of one sign, which cannot cancel.
    """

    trans: Values
    rot: Values
    exchange: Values

    @classmethod
    def of(cls, gas: Gas, drag: Sequence[Values] = (0, 0)) -> "EnergyBalance":
        """Return the three rates of `gas`, with these drag rates on V and ω per collision."""
        normal = (1 - gas.alpha) * (1 + gas.alpha) / 6 + 2 * gas.augmenting_drag
        tangential = (1 - gas.beta) * (1 + gas.beta) / (3 * (1 + gas.kappa))
        exchange = 4 / 3 * gas.kappa * gas.roughness**2
        return cls(
            normal + gas.kappa * tangential + 2 * drag[0], tangential + 2 * drag[1], exchange
        )

    def feeds(self) -> tuple[Values, Values]:
        """Return exchange·θ and exchange/θ in the cooling state. Both stay finite as κ → 0."""
        gap = (self.trans - self.rot) / 2
        square = gap**2 + self.exchange**2
        larger = abs(gap) + sqrt(where(square > 0, square, 1.0))
        smaller = self.exchange**2 / larger
        larger = where(square > 0, larger, self.exchange)
        return where(gap < 0, smaller, larger), where(gap < 0, larger, smaller)

    def cooling_rate(self) -> Values:
        """Return the cooling rate ζ of the cooling state."""
        to_trans, to_rot = self.feeds()
        # The lesser loss, plus the part of the exchange that the colder mode does not give back.
        return where(
            self.trans < self.rot,
            self.trans + (self.exchange - to_trans),
            self.rot + (self.exchange - to_rot),
        )

    def temperature_ratio(self, beta: Values) -> Values:
        """Return θ in the cooling state, for β > -1."""
        to_trans, to_rot = self.feeds()
        # Of the two ways to write θ, take the one that divides by the larger number.
        cold = self.trans < self.rot
        above, below = where(cold, self.exchange, to_trans), where(cold, to_rot, self.exchange)
        # Where κ = 0 and both modes cool alike, h is the ratio of two derivatives with respect to
        # κ.
        h = (1 - beta) / (1 + beta)
        singular = where(above > 0, jnp.inf, h + sqrt(1 + h**2))
        return where(below > 0, above / where(below > 0, below, 1.0), singular)
