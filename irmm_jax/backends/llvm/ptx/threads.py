"""A program and its fallback as the work of one thread, which solves one pass over one member.

The kernel's parameters are the address of each input, of a directory, and of the one result. That
is a matrix with a column for each member, so neighbouring threads write neighbouring addresses.
An output with an entry for each time takes as many rows. Sizes are read from the directory, so one
kernel serves every ensemble.
"""

from functools import lru_cache

import numpy as np

from ...tracing.program import Program
from .. import machine
from ..layout import Layout
from ..look_ups import Array
from ..translation import Frame, translate
from ..writer import Value, Writer

# PTX for Maxwell, the oldest generation that JAX serves, runs on every later card.
_GPU = machine.Processor("nvptx64-nvidia-cuda", "sm_50", "+ptx70")
_BLOCK_OF_TIMES = 8  # for a program that needs work space for each; every thread has its own


def directory(layout: Layout) -> tuple[np.ndarray, list[int]]:
    """Return the integers that give the kernel its sizes, and the first row of each result.

    They are the numbers of members and of passes; each member's input's stride, and each shared
    one's size; then for each pass its choices, and the first row of each output, or -1.
    """
    starts = np.cumsum([0, *(shape[0] if shape else 1 for shape in layout.member_shapes)]).tolist()
    rows = np.full((len(layout.choices), len(layout.program.outputs)), -1)
    for origin, start in zip(layout.origins, starts, strict=False):
        rows[origin] = start
    sizes = [layout.size, len(layout.choices), *layout.varying, *layout.shared_sizes]
    return np.r_[sizes, np.c_[layout.choices, rows].ravel()].astype(np.int32), starts


def ptx(layout: Layout) -> str:
    """Compile a layout's kernel `entry` to PTX."""
    return _ptx(layout.program, layout.fallback and layout.fallback.program)


@lru_cache(64)
def _ptx(program: Program, fallback: Program | None) -> str:
    return machine.emit(_module(program, fallback), _GPU, optimised=True).decode()


def _module(program: Program, fallback: Program | None) -> str:
    """Generate the LLVM IR of the kernel."""
    w = Writer(program.dtype, 1)
    block, width, thread = (
        w.let(f"zext i32 {w.call('i32', f'nvvm.read.ptx.sreg.{name}.x')} to i64")
        for name in ("ctaid", "ntid", "tid")
    )
    w.do(f"%index = add i64 {w.let(f'mul i64 {block}, {width}')}, {thread}")
    size, passes = _word(w, 0), _word(w, 1)

    def solve() -> None:
        (first := _Thread(w, program, size)).solve()
        if fallback:
            needs_fallback = w.load(w.real, first.needs_fallback, 0)
            (is_flagged,) = w.lanes_of(w.binary("fcmp one", needs_fallback, w.number(0.0)), "i1")
            w.branch(is_flagged, _Thread(w, fallback, size).solve)

    w.branch(w.let(f"icmp slt i64 %index, {w.let(f'mul i64 {size}, {passes}')}"), solve)
    inputs = (f"input{n}" for n in range(len(program.members) + len(program.shared)))
    # Inputs may share a buffer, but nothing writes to them.
    parameters = ", ".join(f"ptr noalias %{name}" for name in (*inputs, "directory", "result"))
    w.define(f"ptx_kernel void @entry({parameters}) nounwind")
    return w.text()


def _word(w: Writer, place: Value | int) -> Value:
    """Load an entry of the directory."""
    return w.let(f"sext i32 {w.load('i32', '%directory', place)} to i64")


class _Thread(Frame):
    """The GPU's frame. Results go straight to the matrix, and buffers are thread-local."""

    def __init__(self, w: Writer, program: Program, size: Value) -> None:
        self.w, self.program, self.size = w, program, size
        self.member, self.needs_fallback = w.let(f"urem i64 %index, {size}"), w.allocate(1)
        width = len(program.choices) + len(program.outputs)
        before = w.let(f"mul i64 {w.let(f'udiv i64 %index, {size}')}, {width}")
        self.pass_words = w.let(
            f"add i64 {before}, {2 + len(program.members) + len(program.shared)}"
        )

    def solve(self) -> None:
        """Emit the program, in a loop over blocks of times if it buffers columns."""
        w, program = self.w, self.program
        has_times = bool(program.shared) and program.shared[0].kind == "column"
        times = self.shared(0).length if has_times else "1"

        def solve_block(first: Value, _: object = None) -> None:
            self.first_time = first
            self.length = w.least(w.let(f"sub i64 {times}, {first}"), block)
            translate(program, self)

        block = _BLOCK_OF_TIMES if program.reads_columns_back else times
        if program.reads_columns_back:
            w.counted((0, times, block), solve_block)
        else:
            solve_block("0")

    def input(self, slot: int) -> Value:
        w, members = self.w, len(self.program.members)
        if slot >= members:
            choice = _word(w, w.let(f"add i64 {self.pass_words}, {slot - members}"))
            return w.spread(w.let(f"sitofp i64 {choice} to {w.scalar}"))
        place = w.let(f"mul i64 {self.member}, {_word(w, 2 + slot)}")
        x = w.spread(w.load(w.scalar, f"%input{slot}", place))
        # A GPU keeps subnormal numbers, which a CPU is told to take as zero.
        tiny = w.number(float(np.finfo(w.dtype).tiny))
        return w.select(w.binary("fcmp olt", w.function("fabs", x), tiny), w.number(0.0), x)

    def shared(self, n: int) -> Array:
        slot = len(self.program.members) + n
        return Array(f"%input{slot}", _word(self.w, 2 + slot))

    def work_column(self, n: int) -> Value:
        return self.w.allocate(_BLOCK_OF_TIMES)

    def put(self, output: int, x: Value, k: Value | None = None) -> None:
        w = self.w
        if output == len(self.program.outputs) - 1:
            return w.store(x, self.needs_fallback, 0)
        first = _word(w, w.let(f"add i64 {self.pass_words}, {len(self.program.choices) + output}"))

        def store() -> None:
            row = first
            for offset in () if k is None else (self.first_time, k):
                row = w.let(f"add i64 {row}, {offset}")
            start = w.address(w.scalar, "%result", w.let(f"mul i64 {row}, {self.size}"))
            w.store(x, start, self.member)

        w.branch(w.let(f"icmp sge i64 {first}, 0"), store)
        return None
