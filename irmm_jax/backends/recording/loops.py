"""Loops and branches for formulas. A carry is a pytree of numbers, dual or not.

Each member goes through a loop on its own: a back end holds it still once it has finished.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.arithmetic import Flag, Real, where
from .duals import Levels, dual, is_zero, joined, levels_of, parts, partwise, split
from .symbols import Region, Symbol, constant, kind_of, recording

Column = Any  # a real for each of the times


class Loop(NamedTuple):
    """The details of a "while", a "when" or a "for"."""

    body: Region
    carried: list[Symbol]  # the operands of each are its first and its next value
    counter: Symbol | None = None  # of a "for"
    head: int = 0  # how many of the body's nodes make the condition of a "while" or a "when"


class Stages(NamedTuple):
    """The details of "stages"."""

    body: Region
    nodes: np.ndarray
    weights: np.ndarray
    arguments: list[Symbol]  # the node, then the sums


class Foreign(NamedTuple):
    """The details of a "foreign" call."""

    function: Callable[..., Sequence[Any]]
    body: Region | None = None
    arguments: Sequence[Symbol] = ()
    returned: int = 0  # how many of the call's last operands are the body's results


def repeat(condition: Callable[[Any], Flag], body: Callable[[Any], Any], carry: Any) -> Any:
    """`while condition(carry): carry = body(carry)`."""
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(carry)):
        return jax.lax.while_loop(condition, body, carry)
    return _loop("while", condition, lambda _, carry: (body(carry), None), carry)[0]


def when(condition: Flag, body: Callable[[Any], Any], carry: Any) -> Any:
    """`if condition: carry = body(carry)`."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(partial(where, condition), body(carry), carry)
    return _loop("when", lambda _: condition, lambda _, carry: (body(carry), None), carry)[0]


def fold(count: Real, body: Callable[[Real, Any], Any], carry: Any) -> Any:
    """`for k in range(count): carry = body(k, carry)`. All members must have one count."""
    return _loop("for", constant(count), lambda k, carry: (body(k, carry), None), carry)[0]


def along_times(body: Callable[[Real, Any], tuple[Any, Any]], carry: Any) -> tuple[Any, Any]:
    """`carry, row = body(k, carry)` for each time in turn; the last carry, and the columns."""
    return _loop("for", None, body, carry)


def at_each_time(body: Callable[[Real], Any]) -> Any:
    """The columns of `body(k)`, where no time depends on another."""
    return along_times(lambda k, _: ((), body(k)), ())[1]


def at(columns: Any, k: Real) -> Any:
    """The entries of these columns for the time that the enclosing loop has reached."""
    return _read("at", columns, k)


def last(columns: Any) -> Any:
    """Their entries for the last time."""
    return _read("last", columns)


def peak(column: Column) -> Real:
    """The largest entry of a column that holds no NaN."""
    return _read("peak", column)


def _read(op: str, columns: Any, *operands: Real) -> Any:
    def read(x: Any) -> Real:
        return x.apply(op, (x, *operands)) if kind_of(x) == "column" else x

    return jax.tree.map(partial(partwise, read), columns)


def as_column(x: Any) -> Column:
    """A column as it is, and any other number at every time."""
    if kind_of(x) == "column":
        return x
    with recording() as region:
        details = Loop(region, [], Symbol("index"))
    return Symbol("collected", (Symbol("for", (None,), details=details), constant(x)), "column")


def _loop(op: str, control: Any, body: Callable[..., Any], carry: Any) -> tuple[Any, Any]:
    """Record a loop. A derivative that is zero before it and stays so is not carried."""
    leaves, tree = jax.tree.flatten(carry)
    levels: Levels = levels_of(leaves)
    varying: set[tuple[int, int]] = set()
    after = leaves
    while True:
        first = [parts(x, levels) for x in leaves]
        varying = _varying(first) | _varying([parts(x, levels) for x in after]) | varying
        for n, j in varying:
            if kind_of(first[n][0]) == "column":
                first[n][j] = as_column(first[n][j])
        with recording() as region:
            index = Symbol("index") if op == "for" else None
            carried = {
                (n, j): Symbol("carried", (), kind_of(first[n][0])) for n, j in sorted(varying)
            }
            inside = jax.tree.unflatten(tree, _gathered(carried, len(leaves), levels))
            condition = control if op == "for" else constant(control(inside))
            head = len(region.nodes)
            returned, row = body(index, inside)
        after = jax.tree.leaves(returned)
        if (needed := levels_of([leaves, after])) != levels and set(needed) - set(levels):
            levels, varying = sorted({*levels, *needed}), set()
        elif _varying([parts(x, levels) for x in after]) <= varying:
            break

    for (n, j), symbol in carried.items():
        symbol.operands = constant(first[n][j]), constant(parts(after[n], levels)[j])
    loop = Symbol(op, (condition,), details=Loop(region, list(carried.values()), index, head))
    results = {place: Symbol("final", (loop, x), x.kind) for place, x in carried.items()}

    def collected(x: Real) -> Column:
        return Symbol("collected", (loop, constant(x)), "column")

    columns = jax.tree.map(partial(_collect, collected), row)
    return jax.tree.unflatten(tree, _gathered(results, len(leaves), levels)), columns


def _collect(collected: Callable[[Real], Column], x: Real) -> Column:
    levels = levels_of(x)
    value, *slopes = parts(x, levels)
    return joined([collected(value), *(x if is_zero(x) else collected(x) for x in slopes)], levels)


def _varying(pieces: list[list[Real]]) -> set[tuple[int, int]]:
    return {
        (n, j) for n, x in enumerate(pieces) for j in range(len(x)) if not (j and is_zero(x[j]))
    }


def _gathered(symbols: dict[tuple[int, int], Symbol], count: int, levels: Levels) -> list[Real]:
    places = range(2 ** len(levels))
    return [joined([symbols.get((n, j), 0.0) for j in places], levels) for n in range(count)]


def stages(
    nodes: np.ndarray,
    weights: np.ndarray,
    stage: Callable[[Real, list[Real]], list[Real]],
    width: int,
) -> list[list[Real]]:
    """Vectors kᵢ = stage(nodes[i], Σⱼ weights[i, j] kⱼ), and those sums for the remaining rows.

    `stage` is compiled only once. It takes and gives `width` plain numbers.
    """
    with recording() as region:
        arguments = [Symbol("argument") for _ in range(1 + width)]
        returned = tuple(map(constant, stage(arguments[0], arguments[1:])))
    call = Symbol("stages", returned, details=Stages(region, nodes, weights, arguments))
    rows = range(len(weights) - len(nodes))
    return [_results(call, range(row * width, (row + 1) * width)) for row in rows]


def foreign(
    function: Callable[..., Sequence[Any]], *operands: Any, kinds: Sequence[str] = ("real",)
) -> list[Any]:
    """The results of a JAX function, which gets each number as an array over some members."""
    if not (levels := levels_of(operands)):
        call = Symbol("foreign", tuple(map(constant, operands)), details=Foreign(function))
        return [Symbol("result", (call,), kind, n) for n, kind in enumerate(kinds)]

    values, tangents = zip(*(split(x, levels[-1]) for x in operands), strict=True)
    moving = [n for n, dx in enumerate(tangents) if not is_zero(dx)]

    def slopes(*arrays: Any) -> Any:
        def moved(*changed: Any) -> Any:
            given = dict(enumerate(arrays[: len(values)])) | dict(zip(moving, changed, strict=True))
            return function(*given.values())

        return jax.jvp(moved, [arrays[n] for n in moving], list(arrays[len(values) :]))[1]

    found = foreign(slopes, *values, *(tangents[n] for n in moving), kinds=kinds)
    pairs = zip(foreign(function, *values, kinds=kinds), found, strict=True)
    return [dual(x, dx, levels[-1]) for x, dx in pairs]


def foreign_calling(
    function: Callable[..., Sequence[Any]],
    formula: Callable[..., list[Real]],
    arity: int,
    operands: Sequence[Real],
    count: int,
) -> list[Real]:
    """The same for plain numbers, where `function` gets `formula`, on arrays, before them."""
    with recording() as region:
        arguments = [Symbol("argument") for _ in range(arity)]
        returned = formula(*arguments)
    details = Foreign(function, region, arguments, len(returned))
    call = Symbol("foreign", tuple(map(constant, (*operands, *returned))), details=details)
    return _results(call, range(count))


def _results(call: Symbol, places: range) -> list[Real]:
    return [Symbol("result", (call,), details=n) for n in places]
