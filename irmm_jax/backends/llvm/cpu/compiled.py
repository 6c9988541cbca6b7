"""A program's machine code: quick to make at first, and optimised once that is worth it."""

import time
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ...tracing.program import Program
from .. import machine
from . import driver
from .vectors import vector_code

# Optimising takes about this many times as long as translating did, and saves half the time.
_OPTIMISING = 14.0
_NOTICEABLE_CALL, _NOTICEABLE_SUM = 2e-3, 0.03  # seconds


class Compiled:
    """The code of one program for one processor, and the driver that calls it."""

    def __init__(self, program: Program, processor: machine.Processor) -> None:
        self.processor, self.lanes = processor, processor.vector_bytes // program.dtype.itemsize
        began = time.perf_counter()
        self.source = vector_code(program, self.lanes)
        self._price = _OPTIMISING * (time.perf_counter() - began)
        self._seconds = 0.0  # that its calls have taken so far
        self.optimised = machine.is_on_disk(self.source.text, processor)
        # Another thread may still be running the earlier code, so all of it is kept.
        self._versions = [machine.load(self.source.text, processor, self.optimised)]
        self.drive, self._driver = _driver(program.dtype, self.lanes, processor)

    @property
    def address(self) -> int:
        """Where the best code so far lies."""
        return self._versions[-1].address

    def expect(self, seconds: float) -> None:
        """Optimise if a call of this length would repay that, or if waits have begun to add up."""
        patience = _NOTICEABLE_SUM if seconds > _NOTICEABLE_CALL else self._price
        if not self.optimised and (self._seconds > patience or seconds / 2 > self._price):
            self.optimised = True
            self._versions.append(machine.load(self.source.text, self.processor, optimised=True))
        self._seconds += seconds


compiled = lru_cache(256)(Compiled)


@cache
def _driver(dtype: np.dtype, lanes: int, processor: machine.Processor) -> tuple[Any, machine.Code]:
    text = driver.driver(dtype, lanes, processor.triple.partition("-")[0])
    code = machine.load(text, processor, optimised=True)
    return driver.SIGNATURE(code.address), code
