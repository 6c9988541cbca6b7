"""Running a program's machine code over an ensemble, on all cores."""

import math
import time
from functools import cache, lru_cache
from itertools import starmap
from typing import Any

import jax
import numpy as np

from ...core.checks import common_shape
from ..host.devices import require_room
from ..host.limits import cores
from ..host.threads import Tasks, aligned_empty, share
from ..kernel import Results, Shared, Work
from ..recording.program import STATUS, Program, program_for
from ..recording.symbols import kind_of
from . import driver, machine
from .translation import translate

# Optimising takes about this many times as long as translating did, and saves half the time. It
# waits for a call that would repay it, or for a second call that is long enough to notice.
_OPTIMISING, _NOTICEABLE_SECONDS = 14.0, 0.03
_TRIAL, _TRIAL_SECONDS = 20, 0.1  # the most vectors and time that go to learning the pace
_TASK_SECONDS = 3e-3


def run(work: Work, members: Any, shared: Shared) -> list[Results]:
    """The results as NumPy arrays, for concrete inputs."""
    size = math.prod(shape := common_shape(members=members))
    program = program_for(work := work.for_cpu(size), members, shared, in_turn=True)
    dtype = program.dtype
    inputs = [_flat(x, shape, dtype) for x in jax.tree.leaves(members)]
    times = np.ascontiguousarray(() if shared.times is None else shared.times, dtype)

    def shape_of(x: Any) -> tuple[int, ...]:
        return (*shape, times.size) if kind_of(x) == "column" else shape

    symbols = [program.results[part] for _, part in work.sources]
    numbers = sum(math.prod(shape_of(x)) for x in jax.tree.leaves(symbols))
    require_room(None, numbers * dtype.itemsize)
    results = jax.tree.map(lambda x: aligned_empty(shape_of(x), dtype), symbols)
    compiled = _compiled(program, machine.host())
    doubts = compiled.solve(work, list(work.passes), inputs, times, results, size)
    if (safe := work.fallback) and doubts.any():
        compiled = _compiled(program_for(safe, members, shared, in_turn=True), machine.host())
        for choice, doubt in zip(work.passes, doubts, strict=True):  # each pass has its own
            if doubt.any():
                compiled.solve(safe, [choice], inputs, times, results, np.flatnonzero(doubt))
    results[0][STATUS] = results[0][STATUS].astype(np.int8)
    return results


def _flat(x: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """One value for each member. One that all share is not repeated in memory."""
    x = np.require(x, dtype, "A")
    return (x if x.shape == shape else np.broadcast_to(x, shape)).reshape(-1)


class _Compiled:
    """A program's machine code: quick to make at first, and optimised once that is worth it."""

    def __init__(self, program: Program, processor: machine.Processor) -> None:
        self.program, self.processor = program, processor
        self.lanes = processor.vector_bytes // program.dtype.itemsize
        began = time.perf_counter()
        self.translation = translate(program, self.lanes)
        self.price = _OPTIMISING * (time.perf_counter() - began)
        self.optimised = machine.is_on_disk(self.translation.text, processor)
        self.code = machine.load(self.translation.text, processor, self.optimised)
        self.seconds = 0.0  # that the work so far took, on all cores

    def solve(
        self,
        work: Work,
        choices: list[tuple[int, ...]],
        inputs: list[np.ndarray],
        times: np.ndarray,
        results: Any,
        which: Any,
    ) -> Any:
        """Fill in the results of so many members, or of those listed. Gives each pass's doubts."""
        chosen, size = (None, which) if isinstance(which, int) else (which, len(which))
        passes = {choice: self._outputs(work, choice, results) for choice in choices}
        doubts = np.zeros((len(passes), size if work.fallback else 0), times.dtype)
        if work.fallback:
            for outputs, doubt in zip(passes.values(), doubts, strict=True):
                outputs.append((doubt, len(self.program.outputs) - 1))

        def serve(tasks: Tasks) -> None:
            call = self._prepare(inputs, times, chosen, passes)
            for start, stop in tasks:
                call(start, stop)

        trial, each = 0, math.inf  # the seconds for a member

        def first_tasks() -> Tasks:
            nonlocal trial, each
            while trial < min(size, _TRIAL * self.lanes) and (
                not trial or trial * each < _TRIAL_SECONDS
            ):
                start, trial, began = trial, min(size, 4 * trial + self.lanes), time.perf_counter()
                yield start, trial
                each = (time.perf_counter() - began) / (trial - start)

        serve(first_tasks())
        if not size:
            return doubts
        ahead = each * max(trial, size / cores())
        repeated = self.seconds > (_NOTICEABLE_SECONDS if ahead > 2e-3 else self.price)
        self.seconds += ahead
        if not self.optimised and (repeated or ahead / 2 > self.price):
            self.code = machine.load(self.translation.text, self.processor, optimised=True)
            self.optimised = True
        task = self.lanes * math.ceil(_TASK_SECONDS / each / self.lanes)
        share(serve, range(trial, size), task)
        return doubts

    def _outputs(
        self, work: Work, choice: tuple[int, ...], results: Any
    ) -> list[tuple[np.ndarray, int]]:
        """The arrays that a pass fills, each with its place among the program's outputs."""
        counts = np.cumsum([0, *(len(jax.tree.leaves(x)) for x in self.program.results)])
        return [
            (array, counts[part] + n)
            for (source, part), entry in zip(work.sources, results, strict=True)
            if source == choice
            for n, array in enumerate(jax.tree.leaves(entry))
        ]

    def _prepare(
        self, inputs: list[np.ndarray], times: np.ndarray, chosen: Any, passes: dict
    ) -> Any:
        """A function that solves a range of members, in a work space of its own."""
        found, code, dtype = self.translation, self.code, times.dtype
        space = aligned_empty((found.slots + found.columns * times.size, self.lanes), dtype)
        slots = space.ctypes.data
        columns, step = slots + found.slots * space.strides[0], space.strides[0]

        hints = np.full(found.columns + 1, slots)  # the last takes those that are not wanted

        first_hint = hints.ctypes.data

        def row(array: np.ndarray, output: int) -> tuple[int, int, int, int]:
            place = found.places[output]
            if kind_of(self.program.outputs[output]) == "column":
                source, length, hint = columns + place * times.size * step, times.size, place
            else:
                source, length, hint = slots + place * step, 1, found.columns
            return array.ctypes.data, source, length, first_hint + hint * hints.itemsize

        given = [(x.ctypes.data, x.strides[0] // dtype.itemsize) for x in inputs]
        # Threads that ask at once each get a driver, and the cache keeps only one alive.
        drive, its_code = _driver(dtype, self.lanes, self.processor)
        tables, alive = [], [space, hints, code, its_code]
        for choice, outputs in passes.items():
            numbers = np.array(choice, dtype)
            chosen_rows = [(numbers[n:].ctypes.data, 0) for n in range(len(choice))]
            rows = [np.array(x, np.int64) for x in (given + chosen_rows, [*starmap(row, outputs)])]
            tables.append([word for x in rows for word in (x.ctypes.data, len(x))])
            alive += numbers, rows
        listed = None if chosen is None else chosen.ctypes.data
        common = code.address, slots, columns, first_hint, times.ctypes.data, times.size, listed

        def call(start: int, stop: int, _keep: Any = alive) -> None:
            for table in tables:
                drive(*common, start, stop, *table)

        return call


_compiled = lru_cache(256)(_Compiled)


@cache
def _driver(dtype: np.dtype, lanes: int, processor: machine.Processor) -> tuple[Any, Any]:
    text = driver.driver(dtype, lanes, processor.triple.startswith("x86_64"))
    code = machine.load(text, processor, optimised=True)
    return driver.SIGNATURE(code.address), code
