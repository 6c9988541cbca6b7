"""Columns, which hold one real per output time, and the operations that read them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from ...core.arithmetic import Real, maximum, size, take
from ...core.pytrees import PyTree
from .duals import partwise
from .symbols import Symbol, constant, kind_of, takes_times_sequentially

Column = Any  # a `Symbol` of the kind "column", or a dual number of such symbols


def at(columns: PyTree, k: Real) -> PyTree:
    """Return the entries of these columns at index k of the enclosing loop over times."""
    return _read(lambda x: x.apply("at", (x, k)), columns, lambda table: take(table, k))


def last(columns: PyTree) -> PyTree:
    """Return the entries of these columns at the last time."""
    return _read(partial(_reduce, "last", lambda _, entry: entry), columns)


def peak(column: Column) -> Real:
    """Return the largest entry of a column that a loop has collected. It must not hold NaN."""
    return _read(partial(_reduce, "peak", maximum), column)


def horizon(times: Column) -> Real:
    """Return the last output time, even if the kernel is given only a block of the times."""
    return _read(lambda x: x.apply("horizon", (x,)), times)


def _last_of_table(table: Symbol) -> Real:
    return take(table, size(table) - 1)


def _read(
    read: Callable[[Symbol], Real],
    columns: PyTree,
    read_table: Callable[[Symbol], Real] = _last_of_table,
) -> PyTree:
    """Apply `read` to the value and derivatives of each column. Other numbers pass unchanged.

    A tangent of the output times that the caller gave is a table, which `read_table` reads.
    """

    def read_part(x: Real) -> Real:
        match kind_of(x):
            case "column":
                return read(x)
            case "table":
                return read_table(x)
        return x

    return jax.tree.map(partial(partwise, read_part), columns)


def _reduce(op: str, update: Callable[[Real, Real], Real], column: Symbol) -> Real:
    """Reduce a column to one number, by the operation `op` or as it is made."""
    if can_carry(column):
        return carried_along(update, -math.inf, column)
    return column.apply(op, (column,))


def can_carry(column: Symbol) -> bool:
    """Return whether a loop makes this column, and takes its times one after another."""
    return column.op == "collected" and takes_times_sequentially()


def carried_along(update: Callable[[Real, Real], Real], first: float, column: Symbol) -> Real:
    """Fold the entries of such a column into one number, within the loop that makes it.

    The column then need not be kept, so the work space does not grow with the number of times.
    """
    loop, entry = column.operands
    running = Symbol("carried", region=loop.details.body)
    running.operands = first, constant(update(running, entry))
    loop.details.carried.append(running)
    return Symbol("final", (loop, running), region=column.region)
