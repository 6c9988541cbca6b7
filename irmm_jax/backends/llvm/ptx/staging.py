"""Coalesced stores of results whose last axis is the time.

The threads of a warp hold different members, whose rows lie far apart. So they gather a few times
in shared memory, and then exchange roles: neighbouring threads store neighbouring times.
"""

from collections.abc import Callable

from ..translation import Body
from ..writer import Typed, Value, Writer

THREADS = 128  # in a block; with 255 registers each, two blocks fit one of the card's cores
_WARP = 32
# Of shared memory for each thread. With its padding, a block stays within every card's 48 kB.
_BYTES = 256
_BANK_BYTES = 128  # that shared memory serves at once, if they lie in different banks

# Stores the entry of each output for the thread at a place in the block, and a time's index.
Store = Callable[[Value, Value, dict[int, Value]], None]


class Staging:
    """A block's shared memory, with the shape (outputs, staged times, threads).

    Args:
        w: The kernel's writer.
        place: The number of this thread within its block.
    """

    def __init__(self, w: Writer, place: Value) -> None:
        self.w = w
        self.outputs: list[int] = []  # of the loop that is being written
        self._place = place
        self._start = "0"  # the index of the first staged time
        self._reals = 0  # the most that any loop needs

    def declare(self) -> None:
        """Reserve the shared memory, once all loops are written."""
        if self._reals:
            array = f"[{self._reals} x {self.w.scalar}]"
            self.w.declare(f"@staged = internal addrspace(3) global {array} undef, align 16")

    def _times_for(self, outputs: list[int]) -> int:
        """Return how many times fit, as a power of two that divides a warp."""
        fitting = _BYTES // (len(outputs) * self.w.dtype.itemsize)
        return min(2 ** fitting.bit_length() // 2, _WARP)

    def has_room_for(self, outputs: list[int]) -> bool:
        """Return whether at least two times of these outputs fit."""
        return bool(outputs) and self._times_for(outputs) > 1

    @property
    def _row(self) -> int:
        """The length of a row. Its padding puts the words that a warp reads in different banks."""
        run = self._times_for(self.outputs) * self.w.dtype.itemsize
        return THREADS + max(_BANK_BYTES // run, 1)

    def _address(self, output: int, offset: Value, place: Value) -> Value:
        w = self.w
        row = w.plus(offset, self.outputs.index(output) * self._times_for(self.outputs))
        staged = "addrspacecast (ptr addrspace(3) @staged to ptr)"
        return w.address(w.scalar, staged, w.plus(w.times(row, self._row), place))

    def put(self, output: int, x: Value, k: Value) -> None:
        """Keep this thread's entry of an output at the k-th time."""
        offset = self.w.let(f"sub i64 {k}, {self._start}")
        self.w.store(x, self._address(output, offset, self._place), 0)

    def over_times(
        self, length: Value, outputs: list[int], body: Body, first: list[Typed], store: Store
    ) -> list[Value]:
        """Emit a loop over the times, which the whole warp must enter, and store its outputs."""
        w, times = self.w, self._times_for(outputs)
        self.outputs = outputs
        self._reals = max(self._reals, len(outputs) * times * self._row)

        def stage(start: Value, values: list[Value]) -> list[Value]:
            self._start = start
            stop = w.least(w.plus(start, times), length)
            typed = [(kind, x) for (kind, _), x in zip(first, values, strict=True)]
            values = w.counted((start, stop, 1), body, typed)
            self._flush(stop, store)
            return values

        last = w.counted((0, length, times), stage, first)
        self.outputs = []
        return last

    def _flush(self, stop: Value, store: Store) -> None:
        """Store the staged times before `stop`, for the members of this thread's warp."""
        w, times = self.w, self._times_for(self.outputs)
        lane = w.let(f"urem i64 {self._place}, {_WARP}")
        first_of_warp = w.let(f"sub i64 {self._place}, {lane}")
        offset = w.let(f"urem i64 {lane}, {times}")
        k = w.plus(self._start, offset)

        def store_member(place: Value, _: object) -> None:
            entries = {n: w.load(w.real, self._address(n, offset, place), 0) for n in self.outputs}
            store(place, k, entries)

        def store_members() -> None:
            first = w.plus(first_of_warp, w.let(f"udiv i64 {lane}, {times}"))
            w.counted((first, w.plus(first_of_warp, _WARP), _WARP // times), store_member)

        self._wait_for_warp()
        w.branch(w.below(k, stop), store_members)
        self._wait_for_warp()

    def _wait_for_warp(self) -> None:
        self.w.call("void", "nvvm.bar.warp.sync", ("i32", "-1"))  # a mask of all lanes
