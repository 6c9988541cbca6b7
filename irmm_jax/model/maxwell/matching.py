"""Conversions between rough hard spheres and the Maxwell gas that approximates them."""

import jax
import jax.numpy as jnp

from ...core.checks import Range, Values, as_real, common_shape, require, require_choice, within

FREQUENCY_RATIOS = {"roughness": 5 / 4, "inelasticity": 5 / 2}  # ν_M/ν_HS


def maxwell_alpha(alpha_hs: Values) -> jax.Array:
    """Convert the α of hard spheres to that of a Maxwell gas with the same dissipation.

    The two are related by 1 - α_M² = 2(1 - α_HS²).

    Args:
        alpha_hs: α_HS in [1/√2, 1], of any shape.

    Returns:
        α_M, with the shape of the argument; NaN for a traced argument outside its range.

    Raises:
        ValueError: If a concrete argument is outside its range.

    Examples:
        >>> print(f"{irmm.maxwell_alpha(0.9):.4f}")
        0.7874
    """
    alpha = as_real("alpha_hs", alpha_hs)
    bound = Range("alpha_hs", alpha, 0.5**0.5, 1, "no Maxwell gas dissipates as much")
    require([bound])
    return jnp.where(bound.holds(), jnp.sqrt(jnp.maximum(2 * alpha**2 - 1, 0)), jnp.nan)


def hard_sphere_alpha(alpha_m: Values) -> jax.Array:
    """Convert the α of a Maxwell gas to that of hard spheres: α_HS = √((1 + α_M²)/2).

    Args:
        alpha_m: α_M in [0, 1], of any shape.

    Returns:
        α_HS, with the shape of the argument; NaN for a traced argument outside its range.

    Raises:
        ValueError: If a concrete argument is outside its range.

    Examples:
        >>> print(f"{irmm.hard_sphere_alpha(0.4):.2f}")
        0.76
    """
    alpha = as_real("alpha_m", alpha_m)
    bound = Range("alpha_m", alpha, 0, 1)
    require([bound])
    return jnp.where(bound.holds(), jnp.sqrt((1 + alpha**2) / 2), jnp.nan)


def collision_frequency(
    density: Values, diameter: Values, temp_trans: Values, mass: Values = 1.0, *, match: str
) -> jax.Array:
    """Compute the collision frequency ν_M of a real gas, from ν_HS = (16/5) n σ² √(π T_t/m).

    Args:
        density: The number of grains per unit volume, n.
        diameter: Their diameter σ.
        temp_trans: The translational temperature T_t, as an energy.
        mass: Their mass m.
        match: `"roughness"` gives (5/4) ν_HS, which reproduces ζ_Ω and ζ_r of hard spheres.
            `"inelasticity"` gives (5/2) ν_HS, which reproduces ζ at β = ±1.

    Returns:
        ν_M in the inverse time unit of the arguments, with their broadcast shape.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.

    Examples:
        >>> print(f"{irmm.collision_frequency(1, 1, 1 / np.pi, match='roughness'):.1f}")
        4.0
    """
    require_choice("match", match, tuple(FREQUENCY_RATIOS))
    given = {"density": density, "diameter": diameter, "temp_trans": temp_trans, "mass": mass}
    bounds = [Range(name, as_real(name, x), 0, open_below=True) for name, x in given.items()]
    common_shape(**{bound.name: bound.value for bound in bounds})
    require(bounds)
    n, sigma, temp, m = (bound.value for bound in bounds)
    nu_hs = 16 / 5 * n * sigma**2 * jnp.sqrt(jnp.pi * temp / m)
    return jnp.where(within(bounds), FREQUENCY_RATIOS[match] * nu_hs, jnp.nan)
