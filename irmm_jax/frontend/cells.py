"""The cells of a switch, which is an operation at which a function can jump or have a kink.

Each switch has an argument, whose axis is divided into cells. Within a cell the operation is
smooth. A solver holds the cell fixed while it steps, and stops where the argument leaves it. A cell
is named by a number: for most kinds, by a value of the argument that lies inside it.
"""

import math

from ..core.arithmetic import (
    Flag,
    LookupTable,
    Real,
    floor,
    is_finite,
    largest,
    or_nan,
    searchsorted,
    sign,
    size,
    take,
    where,
)
from .formulas import differ
from .intervals import Interval


class Cells:
    """A partition of an argument's axis. Only `Knots` uses the table that the methods take."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        """Return the cell in which x lies."""
        raise NotImplementedError

    def bounds(self, cell: Real, table: LookupTable) -> Interval:
        """Return the least and the greatest argument of a cell."""
        raise NotImplementedError

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        """Return the cell into which the argument moves next."""
        raise NotImplementedError

    def edge(self, cell: Real, neighbour: Real, table: LookupTable) -> Real:
        """Return the edge between two cells, up to a constant. Only its derivatives are used."""
        return 0.0

    def has_left(self, cell: Real, x: Real, table: LookupTable) -> Flag:
        """Return whether x lies outside a cell."""
        bounds = self.bounds(cell, table)
        return (x < bounds.low) | (x > bounds.high) | differ(x == x, cell == cell)


class Signs(Cells):
    """Three cells: negative, zero and positive."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return or_nan(x == x, sign(x))

    def bounds(self, cell: Real, table: LookupTable) -> Interval:
        return Interval(where(cell < 0, -math.inf, 0.0), where(cell > 0, math.inf, 0.0))

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        return where(is_rising, 1.0, -1.0)


class Integers(Cells):
    """Each integer is a cell, and so is each open interval between two integers."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return where(x == floor(x), x, floor(x) + 0.5)

    def bounds(self, cell: Real, table: LookupTable) -> Interval:
        return Interval(floor(cell), -floor(-cell))

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        bounds = self.bounds(cell, None)
        return where(is_rising, bounds.high + 0.5, bounds.low - 0.5)


class Knots(Cells):
    """The intervals of a sorted table. A cell is named by the number of entries below it."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return or_nan(x == x, searchsorted(table, x))

    def bounds(self, cell: Real, table: LookupTable) -> Interval:
        low = where(cell > 0, take(table, cell - 1), -math.inf)
        high = where(cell < size(table), take(table, cell), math.inf)
        return Interval(low, high)

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        return cell + where(is_rising, 1.0, -1.0)

    def edge(self, cell: Real, neighbour: Real, table: LookupTable) -> Real:
        return take(table, where(neighbour > cell, cell, cell - 1))


class ZeroOrNot(Cells):
    """The cells of a test for equality. An argument that only passes through zero stays in 1."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return or_nan(x == x, where(x == 0, 0.0, 1.0))

    def bounds(self, cell: Real, table: LookupTable) -> Interval:
        reach = where(cell == 0, 0.0, math.inf)
        return Interval(-reach, reach)

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        return 1.0


class FiniteOrNot(Cells):
    """All finite numbers are the cell 0, and each infinity is a cell of its own."""

    def cell_of(self, x: Real, table: LookupTable) -> Real:
        return where(is_finite(x), 0.0, x)

    def bounds(self, cell: Real, table: LookupTable) -> Interval:
        return Interval(where(cell == 0, -largest(), cell), where(cell == 0, largest(), cell))

    def neighbour(self, cell: Real, is_rising: Flag) -> Real:
        return where(cell == 0, where(is_rising, math.inf, -math.inf), 0.0)
