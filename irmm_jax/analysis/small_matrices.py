"""Eigenvalues and solutions for 4×4 matrices, entry by entry so that members fill the lanes.

No general `eig` is needed, which TPUs lack: the eigenvalues are real, so Laguerre's method
converges to the least root of the characteristic quartic from the left.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations

import jax
import jax.numpy as jnp
from jax import lax

from ..model.cumulants import Matrix
from ..model.polynomial import total
from ..solvers.fusion import boundary
from ..solvers.roots import find_root

_ALL = (0, 1, 2, 3)
_MOST_STEPS = 40  # a double root is approached only linearly


def determinant(matrix: Matrix) -> jax.Array:
    """The determinant."""
    return _minors(matrix)(_ALL, _ALL)


def solve(matrix: Matrix, vector: Sequence[jax.Array]) -> list[jax.Array]:
    """matrix⁻¹ vector, by Cramer's rule, which needs no pivoting."""
    minor = _minors([[*row, x] for row, x in zip(matrix, vector, strict=True)])
    inverse = boundary(1 / minor(_ALL, _ALL))
    return [(-1) ** (3 - j) * inverse * minor(_ALL, (*_ALL[:j], *_ALL[j + 1 :], 4)) for j in _ALL]


def least_eigenvalue(matrix: Matrix) -> jax.Array:
    """The least eigenvalue."""
    # Shifting by the least diagonal entry keeps the digits of rates that nearly coincide.
    diagonal = lax.stop_gradient([matrix[i][i] for i in _ALL])
    shift = jnp.minimum(jnp.minimum(*diagonal[:2]), jnp.minimum(*diagonal[2:]))
    return shift + _least_root(boundary(_invariants(_shifted(matrix, shift))))


def eigenvalues(matrix: Matrix) -> jax.Array:
    """The real parts of all four, ascending along a new last axis.

    The least must be real. The paper's M can have a complex pair among the other three.
    """
    least, (trace, *_) = least_eigenvalue(matrix), _invariants(matrix)
    # About their mean, the other three are the roots of x³ + p x + q.
    mean = (trace - least) / 3
    _, p, triples, _ = _invariants(_shifted(matrix, mean))
    q = (least - mean) * p - triples
    reach = lax.stop_gradient(2 * jnp.sqrt(abs(p)) + 2 * abs(q) ** (1 / 3))
    # The root farthest from the mean is real and simple. It lies on the side opposite to q.
    side = jnp.where(q > 0, -1.0, 1.0)
    tolerance = float(jnp.finfo(p.dtype).eps) ** 0.75
    far = side * find_root(_cubic, tolerance, (p, side * q), 0.0, reach, reach)
    square = -p - 3 / 4 * far**2
    half_gap = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    lower, upper = mean - far / 2 - half_gap, mean - far / 2 + half_gap
    ordered = jnp.where(
        (q > 0)[None], jnp.stack([mean + far, lower, upper]), jnp.stack([lower, upper, mean + far])
    )
    return jnp.stack([least, *ordered], axis=-1)


def _cubic(x: jax.Array, coefficients: tuple[jax.Array, jax.Array]) -> jax.Array:
    return (x**2 + coefficients[0]) * x + coefficients[1]


def _shifted(matrix: Matrix, shift: jax.Array) -> Matrix:
    return [[x - shift if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)]


def _minors(matrix: Matrix) -> Callable[[tuple[int, ...], tuple[int, ...]], jax.Array]:
    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> jax.Array:
        if len(rows) == 1:
            return matrix[rows[0]][columns[0]]
        terms = [
            matrix[rows[0]][j] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            for k, j in enumerate(columns)
        ]
        return total(terms[::2]) - total(terms[1::2])

    return minor


def _invariants(matrix: Matrix) -> list[jax.Array]:
    """The sums of the principal minors of each size."""
    minor = _minors(matrix)
    return [total(minor(rows, rows) for rows in combinations(_ALL, k)) for k in range(1, 5)]


def _quartic(e: Sequence[jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The characteristic polynomial and its first two derivatives."""
    value = (((x - e[0]) * x + e[1]) * x - e[2]) * x + e[3]
    return value, ((4 * x - 3 * e[0]) * x + 2 * e[1]) * x - e[2], (12 * x - 6 * e[0]) * x + 2 * e[1]


@jax.custom_jvp
def _least_root(e: Sequence[jax.Array]) -> jax.Array:
    def step(carry: tuple) -> tuple:
        x, _, count = carry
        value, slope, curvature = _quartic(e, x)
        spread = jnp.sqrt(jnp.maximum(9 * slope**2 - 12 * value * curvature, 0))
        move = jnp.where((value > 0) & (slope < 0), 4 * value / (spread - slope), 0.0)
        return x + move, move, count + 1

    def unfinished(carry: tuple) -> jax.Array:
        _, move, count = carry
        return jnp.any(move > 100 * jnp.finfo(move.dtype).eps) & (count < _MOST_STEPS)

    # Samuelson's inequality puts every root to the right of this.
    mean = e[0] / 4
    start = mean - 1.001 * jnp.sqrt(jnp.maximum(9 * mean**2 - 1.5 * e[1], 0))
    root = lax.while_loop(unfinished, step, (start, jnp.ones_like(start), 0))[0]
    # A last Newton step gives a tiny root its own digits, which the way there could not.
    value, slope, _ = _quartic(e, root)
    return jnp.where(abs(value) < 1e-10 * abs(slope), root - value / slope, root)


@_least_root.defjvp
def _least_root_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (e,), (de,) = primals, tangents
    x = _least_root(e)
    return x, (((de[0] * x - de[1]) * x + de[2]) * x - de[3]) / _quartic(e, x)[1]
