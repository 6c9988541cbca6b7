"""The edges of the domain from which a stationary state jumps, and so has no derivative."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ...backends.kernel import Results
from ...backends.tracing.duals import undefined_along
from ...core.arithmetic import Flag, Real, epsilon
from ...core.polynomial import product
from ...model.grains.gas import Gas
from ...model.hard.closure import is_smooth
from ...model.maxwell.energy import EnergyBalance

# Rates that agree to this power of the rounding error are tied. That is about the precision of a
# threshold, which may lie on a tie.
_TIED = 0.6


def leaving_smooth(gas: Gas, here: Flag = np.True_) -> Real:
    """Return 1, with NaN for any derivative along which smooth grains become rough.

    However slight the roughness, it has for ever to act, and so changes a stationary state.
    """
    is_slippery = gas.beta == -1
    if gas.friction is None:
        return undefined_along(gas.beta, here & is_slippery)
    is_frictionless = gas.friction == 0
    along_beta = undefined_along(gas.beta, here & is_slippery & ~is_frictionless)
    return along_beta * undefined_along(gas.friction, here & is_frictionless & ~is_slippery)


def leaving_corner(gas: Gas, here: Flag) -> Real:
    """Return 1, with NaN for any derivative by a property of the grains where `here` holds."""
    return product(undefined_along(x, here) for x in jax.tree.leaves(gas))


def leaving_tie(gas: Gas, drag: Sequence[Real] = (0, 0)) -> Real:
    """Return 1, with NaN for any derivative by a property of Maxwell grains whose modes cool alike.

    Without inertia the mode that cools more slowly takes over, so the cooling state jumps there.
    """
    balance = EnergyBalance.of(gas, drag)
    is_tie = abs(balance.trans - balance.rot) <= epsilon() ** _TIED * balance.rot
    return leaving_corner(gas, is_tie & (gas.kappa == 0) & ~is_smooth(gas))


def leaving_cooling_state(gas: Gas) -> Real:
    """Return 1, with NaN for the derivatives that a cooling state lacks in every model.

    At α = β = 1 and κ = 0 the modes neither lose energy nor exchange it, so the state depends on
    the direction from which that corner is approached.
    """
    is_corner = (gas.alpha == 1) & (gas.beta == 1) & (gas.kappa == 0) & ~is_smooth(gas)
    return leaving_smooth(gas) * leaving_corner(gas, is_corner)


def marked(outputs: Results, names: Iterable[str], factor: Real) -> Results:
    """Return the outputs, with those named multiplied by a factor from this module."""
    return outputs | {name: outputs[name] * factor for name in names}
