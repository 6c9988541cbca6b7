"""The Navier-Stokes coefficients of hard grains, about the cooling state of two Maxwellians."""

import numpy as np

from ...backends.tracing.duals import slopes_along
from ...core.arithmetic import Real, exp, or_nan, where
from ...model.grains.gas import Gas
from ...model.hard.closure import Closure, is_smooth
from ...model.hard.collisions import Collisions
from ...model.hard.transport import heat_decay, stress_decay
from ...model.names import SPINS
from ...solvers.linalg.small_matrices import invariants, shifted
from .hard import two_temperature_ratio, with_inertia
from .heat_flux import heat_responses


def hard_coefficients(closure: Closure, gas: Gas) -> tuple[dict[str, Real], Real, Real]:
    """Return the coefficients, ζ and T_t/T. For smooth grains the spins are excluded.

    The viscosities and the conductivities are divided by T_t/T.
    """
    smooth, gas = is_smooth(gas), with_inertia(gas)
    d_t, d_r = closure.dimensions, SPINS[closure.dimensions]
    log_theta = where(smooth, 0.0, two_temperature_ratio(closure, gas))

    def balance(log_theta: Real) -> list[Real]:
        """Return the spins' energy fraction, T_t/T, ζ and the rate of log θ, at fixed T."""
        rates = closure.collisional(gas, theta := exp(log_theta))
        fraction = where(smooth, 0.0, d_r * theta / (d_t + d_r * theta))
        trans = where(smooth, 1.0, (d_t + d_r) / (d_t + d_r * theta))
        return [
            fraction,
            trans,
            -(1 - fraction) * rates.trans - fraction * rates.rot,
            rates.rot - rates.trans,
        ]

    fraction, trans, zeta, _ = balance(log_theta)
    *_, zeta_slope, restoring = slopes_along(balance, log_theta, 1.0)
    # Expansion cools only the velocities. That shifts log θ by so much, per unit of ∇·u/ν.
    shift = where(smooth, 0.0, 2 / d_t / (zeta / 2 - restoring))

    bracket = Collisions(gas, exp(log_theta), d_t)
    decay, flux = heat_decay(bracket), [d_t + 2.0, float(d_r)]
    decay[1][1] = where(smooth, 8.0, decay[1][1])  # a fast rate hides the flux of spin
    trace, determinant = invariants(shifted(decay, 2 * zeta))
    rot, damped = fraction * (d_t + d_r) / d_r, stress_decay(bracket) - zeta / 2
    thermal, diffusive = (
        or_nan((trace > 0) & (determinant > 0), (trans * x[0] + rot * x[1]) / 2)
        for x in heat_responses(decay, zeta, flux, flux)
    )
    coefficients = {
        "viscosity": or_nan(damped > 0, 1 / damped),
        "spin_viscosity": np.nan,
        "bulk_viscosity": fraction * shift,
        "xi": shift * (fraction * zeta / 2 - zeta_slope),  # ν goes as √T_t, which falls as θ rises
        "conductivity": thermal,
        "diffusive_conductivity": diffusive,
    }
    return coefficients, zeta, trans
