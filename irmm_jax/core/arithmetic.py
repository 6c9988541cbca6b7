"""The plain arithmetic in which formulas are written, whatever their numbers are.

A formula takes floats and arrays, and equally the symbols and dual numbers of `backends`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Real = Any  # one member's number, or an array with one for each member
Flag = Any  # one member's condition, or an array of them
Vector = list[Real]  # the unknowns of one member
LookupTable = Any  # a list of reals that all members share


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda right, left: apply(name, left, right)
    return lambda *operands: apply(name, *operands)


class Number:
    """A kind of number that defines the operations for itself. They bear NumPy's names."""

    __slots__ = ()
    __array_ufunc__ = None  # so that NumPy's scalars defer to it
    level: int  # of several operands, the one with the highest level decides

    def apply(self, name: str, operands: tuple[Any, ...]) -> Any:
        """The result of an operation, of which this is an operand."""
        raise NotImplementedError

    def without_derivatives(self) -> Any:
        """The value alone, for a kind of number that also carries derivatives."""
        return self

    def map_derivatives(self, function: Callable[[Any], Any]) -> Any:
        """The same value, with a function applied to each derivative that it carries."""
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

    def __pow__(self, exponent: float) -> Any:
        if exponent == 0.5:
            return sqrt(self)
        if exponent != int(exponent):
            return exp(exponent * log(self))
        if exponent < 0:
            return (1 / self) ** -exponent
        return self ** (exponent - 1) * self if exponent else 1.0

    def __bool__(self) -> bool:
        raise TypeError("a formula serves every member, so it must choose with `where`")

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return float_type()


def apply(name: str, *operands: Any) -> Any:
    """An operation on numbers of any kind."""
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


# A formula has no integers, so places in a table are whole reals.
_LOOK_UPS: dict[str, Callable[..., Any]] = {
    "size": lambda xp, table: table.dtype.type(table.size),
    "take": lambda xp, table, k: xp.take(table, xp.asarray(k).astype("int32"), mode="clip"),
    "searchsorted": lambda xp, table, x: xp.searchsorted(table, x, "right").astype(table.dtype),
}


def float_type() -> np.dtype:
    """The floating-point type that JAX's x64 setting selects."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def epsilon() -> float:
    """The spacing of the working floats at 1."""
    return float(np.finfo(float_type()).eps)


def largest() -> float:
    """The largest working float."""
    return float(np.finfo(float_type()).max)


def smallest() -> float:
    """The least positive working float that has all its digits."""
    return float(np.finfo(float_type()).tiny)


def sqrt(x: Real) -> Real:
    """√x."""
    return apply("sqrt", x)


def exp(x: Real) -> Real:
    """eˣ."""
    return apply("exp", x)


def log(x: Real) -> Real:
    """The natural logarithm."""
    return apply("log", x)


def sin(x: Real) -> Real:
    """The sine."""
    return apply("sin", x)


def cos(x: Real) -> Real:
    """The cosine."""
    return apply("cos", x)


def size(table: LookupTable) -> Real:
    """The number of entries in a table."""
    return apply("size", table)


def take(table: LookupTable, place: Real) -> Real:
    """The entry of a table at a place, counted from 0. A place outside gives the nearer end."""
    return apply("take", table, place)


def searchsorted(table: LookupTable, x: Real) -> Real:
    """How many entries of an increasing table do not exceed x."""
    return apply("searchsorted", table, x)


def floor(x: Real) -> Real:
    """The largest whole number that does not exceed x."""
    return apply("floor", x)


def stop_gradient(x: Real) -> Real:
    """x as a constant, whose derivatives are zero."""
    if isinstance(x, Number):
        return x.without_derivatives()
    return jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def with_value(x: Real, value: Real) -> Real:
    """`value`, with the derivatives of x."""
    return stop_gradient(value) + (x - stop_gradient(x))


def where(condition: Flag, yes: Real, no: Real) -> Real:
    """`yes` where the condition holds, and `no` elsewhere."""
    return apply("where", condition, yes, no)


def minimum(x: Real, limit: Real) -> Real:
    """The lesser of the two; NaN if x is."""
    return where(limit < x, limit, x)


def maximum(x: Real, limit: Real) -> Real:
    """The greater of the two; NaN if x is."""
    return where(limit > x, limit, x)


def clip(x: Real, low: Real, high: Real) -> Real:
    """x, kept between two limits."""
    return minimum(maximum(x, low), high)


def sign(x: Real) -> Real:
    """-1, 0 or 1."""
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


def is_finite(x: Real) -> Flag:
    """False for NaN and the infinities."""
    return apply("less", abs(x), np.inf)


def or_nan(known: Flag, x: Real) -> Real:
    """x where it is known, and NaN elsewhere."""
    return where(known, x, np.nan)
