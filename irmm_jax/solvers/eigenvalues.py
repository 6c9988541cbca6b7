"""The eigenvalues of small matrices, which are all real here. TPUs lack a general `eig`."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..backends.control import repeat
from ..backends.duals import detached, levels_of
from ..model.arithmetic import Real, clip, epsilon, maximum, minimum, sqrt, where
from ..model.cumulants import Matrix
from ..model.polynomial import product, total
from .roots import find_root, with_derivatives
from .small_matrices import determinant, invariants, shifted

_MOST_STEPS = 40  # a double root is approached only linearly


def distinct_eigenvalues(matrix: Matrix) -> list[tuple[Real, Matrix]]:
    """Each eigenvalue μ, with matrix - μ, in a fixed number of steps. The largest comes first.

    Two that nearly coincide lose digits, or are NaN.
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
    """The product of the other roots' distances above this one."""
    return product(root - roots[k] for n, root in enumerate(roots) if n != k)


def _quadratic(p: Real) -> list[Real]:
    """The roots of x² + p."""
    root = sqrt(-p)
    return [root, -root]


def _cubic(p: Real, q: Real) -> list[Real]:
    """The roots of x³ + px - q, by Viète's trisection of an angle."""
    radius = sqrt(-p / 3)
    half_cosine = sqrt(clip(0.5 + q / (4 * radius**3), 0.0, 1.0))
    cosine: Real = 0.0
    for coefficient in _two_thirds_of_the_angle():
        cosine = cosine * half_cosine + coefficient
    top = 2 * radius * cosine
    return [top, *(x - top / 2 for x in _quadratic(p + 3 / 4 * top**2))]


@cache
def _two_thirds_of_the_angle() -> list[float]:
    """cos(⅔ arccos x) on [0, 1] as a polynomial, highest power first."""
    x = (1 + np.cos(np.pi * (np.arange(17) + 0.5) / 17)) / 2
    return np.linalg.solve(np.vander(x), np.cos(2 / 3 * np.arccos(x))).tolist()


def _quartic(p: Real, q: Real, r: Real) -> list[Real]:
    """The roots of x⁴ + px² - qx + r, by Descartes's split into two quadratics."""
    # The square of the sum of the two largest is the largest root of the resolvent cubic.
    square = _cubic(-(p**2) / 3 - 4 * r, 2 / 27 * p**3 - 8 / 3 * p * r + q**2)[0] - 2 / 3 * p
    pair = sqrt(square)
    return [
        side * pair / 2 + x
        for side in (1, -1)
        for x in _quadratic(p / 2 + square / 4 - side * q / (2 * pair))
    ]


def least_eigenvalue(matrix: Matrix) -> Real:
    """The least eigenvalue of a 4×4 matrix, even if it is a double one."""
    # Shifting by the least diagonal entry keeps the digits of rates that nearly coincide.
    diagonal = detached([row[k] for k, row in enumerate(matrix)])
    shift = minimum(minimum(*diagonal[:2]), minimum(*diagonal[2:]))
    e = invariants(shifted(matrix, shift))
    root = _least_root(detached(e))
    return shift + with_derivatives(lambda x, e: _characteristic(e, x)[0], root, e)


def real_parts(matrix: Matrix) -> list[Real]:
    """Those of all four eigenvalues, ascending. Only the least need be real."""
    least, (trace, *_) = least_eigenvalue(matrix), invariants(matrix)
    # About their mean, the other three are the roots of x³ + p x + q.
    mean = (trace - least) / 3
    _, p, triples, _ = invariants(shifted(matrix, mean))
    q = (least - mean) * p - triples
    reach = detached(2 * sqrt(abs(p)) + 2 * abs(q) ** (1 / 3))
    # The root farthest from the mean is real and simple. It lies on the side opposite to q.
    side, args = where(q > 0, -1.0, 1.0), (p, -abs(q))
    far = side * find_root(_depressed_cubic, epsilon() ** 0.75, args, 0.0, reach, reach)
    square = -p - 3 / 4 * far**2
    half_gap = where(square > 0, sqrt(where(square > 0, square, 1.0)), 0.0)
    lone, lower, upper = mean + far, mean - far / 2 - half_gap, mean - far / 2 + half_gap
    orders = zip((lone, lower, upper), (lower, upper, lone), strict=True)
    return [least, *(where(q > 0, *pair) for pair in orders)]


def _depressed_cubic(x: Real, coefficients: tuple[Real, Real]) -> Real:
    return (x**2 + coefficients[0]) * x + coefficients[1]


def _characteristic(e: Sequence[Real], x: Real) -> tuple[Real, Real, Real]:
    """The characteristic quartic and its first two derivatives."""
    value = (((x - e[0]) * x + e[1]) * x - e[2]) * x + e[3]
    return value, ((4 * x - 3 * e[0]) * x + 2 * e[1]) * x - e[2], (12 * x - 6 * e[0]) * x + 2 * e[1]


def _least_root(e: Sequence[Real]) -> Real:
    """Laguerre's method converges to it from the left."""

    def step(carry: tuple) -> tuple:
        x, _, count = carry
        value, slope, curvature = _characteristic(e, x)
        spread = sqrt(maximum(9 * slope**2 - 12 * value * curvature, 0.0))
        move = where((value > 0) & (slope < 0), 4 * value / (spread - slope), 0.0)
        return x + move, move, count + 1

    def unfinished(carry: tuple) -> Real:
        _, move, count = carry
        return (move > 100 * epsilon()) & (count < _MOST_STEPS)

    # Samuelson's inequality puts every root to the right of this.
    mean = e[0] / 4
    start = mean - 1.001 * sqrt(maximum(9 * mean**2 - 1.5 * e[1], 0.0))
    root = repeat(unfinished, step, (start, 1.0, 0.0))[0]
    # A last Newton step gives a tiny root its own digits, which the way there could not.
    value, slope, _ = _characteristic(e, root)
    return where(abs(value) < 1e-10 * abs(slope), root - value / slope, root)
