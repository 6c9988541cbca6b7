"""The growth rate of the scaled isotropic moments of any real degree s, from the collision rule.

Those moments are driven by the operator ψ → ⟨ψ(ξ₁′) + ψ(ξ₂′)⟩ - ψ(ξ₁), with ξ₂ = 0, on functions
of degree s. These are ρˢ g(u, v), where ρ² = V² + w², u = (V² - w²)/ρ² and v = (V·w/ρ²)². For g
we take polynomials, which span the moments exactly when s is even.
"""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.legendre import leggauss

from ...core.checks import Values
from ...core.polynomial import total
from ...model.grains.collision import collide_reduced, dot
from ...model.grains.gas import Gas
from ...model.maxwell.energy import EnergyBalance
from ...solvers.linalg.dense import matmul, rightmost_eigenpair

_LEAST_FEED = 1e-12  # which keeps the unit of spin finite where the modes exchange no energy
# Near κ = 0, the error of the derivative by κ grows as the inverse square of that unit. At this
# value it is about 0.1%.
_LEAST_SPIN_UNIT = 0.1


class Resolution(NamedTuple):
    """The trial functions uⁱvʲ with i + 2j ≤ order and j ≤ angular, and the grid of σ̂."""

    order: int
    angular: int
    polar: int
    azimuthal: int

    @classmethod
    def exact_for(cls, degree: int) -> "Resolution":
        """Return the lowest resolution that is exact at an even degree."""
        return cls(degree // 2, degree // 4, degree + 1, 2 * degree + 2)

    @property
    def trials(self) -> np.ndarray:
        """The indices of the trial functions in a table of all products, with a row for each j."""
        j, i = np.indices((self.angular + 1, self.order + 1))
        return np.flatnonzero(i + 2 * j <= self.order)


class Operator(eqx.Module):
    """The parts of the collision operator that do not depend on the degree s."""

    resolution: Resolution = eqx.field(static=True)
    rule: jax.Array  # it is linear: V and w after each collision, for each of Vx, wx and wy before
    loss: jax.Array  # the terms that are local, as a matrix
    loss_per_degree: jax.Array  # and those that go with s, the cooling of the unit among them


def operator(gas: Gas, resolution: Resolution) -> Operator:
    """Discretise the collision operator of one gas."""
    dtype, balance = gas.alpha.dtype, EnergyBalance.of(gas)
    n, (x, y, z) = _directions(resolution)[0].astype(dtype), np.eye(3, dtype=dtype)[..., None]
    before = [x, 0.0, 0.0], [y, z, 0.0], [0.0] * 3, [0.0] * 3
    v1, w1, v2, w2 = collide_reduced(gas, before, list(n[:, None]), _spin_unit(balance))
    rule = jnp.concatenate([jnp.stack(grain, 1) for grain in ([*v1, *w1], [*v2, *w2])], -1)

    # The drag of the augmented model acts as -γ V·∂/∂V.
    here, tilted, dragged = (x.astype(dtype) for x in _local_terms(resolution))
    per_degree = (gas.augmenting_drag * tilted - balance.cooling_rate() * here) / 2
    return Operator(resolution, rule, here + gas.augmenting_drag * dragged, per_degree)


def growth(degree: jax.Array | float, op: Operator) -> jax.Array:
    """Return Λ(s) + sζ/2, which is positive where the scaled moments of degree s diverge."""
    dtype, (u, cosine, fit) = op.rule.dtype, _nodes(op.resolution)
    weight = np.tile(_directions(op.resolution)[1], 2).astype(dtype)
    speed, spin = np.sqrt((1 + u) / 2), np.sqrt((1 - u) / 2)
    nodes = np.stack([speed, spin * cosine, spin * np.sqrt(1 - cosine**2)], 1).astype(dtype)

    def gain(node: jax.Array) -> jax.Array:
        """Return the mean of each product of factors after the collisions from one node."""
        after = list(total(node[k] * op.rule[k] for k in range(3)))
        square, spin_square = dot(after[:3], after[:3]), dot(after[3:], after[3:])
        tiny = jnp.finfo(dtype).tiny ** 0.25  # a partner that stays at rest has no direction
        rho2 = square + spin_square + tiny
        u, v = (square - spin_square) / rho2, (dot(after[:3], after[3:]) / rho2) ** 2
        radial, angular = _factors(u, v, op.resolution)
        size = weight * jnp.exp(degree / 2 * jnp.log(rho2))
        return matmul(jnp.stack([size * x for x in angular]), jnp.stack(radial).T).ravel()

    # One node at a time stays in the cache.
    gains = lax.map(gain, nodes)[:, op.resolution.trials]
    return rightmost_eigenpair(
        matmul(fit.astype(dtype), gains) - op.loss - degree * op.loss_per_degree
    )[0]


def _spin_unit(balance: EnergyBalance) -> jax.Array:
    """Return a factor on w that brings ρˢ near the eigenfunction; at s = 2, that is V² + θw²."""
    to_trans, to_rot = lax.stop_gradient(balance.feeds())
    unit = ((to_trans + _LEAST_FEED) / (to_rot + _LEAST_FEED)) ** 0.25
    return jnp.maximum(unit, _LEAST_SPIN_UNIT)


def _factors(u: Values, v: Values, resolution: Resolution) -> tuple[list[Values], list[Values]]:
    """Return Tᵢ(u) and (1 - u²)ʲ P₂ⱼ(cos), which are all polynomials in u and v."""
    one = u**0
    chebyshev = [one, u]
    for i in range(2, resolution.order + 1):
        chebyshev.append(2 * chebyshev[i // 2] * chebyshev[i - i // 2] - chebyshev[i % 2])
    # Legendre's recurrence, with the odd polynomials divided by their factor 2√v.
    complement, even, odd = 1 - u**2, [one], one
    for k in range(1, 2 * resolution.angular, 2):
        even.append((8 * k + 4) / (k + 1) * v * odd - k / (k + 1) * complement * even[-1])
        odd = (2 * k + 3) / (k + 2) * even[-1] - (k + 1) / (k + 2) * complement * odd
    return chebyshev, even


@cache
def _local_terms(resolution: Resolution) -> tuple[np.ndarray, ...]:
    """Return the matrices of 1, of 1 + u and of V·∂/∂V, the last by a complex step."""
    (u, cosine, fit), step = _nodes(resolution), 1e-30
    v = (1 - u**2) * cosine**2 / 4
    radial, angular = _factors(u + 1j * step * (1 - u**2), v - 2j * step * u * v, resolution)
    trials = np.array([p * t for p in angular for t in radial])[resolution.trials].T
    return fit @ trials.real, fit @ ((1 + u)[:, None] * trials.real), fit @ trials.imag / step


@cache
def _nodes(resolution: Resolution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return u and the cosine between V and w at each node, and the matrix that fits values there.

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
    """Return quadrature nodes and weights on the hemisphere about V, which suffices by symmetry."""
    x, weight = leggauss(resolution.polar)
    x, count = np.repeat((x + 1) / 2, resolution.azimuthal), resolution.azimuthal
    angle = np.tile(2 * np.pi * (np.arange(count) + 0.5) / count, resolution.polar)
    sine = np.sqrt(1 - x**2)
    n = np.stack([x, sine * np.cos(angle), sine * np.sin(angle)])
    return n, np.repeat(weight, count) / (2 * count)
