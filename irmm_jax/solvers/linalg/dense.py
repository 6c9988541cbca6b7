"""The rightmost eigenvalue of a dense JAX matrix. TPUs lack a general `eig`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def matmul(left: jax.Array | np.ndarray, right: jax.Array) -> jax.Array:
    """Multiply at full precision, where a TPU would round to bfloat16."""
    return jnp.matmul(left, right, precision="highest")


def _bordered(
    matrix: jax.Array, value: jax.Array, vector: jax.Array, right: jax.Array
) -> jax.Array:
    """Solve for the changes in the eigenvector and, last, the eigenvalue that cancel `right`."""
    shifted = matrix - value * np.eye(len(vector), dtype=matrix.dtype)
    corner = jnp.zeros((1, 1), matrix.dtype)
    system = jnp.block([[shifted, -vector[:, None]], [vector[None], corner]])
    return jnp.linalg.solve(system, -jnp.concatenate([right, corner[0]]))


@jax.custom_jvp
def rightmost_eigenpair(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Compute the rightmost eigenvalue, which must be real, and its vector by repeated squaring."""
    settled = 100 * jnp.finfo(matrix.dtype).eps

    def square(carry: tuple) -> tuple:
        power, _, count = carry
        squared = matmul(power, power)
        squared /= jnp.linalg.norm(squared)
        return squared, abs(squared - power).max(), count + 1

    start = np.eye(len(matrix), dtype=matrix.dtype) + matrix / 4
    unsettled = jnp.ones((), matrix.dtype)
    power, _, _ = lax.while_loop(
        lambda carry: (carry[1] > settled) & (carry[2] < 50), square, (start, unsettled, 0)
    )
    vector = power[:, jnp.argmax(abs(power).sum(0))]
    vector /= jnp.linalg.norm(vector)
    return matmul(vector, matmul(matrix, vector)), vector


@rightmost_eigenpair.defjvp
def _rightmost_eigenpair_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    value, vector = rightmost_eigenpair(*primals)
    change = _bordered(primals[0], value, vector, matmul(tangents[0], vector))
    return (value, vector), (change[-1], change[:-1])
