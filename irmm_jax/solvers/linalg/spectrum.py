"""The relaxation rates of the fourth moments, as eigenvalues that may coincide."""

from collections.abc import Sequence
from functools import reduce
from itertools import zip_longest
from operator import and_

from ...backends.tracing.duals import detached
from ...backends.tracing.loops import repeat
from ...core.arithmetic import Matrix, Real, epsilon, maximum, minimum, or_nan, sqrt, where
from ...core.polynomial import product
from ...ode.roots import find_root, with_derivatives
from .small_matrices import invariants, shifted

_MOST_STEPS = 40  # a double root is approached only linearly


def least_eigenvalue(matrix: Matrix) -> Real:
    """Return the smallest eigenvalue of a 4×4 matrix, even if it is a double one."""
    # Shifting by the least diagonal entry keeps the digits of rates that nearly coincide.
    diagonal = detached([row[k] for k, row in enumerate(matrix)])
    shift = minimum(minimum(*diagonal[:2]), minimum(*diagonal[2:]))
    e = invariants(shifted(matrix, shift))
    root = _least_root(detached(e))
    return shift + with_derivatives(lambda x, e: _characteristic(e, x)[0], root, e)


def real_parts(matrix: Matrix) -> list[Real]:
    """Return the real parts of all four eigenvalues, ascending. Only the least need be real."""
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


def least_real_part(matrix: Matrix) -> Real:
    """Return the smallest real part of a small matrix's eigenvalues, or 0 if it is negative.

    Bisection finds the shift at which the characteristic polynomial fails Routh's test.
    """

    def routh(shift: Real, e: Sequence[Real]) -> list[Real]:
        """Return the first column of Routh's table, which is positive below every real part."""
        c = [1.0, *e]
        for end in range(len(e), 0, -1):  # Horner's way to shift a polynomial
            for k in range(1, end + 1):
                c[k] = c[k] - shift * c[k - 1]
        upper, lower, column = c[::2], c[1::2], []
        while lower:
            column.append(lower[0])
            pairs = zip_longest(upper[1:], lower[1:], fillvalue=0.0)
            upper, lower = lower, [x - upper[0] / lower[0] * y for x, y in pairs]
        return column

    def failure(shift: Real, e: Sequence[Real]) -> Real:
        """Return -1 where the test passes, and else 1. Without a slope, the search bisects."""
        return where(reduce(and_, (x > 0 for x in routh(shift, e))), -1.0, 1.0)

    e = invariants(matrix)
    trace = detached(e[0])
    least = epsilon() * trace  # a smaller rate is only rounding
    guess = or_nan(failure(least, detached(e)) < 0, trace / 2)
    root = find_root(failure, epsilon() ** 0.85, detached(e), least, trace, guess)
    root = where(root == root, root, 0.0)
    # The last entry vanishes there for a real eigenvalue, and the one before for a complex pair.
    return with_derivatives(lambda x, e: product(routh(x, e)[-2:]), root, e)


def _depressed_cubic(x: Real, coefficients: tuple[Real, Real]) -> Real:
    return (x**2 + coefficients[0]) * x + coefficients[1]


def _characteristic(e: Sequence[Real], x: Real) -> tuple[Real, Real, Real]:
    """Evaluate the characteristic quartic and its first two derivatives."""
    value = (((x - e[0]) * x + e[1]) * x - e[2]) * x + e[3]
    return value, ((4 * x - 3 * e[0]) * x + 2 * e[1]) * x - e[2], (12 * x - 6 * e[0]) * x + 2 * e[1]


def _least_root(e: Sequence[Real]) -> Real:
    """Return the least root of a characteristic polynomial, by Laguerre's method from the left.

    `find_root` would not serve: at a double root the polynomial does not change its sign.
    """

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
    # A last Newton step gives a tiny root its full relative precision.
    value, slope, _ = _characteristic(e, root)
    return where(abs(value) < 1e-10 * abs(slope), root - value / slope, root)
