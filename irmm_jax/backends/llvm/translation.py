"""Translation of a program to LLVM IR, with one member in each vector lane.

CPUs and GPUs share this translation. A `Frame` locates the inputs and the
results. Nothing is reassociated, so a member's result is the same in any lane and at any level of
optimisation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ..tracing.loops import Loop, Stages
from ..tracing.program import Program
from ..tracing.symbols import Atom, Symbol, kind_of
from . import elementary, look_ups
from .look_ups import Array
from .writer import Typed, Value, Writer

_BINARY = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"} | {
    "less": "fcmp olt",
    "less_equal": "fcmp ole",
    "equal": "fcmp oeq",
    "not_equal": "fcmp une",
}
_FUNCTIONS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor"}
_SUMS = 14  # accumulators at a time, so that they stay in registers
_BLOCK = 128  # operations in a basic block; LLVM's time grows faster than a block's length


Body = Callable[[Value, list[Value]], list[Value]]  # from an index and a carry to the next carry


class Frame(ABC):
    """The interface through which translated code accesses its inputs, buffers and results."""

    w: Writer
    first_time: Value  # the block of times that this run of the program covers
    length: Value

    @abstractmethod
    def input(self, slot: int) -> Value:
        """Load one of the member's inputs or, after those, one of the pass's choices."""

    @abstractmethod
    def shared(self, n: int) -> Array:
        """Return one of the shared arrays. The output times, if any, are the first."""

    @abstractmethod
    def work_column(self, n: int) -> Value:
        """Return the address of a buffer with one real per time of the block."""

    def work_index(self, k: Value) -> Value:
        """Return the place of the k-th time's entry in such a buffer."""
        return k

    @abstractmethod
    def put(self, output: int, x: Value, k: Value | None = None) -> None:
        """Store an output: a scalar, or the entry of a column at time index k."""

    def over_times(self, outputs: list[int], body: Body, first: list[Typed]) -> list[Value]:
        """Emit a loop over the times, whose body stores the entries of these outputs."""
        return self.w.counted((0, self.length, 1), body, first)

    def unless_stopped(self, bit: Value) -> Value:
        """Return a "while" loop's condition, combined with any request to stop."""
        return bit


def translate(program: Program, frame: Frame) -> None:
    """Write the program's instructions into the frame's function."""
    translator = _Translator(program, frame)
    for slot, symbol in enumerate([*program.members, *program.choices]):
        if symbol.name in program.uses:
            translator.values[symbol.name] = frame.input(slot)
    for n, symbol in enumerate(program.shared):
        translator.values[symbol.name] = frame.shared(n)
    translator.write(program.body.nodes)
    for n, x in enumerate(program.outputs):
        if kind_of(x) != "column":
            frame.put(n, translator.value(x))


class _Stored(NamedTuple):
    """A real that is stored on the stack, and loaded at each use."""

    buffer: Value
    place: int


class _Translator:
    """The state of one program's translation: the IR value of each symbol, and the lane mask."""

    def __init__(self, program: Program, frame: Frame) -> None:
        self.program, self.frame, self.w = program, frame, frame.w
        self.values: dict[str, Any] = {}
        self.work_columns = count()
        self.places: dict[str, list[int]] = {}  # of each symbol among the outputs
        for n, x in enumerate(program.outputs):
            if type(x) is Symbol:
                self.places.setdefault(x.name, []).append(n)
        self.indices: dict[str, Value] = {}  # of the loops, as integers
        self.active = self.w.number(True)  # the lanes that the enclosing loops still work on
        self.collected: dict[str, list[Symbol]] = {}

    def value(self, x: Atom) -> Value:
        if not isinstance(x, Symbol):
            return self.w.number(x)
        if x.name not in self.values:  # a product, deferred in case a sum can fuse it
            self.values[x.name] = self.w.binary("fmul", *map(self.value, x.operands))
        stored = self.values[x.name]
        return self.w.load(self.w.real, *stored) if type(stored) is _Stored else stored

    def write(self, nodes: list[Symbol]) -> None:
        """Emit the instructions for the live nodes of a list."""
        nodes, uses = self.program.needed(nodes), self.program.uses
        summed = {x.name for n in nodes if n.op in ("add", "subtract") for x in _symbols(n)}
        for node in nodes:
            if node.op == "collected":
                self.collected.setdefault(node.operands[0].name, []).append(node)
        for k, node in enumerate(nodes, 1):
            if k % _BLOCK == 0:
                self.w.split_block()
            fused = node.op == "multiply" and uses[node.name] == 1 and node.name in summed
            if not fused and node.op not in ("argument", "carried", "index", "collected"):
                self.values[node.name] = self._operation(node, *node.operands)

    def _operation(self, node: Symbol, *operands: Any) -> Any:
        w, op = self.w, node.op
        match op:
            case "while" | "when":
                return self._conditional(op, node.details, *operands)
            case "for":
                return self._counted(node, node.details, *operands)
            case "stages":
                return self._stages(node.details, operands)
            case "result":
                return self.values[operands[0].name][node.details]
            case "final":
                return self.values[operands[1].name]
            case "at":
                return self._entry(operands[0], self.indices[operands[1].name])
            case "last":
                return self._entry(operands[0], w.let(f"sub i64 {self.frame.length}, 1"))
            case "horizon":
                return self._time(w.let(f"sub i64 {self.frame.shared(0).length}, 1"))
            case "spacing":
                return self._spacing(operands[0])
            case "add" | "subtract":
                return self._sum(op == "subtract", *operands)
        x = [self.value(operand) for operand in operands]
        match op:
            case "negative":
                return w.let(f"fneg {w.real} {x[0]}")
            case "logical_not":
                return w.let(f"xor {w.flag} {x[0]}, {w.number(True)}")
            case "logical_and" | "logical_or":
                return w.let(f"{op.removeprefix('logical_')} {w.flag} {x[0]}, {x[1]}")
            case "where":
                return w.select(x[0], x[1], x[2], self._type(node))
            case "exp" | "log" | "sin" | "cos":
                return getattr(elementary, op)(w, *x)
            case "size" | "take" | "searchsorted":
                return getattr(look_ups, op)(w, *x)
        return w.function(_FUNCTIONS[op], *x) if op in _FUNCTIONS else w.binary(_BINARY[op], *x)

    def _sum(self, subtract: bool, left: Atom, right: Atom) -> Value:
        """Emit a sum or a difference, as a fused multiply-add if a product has no other use."""
        w = self.w
        for product, other, negated in ((right, left, 0), (left, right, 2)):
            if type(product) is Symbol and product.name not in self.values:
                x = [*map(self.value, product.operands), self.value(other)]
                if subtract:
                    x[negated] = w.let(f"fneg {w.real} {x[negated]}")
                return w.function("fmuladd", *x)
        return w.binary("fsub" if subtract else "fadd", self.value(left), self.value(right))

    def _type(self, x: Symbol) -> str:
        return self.w.flag if x.kind == "flag" else self.w.real

    def _time(self, k: Value) -> Value:
        return self.w.spread(self.w.load(self.w.scalar, self.frame.shared(0).address, k))

    def _entry(self, column: Symbol, k: Value) -> Value:
        """Load the entry of a column at the k-th time of the block."""
        if column.op == "argument":
            return self._time(self.w.let(f"add i64 {self.frame.first_time}, {k}"))
        return self.w.load(self.w.real, self.values[column.name], self.frame.work_index(k))

    def _set_entry(self, column: Symbol, k: Value, x: Value) -> None:
        self.w.store(x, self.values[column.name], self.frame.work_index(k))

    def _spacing(self, times: Symbol) -> Value:
        """Emit the mean spacing of the times, which is NaN if there is only one."""
        w, final = self.w, self.w.let(f"sub i64 {self.frame.length}, 1")
        gaps = w.spread(w.let(f"sitofp i64 {final} to {w.scalar}"))
        ends = self._entry(times, final), self._entry(times, "0")
        return w.binary("fdiv", w.binary("fsub", *ends), gaps)

    def _copy(self, columns: list[Symbol], which: int) -> None:
        """Copy the initial (`which` = 0) or the next (1) values into the carried columns."""

        def row(k: Value, _: object) -> None:
            for x in columns:
                self._set_entry(x, k, self._entry(x.operands[which], k))

        if columns:
            self.w.counted((0, self.frame.length, 1), row)

    def _bind(self, symbols: Sequence[Symbol], values: Sequence[Value | _Stored]) -> None:
        self.values.update(zip((x.name for x in symbols), values, strict=True))

    def _first(self, carried: list[Symbol]) -> list[tuple[str, Value]]:
        return [(self._type(x), self.value(x.operands[0])) for x in carried]

    def _counted(self, node: Symbol, loop: Loop, trips: Atom | None) -> None:
        """Emit a "for" loop, over the output times if `trips` is None."""
        w, index = self.w, loop.counter
        assert index is not None
        needed, collected = self.program.needed(loop.carried), self.collected.get(node.name, [])
        carried = [x for x in needed if x.kind != "column"]
        columns = [x for x in needed if x.kind == "column"]
        uses, places = self.program.uses, {x.name: self.places.get(x.name, []) for x in collected}
        read_back = [x for x in collected if uses[x.name] > len(places[x.name])]
        for x in (*columns, *read_back):
            self.values[x.name] = self.frame.work_column(next(self.work_columns))
        self._copy(columns, 0)

        def body(k: Value, values: list[Value]) -> list[Value]:
            self._bind(carried, values)
            self.indices[index.name] = k
            self.values[index.name] = w.spread(w.let(f"sitofp i64 {k} to {w.scalar}"))
            self.write(loop.body.nodes)
            for x in read_back:
                self._set_entry(x, k, self.value(x.operands[1]))
            for x in collected:
                for n in places[x.name]:
                    self.frame.put(n, self.value(x.operands[1]), k)
            self._copy(columns, 1)
            return [self.value(x.operands[1]) for x in carried]

        if trips is None:
            outputs = [n for numbers in places.values() for n in numbers]
            self._bind(carried, self.frame.over_times(outputs, body, self._first(carried)))
        else:
            stop = w.let(f"fptosi {w.scalar} {w.lanes_of(self.value(trips))[0]} to i64")
            w.counted((0, stop, 1), body, self._first(carried))

    def _conditional(self, op: str, loop: Loop, condition: Atom) -> None:
        """Emit a "while" or a "when".

        The body runs if any lane is active; the others are masked.
        """
        w, outer, carried = self.w, self.active, self.program.needed(loop.carried)

        def wanted(values: list[Value]) -> Value:
            self._bind(carried, values)
            self.write(loop.body.nodes[: loop.head])
            self.active = w.let(f"and {w.flag} {self.value(condition)}, {outer}")
            return w.any(self.active)

        def body(_: object = None) -> list[Value]:
            self.write(loop.body.nodes[loop.head :])
            return [
                w.select(self.active, self.value(x.operands[1]), self.value(x), self._type(x))
                for x in carried
            ]

        first = self._first(carried)
        if op == "while":
            w.loop(first, lambda values: self.frame.unless_stopped(wanted(values)), body)
        else:
            self._bind(carried, w.branch(wanted([x for _, x in first]), body, first))
        self.active = outer

    def _stages(self, stages: Stages, returned: Sequence[Atom]) -> list[Value | _Stored]:
        """Emit the stages of a Runge-Kutta step as a loop over tables of the non-zero weights."""
        w, width, steps = self.w, len(returned), len(stages.nodes)
        rows, sources = np.nonzero(stages.weights)
        starts = w.table(np.searchsorted(rows, range(len(stages.weights) + 1)).tolist(), "i64")
        offsets = w.table((width * sources).tolist(), "i64")
        weights = w.table(stages.weights[rows, sources].tolist(), w.scalar)
        nodes, kept = w.table(stages.nodes.tolist(), w.scalar), w.allocate(steps * width)

        def add_term(first: int, term: Value, sums: list[Value]) -> list[Value]:
            weight = w.spread(w.load(w.scalar, weights, term))
            source = w.address(w.real, kept, w.load("i64", offsets, term))
            terms = (w.load(w.real, source, first + n) for n in range(len(sums)))
            return [w.function("fmuladd", weight, *pair) for pair in zip(terms, sums, strict=True)]

        def sums(row: Value | int, must_last: bool = False) -> list[Value | _Stored]:
            start, stop = (w.load("i64", w.address("i64", starts, row), n) for n in (0, 1))

            def group(first: int) -> list[Value]:
                zeros = [(w.real, w.number(0.0))] * min(width - first, _SUMS)
                return w.counted((start, stop, 1), partial(add_term, first), zeros)

            firsts = range(0, width, _SUMS)
            if (len(firsts) == 1 and not must_last) or w.lanes == 1:
                return [x for first in firsts for x in group(first)]
            # A sum that had to outlast the next loop would be spilled at each of its own terms.
            buffer = w.allocate(width)
            for first in firsts:
                for n, x in enumerate(group(first), first):
                    w.store(x, buffer, n)
            return [_Stored(buffer, n) for n in range(width)]

        def stage(row: Value, _: object) -> None:
            self._bind(stages.arguments, [w.spread(w.load(w.scalar, nodes, row)), *sums(row)])
            self.write(stages.body.nodes)
            place = w.address(w.real, kept, w.let(f"mul i64 {row}, {width}"))
            for n, x in enumerate(returned):
                w.store(self.value(x), place, n)

        w.counted((0, steps, 1), stage)
        later_rows = range(steps, len(stages.weights))
        are_many = len(later_rows) * width > 2 * _SUMS
        return [x for row in later_rows for x in sums(row, must_last=are_many)]


def _symbols(node: Symbol) -> list[Symbol]:
    return [x for x in node.operands if type(x) is Symbol]
