"""A builder of LLVM IR for vectors of one width.

It emits text directly, since llvmlite's builder would take longer than the compilation.
"""

import struct
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

Value = str  # the name of a register, or a constant
Typed = tuple[str, Value]


class Writer:
    """An LLVM module under construction. Methods that emit a value return its name."""

    def __init__(self, dtype: np.dtype, lanes: int) -> None:
        self.dtype, self.lanes, self.bits = dtype, lanes, 8 * dtype.itemsize
        self.scalar = "double" if self.bits == 64 else "float"
        self.real, self.flag = self.vector_of(self.scalar), self.vector_of("i1")
        self.integer = self.vector_of(f"i{self.bits}")  # as wide as a real
        self.block = "%entry"
        self._lines: list[str] = []
        self._stack: list[str] = []
        self._globals: dict[str, None] = {}
        self._functions: list[str] = []
        self._numbers = count()
        self.stack_bytes = 0  # more than the frames of all its functions can take

    def define(self, head: str, returned: str = "void") -> None:
        """Finish a function from the instructions so far. `head` is like "void @f(i64 %n) cold"."""
        body = ["entry:", *self._stack, *self._lines, f"ret {returned}"]
        self._functions.append("\n".join([f"define {head} {{", *body, "}"]))
        # Without optimising, each value may get a few places of its own on the stack.
        self.stack_bytes += 4 * len(body) * max(self.lanes * self.dtype.itemsize, 16)
        self.block, self._lines, self._stack = "%entry", [], []

    def text(self) -> str:
        """Return the text of the module."""
        return "\n".join([*self._globals, *self._functions])

    def vector_of(self, element: str) -> str:
        """Return the vector type with this element type."""
        return f"<{self.lanes} x {element}>"

    def fresh(self) -> Value:
        """Return an unused name."""
        return f"%t{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        """Emit an instruction that has no result."""
        self._lines.append(instruction)

    def let(self, instruction: str) -> Value:
        """Emit an instruction, and return the name of its result."""
        self._lines.append(f"{(name := self.fresh())} = {instruction}")
        return name

    def number(self, x: float) -> Value:
        """Return a real or boolean constant in every lane."""
        if isinstance(x, bool):
            return f"splat (i1 {int(x)})"
        return f"splat ({self.scalar} {self._hexadecimal(x)})"

    def whole(self, n: int) -> Value:
        """Return an integer constant in every lane."""
        return f"splat (i{self.bits} {n})"

    def _hexadecimal(self, x: float) -> str:
        with np.errstate(over="ignore"):
            return "0x" + struct.pack(">d", self.dtype.type(x)).hex()

    def table(self, values: Sequence[float], element: str) -> Value:
        """Define a constant array of integers ("i64") or reals, and return its address."""
        spell = str if element == "i64" else self._hexadecimal
        entries = ", ".join(f"{element} {spell(x)}" for x in values)
        name = f"@table{next(self._numbers)}"
        self.declare(f"{name} = private constant [{len(values)} x {element}] [{entries}]")
        return name

    def declare(self, line: str) -> None:
        """Add a line to the module, outside its functions."""
        self._globals[line] = None

    def allocate(self, vectors: int) -> Value:
        """Reserve stack space for this many vectors of reals, and return its address."""
        self.stack_bytes += vectors * self.lanes * self.dtype.itemsize
        self._stack.append(f"{(name := self.fresh())} = alloca {self.real}, i64 {vectors}")
        return name

    def variable(self, first: float) -> Value:
        """Reserve a stack variable that has this value on entry, and return its address."""
        name = self.allocate(1)
        self._stack.append(f"store {self.real} {self.number(first)}, ptr {name}")
        return name

    def call(self, result: str, function: str, *arguments: Typed) -> Value:
        """Emit a call of an LLVM intrinsic."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declare(f"declare {result} @llvm.{function}({types})")
        line = f"call {result} @llvm.{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.let(line)
        self.do(line)
        return ""

    def function(self, name: str, *reals: Value) -> Value:
        """Emit a call of an LLVM intrinsic that takes and returns vectors of reals."""
        typed = ((self.real, x) for x in reals)
        return self.call(self.real, f"{name}.v{self.lanes}f{self.bits}", *typed)

    def binary(self, op: str, x: Value, y: Value) -> Value:
        """Emit a binary instruction on vectors of reals."""
        return self.let(f"{op} {self.real} {x}, {y}")

    def select(self, condition: Value, yes: Value, no: Value, kind: str = "") -> Value:
        """Emit a lane-wise selection between two values."""
        kind = kind or self.real
        return self.let(f"select {self.flag} {condition}, {kind} {yes}, {kind} {no}")

    def any(self, flags: Value) -> Value:
        """Emit the logical OR of all lanes."""
        return self.call("i1", f"vector.reduce.or.v{self.lanes}i1", (self.flag, flags))

    def plus(self, m: Value | int, n: Value | int) -> Value:
        """Emit the sum of two 64-bit integers."""
        return self.let(f"add i64 {m}, {n}")

    def times(self, m: Value | int, n: Value | int) -> Value:
        """Emit the product of two 64-bit integers."""
        return self.let(f"mul i64 {m}, {n}")

    def below(self, m: Value | int, n: Value | int) -> Value:
        """Emit the bit that says whether one 64-bit integer is less than another."""
        return self.let(f"icmp slt i64 {m}, {n}")

    def least(self, m: Value | int, n: Value | int) -> Value:
        """Emit the minimum of two 64-bit integers."""
        return self.call("i64", "smin.i64", ("i64", str(m)), ("i64", str(n)))

    def lanes_of(self, x: Value, element: str = "") -> list[Value]:
        """Extract each lane of a vector."""
        kind = self.vector_of(element or self.scalar)
        return [self.let(f"extractelement {kind} {x}, i32 {n}") for n in range(self.lanes)]

    def packed(self, scalars: Sequence[Value]) -> Value:
        """Build a vector from one scalar per lane."""
        vector = "poison"
        for n, x in enumerate(scalars):
            vector = self.let(f"insertelement {self.real} {vector}, {self.scalar} {x}, i32 {n}")
        return vector

    def spread(self, x: Value, element: str = "") -> Value:
        """Broadcast a scalar to every lane."""
        kind = self.vector_of(element := element or self.scalar)
        first = self.let(f"insertelement {kind} poison, {element} {x}, i32 0")
        zeros = f"{self.vector_of('i32')} zeroinitializer"
        return self.let(f"shufflevector {kind} {first}, {kind} poison, {zeros}")

    def address(self, kind: str, base: Value, index: Value | int) -> Value:
        """Emit the address of an array's entry."""
        return self.let(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def load(self, kind: str, base: Value, index: Value | int) -> Value:
        """Load an entry of an array."""
        return self.let(f"load {kind}, ptr {self.address(kind, base, index)}")

    def store(self, x: Value, base: Value, index: Value | int) -> None:
        """Store a vector of reals into an array."""
        self.do(f"store {self.real} {x}, ptr {self.address(self.real, base, index)}")

    def begin(self, label: Value) -> None:
        """Start a basic block."""
        self.block = label
        self.do(f"{label[1:]}:")

    def split_block(self) -> None:
        """End the basic block, and continue in a new one."""
        self.do(f"br label {(label := self.fresh())}")
        self.begin(label)

    def loop(
        self,
        first: Sequence[Typed],
        condition: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """Emit a loop that applies `body` to these values while the bit `condition` is set."""
        before, names = self.block, [self.fresh() for _ in first]
        self.split_block()
        head, place = self.block, len(self._lines)
        inside, outside = self.fresh(), self.fresh()
        self.do(f"br i1 {condition(names)}, label {inside}, label {outside}")
        self.begin(inside)
        after = body(names)
        self._lines[place:place] = [
            f"{name} = phi {kind} [{start}, {before}], [{then}, {self.block}]"
            for name, (kind, start), then in zip(names, first, after, strict=True)
        ]
        self.do(f"br label {head}")
        self.begin(outside)
        return names

    def counted(
        self,
        span: tuple[Value | int, Value | int, Value | int],
        body: Callable[[Value, list[Value]], Sequence[Value] | None],
        first: Sequence[Typed] = (),
    ) -> list[Value]:
        """Emit a loop that applies `body` to these values for each index of (start, stop, step)."""
        start, stop, step = span

        def counting(values: list[Value]) -> list[Value]:
            after = body(values[0], values[1:]) or ()
            return [self.plus(values[0], step), *after]

        def unfinished(values: list[Value]) -> Value:
            return self.below(values[0], stop)

        return self.loop([("i64", str(start)), *first], unfinished, counting)[1:]

    def branch(
        self,
        bit: Value,
        body: Callable[[], Sequence[Value] | None],
        otherwise: Sequence[Typed] = (),
    ) -> list[Value]:
        """Emit a conditional: the values of `body` if the bit is set, and else `otherwise`."""
        before, inside, outside = self.block, self.fresh(), self.fresh()
        self.do(f"br i1 {bit}, label {inside}, label {outside}")
        self.begin(inside)
        after, end = body() or (), self.block
        self.do(f"br label {outside}")
        self.begin(outside)
        return [
            self.let(f"phi {kind} [{x}, {before}], [{then}, {end}]")
            for (kind, x), then in zip(otherwise, after, strict=True)
        ]
