"""A program run from a table by one small loop, which XLA compiles in a fraction of a second.

As XLA's own operations, the propagator would take half a minute and its gradient three times that.
A few members never repay it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..recording.program import Program
from ..recording.symbols import kind_of
from .assembly import WIDTH, assemble, key_of
from .evaluation import PRIMITIVES

_UNARY = ("absolute", "sqrt", "exp", "log", "floor")


def interpret(program: Program, members: Sequence[Any], shared: Sequence[Any], choices: Any) -> Any:
    """What `evaluate` gives."""
    size, times, dtype = len(members[0]), program.count_times(shared), program.dtype
    table = assemble(program, times)
    each_time = WIDTH * np.arange(times)

    first = np.zeros(table.rows, dtype)
    with np.errstate(over="ignore"):
        first[list(table.constants)] = list(table.constants.values())
    alike = jnp.asarray(first)
    if times:
        alike = alike.at[table.places[program.shared[0].name] + each_time].set(shared[0])
    inputs = jnp.stack([jnp.broadcast_to(x, (size,)).astype(dtype) for x in (*members, *choices)])
    rows = lax.broadcast_in_dim(alike, (table.rows, size), (0,)).at[: len(inputs)].set(inputs)

    def step(carry: tuple) -> tuple:
        # Writing the last step's values first lets XLA update the array in place.
        n, rows, values, place = carry
        rows = lax.dynamic_update_slice_in_dim(rows, values, place, 0)
        kind, row, time, test, target = _take(table.codes, n)
        kinds = [partial(_operation, name, table.operands, table.signs) for name in table.kinds]
        values = lax.switch(kind, kinds, rows, n)
        after = jnp.where((_take(rows, test) != 0).any(), n + 1, target)
        return after, rows, values, row + WIDTH * _take(rows, time)[0].astype(row.dtype)

    start = np.int32(0), rows, rows[:WIDTH], np.int32(0)
    rows = lax.while_loop(lambda carry: carry[0] < len(table.codes), step, start)[1]

    def result(x: Any) -> jax.Array:
        row = table.places[key_of(x)]
        return rows[row : row + WIDTH * times : WIDTH].T if kind_of(x) == "column" else rows[row]

    return jax.tree.map(result, (program.results, program.doubt))


def _operation(kind: str, operands: Any, signs: Any, rows: jax.Array, n: jax.Array) -> jax.Array:
    places = _take(operands, n)
    a, b, c = (_take(rows, x) for x in places)
    match kind:
        case "sum":
            first, second = _take(signs, n)[..., None]
            return first * a * b + second * c
        case "where":
            return jnp.where(a != 0, b, c)
        case "at":
            return _take(rows, places[0] + WIDTH * b[:, 0].astype(places.dtype))
    return PRIMITIVES[kind](*((a,) if kind in _UNARY else (a, b))).astype(rows.dtype)


def _take(array: Any, index: jax.Array) -> jax.Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
