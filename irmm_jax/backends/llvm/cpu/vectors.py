"""A program as a function that solves one vector of members, for the driver to call."""

from typing import NamedTuple

from ...tracing.program import Program
from ...tracing.symbols import kind_of
from ..look_ups import Array
from ..translation import Body, Frame, translate
from ..writer import Typed, Value, Writer
from .driver import ATTRIBUTES, STAGED_TIMES, address_of, read, read_pointer


class VectorCode(NamedTuple):
    """The LLVM IR of a program's function, and its memory requirements."""

    text: str
    outputs: list[int]  # the program's, in the driver's order: the single reals, then the columns
    singles: int
    work_columns: int
    stack_bytes: int


def vector_code(program: Program, lanes: int) -> VectorCode:
    """Translate a program for vectors of this many lanes."""
    is_column = [kind_of(x) == "column" for x in program.outputs]
    outputs = sorted(range(len(is_column)), key=is_column.__getitem__)
    frame = _Vectors(w := Writer(program.dtype, lanes), outputs, is_column.count(False))
    translate(program, frame)
    arrays = ", ".join(f"ptr noalias %{name}" for name in ("slots", "columns"))
    w.define(f"void @entry(ptr %job, {arrays}, ptr %staged, ptr %store_column) {ATTRIBUTES}")
    return VectorCode(w.text(), outputs, frame.singles, frame.work_columns, w.stack_bytes)


class _Vectors(Frame):
    """The CPU's frame. Inputs and scalar results pass through `slots`, and columns are staged."""

    def __init__(self, w: Writer, outputs: list[int], singles: int) -> None:
        self.w, self.singles, self.work_columns = w, singles, 0
        self.place = {n: place for place, n in enumerate(outputs)}
        self.first_time, self.length = read(w, "first_time"), read(w, "length")
        self.targets, self.stage_start = read_pointer(w, "targets"), "0"

    def input(self, slot: int) -> Value:
        return self.w.load(self.w.real, "%slots", slot)

    def shared(self, n: int) -> Array:
        w, rows = self.w, self.w.address("i64", "%job", read(self.w, "shared"))
        return Array(w.load("ptr", rows, 2 * n), w.load("i64", rows, 2 * n + 1))

    def work_column(self, n: int) -> Value:
        self.work_columns = max(self.work_columns, n + 1)
        return self.w.address(self.w.real, "%columns", self.w.let(f"mul i64 {self.length}, {n}"))

    def put(self, output: int, x: Value, k: Value | None = None) -> None:
        w, place = self.w, self.place[output]
        if k is None:
            return w.store(x, "%slots", place)
        w.store(x, self._staged(output), w.let(f"sub i64 {k}, {self.stage_start}"))
        # Bring the memory that the column is bound for into the cache, while there is work to do.
        line = w.address(w.real, w.load("ptr", self.targets, place * w.lanes), k)
        w.call("void", "prefetch.p0", ("ptr", line), ("i32", "0"), ("i32", "2"), ("i32", "1"))
        return None

    def _staged(self, output: int) -> Value:
        column = self.place[output] - self.singles
        return self.w.address(self.w.real, "%staged", column * STAGED_TIMES)

    def over_times(self, outputs: list[int], body: Body, first: list[Typed]) -> list[Value]:
        w = self.w

        def stage(start: Value, values: list[Value]) -> list[Value]:
            self.stage_start = start
            stop = w.least(w.let(f"add i64 {start}, {STAGED_TIMES}"), self.length)
            typed = [(kind, x) for (kind, _), x in zip(first, values, strict=True)]
            values = w.counted((start, stop, 1), body, typed)
            for n in outputs:
                span = f"i64 {self.place[n]}, i64 {start}, i64 {stop}"
                w.do(f"call void %store_column(ptr %job, ptr {self._staged(n)}, {span})")
            return values

        if not outputs:
            return super().over_times(outputs, body, first)
        return w.counted((0, self.length, STAGED_TIMES), stage, first)

    def unless_stopped(self, bit: Value) -> Value:
        w, iterations = self.w, self.w.let(f"add i64 {read(self.w, 'iterations')}, 1")
        w.do(f"store i64 {iterations}, ptr {address_of(w, 'iterations')}")
        limit = w.let(f"load volatile i64, ptr {address_of(w, 'max_iterations')}")
        return w.let(f"and i1 {bit}, {w.let(f'icmp slt i64 {iterations}, {limit}')}")
