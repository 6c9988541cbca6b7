"""Gradients in the many parameters of a heating protocol, and ensembles with hopeless members."""

from functools import partial

import numpy as np

import irmm_jax as irmm

from .measure import Rows, race
from .memory import isolated


def table(_: int) -> Rows:
    """Protocols and slow members"""
    yield (
        "what",
        "value: first call, s",
        "then, ms",
        "gradient: first call",
        "then",
        "peak memory, GB",
    )
    for name, what in (
        ("network", "1,153 weights of a network"),
        ("schedule", "100 rates of a schedule"),
    ):
        peak, result = isolated("protocol", name)
        (first, later), both = (
            result["value"],
            zip(result["gradient"], result["value"], strict=True),
        )
        yield what, first, 1e3 * later, *(f"{x / y:.1f}× that" for x, y in both), peak

    gas, mild = irmm.Gas(np.linspace(0, 0.99, 4096), 0.5), np.full(4096, 0.2)
    rates = {
        "4,096 heated members": mild,
        "the same, of which 8 reach the step limit": np.where(np.arange(4096) % 512, mild, 1e12),
    }
    relax = partial(irmm.relax, gas, irmm.State(), [1, 10, 100], clock="physical")
    # The rates drift, or else the hot members would soon come to rest.
    heatings = {
        what: irmm.Heating(lambda t, x=x: x * (1 + t / 1e3), 0.05) for what, x in rates.items()
    }
    calls = {what: partial(relax, heating=heating) for what, heating in heatings.items()}
    for what, timing in race(calls, 3).items():
        yield what, timing.seconds + timing.compiling, 1e3 * timing.seconds, "", "", ""
