"""Events against `relax`, and heated runs that come to rest."""

import math
from functools import partial

import numpy as np

import irmm_jax as irmm
from irmm_jax.model.names import CUMULANTS

from .measure import Rows, race
from .problem import TIMES, ensemble


def table(size: int) -> Rows:
    """Events, and long runs"""
    yield "what", "µs a member", "over the first of its kind"
    gas, state = ensemble(size)
    settling = partial(irmm.settling_time, gas, state)
    heating = dict(heating=irmm.Heating(0.2, 0.05), clock="physical")
    heated = partial(irmm.relax, gas, state, **heating)
    cooling_calls = {
        "cooling: `relax`": partial(irmm.relax, gas, state, TIMES),
        "`settling_time` of θ": settling,
        "`settling_time` of `a20`": partial(settling, "a20"),
        "`overshoot` of `a20`": partial(irmm.overshoot, gas, state, "a20"),
        "`crossing_time`": partial(irmm.crossing_time, gas, state, irmm.State(temp_trans=1.2)),
        "`settling_time` of four cumulants, no horizon": partial(
            settling, CUMULANTS, horizon=math.inf
        ),
    }
    heated_calls = {
        "heated: `relax` up to t = 1,000": partial(heated, np.linspace(0, 1e3, len(TIMES))),
        "up to t = 10⁶": partial(heated, np.linspace(0, 1e6, len(TIMES))),
        "`settling_time` of θ, heated": partial(settling, **heating),
    }
    for calls in cooling_calls, heated_calls:
        timings = race(calls, 5)
        first = next(iter(timings.values()))
        for name, timing in timings.items():
            yield name, timing.each(size), f"{timing.seconds / first.seconds:.1f}×"
