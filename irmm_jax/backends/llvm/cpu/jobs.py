"""Job descriptors for the driver, and the scratch memory that they point to."""

from itertools import accumulate
from threading import current_thread, main_thread

import numpy as np

from ...host.arrays import address_of, aligned_empty
from ...host.threads import interruptibly
from .. import machine
from ..layout import Layout
from .compiled import compiled
from .driver import FIELDS, STAGED_TIMES

_BLOCK_OF_TIMES = 1000  # for a program that needs work space for each
_SPARE_STACK = 2**18  # bytes for the driver, and for any handler of a signal
_ENDLESS = 2**62
_MAIN_THREAD_BUDGET = (
    2**30
)  # bytes of a program's text times iterations; about a twentieth of a second
_PROGRAM, _FIRST_TIME, _LENGTH, _MAX_ITERATIONS = map(
    FIELDS.index, ("program", "first_time", "length", "max_iterations")
)
# The addresses that a job is made from: the call's arrays, and then these, from the end.
_FALLBACK_FLAGS, _SPACE, _NOWHERE = -3, -2, -1

_free_spaces: list[tuple[np.ndarray, int]] = []  # fresh pages would cost a small call most


class Template:
    """The descriptor of a layout's jobs, as offsets from the addresses of a call's arrays."""

    def __init__(self, layout: Layout, processor: machine.Processor, has_fallback: bool) -> None:
        self.layout, self.compiled = layout, compiled(layout.program, processor)
        source, in_blocks = self.compiled.source, layout.program.reads_columns_back
        self.block = max(min(layout.times, _BLOCK_OF_TIMES if in_blocks else _ENDLESS), 1)
        self.iteration_limit = _MAIN_THREAD_BUDGET // len(source.text)

        lists = {"inputs": self._inputs(), "shared": self._shared()}
        lists["outputs"] = self._outputs(has_fallback)
        numbers = dict(
            zip(lists, accumulate(map(len, lists.values()), initial=len(FIELDS)), strict=False)
        )
        numbers |= {"size": layout.size, "all_times": layout.times, "length": layout.times}
        numbers |= {"input_count": len(lists["inputs"]) // 3, "singles": source.singles}
        numbers |= {"output_count": len(source.outputs), "max_iterations": _ENDLESS}
        places, self.space_bytes = self._space(numbers["input_count"])
        words = [
            (_SPACE, places[x]) if x in places else (_NOWHERE, numbers.get(x, 0)) for x in FIELDS
        ]
        words += [word for section in lists.values() for word in section]
        self.bases, self.offsets = np.array(words, np.int64).T.copy()

    def _inputs(self) -> list[tuple[int, int]]:
        choices = self.layout.choices
        rows = [(n, 0, int(varying), 0) for n, varying in enumerate(self.layout.varying)]
        for order in range(count := choices.shape[1]):
            rows.append((_NOWHERE, address_of(choices) + order * choices.itemsize, 0, count))
        return [word for x in rows for word in (x[:2], (_NOWHERE, x[2]), (_NOWHERE, x[3]))]

    def _shared(self) -> list[tuple[int, int]]:
        sizes = enumerate(self.layout.shared_sizes, len(self.layout.varying))
        return [word for n, size in sizes for word in ((n, 0), (_NOWHERE, size))]

    def _outputs(self, has_fallback: bool) -> list[tuple[int, int]]:
        layout, outputs = self.layout, self.compiled.source.outputs
        passes = range(len(layout.choices))
        wanted = {x: (n, 0) for n, x in enumerate(layout.origins, layout.tree.num_leaves)}
        for p in passes if has_fallback else ():  # the fallback flag is a program's last output
            wanted[p, len(outputs) - 1] = _FALLBACK_FLAGS, p * layout.size * layout.dtype.itemsize
        return [wanted.get((p, n), (_NOWHERE, 0)) for p in passes for n in outputs]

    def _space(self, inputs: int) -> tuple[dict[str, int], int]:
        """Return the offset of each part of the scratch memory, and the total size."""
        source, vector = self.compiled.source, self.compiled.lanes * self.layout.dtype.itemsize
        sizes = {
            "below the stack": source.stack_bytes + _SPARE_STACK,
            "stack": 256,
            "slots": max(inputs, source.singles) * vector,
            "targets": len(source.outputs) * self.compiled.lanes * 8,
            "spare": STAGED_TIMES * 8,
            "staged": (len(source.outputs) - source.singles) * STAGED_TIMES * vector,
            "columns": source.work_columns * self.block * vector,
        }
        *starts, end = accumulate((-(-x // 64) * 64 for x in sizes.values()), initial=0)
        return dict(zip(sizes, starts, strict=True)), end


class KernelJob:
    """One thread's part of a call, which holds its scratch memory until it is closed."""

    def __init__(self, template: Template, addresses: list[int], fallback_flags: int) -> None:
        self.template, self.space = template, _take_space(template.space_bytes)
        known = np.array([*addresses, fallback_flags, self.space[1], 0], np.int64)
        self.words = known[template.bases] + template.offsets
        self.address, self.stopped = address_of(self.words), False

    def solve(self, chosen: int | None, start: int, stop: int) -> None:
        """Solve a range of the items, or of those that are listed at the address `chosen`."""
        template, words = self.template, self.words
        words[_PROGRAM], times = template.compiled.address, template.layout.times
        for first in range(0, max(times, 1), template.block):
            words[_FIRST_TIME], words[_LENGTH] = first, min(template.block, times - first)
            self._solve_block(chosen, start, stop)

    def _solve_block(self, chosen: int | None, start: int, stop: int) -> None:
        """Run the driver on one block of times, staying responsive to Ctrl-C.

        Python handles signals only on the main thread, and not while that runs machine code. The
        main thread therefore abandons a slow member, and waits for another thread to solve it.
        """
        drive, is_main = self.template.compiled.drive, current_thread() is main_thread()
        self._allow(self.template.iteration_limit if is_main else _ENDLESS)
        if (reached := drive(self.address, chosen, start, stop)) < stop and is_main:
            self._allow(_ENDLESS)
            interruptibly([lambda: drive(self.address, chosen, reached, stop)], self.stop)
        if self.stopped:
            raise InterruptedError("the computation was stopped")

    def _allow(self, iterations: int) -> None:
        self.words[_MAX_ITERATIONS] = iterations
        if self.stopped:
            self.stop()

    def stop(self) -> None:
        """Make the machine code return at once. Any thread may call this."""
        self.stopped, self.words[_MAX_ITERATIONS] = True, 0

    def close(self) -> None:
        """Release the scratch memory for reuse by a later job."""
        if not self.stopped and len(_free_spaces) < 64:
            _free_spaces.append(self.space)


def _take_space(size: int) -> tuple[np.ndarray, int]:
    """Return scratch memory of at least this size and its address, reusing a released buffer."""
    try:
        if (space := _free_spaces.pop())[0].size >= size:
            return space
    except IndexError:
        pass
    return (array := aligned_empty((size,), np.uint8)), address_of(array)
