"""Tiered compilation: unoptimised machine code first, and optimised code once it pays off."""

import time
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from ...tracing.program import Program
from .. import machine
from . import driver
from .vectors import vector_code

# Optimising takes about this many times as long as translating did, and saves half the time.
_OPTIMISING = 14.0
_NOTICEABLE_CALL, _NOTICEABLE_SUM = 2e-3, 0.03  # seconds
# The stages of a smaller system wait for each other's results. Vectors of two registers then fill
# those waits, while a larger system would run out of registers.
_MOST_UNKNOWNS_FOR_WIDE_VECTORS = 6


class Compiled:
    """The code of one program for one processor, and the driver that calls it."""

    def __init__(self, program: Program, processor: machine.Processor) -> None:
        self.processor = processor
        self.lanes = _lanes_for(program, processor)
        began = time.perf_counter()
        self.source = vector_code(program, self.lanes)
        self._optimising_seconds = _OPTIMISING * (time.perf_counter() - began)
        self._seconds = 0.0  # that its calls have taken so far
        self.optimised = machine.is_on_disk(self.source.text, processor)
        # Another thread may still be running the earlier code, so all of it is kept.
        self._versions = [machine.load(self.source.text, processor, self.optimised)]
        self.drive, self._driver = _driver(program.dtype, self.lanes, processor)

    @property
    def address(self) -> int:
        """The address of the fastest version so far."""
        return self._versions[-1].address

    def expect(self, seconds: float) -> None:
        """Recompile with optimisation if a call this long repays it, or if earlier calls add up."""
        threshold = _NOTICEABLE_SUM if seconds > _NOTICEABLE_CALL else self._optimising_seconds
        if not self.optimised and (
            self._seconds > threshold or seconds / 2 > self._optimising_seconds
        ):
            self.optimised = True
            self._versions.append(machine.load(self.source.text, self.processor, optimised=True))
        self._seconds += seconds


compiled = lru_cache(256)(Compiled)


def _lanes_for(program: Program, processor: machine.Processor) -> int:
    """Return the number of members that one vector of this program should hold."""
    lanes = processor.vector_bytes // program.dtype.itemsize
    unknowns = [len(x.operands) for x in program.all_nodes() if x.op == "stages"]
    is_small = unknowns and max(unknowns) <= _MOST_UNKNOWNS_FOR_WIDE_VECTORS
    return 2 * lanes if is_small else lanes


@cache
def _driver(
    dtype: np.dtype, lanes: int, processor: machine.Processor
) -> tuple[Callable[..., int], machine.Code]:
    text = driver.driver(dtype, lanes, processor.triple.partition("-")[0])
    code = machine.load(text, processor, optimised=True)
    return driver.SIGNATURE(code.address), code
