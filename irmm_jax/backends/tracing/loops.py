"""Structured control flow for formulas. A carry is a pytree of numbers, which may be dual.

Each member iterates independently: the back end masks it out once it has finished.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.arithmetic import Flag, Real, where
from ...core.pytrees import PyTree, Tree
from .columns import Column, at, can_carry, carried_along
from .duals import Levels, is_zero, joined, levels_of, parts
from .symbols import Atom, Region, Symbol, constant, kind_of, results_of, tracing_region

Part = tuple[int, int]  # a leaf of a carry, and which of its value and derivatives
Pick = Callable[[Sequence[PyTree]], PyTree]


class Loop(NamedTuple):
    """The parameters of a "while", "when" or "for" operation."""

    body: Region
    carried: list[Symbol]  # the operands of each are its first and its next value
    counter: Symbol | None = None  # of a "for"
    head: int = 0  # how many of the body's nodes make the condition of a "while" or a "when"


class Stages(NamedTuple):
    """The parameters of a "stages" operation, which evaluates an explicit Runge-Kutta tableau."""

    body: Region
    nodes: np.ndarray
    weights: np.ndarray
    arguments: list[Symbol]  # the node, then the sums


def repeat(
    condition: Callable[[PyTree], Flag], body: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    """Trace `while condition(carry): carry = body(carry)`, and return the final carry."""
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(carry)):
        return jax.lax.while_loop(condition, body, carry)
    return _loop("while", condition, lambda _, carry: (body(carry), None), carry)[0]


def when(condition: Flag, body: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """Trace `if condition: carry = body(carry)`, and return the carry."""
    if isinstance(condition, jax.Array):
        return choose(condition, body(carry), carry)
    return _loop("when", lambda _: condition, lambda _, carry: (body(carry), None), carry)[0]


def choose(condition: Flag, yes: Tree, no: Tree) -> Tree:
    """Select between two pytrees of numbers, leaf by leaf."""
    return jax.tree.map(partial(where, condition), yes, no)


def fold(count: Real, body: Callable[[Real, PyTree], PyTree], carry: PyTree) -> PyTree:
    """Trace `for k in range(count): carry = body(k, carry)`. All members share the count."""
    return _loop("for", constant(count), lambda k, carry: (body(k, carry), None), carry)[0]


def for_each(count: int, body: Callable[[Pick], Tree], blank: Tree) -> list[Tree]:
    """Return the results of `body` for each of `count` cases, with one copy of its code.

    The body is given a function that picks the present case from a sequence of pytrees. `blank` has
    the structure of its result.
    """
    if count == 1:
        return [body(lambda cases: cases[0])]

    def add_case(k: Real, results: list[Tree]) -> list[Tree]:
        def pick(cases: Sequence[PyTree]) -> PyTree:
            picked = cases[0]
            for n in range(1, count):
                picked = choose(k == n, cases[n], picked)
            return picked

        result = body(pick)
        return [choose(k == n, result, old) for n, old in enumerate(results)]

    return fold(count, add_case, [blank] * count)


def along_times(
    body: Callable[[Real, PyTree], tuple[PyTree, PyTree]], carry: PyTree
) -> tuple[PyTree, PyTree]:
    """Scan `carry, row = body(k, carry)` over the times. Return the carry and the columns."""
    return _loop("for", None, body, carry)


def at_each_time(body: Callable[[Real], PyTree]) -> PyTree:
    """Collect the columns of `body(k)` over the times, which must be independent."""
    return along_times(lambda k, _: ((), body(k)), ())[1]


def accumulated(update: Callable[[Real, Real], Real], first: float, column: Symbol) -> Real:
    """Return `update(update(first, x₀), x₁)` and so on, for a column that has no derivatives."""
    if can_carry(column):
        return carried_along(update, first, column)
    return along_times(lambda k, x: (update(x, at(column, k)), ()), first)[0]


def as_column(x: Real) -> Column:
    """Broadcast a number to a column. A column is returned unchanged."""
    if kind_of(x) == "column":
        return x
    with tracing_region() as region:
        details = Loop(region, [], Symbol("index"))
    return Symbol("collected", (Symbol("for", (None,), details=details), constant(x)), "column")


def _loop(
    op: str, control: Any, body: Callable[..., PyTree], carry: PyTree
) -> tuple[PyTree, PyTree]:
    """Trace a loop, and return its final carry and the columns of the rows that `body` returned.

    Most derivatives in a carry stay zero, and carrying them would waste work. Only tracing the body
    shows which become non-zero, so it is traced again with those added, up to a fixed point.
    """
    leaves = jax.tree.leaves(carry)
    levels: Levels = levels_of(leaves)
    varying = _nonzero_parts(leaves, levels)
    while True:
        first = _first_values(leaves, levels, varying)
        iteration = _trace_iteration(op, control, body, carry, first, levels)
        if new_levels := set(levels_of(iteration.after)) - set(levels):
            levels, varying = sorted({*levels, *new_levels}), set()  # which renumbers the parts
        elif _nonzero_parts(iteration.after, levels) <= varying:
            break
        varying |= _nonzero_parts(leaves, levels) | _nonzero_parts(iteration.after, levels)

    for (n, j), symbol in iteration.carried.items():
        symbol.operands = constant(first[n, j]), constant(parts(iteration.after[n], levels)[j])
    loop = Symbol(op, (iteration.condition,), details=iteration.details)
    finals = {part: Symbol("final", (loop, x), x.kind) for part, x in iteration.carried.items()}

    def collected(x: Real) -> Column:
        return Symbol("collected", (loop, constant(x)), "column")

    return _rebuild_carry(carry, finals, levels), jax.tree.map(
        partial(_collect, collected), iteration.row
    )


class _Iteration(NamedTuple):
    """One traced iteration of a loop."""

    details: Loop
    carried: dict[Part, Symbol]
    condition: Atom | None  # or, of a "for", the number of iterations
    after: list[Real]  # the leaves of the next carry
    row: PyTree


def _trace_iteration(
    op: str,
    control: Any,
    body: Callable[..., PyTree],
    carry: PyTree,
    first: dict[Part, Real],
    levels: Levels,
) -> _Iteration:
    """Run the condition and the body once, on a symbol for each part that is carried."""
    with tracing_region() as region:
        index = Symbol("index") if op == "for" else None
        carried = {part: Symbol("carried", (), kind_of(x)) for part, x in first.items()}
        inside = _rebuild_carry(carry, carried, levels)
        condition = control if op == "for" else constant(control(inside))
        head = len(region.nodes)
        returned, row = body(index, inside)
    details = Loop(region, list(carried.values()), index, head)
    return _Iteration(details, carried, condition, jax.tree.leaves(returned), row)


def _first_values(leaves: list[Real], levels: Levels, varying: set[Part]) -> dict[Part, Real]:
    """Return the initial value of each carried part. All parts of a column are columns."""
    pieces = [parts(x, levels) for x in leaves]
    return {
        (n, j): as_column(pieces[n][j]) if kind_of(pieces[n][0]) == "column" else pieces[n][j]
        for n, j in sorted(varying)
    }


def _collect(collected: Callable[[Real], Column], x: Real) -> Column:
    levels = levels_of(x)
    value, *slopes = parts(x, levels)
    return joined([collected(value), *(x if is_zero(x) else collected(x) for x in slopes)], levels)


def _nonzero_parts(leaves: list[Real], levels: Levels) -> set[Part]:
    """Return each leaf's value, and those of its derivatives that are not constant zeros."""
    return {
        (n, j)
        for n, leaf in enumerate(leaves)
        for j, x in enumerate(parts(leaf, levels))
        if not (j and is_zero(x))
    }


def _rebuild_carry(carry: PyTree, symbols: dict[Part, Symbol], levels: Levels) -> PyTree:
    """Rebuild a carry with these symbols as its parts, and zero for the other parts."""
    leaves, tree = jax.tree.flatten(carry)
    pieces = [
        [symbols.get((n, j), 0.0) for j in range(2 ** len(levels))] for n in range(len(leaves))
    ]
    return jax.tree.unflatten(tree, [joined(part, levels) for part in pieces])


def stages(
    nodes: np.ndarray,
    weights: np.ndarray,
    stage: Callable[[Real, list[Real]], list[Real]],
    width: int,
) -> list[list[Real]]:
    """Compute kᵢ = stage(nodes[i], Σⱼ weights[i, j] kⱼ), and return the sums of the later rows.

    `stage` is compiled only once. It takes and gives `width` plain numbers.
    """
    with tracing_region() as region:
        arguments = [Symbol("argument") for _ in range(1 + width)]
        returned = tuple(map(constant, stage(arguments[0], arguments[1:])))
    call = Symbol("stages", returned, details=Stages(region, nodes, weights, arguments))
    rows = range(len(weights) - len(nodes))
    return [results_of(call, range(row * width, (row + 1) * width)) for row in rows]
