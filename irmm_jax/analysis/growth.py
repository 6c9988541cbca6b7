"""The growth rate of the scaled isotropic moments of any real degree s, from the collision rule.

Those moments are driven by the operator ψ → ⟨ψ(ξ₁′) + ψ(ξ₂′)⟩ - ψ(ξ₁), with ξ₂ = 0, on functions
of degree s. These are ρˢ g(u, v), where ρ² = V² + w², u = (V² - w²)/ρ² and v = (V·w/ρ²)². For g
we take polynomials, which span the moments exactly when s is even.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.legendre import leggauss

from ..model.collision import collide_reduced, dot
from ..model.gas import Gas
from ..model.rates import EnergyBalance


class Resolution(NamedTuple):
    """The trial functions uⁱvʲ with i + 2j ≤ order and j ≤ angular, and the grid of σ̂."""

    order: int
    angular: int
    polar: int
    azimuthal: int

    @classmethod
    def exact_for(cls, degree: int) -> "Resolution":
        """The least that makes no error at an even degree."""
        return cls(degree // 2, degree // 4, degree + 1, 2 * degree + 2)


class Operator(NamedTuple):
    """All of the operator that does not depend on s."""

    log_rho: jax.Array  # after each collision from each node, with shape (nodes, collisions)
    after: jax.Array  # the trial functions there, times the weights: (nodes, collisions, trials)
    fit: jax.Array  # from values at the nodes to coefficients
    loss: jax.Array  # the terms that are local, as a matrix
    loss_per_degree: jax.Array  # and those that go with s, the cooling of the unit among them


def operator(gas: Gas, resolution: Resolution) -> Operator:
    """The geometry of the collisions of one gas."""
    dtype = gas.alpha.dtype
    u, cosine, fit = (x.astype(dtype) for x in _nodes(resolution))
    n, weight = (x.astype(dtype) for x in _directions(resolution))
    speed, spin = np.sqrt((1 + u) / 2)[:, None], np.sqrt((1 - u) / 2)[:, None]
    v = (1 - u**2) * cosine**2 / 4
    first = [speed, 0.0, 0.0], [spin * cosine[:, None], spin * np.sqrt(1 - cosine**2)[:, None], 0.0]

    balance = EnergyBalance.of(gas)
    v1, w1, v2, w2 = collide_reduced(
        gas, [*first, [0.0] * 3, [0.0] * 3], list(n[:, None]), _spin_unit(balance)
    )
    velocity, spun = (
        [jnp.concatenate(jnp.broadcast_arrays(a, b), axis=1) for a, b in zip(*pair, strict=True)]
        for pair in ((v1, v2), (w1, w2))
    )
    tiny = jnp.finfo(dtype).tiny ** 0.25  # a partner that stays at rest has no direction
    square, spin_square = dot(velocity, velocity), dot(spun, spun)
    rho2 = square + spin_square + tiny
    after = _trials((square - spin_square) / rho2, (dot(velocity, spun) / rho2) ** 2, resolution)

    # The drag of the augmented model acts as -γ V·∂/∂V.
    here, dragged = jax.jvp(lambda u, v: _trials(u, v, resolution), (u, v), (1 - u**2, -2 * u * v))
    per_degree = (gas.drag * (1 + u)[:, None] - balance.cooling_rate()) / 2 * here
    return Operator(
        log_rho=jnp.log(rho2) / 2,
        after=after * np.tile(weight, 2)[None, :, None],
        fit=jnp.asarray(fit),
        loss=_dot(fit, here + gas.drag * dragged),
        loss_per_degree=_dot(fit, per_degree),
    )


def growth(degree: jax.Array | float, op: Operator) -> jax.Array:
    """Λ(s) + sζ/2, which is positive where the scaled moments of degree s diverge."""
    gain = jnp.einsum("nc,nct->nt", jnp.exp(degree * op.log_rho), op.after, precision="highest")
    return _leading(_dot(op.fit, gain) - op.loss - degree * op.loss_per_degree)[0]


def _spin_unit(balance: EnergyBalance) -> jax.Array:
    """A factor on w that brings ρˢ near the eigenfunction; at s = 2, that is V² + θw²."""
    to_trans, to_rot = lax.stop_gradient(balance.feeds())
    floor = 1e-12
    return ((to_trans + floor) / (to_rot + floor)) ** 0.25


def _trials(u: jax.Array, v: jax.Array, resolution: Resolution) -> jax.Array:
    """Tᵢ(u) (1 - u²)ʲ P₂ⱼ(cos), along a new last axis. All are polynomials in u and v."""
    chebyshev = [jnp.ones_like(u), u]
    while len(chebyshev) <= resolution.order:
        chebyshev.append(2 * u * chebyshev[-1] - chebyshev[-2])
    # Legendre's recurrence, with the odd polynomials divided by their factor 2√v.
    room, even, odd = 1 - u**2, [jnp.ones_like(u)], jnp.ones_like(u)
    for k in range(1, 2 * resolution.angular, 2):
        even.append(((2 * k + 1) * 4 * v * odd - k * room * even[-1]) / (k + 1))
        odd = ((2 * k + 3) * even[-1] - (k + 1) * room * odd) / (k + 2)
    radial = jnp.stack(chebyshev, axis=-1)
    parts = [p[..., None] * radial[..., : resolution.order + 1 - 2 * j] for j, p in enumerate(even)]
    return jnp.concatenate(parts, axis=-1)


@cache
def _nodes(resolution: Resolution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """u and the cosine between V and w at each node, and the matrix that fits values there.

    The ends u = ±1 are nodes, and are fitted exactly: when the modes couple weakly, the moments
    are those of pure translation or pure rotation.
    """
    order, angular = resolution.order, resolution.angular
    u = np.cos(np.pi * np.arange(order + 1) / order)
    cosine, weight = (x[angular + 1 :] for x in leggauss(2 * angular + 2))
    blocks = []
    for j in range(angular + 1):
        radial = np.polynomial.chebyshev.chebvander(u, order - 2 * j) * (1 - u**2)[:, None] ** j
        legendre = (4 * j + 1) * weight * np.polynomial.Legendre.basis(2 * j)(cosine)
        blocks.append(np.kron(np.linalg.pinv(radial), legendre))
    return np.repeat(u, len(cosine)), np.tile(cosine, len(u)), np.concatenate(blocks)


@cache
def _directions(resolution: Resolution) -> tuple[np.ndarray, np.ndarray]:
    """Directions of impact over the half sphere about V, which by symmetry is enough."""
    x, weight = leggauss(resolution.polar)
    x, count = np.repeat((x + 1) / 2, resolution.azimuthal), resolution.azimuthal
    angle = np.tile(2 * np.pi * (np.arange(count) + 0.5) / count, resolution.polar)
    sine = np.sqrt(1 - x**2)
    n = np.stack([x, sine * np.cos(angle), sine * np.sin(angle)])
    return n, np.repeat(weight, count) / (2 * count)


def _dot(left: jax.Array | np.ndarray, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")  # a TPU would otherwise round to bfloat16


def _bordered(
    matrix: jax.Array, value: jax.Array, vector: jax.Array, right: jax.Array
) -> jax.Array:
    """The changes in the eigenvector and, last, the eigenvalue that cancel the residual `right`."""
    shifted = matrix - value * jnp.eye(len(vector), dtype=matrix.dtype)
    corner = jnp.zeros((1, 1), matrix.dtype)
    system = jnp.block([[shifted, -vector[:, None]], [vector[None], corner]])
    return jnp.linalg.solve(system, -jnp.concatenate([right, corner[0]]))


@jax.custom_jvp
def _leading(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rightmost eigenvalue, which is real, and its vector, by repeated squaring."""
    settled = 100 * jnp.finfo(matrix.dtype).eps

    def square(carry: tuple) -> tuple:
        power, _, count = carry
        squared = _dot(power, power)
        squared /= jnp.linalg.norm(squared)
        return squared, abs(squared - power).max(), count + 1

    start = jnp.eye(len(matrix), dtype=matrix.dtype) + matrix / 4
    unsettled = jnp.ones((), matrix.dtype)
    power, _, _ = lax.while_loop(
        lambda carry: (carry[1] > settled) & (carry[2] < 50), square, (start, unsettled, 0)
    )
    vector = power[:, jnp.argmax(abs(power).sum(0))]
    vector /= jnp.linalg.norm(vector)
    return _dot(vector, _dot(matrix, vector)), vector


@_leading.defjvp
def _leading_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    value, vector = _leading(*primals)
    change = _bordered(primals[0], value, vector, _dot(tangents[0], vector))
    return (value, vector), (change[-1], change[:-1])
