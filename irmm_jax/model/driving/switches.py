"""The operations at which a function of time can jump or have a kink.

Each switch has an argument, whose axis is divided into cells. Within a cell the operation is
smooth. A solver holds the cell fixed while it steps, and stops where the argument leaves it. A cell
is named by a number: for most kinds, by a value of the argument that lies inside it.
"""

import math
import operator
from collections.abc import Callable

from ...core.arithmetic import (
    Flag,
    LookupTable,
    Real,
    floor,
    is_finite,
    or_nan,
    searchsorted,
    sign,
    size,
    take,
    where,
)
from .replay import arithmetic_for, truncate
from .tracing import Operation


class Cells:
    """A partition of an argument's axis.

    The base class has three cells: negative, zero, positive.
    """

    has_edges = True  # whether a moving argument can pass from one cell into the next

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        """Return the cell in which x lies."""
        return or_nan(x == x, sign(x))

    def bounds(self, cell: Real, table: LookupTable) -> tuple[Real, Real]:
        """Return the least and the greatest argument of a cell."""
        return where(cell < 0, -math.inf, 0.0), where(cell > 0, math.inf, 0.0)

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        """Return the cell into which the argument moves next."""
        return where(is_rising, 1.0, -1.0)

    def edge(self, cell: Real, neighbour: Real, table: LookupTable) -> Real:
        """Return the edge between two cells, up to a constant. Only its derivatives are used."""
        return 0.0

    def has_left(self, cell: Real, x: Real, table: LookupTable) -> Flag:
        """Return whether x lies outside a cell."""
        low, high = self.bounds(cell, table)
        return (x < low) | (x > high) | _differ(x == x, cell == cell)


class _Integers(Cells):
    """Each integer is a cell, and so is each open interval between two integers."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return where(x == floor(x), x, floor(x) + 0.5)

    def bounds(self, cell: Real, table: LookupTable) -> tuple[Real, Real]:
        return floor(cell), -floor(-cell)

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        low, high = self.bounds(cell, None)
        return where(is_rising, high + 0.5, low - 0.5)


class _Knots(Cells):
    """The intervals of a sorted table. A cell is named by the number of entries below it."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return or_nan(x == x, searchsorted(table, x))

    def bounds(self, cell: Real, table: LookupTable) -> tuple[Real, Real]:
        low, high = take(table, cell - 1), take(table, cell)
        return where(cell > 0, low, -math.inf), where(cell < size(table), high, math.inf)

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        return cell + where(is_rising, 1.0, -1.0)

    def edge(self, cell: Real, neighbour: Real, table: LookupTable) -> Real:
        return take(table, where(neighbour > cell, cell, cell - 1))


class _ZeroOrNot(Cells):
    """The cells of an equality test, which holds over an interval only for a constant argument."""

    has_edges = False

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return where(x == 0, 0.0, 1.0)

    def has_left(self, cell: Real, x: Real, table: LookupTable) -> Flag:
        return (cell == 0) & (x != 0)


class _FiniteOrNot(Cells):
    """All finite numbers are one cell."""

    has_edges = False

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return where(is_finite(x), 0.0, x)

    def has_left(self, cell: Real, x: Real, table: LookupTable) -> Flag:
        return _differ(is_finite(x), is_finite(cell))


def _differ(x: Flag, y: Flag) -> Flag:
    return (x | y) & ~(x & y)


# A rule takes `hold` and the step's operands. `hold(argument, table)` gives the cell that is held.
Rule = Callable[..., Real]


def _extremum(hold: Callable, x: Real, y: Real, choose: Callable[[Real, Real], Flag]) -> Real:
    cell = hold(x - y)
    return where(choose(cell, 0), x, where(choose(0, cell), y, x / 2 + y / 2))


def _clamp(hold: Callable, low: Real, x: Real, high: Real) -> Real:
    return _extremum(hold, _extremum(hold, x, low, operator.gt), high, operator.lt)


def _search(hold: Callable, table: LookupTable, x: Real) -> Real:
    cell = hold(x, table)
    return where(cell == cell, cell, size(table))


def switches_of(step: Operation) -> tuple[list[Cells], Rule | None]:
    """Return the cells of each switch in a step, and the rule that evaluates it with them held."""
    name, operation = step.name, arithmetic_for(step)
    if operation is None:
        return [], None
    match name:
        case "lt" | "le" | "gt" | "ge":
            return [Cells()], lambda hold, x, y: operation(hold(x - y), 0)
        case "eq" | "ne" if step.operands[0] == step.operands[1]:  # as `isnan` is written
            return [_FiniteOrNot()], lambda hold, x, _: operation(cell := hold(x), cell)
        case "eq" | "ne":
            return [_ZeroOrNot()], lambda hold, x, y: operation(hold(x - y), 0)
        case "is_finite":
            return [_FiniteOrNot()], lambda hold, x: operation(hold(x))
        case "sign":
            return [Cells()], lambda hold, x: hold(x)
        case "abs":
            return [Cells()], lambda hold, x: where(hold(x) < 0, -x, x)
        case "max" | "min":
            choose = operator.gt if name == "max" else operator.lt
            return [Cells()], lambda hold, x, y: _extremum(hold, x, y, choose)
        case "relu":
            return [Cells()], lambda hold, x: where(hold(x) <= 0, 0.0, x)
        case "clamp":
            return [Cells(), Cells()], _clamp
        case "floor" | "ceil":
            return [_Integers()], lambda hold, x: operation(hold(x))
        case "round":
            return [_Integers()], lambda hold, x: operation(hold(x + 0.5) - 0.5)
        case "rem":
            return [_Integers()], lambda hold, x, y: x - truncate(hold(x / y)) * y
        case "searchsorted":
            return [_Knots()], _search
        case "convert_element_type" if step.kind != "f":
            cells = _Integers() if step.kind == "i" else _ZeroOrNot()
            return [cells], lambda hold, x: operation(hold(x))
    return [], None
