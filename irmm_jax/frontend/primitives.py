"""The table of the primitives that compile: the value, the enclosure and the switch of each.

Integers become integer-valued reals, and booleans become flags.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from ..core import arithmetic
from ..core.arithmetic import Flag, LookupTable, Real, floor, is_finite, or_nan, sign, size, where
from ..core.internals import Equation
from . import formulas, nonlinear, special
from .cells import Cells, FiniteOrNot, Integers, Knots, Signs, ZeroOrNot

Formula = Callable[..., Real]
# Takes a switch's argument, and a table if it has one. Gives the cell in which the switch is held.
Hold = Callable[..., Real]

_HIGHEST_POWER = 64  # that is written out as a product


class Shape(Enum):
    """How a result depends on the operands, between two switches."""

    CONSTANT = auto()
    LINEAR = auto()
    PRODUCT = auto()
    QUOTIENT = auto()
    NONLINEAR = auto()


@dataclass(frozen=True)
class Switch:
    """The places at which a primitive is not smooth.

    Attributes:
        cells: the cells of its argument.
        held: the primitive with the switch held. It takes a `Hold`, and then the operands.
        count: how many switches the primitive has.
        is_continuous: whether it has only a kink there, and not a jump.
    """

    cells: Cells
    held: Formula
    count: int = 1
    is_continuous: bool = False


@dataclass(frozen=True)
class Primitive:
    """All that the front end knows of one operation.

    Attributes:
        value: the formula for its result.
        shape: how that depends on the operands, between two switches.
        enclosure: the same for operands of which some are enclosures. It is None if `value`, or
            the held switch, only adds, multiplies, divides and selects, and so serves as it is.
        switch: where it is not smooth, if anywhere.
        is_singular: whether the chain rule can give 0·∞ for a derivative that is in truth zero.
        has_pole: whether its result can be infinite where its operands are finite.
        is_inexact: whether the last digit of its result may differ from JAX's.
        keeps_integers: whether integer operands give an integer result.
        reads_table: whether its first operand is a whole vector.
    """

    value: Formula
    shape: Shape = Shape.CONSTANT
    enclosure: Formula | None = None
    switch: Switch | None = None
    is_singular: bool = False
    has_pole: bool = False
    is_inexact: bool = False
    keeps_integers: bool = False
    reads_table: bool = False


def _linear(value: Formula, switch: Switch | None = None) -> Primitive:
    return Primitive(value, Shape.LINEAR, switch=switch, keeps_integers=True)


def _transcendental(value: Formula, enclosure: Formula, is_singular: bool = False) -> Primitive:
    return Primitive(value, Shape.NONLINEAR, enclosure, is_singular=is_singular, is_inexact=True)


def _with_pole(value: Formula, enclosure: Formula, is_singular: bool = True) -> Primitive:
    """Describe a transcendental function that is infinite for some finite argument."""
    return replace(_transcendental(value, enclosure, is_singular), has_pole=True)


def _stepwise(value: Formula, cells: Cells) -> Primitive:
    """Describe a function of one number that is constant within each of these cells."""

    def held(hold: Hold, x: Real, *parameters: object) -> Real:
        return value(hold(x), *parameters)

    return Primitive(value, switch=Switch(cells, held))


def _comparison(compare: Callable[[Real, Real], Flag], cells: Cells) -> Primitive:
    return Primitive(compare, switch=Switch(cells, lambda hold, x, y: compare(hold(x - y), 0)))


def _kink(held: Formula, count: int = 1) -> Switch:
    return Switch(Signs(), held, count, is_continuous=True)


def _held_extremum(prefers: Callable[[Real, Real], Flag], hold: Hold, x: Real, y: Real) -> Real:
    cell = hold(x - y)
    return where(prefers(cell, 0), x, where(prefers(0, cell), y, x / 2 + y / 2))


_held_maximum = partial(_held_extremum, operator.gt)
_held_minimum = partial(_held_extremum, operator.lt)


def _polynomial(x: Real, *coefficients: Real) -> Real:
    """Evaluate a polynomial by Horner's rule. Its constant term comes first."""
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def _clamp(low: Real, x: Real, high: Real) -> Real:
    return formulas.smaller(formulas.larger(x, low), high)


def _held_clamp(hold: Hold, low: Real, x: Real, high: Real) -> Real:
    return _held_minimum(hold, _held_maximum(hold, x, low), high)


def _held_remainder(hold: Hold, x: Real, y: Real) -> Real:
    periods = formulas.truncate(hold(x / y))
    return x - periods * where(periods == 0, 0.0, y)  # the period may be infinite


def _held_round(hold: Hold, x: Real, ties_to_even: bool) -> Real:
    return formulas.nearest_integer(hold(x + 0.5) - 0.5, ties_to_even)


def _held_search(hold: Hold, table: LookupTable, x: Real) -> Real:
    cell = hold(x, table)
    return where(cell == cell, cell, size(table))


_LN2 = math.log(2)

PRIMITIVES: dict[str, Primitive] = {
    # Arithmetic.
    "identity": _linear(lambda x: x),
    "stop_gradient": _linear(lambda x: x),  # which `TimeFunction` itself gives its effect
    "add": _linear(operator.add),
    "sub": _linear(operator.sub),
    "neg": _linear(operator.neg),
    "mul": Primitive(operator.mul, Shape.PRODUCT, keeps_integers=True),
    "div": Primitive(operator.truediv, Shape.QUOTIENT, is_singular=True, has_pole=True),
    "square": Primitive(lambda x: x * x, Shape.NONLINEAR, keeps_integers=True),
    "integer_pow": Primitive(
        operator.pow, Shape.NONLINEAR, nonlinear.integer_power, is_singular=True, has_pole=True
    ),
    "one_minus_square": Primitive(lambda x: (1 - x) * (1 + x), Shape.NONLINEAR),
    "fma": Primitive(lambda x, y, z: x * y + z, Shape.NONLINEAR),
    "fmuladd": Primitive(lambda x, y, z: x * y + z, Shape.NONLINEAR),
    "polynomial": Primitive(_polynomial, Shape.NONLINEAR, keeps_integers=True),
    "sqrt": Primitive(arithmetic.sqrt, Shape.NONLINEAR, nonlinear.sqrt, is_singular=True),
    # Transcendental functions.
    "pow": _with_pole(formulas.power, nonlinear.power),
    "rsqrt": _with_pole(lambda x: 1 / arithmetic.sqrt(x), lambda x: 1 / nonlinear.sqrt(x)),
    "exp": _transcendental(arithmetic.exp, nonlinear.exp, is_singular=True),
    "exp2": _transcendental(
        lambda x: arithmetic.exp(_LN2 * x), lambda x: nonlinear.exp(_LN2 * x), is_singular=True
    ),
    "expm1": _transcendental(formulas.expm1, nonlinear.expm1),
    "log": _with_pole(arithmetic.log, nonlinear.log),
    "log2": _with_pole(lambda x: arithmetic.log(x) / _LN2, lambda x: nonlinear.log(x) / _LN2),
    "log1p": _with_pole(formulas.log1p, nonlinear.log1p, is_singular=False),
    "sin": _transcendental(arithmetic.sin, nonlinear.sin),
    "cos": _transcendental(arithmetic.cos, nonlinear.cos),
    "tan": _with_pole(
        lambda x: arithmetic.sin(x) / arithmetic.cos(x),
        lambda x: nonlinear.sin(x) / nonlinear.cos(x),
        is_singular=False,
    ),
    "sinh": _transcendental(formulas.sinh, nonlinear.sinh),
    "cosh": _transcendental(formulas.cosh, nonlinear.cosh),
    "tanh": _transcendental(formulas.tanh, nonlinear.tanh, is_singular=True),
    "logistic": _transcendental(formulas.logistic, nonlinear.logistic, is_singular=True),
    "erfc": _transcendental(special.erfc, nonlinear.erfc),
    "atan": _transcendental(special.arctan, nonlinear.arctan),
    # Kinks.
    "abs": _linear(abs, _kink(lambda hold, x: where(hold(x) < 0, -x, x))),
    "max": _linear(formulas.larger, _kink(_held_maximum)),
    "min": _linear(formulas.smaller, _kink(_held_minimum)),
    "clamp": _linear(_clamp, _kink(_held_clamp, count=2)),
    "relu": _linear(
        lambda x: where(x <= 0, 0.0, x), _kink(lambda hold, x: where(hold(x) <= 0, 0.0, x))
    ),
    # Jumps.
    "lt": _comparison(operator.lt, Signs()),
    "le": _comparison(operator.le, Signs()),
    "gt": _comparison(operator.gt, Signs()),
    "ge": _comparison(operator.ge, Signs()),
    "eq": _comparison(operator.eq, ZeroOrNot()),
    "ne": _comparison(operator.ne, ZeroOrNot()),
    "is_nan": _stepwise(lambda x, _: x != x, FiniteOrNot()),
    "is_not_nan": _stepwise(lambda x, _: x == x, FiniteOrNot()),
    "is_finite": _stepwise(is_finite, FiniteOrNot()),
    "sign": _stepwise(lambda x: or_nan(x == x, sign(x)), Signs()),
    "floor": _stepwise(floor, Integers()),
    "ceil": _stepwise(lambda x: -floor(-x), Integers()),
    "round": Primitive(formulas.nearest_integer, switch=Switch(Integers(), _held_round)),
    "to_integer": _stepwise(formulas.to_integer, Integers()),
    "to_flag": _stepwise(lambda x: x != 0, ZeroOrNot()),
    "rem": Primitive(
        formulas.remainder,
        Shape.QUOTIENT,
        switch=Switch(Integers(), _held_remainder),
        keeps_integers=True,
    ),
    # Choices and tables.
    "where": _linear(lambda flag, no, yes: where(flag, yes, no)),
    "select": _linear(formulas.select),
    "look_up": Primitive(arithmetic.take, reads_table=True),
    "searchsorted": Primitive(
        arithmetic.searchsorted, switch=Switch(Knots(), _held_search), reads_table=True
    ),
    # Integers, which have no NaN and no derivative, and flags.
    "integer_max": _linear(arithmetic.maximum),
    "integer_min": _linear(arithmetic.minimum),
    "integer_div": Primitive(formulas.integer_quotient),
    "from_flag": Primitive(lambda flag: where(flag, 1.0, 0.0)),
    "flag_and": Primitive(operator.and_),
    "flag_or": Primitive(operator.or_),
    "flag_not": Primitive(operator.invert),
    "flag_eq": Primitive(lambda x, y: ~formulas.differ(x, y)),
    "flag_ne": Primitive(formulas.differ),
    "flag_xor": Primitive(formulas.differ),
}


def entry_for(name: str, equation: Equation) -> tuple[str, tuple] | None:
    """Find the entry of `PRIMITIVES` that evaluates an equation for one member.

    The axes of an array are taken as those of the ensemble, so an equation that combines
    different entries of an array has no entry.

    Args:
        name: The name of the equation's primitive, or of what the interpreter recognised it as.
        equation: An equation of a jaxpr.

    Returns:
        The entry's name, with the static arguments that follow its operands; or None.
    """
    operands = [x.aval for x in equation.invars]
    if len(equation.outvars) != 1 or not operands:
        return None
    result = equation.outvars[0].aval
    if not all(_is_plain(x.dtype) for x in (*operands, result)):
        return None
    kind = operands[0].dtype.kind
    parameters = equation.params

    match name:
        case "copy" | "copy_p":
            name = "identity"
        case "squeeze" | "reshape" if result.size == 1:
            name = "identity"
        case "broadcast_in_dim":
            as_in_numpy = tuple(range(result.ndim - operands[0].ndim, result.ndim))
            if tuple(parameters["broadcast_dimensions"]) == as_in_numpy:
                name = "identity"
        case "convert_element_type":
            return _conversion(kind, result.dtype)
        case "select_n":
            name = "where" if kind == "b" else "select"
        case "dynamic_slice" if result.size == 1 and kind != "b":
            name = "look_up"
        case _ if kind == "b" and name != "stop_gradient":
            name = f"flag_{name}"
        case "max" | "min" | "div" if kind == "i":
            name = f"integer_{name}"
        case "eq" | "ne" if equation.invars[0] is equation.invars[1]:
            name = "is_nan" if name == "ne" else "is_not_nan"
        case "integer_pow":
            return (name, (parameters["y"],)) if abs(parameters["y"]) <= _HIGHEST_POWER else None
        case "round":
            return name, (parameters["rounding_method"].name == "TO_NEAREST_EVEN",)
    if name not in PRIMITIVES or (PRIMITIVES[name].reads_table and operands[0].ndim != 1):
        return None
    return name, ()


def _is_plain(dtype: object) -> bool:
    """Return whether a real of the working precision can stand for values of this type."""
    if not isinstance(dtype, np.dtype):
        return False
    return dtype.kind == "b" or (dtype.kind in "fi" and dtype.itemsize >= 4)


def _conversion(given_kind: str, wanted: np.dtype) -> tuple[str, tuple]:
    """Return the entry that converts from one of NumPy's kinds of type to the type `wanted`."""
    if given_kind == wanted.kind:
        return "identity", ()
    if given_kind == "b":
        return "from_flag", ()
    if wanted.kind == "b":
        return "to_flag", ()
    if wanted.kind == "i":
        return "to_integer", (float(np.iinfo(wanted).min), float(np.iinfo(wanted).max))
    return "identity", ()
