"""A Jacobian in JAX's layout, (members, times, tangents), from its columns.

XLA would write it into fresh small pages, which takes longer than half of computing it.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from ...host.threads import Tasks, parallel_for
from .. import machine
from ..writer import Value, Writer
from . import handler

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_WORTH_IT, _TASK_BYTES = 2**22, 2**21  # bytes of a result
_MOST_TERMS = 256  # of the unrolled loop over directions and tangents


def is_worthwhile(value: jax.Array, tangents: int, directions: int) -> bool:
    """Return whether `combine` is faster than XLA for this many tangents of this result."""
    is_large = value.size * value.dtype.itemsize * tangents >= _WORTH_IT
    is_narrow = tangents * directions <= _MOST_TERMS
    return is_large and is_narrow and not (machine.obstacle() or handler.obstacle())


def combine(
    ensemble_axes: int, value: jax.Array, slopes: Sequence[jax.Array], weights: Sequence[jax.Array]
) -> jax.Array:
    """Return Σ slope · weight where the value is finite, and zero elsewhere.

    Each weight broadcasts against the ensemble and has a last axis, which the result gets too.
    """
    shape, tangents = value.shape[:ensemble_axes], weights[0].shape[-1]
    members, times = math.prod(shape), math.prod(value.shape[ensemble_axes:])
    text = _module(value.dtype, times, len(slopes), tangents)

    def run(addresses: list[int]) -> None:
        function, table = _SIGNATURE(_code(text).address), np.array(addresses, np.int64)

        def work(tasks: Tasks) -> None:
            for start, stop in tasks:
                function(table.ctypes.data, start, stop)

        parallel_for(
            work, range(members), -(-_TASK_BYTES // (times * tangents * like.dtype.itemsize))
        )

    spread = [jnp.broadcast_to(x, (*shape, tangents)).astype(value.dtype) for x in weights]
    like = jax.ShapeDtypeStruct((*value.shape, tangents), value.dtype)
    return handler.call(f"{text}{members}", run, [value, *slopes, *spread], [like])[0]


@lru_cache(64)
def _code(text: str) -> machine.Code:
    return machine.load(text, machine.host(), optimised=True)


def _module(dtype: np.dtype, times: int, directions: int, tangents: int) -> str:
    """Write the function that takes a table of the arrays' addresses, and a range of members."""
    w = Writer(dtype, tangents)
    value, *arrays, result = (w.load("ptr", "%table", n) for n in range(2 * directions + 2))

    def row(base: Value, index: Value) -> str:
        return f"ptr {w.address(f'[{tangents} x {w.scalar}]', base, index)}, align {dtype.itemsize}"

    def member(m: Value, _: object) -> None:
        weights = [w.let(f"load {w.real}, {row(x, m)}") for x in arrays[directions:]]
        zero = w.number(0.0)
        are_idle = [w.binary("fcmp oeq", weight, zero) for weight in weights]

        def entry(k: Value, _: object) -> None:
            tangent = w.number(0.0)
            for slopes, weight, is_idle in zip(arrays, weights, are_idle, strict=False):
                slope = w.select(is_idle, zero, w.spread(w.load(w.scalar, slopes, k)))
                tangent = w.function("fmuladd", slope, weight, tangent)
            size = w.function("fabs", w.spread(w.load(w.scalar, value, k)))
            known = w.binary("fcmp olt", size, w.number(math.inf))
            w.do(f"store {w.real} {w.select(known, tangent, w.number(0.0))}, {row(result, k)}")

        first = w.let(f"mul i64 {m}, {times}")
        w.counted((first, w.let(f"add i64 {first}, {times}"), 1), entry)

    w.counted(("%start", "%stop", 1), member)
    w.define('void @entry(ptr %table, i64 %start, i64 %stop) nounwind "no-stack-arg-probe"')
    return w.text()
