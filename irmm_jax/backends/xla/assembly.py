"""A program as a table of steps, for `interpreter.py`.

Every value has a row in one array. A step does one kind of operation for `WIDTH` values, and writes
them to neighbouring rows. A column has such a group of rows for each time.
"""

import heapq
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ..recording.loops import Loop
from ..recording.program import Program
from ..recording.symbols import Symbol, constant

WIDTH = 16

Key = Hashable  # a symbol's name, a number for an unnamed value, or a constant in a tuple
_ZERO, _ONE = (0.0,), (1.0,)


class _Operation(NamedTuple):
    """A "sum" is ±ab ± c, and "at" is the entry of column a at time b. Flags are 0 or 1."""

    kind: str
    operands: tuple[Key, Key, Key]
    signs: tuple[int, int] = (1, 1)


class _Step(NamedTuple):
    operations: list[_Operation]
    row: int
    time: Key = _ZERO  # which group of a column it writes
    test: Key = _ONE  # if this is zero for every member, the next step is `target`
    target: int = 0


class Table(NamedTuple):
    """The steps, as arrays with an entry for each, and where things lie."""

    kinds: list[str]
    codes: np.ndarray  # the kind, then `row`, `time`, `test` and `target`
    operands: np.ndarray
    signs: np.ndarray
    rows: int
    constants: dict[int, float]
    places: dict[Key, int]


def key_of(x: Any) -> Key:
    """Under which the row of a symbol or a constant is found."""
    return x.name if type(x) is Symbol else (float(constant(x)),)


@lru_cache(256)
def assemble(program: Program, times: int) -> Table:
    """The first rows hold the member's inputs, then the choices of the pass."""
    a = _Assembler(program, times)
    a.reserve([*program.members, *program.choices])
    a.reserve(program.shared[:1] if times else [], times)
    a.write(program.body.nodes)
    a.flush()
    steps = [*a.steps, _Step([_copy(_ZERO)], a.allocate())]  # the last step's rows are not written

    used = [x for step in steps for op in step.operations for x in op.operands]
    numbers = dict.fromkeys(
        [_ZERO, _ONE, *used, *(step.time for step in steps), *map(key_of, program.outputs)]
    )
    constants = {a.rows + n: x for n, x in enumerate(x for x in numbers if type(x) is tuple)}
    places = a.places | {x: row for row, x in constants.items()}
    kinds = sorted({step.operations[0].kind for step in steps})
    full = [
        step.operations + step.operations[:1] * (WIDTH - len(step.operations)) for step in steps
    ]
    codes = [
        (kinds.index(s.operations[0].kind), s.row, places[s.time], places[s.test], s.target)
        for s in steps
    ]
    return Table(
        kinds,
        np.array(codes, np.int32),
        np.array([[[places[x] for x in op.operands] for op in s] for s in full], np.int32).mT,
        np.array([[op.signs for op in s] for s in full], program.dtype).mT,
        a.rows + len(constants),
        {row: x[0] for row, x in constants.items()},
        places,
    )


def _copy(key: Key) -> _Operation:
    return _Operation("sum", (key, _ONE, _ZERO), (1, -1))


class _Assembler:
    def __init__(self, program: Program, times: int) -> None:
        self.program, self.times, self.rows = program, times, 0
        self.places: dict[Key, int] = {}
        self.steps: list[_Step] = []
        self.pending: dict[Key, _Operation] = {}
        self.unnamed = count()
        self.active: Key = _ONE  # the members that the enclosing loops still work on

    def allocate(self, groups: int = 1) -> int:
        self.rows += groups * WIDTH
        return self.rows - groups * WIDTH

    def reserve(self, symbols: Sequence[Symbol], groups: int = 1) -> None:
        """Give rows to values that no one operation makes."""
        for n in range(0, len(symbols), WIDTH):
            names = (x.name for x in symbols[n : n + WIDTH])
            self.places.update(zip(names, count(self.allocate(groups))))

    def let(self, kind: str, *operands: Key, name: Key = None) -> Key:
        name = name or next(self.unnamed)
        a, b, c = operands + (_ONE, _ZERO)[len(operands) - 1 :]
        self.pending[name] = _Operation(kind, (a, b, c))
        return name

    def move(self, sources: Sequence[Key], targets: Sequence[Symbol], time: Key = _ZERO) -> None:
        """Fill rows that were reserved together."""
        self.flush()
        for n in range(0, len(sources), WIDTH):
            copies = list(map(_copy, sources[n : n + WIDTH]))
            self.steps.append(_Step(copies, self.places[targets[n].name], time))

    def flush(self) -> None:
        """Put the pending operations into steps, the longest chains first."""
        pending, self.pending = self.pending, {}
        users, waiting = defaultdict(list), {}
        chain: dict[Key, tuple[int, int, Key]] = {}
        for key, op in pending.items():
            waiting[key] = len(needs := pending.keys() & op.operands)
            for x in needs:
                users[x].append(key)
        for n, key in enumerate(reversed(pending)):
            chain[key] = min((chain[x][0] for x in users[key]), default=0) - 1, -n, key
        ready: dict[str, list] = defaultdict(list)
        free = [key for key in pending if not waiting[key]]
        while free or any(ready.values()):
            for key in free:
                heapq.heappush(ready[pending[key].kind], chain[key])
            queue = min(filter(None, ready.values()), key=lambda queue: queue[0])
            keys = [heapq.heappop(queue)[2] for _ in range(min(WIDTH, len(queue)))]
            self.steps.append(_Step([pending[key] for key in keys], self.allocate()))
            self.places.update(zip(keys, count(self.steps[-1].row)))
            for user in (touched := [user for key in keys for user in users[key]]):
                waiting[user] -= 1
            free = [user for user in dict.fromkeys(touched) if not waiting[user]]

    def write(self, nodes: list[Symbol]) -> None:
        nodes = self.program.needed(nodes)
        for node in nodes:
            name, x = node.name, list(map(key_of, node.operands)) if node.op != "for" else []
            match node.op:
                case "argument" | "carried" | "index" | "collected":
                    pass
                case "while" | "when":
                    self._conditional(node, node.details)
                case "for":
                    collected = [x for x in nodes if x.op == "collected" and x.operands[0] is node]
                    self._counted(node.details, collected, *node.operands)
                case "final":
                    self.places[name] = self.places[x[1]]
                case "last":
                    self.let("at", x[0], (self.times - 1.0,), name=name)
                case "peak":
                    self._peak(x[0], name)
                case "add" | "subtract":
                    self._sum(name, 1 if node.op == "add" else -1, *node.operands)
                case "multiply" | "logical_and":
                    self.let("sum", *x, name=name)
                case "negative" | "logical_not":
                    rest = _ZERO if node.op == "negative" else _ONE
                    self.pending[name] = _Operation("sum", (x[0], _ONE, rest), (-1, 1))
                case "logical_or":
                    self.let("where", x[0], _ONE, x[1], name=name)
                case _:
                    self.let(node.op, *x, name=name)

    def _sum(self, name: Key, sign: int, left: Any, right: Any) -> None:
        """In one operation with a product that nothing else uses."""
        for term, other, signs in ((right, left, (sign, 1)), (left, right, (1, sign))):
            key = key_of(term)
            if key in self.pending and term.op == "multiply" and self.program.uses[term.name] == 1:
                a, b, _ = self.pending.pop(key).operands
                self.pending[name] = _Operation("sum", (a, b, key_of(other)), signs)
                return
        self.pending[name] = _Operation("sum", (key_of(left), _ONE, key_of(right)), (1, sign))

    def _peak(self, column: Key, name: Key) -> None:
        entries = [self.let("at", column, (float(k),)) for k in range(self.times)]
        while len(entries) > 1:
            pairs = zip(entries[::2], [*entries[1::2], entries[0]], strict=False)
            entries = [self.let("where", self.let("less", x, y), y, x) for x, y in pairs]
        self.let("sum", entries[0], name=name)

    def _test(self, flag: Key) -> int:
        """A step that leaves for the place that `_aim` will give it, unless some flag is set."""
        self.flush()
        self.steps.append(_Step([_copy(_ZERO)], self.allocate(), test=flag))
        return len(self.steps) - 1

    def _aim(self, step: int, target: int) -> None:
        self.steps[step] = self.steps[step]._replace(target=target)

    def _conditional(self, node: Symbol, loop: Loop) -> None:
        carried, outer = self.program.needed(loop.carried), self.active
        self.reserve(carried)
        self.move([key_of(x.operands[0]) for x in carried], carried)
        head = len(self.steps)
        self.write(loop.body.nodes[: loop.head])
        self.active = self.let("sum", key_of(node.operands[0]), outer)
        test = self._test(self.active)
        self.write(loop.body.nodes[loop.head :])
        after = [self.let("where", self.active, key_of(x.operands[1]), x.name) for x in carried]
        self.move(after, carried)
        if node.op == "while":
            self._aim(self._test(_ZERO), head)
        self._aim(test, len(self.steps))
        self.active = outer

    def _counted(self, loop: Loop, collected: list[Symbol], trips: Any) -> None:
        index, needed = loop.counter, self.program.needed(loop.carried)
        assert index is not None
        columns = [x for x in needed if x.kind == "column"]
        carried = [x for x in needed if x.kind != "column"]
        self.reserve([index, *carried])
        self.reserve(columns, self.times)
        self.reserve(collected, self.times)
        self._copy_columns(columns, 0)
        self.move([_ZERO, *(key_of(x.operands[0]) for x in carried)], [index, *carried])

        head, trips = len(self.steps), self.times if trips is None else trips
        test = self._test(self.let("less", index.name, key_of(trips)))
        self.write(loop.body.nodes)
        after = [self.let("sum", key_of(x.operands[1])) for x in carried]
        after.insert(0, self.let("sum", index.name, _ONE, _ONE))
        self.move([key_of(x.operands[1]) for x in collected], collected, index.name)
        self._copy_columns(columns, 1)
        self.move(after, [index, *carried])
        self._aim(self._test(_ZERO), head)
        self._aim(test, len(self.steps))

    def _copy_columns(self, columns: list[Symbol], which: int) -> None:
        """Give the carried columns their first values or their next."""
        for k in range(self.times if columns else 0):
            entries = [self.let("at", x.operands[which].name, (float(k),)) for x in columns]
            self.move(entries, columns, (float(k),))
