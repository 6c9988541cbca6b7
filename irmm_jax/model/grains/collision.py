"""The collision rule, from which all the equations are derived."""

from collections.abc import Sequence
from types import SimpleNamespace

import jax
import jax.numpy as jnp

from ...core.checks import Values, as_real, require_type
from .gas import Gas

Vector3 = Sequence[Values]  # three components, each of any shape


def collide(
    gas: Gas, v1: Values, omega1: Values, v2: Values, omega2: Values, direction: Values
) -> tuple[jax.Array, ...]:
    """Apply the collision rule to two grains of unit diameter.

    The normal relative velocity at the contact is multiplied by -α, and the tangential one by -β.
    With friction, the tangential impulse is at most μ times the normal one.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        v1: The velocity of the first grain, of shape `(..., 3)`. The leading axes of all vectors
            broadcast against `gas`.
        omega1: Its angular velocity.
        v2: The velocity of the second grain.
        omega2: Its angular velocity.
        direction: The unit vector σ̂ from the first centre to the second.

    Returns:
        The tuple `(v1, omega1, v2, omega2)` after the collision, each of shape `(..., 3)`.

    Raises:
        ValueError: If a vector does not have three components, or the shapes do not broadcast.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> rest, x = [0, 0, 0], [1, 0, 0]
        >>> v1, _, v2, _ = irmm.collide(irmm.Gas(0.8, 0.5), x, rest, rest, rest, direction=x)
        >>> print(f"{v1[0]:.1f} {v2[0]:.1f}")
        0.1 0.9
    """
    require_type("gas", gas, Gas)
    given = {"v1": v1, "omega1": omega1, "v2": v2, "omega2": omega2, "direction": direction}
    vectors = []
    for name, value in given.items():
        vector = jnp.asarray(as_real(name, value))
        if vector.shape[-1:] != (3,):
            raise ValueError(f"{name} needs a last axis of length 3, not shape {vector.shape}")
        vectors.append([vector[..., i] for i in range(3)])
    *before, n = vectors
    after = collision_rule(gas, before, n, push=gas.beta_tilde / 2, twist=2 * gas.roughness)
    return tuple(jnp.stack(jnp.broadcast_arrays(*vector), axis=-1) for vector in after)


def collide_reduced(
    gas: Gas, before: Sequence[Vector3], n: Vector3, unit: Values = 1.0
) -> tuple[Vector3, ...]:
    """Apply the collision rule to `(v1, w1, v2, w2)`, where w = unit·√I ω has units of velocity."""
    # Averages are smooth in κ, but √κ is not. The floor keeps their derivatives finite at κ = 0.
    lever = gas.roughness * jnp.sqrt(gas.kappa + 1e-15)
    return collision_rule(gas, before, n, push=lever / unit, twist=lever * unit)


def collision_rule(
    gas: Gas | SimpleNamespace, before: Sequence[Vector3], n: Vector3, push: Values, twist: Values
) -> tuple[Vector3, ...]:
    """Return `(v1, w1, v2, w2)` after a collision along the unit vector n.

    The factor `push` converts spin into velocity, and `twist` does the reverse. Together they set
    the unit of spin. `gas` may be a namespace of symbols in place of a `Gas`.
    """
    v1, w1, v2, w2 = before
    a, b, r = gas.alpha_tilde, gas.beta_tilde, gas.roughness
    g = [x - y for x, y in zip(v1, v2, strict=True)]
    w = [x + y for x, y in zip(w1, w2, strict=True)]
    g_n, w_n, n_g, n_w = dot(n, g), dot(n, w), _cross(n, g), _cross(n, w)

    tangential = [b * (g[i] - g_n * n[i]) - push * n_w[i] for i in range(3)]
    torque = [twist * n_g[i] + r * (w[i] - w_n * n[i]) for i in range(3)]
    if gas.friction is not None:
        fraction = _transmitted_fraction(gas.friction, abs(a * g_n), dot(tangential, tangential))
        tangential, torque = ([fraction * x for x in vector] for vector in (tangential, torque))
    impulse = [a * g_n * n[i] + tangential[i] for i in range(3)]
    return (
        [v1[i] - impulse[i] for i in range(3)],
        [w1[i] - torque[i] for i in range(3)],
        [v2[i] + impulse[i] for i in range(3)],
        [w2[i] - torque[i] for i in range(3)],
    )


def _transmitted_fraction(friction: Values, normal: Values, tangential_square: Values) -> Values:
    """Return the fraction of the tangential impulse that Coulomb's limit allows."""
    slides = (friction * normal) ** 2 < tangential_square
    limited = friction * normal / jnp.sqrt(jnp.where(slides, tangential_square, 1.0))
    return jnp.where(slides, limited, jnp.where(friction > 0, 1.0, 0.0))


def dot(x: Vector3, y: Vector3) -> Values:
    """Return the scalar product of two vectors."""
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


def _cross(x: Vector3, y: Vector3) -> Vector3:
    return [x[1] * y[2] - x[2] * y[1], x[2] * y[0] - x[0] * y[2], x[0] * y[1] - x[1] * y[0]]
