"""Look-ups in a shared table, with a separate index in each lane."""

import math
from typing import NamedTuple

from .writer import Value, Writer


class Array(NamedTuple):
    """The address and the length of a table of reals."""

    address: Value
    length: Value


def size(w: Writer, table: Array) -> Value:
    """Emit the number of entries, as a real."""
    return w.spread(w.let(f"sitofp i64 {table.length} to {w.scalar}"))


def take(w: Writer, table: Array, index: Value) -> Value:
    """Emit a gather. Indices are clipped, so that not even NaN reads outside the table."""
    for op, limit in (
        ("ogt", w.number(0.0)),
        ("olt", w.binary("fsub", size(w, table), w.number(1.0))),
    ):
        index = w.select(w.binary(f"fcmp {op}", index, limit), index, limit)
    whole = w.lanes_of(w.let(f"fptosi {w.real} {index} to {w.vector_of('i32')}"), "i32")
    indices = [w.let(f"zext i32 {k} to i64") for k in whole]
    if w.bits == 32:  # which may have rounded the size up
        indices = [w.least(k, w.let(f"sub i64 {table.length}, 1")) for k in indices]
    return w.packed([w.load(w.scalar, table.address, k) for k in indices])


def searchsorted(w: Writer, table: Array, x: Value) -> Value:
    """Emit the number of entries of a sorted table that do not exceed x.

    The stages of a step mostly fall between the same two entries, so the last answer is kept.
    """
    answer, below, above = (w.variable(math.nan) for _ in range(3))

    def search() -> None:
        count = _bisect(w, table, x)
        before, after = (take(w, table, k) for k in (w.binary("fsub", count, w.number(1.0)), count))
        is_first, is_last = (
            w.binary("fcmp oeq", count, n) for n in (w.number(0.0), size(w, table))
        )
        w.store(count, answer, 0)
        w.store(w.select(is_first, w.number(-math.inf), before), below, 0)
        w.store(w.select(is_last, w.number(math.inf), after), above, 0)

    too_low = w.binary("fcmp ult", x, w.load(w.real, below, 0))
    too_high = w.binary("fcmp uge", x, w.load(w.real, above, 0))
    w.branch(w.any(w.let(f"or {w.flag} {too_low}, {too_high}")), search)
    return w.load(w.real, answer, 0)


def _bisect(w: Writer, table: Array, x: Value) -> Value:
    """Emit a binary search for the number of entries up to x, in lockstep for all lanes."""
    wanted = w.lanes_of(x)

    def advanced(low: Value, probe: Value, step: Value, x: Value) -> Value:
        below = w.let(f"fcmp ule {w.scalar} {w.load(w.scalar, table.address, probe)}, {x}")
        return w.let(f"select i1 {below}, i64 {step}, i64 {low}")

    def halve(values: list[Value]) -> list[Value]:
        left, *lows = values
        half = w.let(f"lshr i64 {left}, 1")
        middles = [w.let(f"add i64 {low}, {half}") for low in lows]
        return [w.let(f"sub i64 {left}, {half}"), *map(advanced, lows, middles, middles, wanted)]

    first = [("i64", table.length), *[("i64", "0")] * w.lanes]
    _, *lows = w.loop(first, lambda values: w.let(f"icmp sgt i64 {values[0]}, 1"), halve)
    counts = map(advanced, lows, lows, [w.let(f"add i64 {low}, 1") for low in lows], wanted)
    return w.packed([w.let(f"sitofp i64 {n} to {w.scalar}") for n in counts])
