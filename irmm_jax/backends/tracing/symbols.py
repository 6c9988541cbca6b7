"""Symbols, the nodes of a traced program.

Tracing eliminates common subexpressions, and hoists each operation to the outermost region that
defines its operands. A formula may therefore repeat a term, even inside a loop, at no cost.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import Any

import numpy as np

from ...core.arithmetic import Number, Real, where

_COMPARISONS = {"less", "less_equal", "equal", "not_equal"}
_LOGICAL = {"logical_and", "logical_or", "logical_not"}
_COMMUTING = {"add", "multiply", "logical_and", "logical_or"}


class Region:
    """The operations of a whole program or of a loop body, in execution order."""

    def __init__(self, outer: "Region | None", sequential: bool) -> None:
        self.sequential: bool = outer.sequential if outer else sequential
        self.nodes: list[Symbol] = []
        self.depth: int = outer.depth + 1 if outer else 0
        self.known: dict[tuple, Symbol] = outer.known if outer else {}
        self.numbers: Iterator[int] = outer.numbers if outer else count()


_REGION: ContextVar[Region | None] = ContextVar("region", default=None)


@contextmanager
def tracing_region(nested: bool = True, sequential: bool = False) -> Iterator[Region]:
    """Trace into a new region, which is nested in the current one unless it is a program."""
    token = _REGION.set(region := Region(_REGION.get() if nested else None, sequential))
    collecting = gc.isenabled()
    gc.disable()  # no symbol is garbage yet, and collection would double the tracing time
    try:
        yield region
    finally:
        if collecting:
            gc.enable()
        _REGION.reset(token)


def takes_times_sequentially() -> bool:
    """Return whether the program is for a back end that takes one time after another."""
    return (region := _REGION.get()) is not None and region.sequential


class Symbol(Number):
    """The result of one traced operation.

    Attributes:
        op, operands: the operation. Constants among the operands are Python's floats and bools.
        kind: "real", "flag", "column" (a real for each time) or "table" (an array that all share).
        details: whatever else the operation needs, such as the body of a loop.
    """

    __slots__ = ("details", "kind", "name", "op", "operands", "region")
    level = 0

    def __init__(
        self,
        op: str,
        operands: tuple[Any, ...] = (),
        kind: str = "real",
        details: Any = None,
        region: Region | None = None,
    ) -> None:
        region = region or _REGION.get()
        assert region is not None
        self.op, self.operands, self.kind, self.details = op, operands, kind, details
        self.region, self.name = region, f"v{next(region.numbers)}"
        region.nodes.append(self)

    def apply(self, name: str, operands: tuple[Real, ...]) -> Real:
        operands = tuple([x if type(x) is Symbol else constant(x) for x in operands])
        # Python's own ~True is -2.
        assert name not in _LOGICAL or all(kind_of(x) == "flag" for x in operands)
        if name in _COMMUTING and _order(operands[0]) > _order(operands[1]):
            operands = operands[::-1]
        if (simpler := _simplified(name, *operands)) is not None:
            return np.bool_(simpler) if type(simpler) is bool else simpler
        # A constant is written out, since True equals 1.0, and -0.0 equals 0.0.
        key = (name, *[x.name if type(x) is Symbol else repr(x) for x in operands])
        if key not in self.region.known:
            regions = [x.region for x in operands if type(x) is Symbol]
            deepest = max(regions, key=lambda region: region.depth)
            self.region.known[key] = Symbol(name, operands, _kind(name, operands), None, deepest)
        return self.region.known[key]


Atom = Symbol | float | bool  # an operand: a symbol or a constant


def results_of(call: Symbol, indices: range) -> list[Symbol]:
    """Return symbols for the given results of an operation that has several."""
    return [Symbol("result", (call,), details=n) for n in indices]


def constant(x: Real) -> Atom:
    """Convert a scalar to a Python float or bool. A symbol is returned unchanged."""
    if type(x) in (float, bool, Symbol):
        return x
    return bool(x) if getattr(x, "dtype", None) == np.bool_ else float(x)


def kind_of(x: Real) -> str:
    """Return the kind of a symbol or a constant."""
    return x.kind if isinstance(x, Number) else "flag" if type(constant(x)) is bool else "real"


def _kind(name: str, operands: tuple[Atom, ...]) -> str:
    if name == "where":
        return kind_of(operands[1])
    return "flag" if name in _COMPARISONS or name in _LOGICAL else "real"


def _order(x: Atom) -> str:
    """Return the sort key of a commutative operation's operand. Constants come last."""
    return x.name if type(x) is Symbol else "z"


def _is_negative(x: Atom) -> bool:
    return type(x) is Symbol and x.op == "negative"


def _simplified(name: str, x: Real, y: Real = None, z: Real = None) -> Real:
    """Simplify an operation algebraically, or return None.

    Zero times anything, even NaN, is zero.
    """
    fixed = None if type(y) is Symbol else y
    match name:
        case "add" | "subtract" if fixed == 0:
            return x
        case "add" if _is_negative(x):
            return y - x.operands[0]
        case "add" if _is_negative(y):
            return x - y.operands[0]
        case "subtract" if _is_negative(y):
            return x + y.operands[0]
        case "subtract" if x is y:
            return 0.0
        case "subtract" if type(x) is float and x == 0:
            return -y
        case "multiply" if fixed in (0, 1, -1):
            return 0.0 if fixed == 0 else x if fixed == 1 else -x
        case "multiply" if _is_negative(x):
            return -(x.operands[0] * y)
        case "multiply" if _is_negative(y):
            return -(x * y.operands[0])
        case "divide" if type(x) is float and x == 0:
            return 0.0
        case "divide" if fixed:
            return x * (1 / fixed)
        case "negative" if _is_negative(x):
            return x.operands[0]
        case "absolute" if _is_negative(x):
            return abs(x.operands[0])
        case "logical_and" | "logical_or" if fixed is not None:
            return x if fixed == (name == "logical_and") else fixed
        case "take" if x.op == "unit":
            return where(y == x.operands[1], 1.0, 0.0)
        case "where" if type(x) is bool:
            return y if x else z
        case "where" if y is z or (type(z) is not Symbol and fixed == z):
            return y
    return None
