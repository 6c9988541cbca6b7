"""Generic arithmetic, in which the formulas for one ensemble member are written.

These functions accept floats and arrays as well as the symbols and dual numbers of `backends`, so
one formula can be evaluated, traced and differentiated.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The next types are unions of Python scalars, arrays, tracers and `Number`. They are left untyped,
# since a checker would demand a case distinction at every operator.
Real = Any  # one member's number, or an array with an entry per member
Flag = Any  # one member's condition, or an array of them
Vector = list[Real]  # the unknowns of one member
Matrix = Sequence[Sequence[Real]]  # the rows of one member's matrix
LookupTable = Any  # a vector of reals that all members share


def _operator(name: str, reflected: bool = False) -> Callable[..., Real]:
    """Return a method that forwards a Python operator to `apply`."""
    if reflected:
        return lambda right, left: apply(name, left, right)
    return lambda *operands: apply(name, *operands)


class Number:
    """Base class of number types that implement the operations themselves, under NumPy's names."""

    __slots__ = ()
    __array_ufunc__ = None  # so that NumPy's scalars defer to it
    level: int  # the operand with the highest level implements an operation
    kind: str  # such as "real" or "flag"

    def apply(self, name: str, operands: tuple[Real, ...]) -> Real:
        """Evaluate the operation `name`, of which this number is one of the operands."""
        raise NotImplementedError

    def without_derivatives(self) -> Real:
        """Return the primal value, without any derivatives that this number carries."""
        return self

    def map_derivatives(self, function: Callable[[Real], Real]) -> Real:
        """Return this number with `function` applied to each of its derivatives."""
        return self

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __and__, __rand__ = _operator("logical_and"), _operator("logical_and", True)
    __or__, __ror__ = _operator("logical_or"), _operator("logical_or", True)
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __neg__, __abs__, __invert__ = map(_operator, ("negative", "absolute", "logical_not"))
    __hash__ = object.__hash__

    def __pow__(self, exponent: float) -> Real:
        if exponent == 0.5:
            return sqrt(self)
        if exponent != int(exponent):
            return exp(exponent * log(self))
        if exponent < 0:
            return (1 / self) ** -exponent
        return self ** (exponent - 1) * self if exponent else 1.0

    def __bool__(self) -> bool:
        raise TypeError("a traced number has no truth value; use `where` to branch on it")

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return float_type()


def apply(name: str, *operands: Real) -> Real:
    """Evaluate the operation `name` on operands of any supported type."""
    leader = None
    for x in operands:
        if isinstance(x, Number) and (leader is None or x.level > leader.level):
            leader = x
    if leader is not None:
        return leader.apply(name, operands)
    xp = jnp if any(isinstance(x, jax.Array) for x in operands) else np
    if name in _LOOK_UPS:
        return _LOOK_UPS[name](xp, *operands)
    if xp is jnp:
        return getattr(jnp, name)(*operands)
    with np.errstate(all="ignore"):
        return getattr(np, name)(*operands)[()]


# Formulas have no integer type, so table indices are integer-valued reals.
_LOOK_UPS: dict[str, Callable[..., Real]] = {
    "size": lambda xp, table: table.dtype.type(table.size),
    "take": lambda xp, table, k: xp.take(table, xp.asarray(k).astype("int32"), mode="clip"),
    "searchsorted": lambda xp, table, x: xp.searchsorted(table, x, "right").astype(table.dtype),
}


def float_type() -> np.dtype:
    """Return the floating-point type that JAX's x64 setting selects."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def epsilon() -> float:
    """Return the machine epsilon of the working precision."""
    return float(np.finfo(float_type()).eps)


def largest() -> float:
    """Return the largest finite number of the working precision."""
    return float(np.finfo(float_type()).max)


def smallest() -> float:
    """Return the smallest positive normal number of the working precision."""
    return float(np.finfo(float_type()).tiny)


def sqrt(x: Real) -> Real:
    """Return the square root of x."""
    return apply("sqrt", x)


def exp(x: Real) -> Real:
    """Return the exponential of x."""
    return apply("exp", x)


def log(x: Real) -> Real:
    """Return the natural logarithm of x."""
    return apply("log", x)


def sin(x: Real) -> Real:
    """Return the sine of x."""
    return apply("sin", x)


def cos(x: Real) -> Real:
    """Return the cosine of x."""
    return apply("cos", x)


def size(table: LookupTable) -> Real:
    """Return the number of entries in a table."""
    return apply("size", table)


def take(table: LookupTable, index: Real) -> Real:
    """Return the entry of a table at a zero-based index, which is clipped to the valid range."""
    return apply("take", table, index)


def searchsorted(table: LookupTable, x: Real) -> Real:
    """Return the number of entries of a sorted table that do not exceed x."""
    return apply("searchsorted", table, x)


def floor(x: Real) -> Real:
    """Return the largest integer that does not exceed x."""
    return apply("floor", x)


def ceil(x: Real) -> Real:
    """Return the smallest integer that is not below x."""
    return -floor(-x)


def stop_gradient(x: Real) -> Real:
    """Return x as a constant, whose derivatives are zero."""
    if isinstance(x, Number):
        return x.without_derivatives()
    return jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def with_value(x: Real, value: Real) -> Real:
    """Return a number with the primal value `value` and the derivatives of x."""
    return stop_gradient(value) + (x - stop_gradient(x))


def where(condition: Flag, yes: Real, no: Real) -> Real:
    """Select `yes` where the condition holds, and `no` elsewhere."""
    return apply("where", condition, yes, no)


def minimum(x: Real, limit: Real) -> Real:
    """Return the smaller of x and `limit`, or NaN if x is NaN."""
    return where(limit < x, limit, x)


def maximum(x: Real, limit: Real) -> Real:
    """Return the larger of x and `limit`, or NaN if x is NaN."""
    return where(limit > x, limit, x)


def clip(x: Real, low: Real, high: Real) -> Real:
    """Limit x to the interval [low, high]."""
    return minimum(maximum(x, low), high)


def sign(x: Real) -> Real:
    """Return the sign of x as -1, 0 or 1. The sign of NaN is 0."""
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


def is_finite(x: Real) -> Flag:
    """Return whether x is neither NaN nor infinite."""
    return apply("less", abs(x), np.inf)


def or_nan(known: Flag, x: Real) -> Real:
    """Return x where `known` holds, and NaN elsewhere."""
    return where(known, x, np.nan)
