"""Heating that varies in time, against constant heating; and the same steps through XLA."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.llvm.cpu.driver import FIELDS
from irmm_jax.backends.llvm.cpu.jobs import Job

from .measure import Rows, race
from .problem import TIMES, ensemble

_KNOTS = np.linspace(0, 50, 200)
_RATES = {
    "constant": 0.2,
    "a formula": lambda t: 0.2 + 0.1 * jnp.sin(t),
    "a table of 200 points": lambda t: jnp.interp(t, _KNOTS, 0.2 + 0.1 * np.sin(_KNOTS)),
}


def table(size: int) -> Rows:
    """Modulated heating"""
    yield "heating", "µs a member", "over constant heating", "steps", "a step, over the formula's"
    size = min(size, 16_384)
    relax = partial(irmm.relax, *ensemble(size), TIMES, clock="physical")
    calls = {name: partial(relax, heating=irmm.Heating(x, 0.05)) for name, x in _RATES.items()}
    by_xla = partial(
        irmm.relax, times=TIMES, clock="physical", heating=irmm.Heating(0.2, 0.05), backend="xla"
    )
    others = {"constant, by XLA": by_xla, "constant, by XLA in `jit`": jax.jit(by_xla)}
    timings = race(calls | {name: partial(f, *ensemble(size)) for name, f in others.items()}, 4)
    steps = {name: _steps(call, size, "table" in name) for name, call in calls.items()}
    each = {name: timings[name].seconds / count for name, count in steps.items()}
    for name, timing in timings.items():
        counted = (
            (steps[name], f"{each[name] / each['a formula']:.2f}×") if name in steps else ("", "")
        )
        yield (
            name,
            timing.each(size),
            f"{timing.seconds / timings['constant'].seconds:.2f}×",
            *counted,
        )


def _steps(call: Callable[[], Any], size: int, has_kinks: bool) -> float:
    """The steps that a vector of members takes, from the machine code's own count of its turns."""
    turns, lanes, solve = [], [], Job.solve

    def counting(job: Job, *arguments: Any) -> None:
        solve(job, *arguments)
        turns.append(job.words[FIELDS.index("turns")])
        lanes.append(job.template.compiled.lanes)

    with patch.object(Job, "solve", counting):
        call()
    # Each loop tests its condition once more than it turns, and a kink is a turn of an outer loop.
    stretches = TIMES.size + has_kinks * (_KNOTS.size - 1)
    return sum(turns) * lanes[0] / size - stretches - has_kinks * (stretches + TIMES.size)
