"""The eigenvalues of small matrices, which are all real here. TPUs lack a general `eig`."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ...backends.tracing.duals import detached, levels_of
from ...core.arithmetic import Matrix, Real, clip, sqrt
from ...core.polynomial import product, total
from .small_matrices import determinant, invariants, shifted


def distinct_eigenvalues(matrix: Matrix) -> list[tuple[Real, Matrix]]:
    """Return each eigenvalue μ with the matrix minus μ, in descending order.

    The number of operations is fixed. Eigenvalues that nearly coincide lose precision, or are NaN.
    """
    if len(matrix) == 1:
        return [(matrix[0][0], [[0.0]])]
    mean = total(row[k] for k, row in enumerate(detached(matrix))) / len(matrix)
    solver = _quadratic, _cubic, _quartic
    _, *about_mean = invariants(shifted(detached(matrix), mean))
    roots = [mean + x for x in solver[len(matrix) - 2](*about_mean)]
    singular = [shifted(matrix, root) for root in roots]
    # Weierstrass's iteration polishes the roots, and each step makes one more derivative exact.
    # It moves the diagonals too, whose smallest entries would be lost in forming them anew.
    for _ in range(1 + len(levels_of(matrix))):
        steps = [determinant(x) / gaps(roots, k) for k, x in enumerate(singular)]
        roots = [root + step for root, step in zip(roots, steps, strict=True)]
        singular = [shifted(x, step) for x, step in zip(singular, steps, strict=True)]
    return list(zip(roots, singular, strict=True))


def gaps(roots: Sequence[Real], k: int) -> Real:
    """Return the product of the differences between the other roots and root k."""
    return product(root - roots[k] for n, root in enumerate(roots) if n != k)


def _quadratic(p: Real) -> list[Real]:
    """Return the roots of x² + p."""
    root = sqrt(-p)
    return [root, -root]


def _cubic(p: Real, q: Real) -> list[Real]:
    """Return the roots of x³ + px - q, by Viète's trisection of an angle."""
    radius = sqrt(-p / 3)
    half_cosine = sqrt(clip(0.5 + q / (4 * radius**3), 0.0, 1.0))
    cosine: Real = 0.0
    for coefficient in _two_thirds_of_the_angle():
        cosine = cosine * half_cosine + coefficient
    top = 2 * radius * cosine
    return [top, *(x - top / 2 for x in _quadratic(p + 3 / 4 * top**2))]


@cache
def _two_thirds_of_the_angle() -> list[float]:
    """Approximate cos(⅔ arccos x) on [0, 1] by a polynomial, highest power first."""
    x = (1 + np.cos(np.pi * (np.arange(17) + 0.5) / 17)) / 2
    return np.linalg.solve(np.vander(x), np.cos(2 / 3 * np.arccos(x))).tolist()


def _quartic(p: Real, q: Real, r: Real) -> list[Real]:
    """Return the roots of x⁴ + px² - qx + r, by Descartes's split into two quadratics."""
    # The square of the sum of the two largest is the largest root of the resolvent cubic.
    square = _cubic(-(p**2) / 3 - 4 * r, 2 / 27 * p**3 - 8 / 3 * p * r + q**2)[0] - 2 / 3 * p
    pair = sqrt(square)
    return [
        side * pair / 2 + x
        for side in (1, -1)
        for x in _quadratic(p / 2 + square / 4 - side * q / (2 * pair))
    ]
