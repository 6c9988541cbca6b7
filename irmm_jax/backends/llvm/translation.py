"""A program as one LLVM function, which solves as many members as a vector has lanes.

The function finds its inputs in `slots` and leaves its results there, and each column among
`columns`. Nothing is reassociated, so a member's result is the same in any lane and at any level
of optimisation.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ..recording.loops import Loop, Stages
from ..recording.program import Program
from ..recording.symbols import Symbol, kind_of
from . import elementary
from .writer import Value, Writer

_ARGUMENTS = "ptr noalias %slots, ptr noalias %columns, ptr %hints, ptr noalias %times, i64 %length"
_BINARY = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"} | {
    "less": "fcmp olt",
    "less_equal": "fcmp ole",
    "equal": "fcmp oeq",
    "not_equal": "fcmp une",
}
_FUNCTIONS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor"}
_BLOCK = 128  # operations in a basic block; LLVM's time grows faster than a block's length


class Translation(NamedTuple):
    """The function's text, and where it leaves things."""

    text: str
    slots: int
    columns: int
    places: list[int]  # the slot or the column of each output


def translate(program: Program, lanes: int) -> Translation:
    """The first slots hold the member's inputs, then the choices of the pass."""
    translator = _Translator(program, Writer(program.dtype, lanes))
    w, inputs = translator.w, [*program.members, *program.choices]
    for slot, symbol in enumerate(inputs):
        translator.values[symbol.name] = w.load(w.real, "%slots", slot)
    translator.write(program.body.nodes)

    slots, places = count(len(inputs)), []
    for x in program.outputs:
        if kind_of(x) == "column":
            places.append(translator.column_of[x.name])
        else:
            places.append(next(slots))
            w.store(translator.value(x), "%slots", places[-1])
    text = w.module("entry", _ARGUMENTS)
    return Translation(text, next(slots), next(translator.columns), places)


class _Translator:
    def __init__(self, program: Program, w: Writer) -> None:
        self.program, self.w = program, w
        self.values: dict[str, Any] = {}
        self.column_of: dict[str, int] = {}
        self.columns = count()
        self.outputs = {x.name for x in program.outputs if type(x) is Symbol}
        self.indices: dict[str, Value] = {}  # of the loops, as integers
        self.active = w.number(True)  # the lanes that the enclosing loops still work on
        self.collected: dict[str, list[Symbol]] = {}

    def value(self, x: Any) -> Value:
        if type(x) is not Symbol:
            return self.w.number(x)
        if x.name not in self.values:  # a product, kept back in case a sum could take it in
            self.values[x.name] = self.w.binary("fmul", *map(self.value, x.operands))
        return self.values[x.name]

    def write(self, nodes: list[Symbol]) -> None:
        nodes, uses = self.program.needed(nodes), self.program.uses
        summed = {x.name for n in nodes if n.op in ("add", "subtract") for x in _symbols(n)}
        for node in nodes:
            if node.op == "collected":
                self.collected.setdefault(node.operands[0].name, []).append(node)
        for k, node in enumerate(nodes, 1):
            if k % _BLOCK == 0:
                self.w.go_on()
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
                if node.kind == "column":
                    self.column_of[node.name] = self.column_of[operands[1].name]
                return self.values[operands[1].name]
            case "at":
                return self._entry(operands[0], self.indices[operands[1].name])
            case "last":
                return self._entry(operands[0], w.let("sub i64 %length, 1"))
            case "spacing":
                return self._spacing()
            case "peak":
                return self._peak(operands[0])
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
            case "exp" | "log":
                return getattr(elementary, op)(w, *x)
        return w.function(_FUNCTIONS[op], *x) if op in _FUNCTIONS else w.binary(_BINARY[op], *x)

    def _sum(self, subtract: bool, left: Any, right: Any) -> Value:
        """With one rounding, if a term is a product that nothing else uses."""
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

    def _entry(self, column: Symbol, index: Value) -> Value:
        w = self.w
        if column.op == "argument":
            return w.spread(w.load(w.scalar, "%times", index))
        return w.load(w.real, self.values[column.name], index)

    def _spacing(self) -> Value:
        """The mean spacing of the times; NaN if there is only one."""
        w, final = self.w, self.w.let("sub i64 %length, 1")
        ends = (w.spread(w.load(w.scalar, "%times", k)) for k in (final, 0))
        gaps = w.spread(w.let(f"sitofp i64 {final} to {w.scalar}"))
        return w.binary("fdiv", w.binary("fsub", *ends), gaps)

    def _peak(self, column: Symbol) -> Value:
        w = self.w

        def higher(k: Value, best: list[Value]) -> list[Value]:
            x = self._entry(column, k)
            return [w.select(w.binary("fcmp ogt", x, best[0]), x, best[0])]

        return w.counted((0, "%length", 1), higher, [(w.real, w.number(-np.inf))])[0]

    def _new_column(self, symbol: Symbol) -> None:
        w, self.column_of[symbol.name] = self.w, next(self.columns)
        offset = w.let(f"mul i64 %length, {self.column_of[symbol.name]}")
        self.values[symbol.name] = w.address(w.real, "%columns", offset)

    def _fetch_ahead(self, column: Symbol, k: Value) -> None:
        """Bring the memory that the column is bound for into the cache, while there is work."""
        w = self.w
        line = w.address(w.real, w.load("ptr", "%hints", self.column_of[column.name]), k)
        w.call("void", "prefetch.p0", ("ptr", line), ("i32", "0"), ("i32", "2"), ("i32", "1"))

    def _copy(self, columns: list[Symbol], which: int) -> None:
        """Give the carried columns their first values or their next."""

        def row(k: Value, _: Any) -> None:
            for x in columns:
                self.w.store(self._entry(x.operands[which], k), self.values[x.name], k)

        if columns:
            self.w.counted((0, "%length", 1), row)

    def _bind(self, symbols: Sequence[Symbol], values: Sequence[Value]) -> None:
        self.values.update(zip((x.name for x in symbols), values, strict=True))

    def _first(self, carried: list[Symbol]) -> list[tuple[str, Value]]:
        return [(self._type(x), self.value(x.operands[0])) for x in carried]

    def _counted(self, node: Symbol, loop: Loop, trips: Any) -> None:
        w, index = self.w, loop.counter
        assert index is not None
        needed, collected = self.program.needed(loop.carried), self.collected.get(node.name, [])
        carried = [x for x in needed if x.kind != "column"]
        columns = [x for x in needed if x.kind == "column"]
        for x in (*columns, *collected):
            self._new_column(x)
        self._copy(columns, 0)

        def body(k: Value, values: list[Value]) -> list[Value]:
            self._bind(carried, values)
            self.indices[index.name] = k
            self.values[index.name] = w.spread(w.let(f"sitofp i64 {k} to {w.scalar}"))
            self.write(loop.body.nodes)
            for x in collected:
                w.store(self.value(x.operands[1]), self.values[x.name], k)
                if x.name in self.outputs:
                    self._fetch_ahead(x, k)
            self._copy(columns, 1)
            return [self.value(x.operands[1]) for x in carried]

        stop = "%length"
        if trips is not None:
            first_lane = w.let(f"extractelement {w.real} {self.value(trips)}, i32 0")
            stop = w.let(f"fptosi {w.scalar} {first_lane} to i64")
        w.counted((0, stop, 1), body, self._first(carried))

    def _conditional(self, op: str, loop: Loop, condition: Any) -> None:
        """The body runs while any lane needs it, and the others keep their values."""
        w, outer, carried = self.w, self.active, self.program.needed(loop.carried)

        def wanted(values: list[Value]) -> Value:
            self._bind(carried, values)
            self.write(loop.body.nodes[: loop.head])
            self.active = w.let(f"and {w.flag} {self.value(condition)}, {outer}")
            return w.call("i1", f"vector.reduce.or.v{w.lanes}i1", (w.flag, self.active))

        def body(_: Any = None) -> list[Value]:
            self.write(loop.body.nodes[loop.head :])
            return [
                w.select(self.active, self.value(x.operands[1]), self.value(x), self._type(x))
                for x in carried
            ]

        first = self._first(carried)
        if op == "while":
            w.loop(first, wanted, body)
        else:
            self._bind(carried, w.branch(wanted([x for _, x in first]), body, first))
        self.active = outer

    def _stages(self, stages: Stages, returned: Sequence[Any]) -> list[Value]:
        """The sums run through tables of the weights that are not zero."""
        w, width, steps = self.w, len(returned), len(stages.nodes)
        rows, sources = np.nonzero(stages.weights)
        starts = w.table(np.searchsorted(rows, range(len(stages.weights) + 1)).tolist(), "i64")
        offsets = w.table((width * sources).tolist(), "i64")
        weights = w.table(stages.weights[rows, sources].tolist(), w.scalar)
        nodes, kept = w.table(stages.nodes.tolist(), w.scalar), w.room(steps * width)

        def add_term(term: Value, sums: list[Value]) -> list[Value]:
            weight = w.spread(w.load(w.scalar, weights, term))
            source = w.address(w.real, kept, w.load("i64", offsets, term))
            terms = (w.load(w.real, source, n) for n in range(width))
            return [w.function("fmuladd", weight, *pair) for pair in zip(terms, sums, strict=True)]

        def sums(row: Value | int) -> list[Value]:
            start, stop = (w.load("i64", w.address("i64", starts, row), n) for n in (0, 1))
            return w.counted((start, stop, 1), add_term, [(w.real, w.number(0.0))] * width)

        def stage(row: Value, _: Any) -> None:
            self._bind(stages.arguments, [w.spread(w.load(w.scalar, nodes, row)), *sums(row)])
            self.write(stages.body.nodes)
            place = w.address(w.real, kept, w.let(f"mul i64 {row}, {width}"))
            for n, x in enumerate(returned):
                w.store(self.value(x), place, n)

        w.counted((0, steps, 1), stage)
        return [x for row in range(steps, len(stages.weights)) for x in sums(row)]


def _symbols(node: Symbol) -> list[Symbol]:
    return [x for x in node.operands if type(x) is Symbol]
