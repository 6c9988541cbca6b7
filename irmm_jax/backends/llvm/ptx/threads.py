"""A program as a GPU kernel, in which a thread solves one pass over one member.

A warp pays for its most expensive thread, so the fallback is a kernel of its own. The first kernel
appends each job that needs it to a list, and the second solves just those, in place.

Each output of the program has one array, of shape (slots, members, times) or (slots, members). A
pass writes to the slot that a directory gives it. Sizes are read from that directory too, so one
kernel serves every ensemble.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...tracing.program import Program
from .. import machine
from ..layout import Layout
from ..look_ups import Array
from ..translation import Body, Frame, translate
from ..writer import Typed, Value, Writer
from .staging import THREADS, Staging

# PTX for Maxwell, the oldest generation that JAX serves, runs on every later card.
_GPU = machine.Processor("nvptx64-nvidia-cuda", "sm_50", "+ptx70")
# For a program that needs work space for each time. It repeats its set-up for each such block.
BLOCK_OF_TIMES = 128
_UNWANTED = -1  # in place of a slot


class Source(NamedTuple):
    """The PTX of a kernel named `entry`.

    Attributes:
        text: the module.
        operands, results: the names of the arrays whose addresses it takes, in this order. A name
            that is in both lists is updated in place.
        work_columns: how many buffers each thread needs in the array "work".
    """

    text: str
    operands: list[str]
    results: list[str]
    work_columns: int


def slots_of(layout: Layout) -> dict[int, list[int]]:
    """Return, for each output of the program that is wanted, the passes that write it."""
    passes: dict[int, set[int]] = {}
    for number, output in layout.origins:
        passes.setdefault(output, set()).add(number)
    return {output: sorted(passes[output]) for output in sorted(passes)}


def directory(layout: Layout) -> np.ndarray:
    """Return the integers that give a kernel its sizes.

    They are the numbers of members and of passes; each member's input's stride, and each shared
    one's size; then for each pass its choices, and its slot in each output.
    """
    slots = np.full((len(layout.choices), len(layout.program.outputs)), _UNWANTED)
    for output, passes in slots_of(layout).items():
        slots[passes, output] = range(len(passes))
    sizes = [layout.size, len(layout.choices), *layout.varying, *layout.shared_sizes]
    return np.r_[sizes, np.c_[layout.choices, slots].ravel()].astype(np.int32)


def sources(layout: Layout) -> list[Source]:
    """Compile a layout's kernel to PTX, and then its fallback if it has one."""
    wanted = tuple(slots_of(layout))
    first = _source(layout.program, wanted, writes_list=layout.fallback is not None)
    if layout.fallback is None:
        return [first]
    return [first, _source(layout.fallback.program, wanted, reads_list=True)]


@lru_cache(64)
def _source(
    program: Program, wanted: tuple[int, ...], writes_list: bool = False, reads_list: bool = False
) -> Source:
    w = Writer(program.dtype, 1)
    thread = _Thread(w, program, wanted)
    if reads_list:
        thread.solve_listed()
    else:
        thread.solve_all(writes_list)

    outputs = [f"output{n}" for n in wanted]
    operands = [f"input{n}" for n in range(len(program.members) + len(program.shared))]
    operands += ["directory", *["count"] * writes_list, *["count", "list", *outputs] * reads_list]
    results = [*outputs, *["count", "list"] * writes_list, *["work"] * bool(thread.work_columns)]
    # Inputs may share a buffer, but nothing writes to them. Of an array that is updated in place,
    # only the second address is used.
    names = [*(f"old_{x}" if x in results else x for x in operands), *results]
    parameters = ", ".join(f"ptr noalias %{name}" for name in names)
    thread.staging.declare()
    w.define(f"ptx_kernel void @entry({parameters}) nounwind")
    text = machine.emit(w.text(), _GPU, optimised=True).decode()
    return Source(text, operands, results, thread.work_columns)


class _Thread(Frame):
    """The GPU's frame, for the job that a thread is working on."""

    def __init__(self, w: Writer, program: Program, wanted: tuple[int, ...]) -> None:
        self.w = w
        self.program = program
        self.wanted = wanted
        block, blocks, self.place = map(self._special, ("ctaid", "nctaid", "tid"))
        self.index = w.plus(w.times(block, THREADS), self.place)
        self.threads = w.times(blocks, THREADS)
        self.size = self._word(0)
        has_times = bool(program.shared) and program.shared[0].kind == "column"
        self.all_times = self.shared(0).length if has_times else "1"
        self.needs_fallback = w.variable(0.0)
        self.staging = Staging(w, self.place)
        self.work_columns = 0
        # The member of the block's first thread, if the block's members are neighbours.
        self.first_member: Value | None = None

    def _special(self, name: str) -> Value:
        """Read one of the registers that say which thread this is."""
        return self.w.let(f"zext i32 {self.w.call('i32', f'nvvm.read.ptx.sreg.{name}.x')} to i64")

    def _word(self, place: Value | int, array: Value = "%directory") -> Value:
        return self.w.let(f"sext i32 {self.w.load('i32', array, place)} to i64")

    def solve_all(self, writes_list: bool) -> None:
        """Emit the solution of every job. Each pass begins with a new block of threads."""
        w = self.w
        padded = w.times(w.let(f"udiv i64 {w.plus(self.size, THREADS - 1)}, {THREADS}"), THREADS)

        def solve(job: Value, _: object = None) -> None:
            own = w.let(f"urem i64 {job}, {padded}")
            number = w.let(f"udiv i64 {job}, {padded}")
            self.first_member = w.let(f"sub i64 {own}, {self.place}")
            # A spare thread repeats the last member, since its warp needs its help to store.
            self._solve(w.least(own, w.plus(self.size, -1)), number)
            if writes_list:
                flag = w.binary("fcmp one", w.load(w.real, self.needs_fallback, 0), w.number(0.0))
                is_listed = w.let(f"and i1 {w.lanes_of(flag, 'i1')[0]}, {w.below(own, self.size)}")
                w.branch(is_listed, lambda: self._append(w.plus(w.times(number, self.size), own)))

        if self.program.reads_columns_back:  # whose work space limits the number of threads
            w.counted((self.index, w.times(padded, self._word(1)), self.threads), solve)
        else:
            solve(self.index)

    def _append(self, job: Value) -> None:
        w = self.w
        before = w.let("atomicrmw add ptr %count, i32 1 monotonic")
        entry = w.address("i32", "%list", w.let(f"sext i32 {before} to i64"))
        w.do(f"store i32 {w.let(f'trunc i64 {job} to i32')}, ptr {entry}")

    def solve_listed(self) -> None:
        """Emit the solution of the jobs in the list."""
        w = self.w

        def solve(entry: Value, _: object) -> None:
            job = self._word(entry, "%list")
            self._solve(*(w.let(f"{op} i64 {job}, {self.size}") for op in ("urem", "udiv")))

        w.counted((self.index, self._word(0, "%count"), self.threads), solve)

    def _solve(self, member: Value, number: Value) -> None:
        """Emit the program for a member and the pass with this number."""
        w, program = self.w, self.program
        self.member = member
        before = w.times(number, len(program.choices) + len(program.outputs))
        self.pass_words = w.plus(before, 2 + len(program.members) + len(program.shared))

        def solve_block(first: Value, _: object) -> None:
            self.first_time = first
            self.length = w.least(w.let(f"sub i64 {self.all_times}, {first}"), BLOCK_OF_TIMES)
            translate(program, self)

        if program.reads_columns_back:
            w.counted((0, self.all_times, BLOCK_OF_TIMES), solve_block)
        else:
            self.first_time = "0"
            self.length = self.all_times
            translate(program, self)

    def input(self, slot: int) -> Value:
        w, members = self.w, len(self.program.members)
        if slot >= members:
            choice = self._word(w.plus(self.pass_words, slot - members))
            return w.spread(w.let(f"sitofp i64 {choice} to {w.scalar}"))
        x = w.spread(w.load(w.scalar, f"%input{slot}", w.times(self.member, self._word(2 + slot))))
        # A GPU keeps subnormal numbers, which a CPU is told to take as zero.
        tiny = w.number(float(np.finfo(w.dtype).tiny))
        return w.select(w.binary("fcmp olt", w.function("fabs", x), tiny), w.number(0.0), x)

    def shared(self, n: int) -> Array:
        slot = len(self.program.members) + n
        return Array(f"%input{slot}", self._word(2 + slot))

    def work_column(self, n: int) -> Value:
        w = self.w
        self.work_columns = max(self.work_columns, n + 1)
        rows = w.times(w.least(self.all_times, BLOCK_OF_TIMES), n)
        return w.address(w.scalar, "%work", w.plus(w.times(rows, self.threads), self.index))

    def work_index(self, k: Value) -> Value:
        return self.w.times(k, self.threads)  # so that neighbouring threads use neighbouring words

    def put(self, output: int, x: Value, k: Value | None = None) -> None:
        if output == len(self.program.outputs) - 1:
            self.w.store(x, self.needs_fallback, 0)
        elif k is not None and output in self.staging.outputs:
            self.staging.put(output, x, k)
        elif output in self.wanted:
            self._store(output, x, self.member, k)

    def _store(self, output: int, x: Value, member: Value, k: Value | None) -> None:
        """Store a member's entry of an output, if this pass has a slot there."""
        w, choices = self.w, len(self.program.choices)
        slot = self._word(w.plus(self.pass_words, choices + output)) if choices else "0"

        def store() -> None:
            place = w.plus(w.times(slot, self.size), member)
            if k is not None:
                place = w.plus(w.times(place, self.all_times), w.plus(self.first_time, k))
            w.store(x, f"%output{output}", place)

        w.branch(w.let(f"icmp ne i64 {slot}, {_UNWANTED}"), store)

    def over_times(self, outputs: list[int], body: Body, first: list[Typed]) -> list[Value]:
        w, first_member = self.w, self.first_member
        wanted = [n for n in outputs if n in self.wanted]
        if first_member is None or not self.staging.has_room_for(wanted):
            return super().over_times(outputs, body, first)

        def store(place: Value, k: Value, entries: dict[int, Value]) -> None:
            member = w.plus(first_member, place)

            def store_all() -> None:
                for output, x in entries.items():
                    self._store(output, x, member, k)

            w.branch(w.below(member, self.size), store_all)

        return self.staging.over_times(self.length, wanted, body, first, store)
