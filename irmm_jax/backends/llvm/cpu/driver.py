"""The machine code that gathers members into vectors for any program, and stores its results.

The work is a list of items. Item `p·size + m` is pass p over member m, so the derivatives of one
member can share a vector. Everything else that the driver needs is in a job, which is an array of
64-bit words: first the `FIELDS`, then the lists that they point to.
"""

import ctypes
from functools import partial

import numpy as np

from ..writer import Value, Writer

FIELDS = (
    "program",  # the address of its code
    "size",  # the number of members
    # The block of times.
    *("first_time", "length"),
    # The lists, each by the number of its first word, and their lengths.
    *("inputs", "input_count"),  # an address, a stride for members and one for passes
    "shared",  # an address and a size
    *("outputs", "output_count", "singles"),  # for each pass, an address each; 0 if not wanted
    "all_times",
    # The addresses of the work space. `targets` has, for each output, where each lane's goes.
    *("slots", "columns", "staged", "targets", "spare", "stack"),
    # A "while" ends once `iterations` reaches `max_iterations`, which another thread may lower.
    *("iterations", "max_iterations"),
)
# Takes a job, the items (null for all in their order), and a range of them. Returns the next item.
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)
STAGED_TIMES = 50  # that are stored at once. With a power of two, columns would share cache sets.

# Left to itself, LLVM would split 512-bit vectors in two, and spill them across two cache lines.
# The stack is ordinary memory (see `_entry`), which Windows need not be asked to extend.
ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "stackrealign" "no-stack-arg-probe"'
_ARGUMENTS = "ptr %job, ptr %chosen, i64 %start, i64 %stop"


def driver(dtype: np.dtype, lanes: int, architecture: str) -> str:
    """Return the LLVM IR of the driver."""
    w = Writer(dtype, lanes)
    for write in (_store_column, _drive, partial(_entry, architecture=architecture)):
        write(w)
    return w.text()


def address_of(w: Writer, field: str) -> Value:
    """Emit the address of a field of the job."""
    return w.address("i64", "%job", FIELDS.index(field))


def read(w: Writer, field: str) -> Value:
    """Load an integer field of the job."""
    return w.let(f"load i64, ptr {address_of(w, field)}")


def read_pointer(w: Writer, field: str) -> Value:
    """Load a pointer field of the job."""
    return w.let(f"load ptr, ptr {address_of(w, field)}")


def _entry(w: Writer, architecture: str) -> None:
    """Define the entry point, which switches to a private stack and flushes subnormals to zero.

    A program's frame can take a megabyte, which is more than some systems give a thread. XLA too
    flushes subnormals: `log` does not expect them, and an x86 is a hundred times slower on them.
    """
    restore = _flush_subnormals(w, architecture)
    # A dynamically sized allocation makes LLVM address this frame without the stack pointer.
    unknown = w.let(f"alloca i8, i64 {w.let('and i64 %start, 1')}")
    w.do(f"store volatile ptr {unknown}, ptr {read_pointer(w, 'spare')}")
    stack_pointer = w.call("ptr", "stacksave.p0")
    w.call("void", "stackrestore.p0", ("ptr", read_pointer(w, "stack")))
    reached = w.let(f"call i64 @drive({_ARGUMENTS})")
    w.call("void", "stackrestore.p0", ("ptr", stack_pointer))
    for call in restore:
        w.call("void", *call)
    head = f'i64 @entry({_ARGUMENTS}) nounwind "frame-pointer"="all" "no-stack-arg-probe"'
    w.define(head, f"i64 {reached}")


def _flush_subnormals(w: Writer, architecture: str) -> list[tuple]:
    """Make the processor flush subnormals to zero. Return the calls that restore its mode."""
    if architecture == "x86_64":
        saved, changed = w.allocate(1), w.allocate(1)
        w.call("void", "x86.sse.stmxcsr", ("ptr", saved))
        flushing = w.let(f"or i32 {w.load('i32', saved, 0)}, {0x8040}")
        w.do(f"store i32 {flushing}, ptr {changed}")
        w.call("void", "x86.sse.ldmxcsr", ("ptr", changed))
        return [("x86.sse.ldmxcsr", ("ptr", saved))]
    if architecture in ("aarch64", "arm64"):
        saved = w.call("i64", "aarch64.get.fpcr")
        w.call("void", "aarch64.set.fpcr", ("i64", w.let(f"or i64 {saved}, {1 << 24}")))
        return [("aarch64.set.fpcr", ("i64", saved))]
    return []


def _drive(w: Writer) -> None:
    """Define the loop over vectors of items, which ends early if the iterations run out."""
    w.do(f"store i64 0, ptr {address_of(w, 'iterations')}")

    def has_iterations() -> Value:
        limit = w.let(f"load volatile i64, ptr {address_of(w, 'max_iterations')}")
        return w.let(f"icmp slt i64 {read(w, 'iterations')}, {limit}")

    def unfinished(values: list[Value]) -> Value:
        return w.let(f"and i1 {w.let(f'icmp slt i64 {values[0]}, %stop')}, {has_iterations()}")

    def solve(values: list[Value]) -> list[Value]:
        _solve_vector(w, first := values[0])
        after = w.let(f"add i64 {first}, {w.lanes}")
        return [w.let(f"select i1 {has_iterations()}, i64 {after}, i64 {first}")]

    (reached,) = w.loop([("i64", "%start")], unfinished, solve)
    w.define(f"internal i64 @drive({_ARGUMENTS}) noinline {ATTRIBUTES}", f"i64 {reached}")


def _solve_vector(w: Writer, first: Value) -> None:
    """Gather the inputs of one vector of items, call the program and scatter its results."""
    # Spare lanes repeat the last item, and write its results over again.
    last, size = w.let("sub i64 %stop, 1"), read(w, "size")
    places = [w.least(w.let(f"add i64 {first}, {lane}"), last) for lane in range(w.lanes)]
    items = w.branch(
        w.let("icmp ne ptr %chosen, null"),
        lambda: [w.load("i64", "%chosen", x) for x in places],
        [("i64", x) for x in places],
    )
    passes, members = ([w.let(f"{op} i64 {x}, {size}") for x in items] for op in ("udiv", "urem"))
    slots, targets, spare = (read_pointer(w, name) for name in ("slots", "targets", "spare"))
    inputs, outputs = (w.address("i64", "%job", read(w, name)) for name in ("inputs", "outputs"))
    count, singles, all_times = (read(w, x) for x in ("output_count", "singles", "all_times"))
    rows = [w.address("ptr", outputs, w.let(f"mul i64 {p}, {count}")) for p in passes]

    def fetch(slot: Value, _: object) -> None:
        row = w.address("[3 x i64]", inputs, slot)
        array, by_member, by_pass = w.load("ptr", row, 0), *(w.load("i64", row, n) for n in (1, 2))
        scalars = []
        for p, m in zip(passes, members, strict=True):
            address = w.address(w.scalar, array, w.let(f"mul i64 {m}, {by_member}"))
            scalars.append(w.load(w.scalar, address, w.let(f"mul i64 {p}, {by_pass}")))
        w.store(w.packed(scalars), slots, slot)

    def target(n: Value, lane: int, offset: Value, otherwise: Value) -> Value:
        array = w.load("ptr", rows[lane], n)
        place = w.address(w.scalar, array, offset)
        return w.let(
            f"select i1 {w.let(f'icmp ne ptr {array}, null')}, ptr {place}, ptr {otherwise}"
        )

    def aim(n: Value, _: object) -> None:
        address = w.address(f"[{w.lanes} x ptr]", targets, n)
        for lane, offset in enumerate(offsets):
            pointer = target(n, lane, offset, "null")
            w.do(f"store ptr {pointer}, ptr {w.address('ptr', address, lane)}")

    def keep(n: Value, _: object) -> None:
        vector = w.address(w.real, slots, n)
        for lane, m in enumerate(members):
            x = w.load(w.scalar, vector, lane)
            w.do(f"store {w.scalar} {x}, ptr {target(n, lane, m, spare)}")

    starts = (w.let(f"mul i64 {m}, {all_times}") for m in members)
    offsets = [w.let(f"add i64 {start}, {read(w, 'first_time')}") for start in starts]
    w.counted((0, read(w, "input_count"), 1), fetch)
    w.counted((singles, count, 1), aim)
    program, columns, staged = (read_pointer(w, x) for x in ("program", "columns", "staged"))
    buffers = f"ptr {slots}, ptr {columns}, ptr {staged}"
    w.do(f"call void {program}(ptr %job, {buffers}, ptr @store_column)")
    w.counted((0, singles, 1), keep)


def _store_column(w: Writer) -> None:
    """Define the function that copies one output's staged times to each lane's result row."""
    target_address = w.address(f"[{w.lanes} x ptr]", read_pointer(w, "targets"), "%output")
    length, spare, targets, any_wanted = (
        w.let("sub i64 %stop, %start"),
        read_pointer(w, "spare"),
        [],
        "false",
    )
    for lane in range(w.lanes):
        row = w.load("ptr", target_address, lane)
        wanted, place = w.let(f"icmp ne ptr {row}, null"), w.address(w.scalar, row, "%start")
        targets.append(w.let(f"select i1 {wanted}, ptr {place}, ptr {spare}"))
        any_wanted = w.let(f"or i1 {any_wanted}, {wanted}")

    def move() -> None:
        squares = w.let(f"icmp sge i64 {length}, {w.lanes}")
        for step, stops, how in (
            (w.lanes, (length, 0), _copy_transposed),
            (1, (0, length), _copy_one_time),
        ):
            stop = w.let(f"select i1 {squares}, i64 {stops[0]}, i64 {stops[1]}")
            w.counted((0, stop, step), partial(how, w, "%source", targets, length))

    w.branch(any_wanted, move)
    arguments = "ptr %job, ptr %source, i64 %output, i64 %start, i64 %stop"
    w.define(f"internal void @store_column({arguments}) {ATTRIBUTES}")


def _copy_one_time(
    w: Writer, source: Value, targets: list[Value], _: Value, k: Value, __: object
) -> None:
    """Copy one time of every lane."""
    vector = w.address(w.real, source, k)
    for lane, target in enumerate(targets):
        x = w.load(w.scalar, vector, lane)
        w.do(f"store {w.scalar} {x}, ptr {w.address(w.scalar, target, k)}")


def _copy_transposed(
    w: Writer, source: Value, targets: list[Value], length: Value, k: Value, _: object
) -> None:
    """Copy as many times as lanes, transposed in registers. The last square overlaps another."""
    k = w.least(k, w.let(f"sub i64 {length}, {w.lanes}"))
    rows = [w.load(w.real, w.address(w.real, source, k), n) for n in range(w.lanes)]
    half = w.lanes // 2
    masks = {at: _interleaving_mask(w, at) for at in (0, half)}
    for _ in range(half.bit_length()):
        rows = [
            w.let(f"shufflevector {w.real} {rows[n]}, {w.real} {rows[n + half]}, {masks[at]}")
            for n in range(half)
            for at in (0, half)
        ]
    for x, target in zip(rows, targets, strict=True):
        place = w.address(w.scalar, target, k)
        w.do(f"store {w.real} {x}, ptr {place}, align {w.dtype.itemsize}")


def _interleaving_mask(w: Writer, start: int) -> str:
    """Return the shuffle mask that interleaves the lanes of two vectors."""
    lanes = (f"i32 {start + n // 2 + n % 2 * w.lanes}" for n in range(w.lanes))
    return f"{w.vector_of('i32')} <{', '.join(lanes)}>"
