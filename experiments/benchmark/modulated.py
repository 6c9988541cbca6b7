"""Heating that varies in time, against constant heating; and the same steps through XLA."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Shared
from irmm_jax.model.driving.protocols import rates_of
from irmm_jax.ode.tape import Request, Tape
from irmm_jax.solvers.relax import relaxation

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
    steps = {name: _steps(rate, size) for name, rate in _RATES.items()}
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


def _steps(rate: Any, size: int) -> float:
    """The mean number of steps that a member accepts."""
    rates = rates_of(irmm.Heating(rate, 0.05))
    run = relaxation(*ensemble(size), TIMES, rates=rates, clock="physical")
    request = Request(run.members, {}, skipped=0.0, wanted=float(len(TIMES)))
    tape = Ensemble(
        Tape(run.kernel.stepper, run.kernel), request, Shared(np.zeros(1), (run.shared, {}))
    )
    return float(tape.values()["steps"].mean())
