"""Columns, which hold a real for each of the times, and the ways to read them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from ...core.arithmetic import Real, maximum
from .duals import partwise
from .symbols import Symbol, constant, kind_of, takes_times_sequentially

Column = Any


def at(columns: Any, k: Real) -> Any:
    """The entries of these columns for the time that the enclosing loop has reached."""
    return _read(lambda x: x.apply("at", (x, k)), columns)


def last(columns: Any) -> Any:
    """The entries of these columns for the last time."""
    return _read(partial(_reduce, "last", lambda _, entry: entry), columns)


def peak(column: Column) -> Real:
    """The largest entry of a column that a loop has collected, and that holds no NaN."""
    return _read(partial(_reduce, "peak", maximum), column)


def horizon(times: Column) -> Real:
    """The last of all the times, even where a back end gives the kernel only a block of them."""
    return _read(lambda x: x.apply("horizon", (x,)), times)


def _read(read: Callable[[Symbol], Real], columns: Any) -> Any:
    """Read each column's values and derivatives. A number that is alike at all times stays."""
    return jax.tree.map(
        partial(partwise, lambda x: read(x) if kind_of(x) == "column" else x), columns
    )


def _reduce(op: str, update: Callable[[Real, Real], Real], column: Symbol) -> Real:
    """Reduce a column to one number.

    Where times are taken sequentially, the loop that makes the column carries that number along.
    The column then need not be kept, so the work space does not grow with the number of times.
    """
    if not (column.op == "collected" and takes_times_sequentially()):
        return column.apply(op, (column,))
    loop, entry = column.operands
    running = Symbol("carried", region=loop.details.body)
    running.operands = -math.inf, constant(update(running, entry))
    loop.details.carried.append(running)
    return Symbol("final", (loop, running), region=column.region)
