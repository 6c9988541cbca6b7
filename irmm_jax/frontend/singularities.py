"""Derivatives at the points where the chain rule gives 0·∞, although the derivative is zero.

That happens in √(a·t) at t = 0, and in 1/(1 + eˣ) once eˣ overflows. In reverse mode it also
happens in every branch of a `where` that is not taken.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import jax

from ..core.arithmetic import Number, Real, is_finite, largest, stop_gradient, where


def with_regular_tangents(result: Real, operands: Sequence[Real]) -> Real:
    """Return the result of a singular operation, with zero for each tangent that came out 0·∞."""
    if not isinstance(result, Number):
        return result
    # An operand this close to overflow has a tangent that may have overflowed already.
    are_huge = (abs(stop_gradient(x)) > largest() ** 0.9 for x in operands)
    has_huge_operand = reduce(operator.or_, are_huge)
    has_value = is_finite(stop_gradient(result))

    def regular(slope: Real) -> Real:
        is_spurious = (slope != slope) | (has_huge_operand & ~is_finite(slope))
        return where(has_value & is_spurious, 0.0, slope)

    return result.map_derivatives(regular)


def with_regular_cotangent(x: Real) -> Real:
    """Return an operand, such that reverse mode passes zero back to it in place of NaN."""
    return _without_nan_cotangent(x) if isinstance(x, jax.Array) and x.dtype.kind == "f" else x


@jax.custom_vjp
def _without_nan_cotangent(x: jax.Array) -> jax.Array:
    return x


_without_nan_cotangent.defvjp(lambda x: (x, None), lambda _, x: (where(x == x, x, 0.0),))
