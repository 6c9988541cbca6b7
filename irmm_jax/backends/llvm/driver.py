"""The machine code that feeds any translated program with members, and files its results.

A table of inputs has a row (address, stride) for each slot. A table of outputs has a row
(address, source, length, hint) for each array, whose members lie one after another. At `hint` the
program is told where its column will go.
"""

import ctypes
from functools import partial

import numpy as np

from .writer import Value, Writer

_ARGUMENTS = {
    "program": "ptr",
    "slots": "ptr",
    "columns": "ptr",
    "hints": "ptr",
    "times": "ptr",
    "length": "i64",
    "chosen": "ptr",  # the numbers of the members to solve; null for all in their order
    "start": "i64",
    "stop": "i64",
    "inputs": "ptr",
    "input_count": "i64",
    "outputs": "ptr",
    "output_count": "i64",
}
SIGNATURE = ctypes.CFUNCTYPE(
    None, *(ctypes.c_void_p if x == "ptr" else ctypes.c_int64 for x in _ARGUMENTS.values())
)
_FLUSH_TO_ZERO = 0x8040  # as XLA does; an x86 takes a hundred times as long over a subnormal


def driver(dtype: np.dtype, lanes: int, x86: bool) -> str:
    """The text of the driver."""
    w = Writer(dtype, lanes)
    if x86:
        saved, changed = w.room(1), w.room(1)
        w.call("void", "x86.sse.stmxcsr", ("ptr", saved))
        flushing = w.let(f"or i32 {w.load('i32', saved, 0)}, {_FLUSH_TO_ZERO}")
        w.do(f"store i32 {flushing}, ptr {changed}")
        w.call("void", "x86.sse.ldmxcsr", ("ptr", changed))
    w.counted(("%start", "%stop", lanes), lambda first, _: _solve_vector(w, first))
    if x86:
        w.call("void", "x86.sse.ldmxcsr", ("ptr", saved))
    return w.module("entry", ", ".join(f"{kind} %{name}" for name, kind in _ARGUMENTS.items()))


def _solve_vector(w: Writer, first: Value) -> None:
    # Spare lanes repeat the last member, and write its results over again.
    last = w.let("sub i64 %stop, 1")
    places = [w.let(f"add i64 {first}, {lane}") for lane in range(w.lanes)]
    places = [w.call("i64", "smin.i64", ("i64", x), ("i64", last)) for x in places]
    members = w.branch(
        w.let("icmp ne ptr %chosen, null"),
        lambda: [w.load("i64", "%chosen", x) for x in places],
        [("i64", x) for x in places],
    )
    w.counted((0, "%input_count", 1), lambda slot, _: _read(w, members, slot))
    w.counted((0, "%output_count", 1), lambda n, _: _hint(w, members[0], n))
    w.do("call void %program(ptr %slots, ptr %columns, ptr %hints, ptr %times, i64 %length)")
    w.counted((0, "%output_count", 1), lambda n, _: _write(w, members, n))


def _read(w: Writer, members: list[Value], slot: Value) -> None:
    row = w.address("[2 x i64]", "%inputs", slot)
    array, stride, vector = w.load("ptr", row, 0), w.load("i64", row, 1), "poison"
    for lane, member in enumerate(members):
        x = w.load(w.scalar, array, w.let(f"mul i64 {member}, {stride}"))
        vector = w.let(f"insertelement {w.real} {vector}, {w.scalar} {x}, i32 {lane}")
    w.store(vector, "%slots", slot)


def _hint(w: Writer, member: Value, n: Value) -> None:
    row = w.address("[4 x i64]", "%outputs", n)
    offset = w.let(f"mul i64 {member}, {w.load('i64', row, 2)}")
    place = w.address(w.scalar, w.load("ptr", row, 0), offset)
    w.do(f"store ptr {place}, ptr {w.load('ptr', row, 3)}")


def _write(w: Writer, members: list[Value], n: Value) -> None:
    row = w.address("[4 x i64]", "%outputs", n)
    array, source, length = w.load("ptr", row, 0), w.load("ptr", row, 1), w.load("i64", row, 2)
    targets = [w.address(w.scalar, array, w.let(f"mul i64 {x}, {length}")) for x in members]
    squares = w.let(f"icmp sge i64 {length}, {w.lanes}")
    for step, wanted, move in ((w.lanes, (length, 0), _square), (1, (0, length), _row)):
        stop = w.let(f"select i1 {squares}, i64 {wanted[0]}, i64 {wanted[1]}")
        w.counted((0, stop, step), partial(move, w, source, targets, length))


def _row(w: Writer, source: Value, targets: list[Value], _: Value, k: Value, __: object) -> None:
    """One time of every member."""
    vector = w.address(w.real, source, k)
    for lane, target in enumerate(targets):
        x = w.load(w.scalar, vector, lane)
        w.do(f"store {w.scalar} {x}, ptr {w.address(w.scalar, target, k)}")


def _square(
    w: Writer, source: Value, targets: list[Value], length: Value, k: Value, _: object
) -> None:
    """As many times as members, transposed in registers. The last square overlaps another."""
    k = w.call("i64", "smin.i64", ("i64", k), ("i64", w.let(f"sub i64 {length}, {w.lanes}")))
    rows = [w.load(w.real, w.address(w.real, source, k), n) for n in range(w.lanes)]
    half = w.lanes // 2
    for _ in range(half.bit_length()):
        rows = [
            w.let(f"shufflevector {w.real} {rows[n]}, {w.real} {rows[n + half]}, {_zipped(w, at)}")
            for n in range(half)
            for at in (0, half)
        ]
    for x, target in zip(rows, targets, strict=True):
        place = w.address(w.scalar, target, k)
        w.do(f"store {w.real} {x}, ptr {place}, align {w.dtype.itemsize}")


def _zipped(w: Writer, start: int) -> str:
    """The shuffle that takes lanes from two vectors in turn."""
    lanes = (f"i32 {start + n // 2 + n % 2 * w.lanes}" for n in range(w.lanes))
    return f"{w.vector_of('i32')} <{', '.join(lanes)}>"
