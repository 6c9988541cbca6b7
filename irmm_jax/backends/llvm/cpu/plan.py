"""Solving a whole ensemble on all cores, given only the addresses of its arrays.

Nothing here may use JAX's arrays: inside `jit`, XLA's own threads are waiting for it.
"""

import ctypes
import math
import time
from functools import cached_property, lru_cache

import numpy as np

from ...host.arrays import address_of
from ...host.limits import cores
from ...host.ordering import locality_order
from ...host.threads import Tasks, parallel_for
from .. import machine
from ..layout import Layout
from .jobs import KernelJob, Template

_TRIAL_VECTORS, _TRIAL_SECONDS = 20, 0.02  # the most that go to measuring the speed
_TASK_SECONDS, _WORTH_THREADS = 3e-3, 1e-3

running: set["_Call"] = set()


class Plan:
    """The compiled code and job templates of a layout, prepared before its arrays exist."""

    def __init__(self, layout: Layout, processor: machine.Processor) -> None:
        self.layout, self.processor = layout, processor
        self.items = layout.size * len(layout.choices)

    @cached_property
    def first(self) -> Template:
        """The job template of the kernel."""
        return Template(self.layout, self.processor, has_fallback=self.layout.fallback is not None)

    @cached_property
    def second(self) -> Template:
        """The job template of the fallback, which is compiled only once a member needs it."""
        assert self.layout.fallback is not None
        return Template(self.layout.fallback, self.processor, has_fallback=False)

    @property
    def work_bytes(self) -> int:
        """The memory that a run takes beside its results: for each core, and to list the items."""
        return cores() * self.first.space_bytes + 24 * self.items

    def run(self, addresses: list[int]) -> None:
        """Fill in the results. The addresses are those of the inputs, then of the results."""
        if self.layout.fallback is None:
            return _Call(self.first, addresses).solve(self.items)
        fallback_flags = np.empty(self.items, self.layout.dtype)
        _Call(self.first, addresses, address_of(fallback_flags)).solve(self.items)
        if (flagged := fallback_flags.nonzero()[0]).size:
            _Call(self.second, addresses).solve(flagged.size, flagged)
        return None


plan_for = lru_cache(256)(Plan)


class _Call:
    """One program's run over some items."""

    def __init__(self, template: Template, addresses: list[int], fallback_flags: int = 0) -> None:
        self.template, self.addresses, self.fallback_flags = template, addresses, fallback_flags
        self.jobs: list[KernelJob] = []
        self.stopped = False

    def solve(self, count: int, chosen: np.ndarray | None = None) -> None:
        """Solve `count` items, or those listed. Timing the first few sizes the remaining tasks."""
        running.add(self)
        try:
            job, listed = self._new_job(), None if chosen is None else address_of(chosen)
            done, each = self._trial(job, listed, count)
            self.template.compiled.expect(each * max(done, count / cores()))
            if (count - done) * each > _WORTH_THREADS:
                self._on_all_cores(chosen, done, count, each)
            elif done < count:
                job.solve(listed, done, count)
        finally:
            running.discard(self)
        for job in self.jobs:
            job.close()

    def stop(self) -> None:
        """Make all its threads leave the machine code."""
        self.stopped = True
        for job in list(self.jobs):
            job.stop()

    def _new_job(self) -> KernelJob:
        self.jobs.append(job := KernelJob(self.template, self.addresses, self.fallback_flags))
        job.stopped |= self.stopped
        return job

    def _trial(self, job: KernelJob, listed: int | None, count: int) -> tuple[int, float]:
        """Solve the first items on this thread. Return their number and the seconds per item."""
        lanes, done, each = self.template.compiled.lanes, 0, 0.0
        while done < min(count, _TRIAL_VECTORS * lanes) and done * each < _TRIAL_SECONDS:
            start, done, began = done, min(count, 4 * done + lanes), time.perf_counter()
            job.solve(listed, start, done)
            each = (time.perf_counter() - began) / (done - start)
        return done, each

    def _on_all_cores(self, chosen: np.ndarray | None, done: int, count: int, each: float) -> None:
        if chosen is None and self.template.layout.work.kernel.is_adaptive:
            chosen = self._items_by_cost(done)
            done, count = 0, chosen.size
        listed, lanes = None if chosen is None else address_of(chosen), self.template.compiled.lanes

        def serve(tasks: Tasks) -> None:
            job = self._new_job()
            for start, stop in tasks:
                job.solve(listed, start, stop)

        seconds = min(_TASK_SECONDS, (count - done) * each / (4 * cores()))
        parallel_for(
            serve, range(done, count), lanes * math.ceil(seconds / each / lanes), self.stop
        )

    def _items_by_cost(self, done: int) -> np.ndarray:
        """Order the remaining items so that those in one vector need similar numbers of steps."""
        layout = self.template.layout
        memory = ctypes.c_char * (layout.size * layout.dtype.itemsize)
        pairs = zip(self.addresses, layout.varying, strict=False)
        inputs = [
            np.frombuffer(memoryview(memory.from_address(x)), layout.dtype)
            for x, varies in pairs
            if varies
        ]
        members = locality_order(inputs, layout.size)
        items = (members[:, None] + layout.size * np.arange(len(layout.choices))).ravel()
        return items[items >= done]
