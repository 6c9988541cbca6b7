"""How near `relax` comes to the time that any solver needs to store its results."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.host.arrays import aligned_empty
from irmm_jax.backends.host.limits import cores
from irmm_jax.core.arithmetic import float_type

from .measure import Rows, race, ratio
from .problem import TIMES, ensemble


def table(size: int) -> Rows:
    """Distance from filling the output"""
    yield "what", "µs a member", "ratio"
    calls = {
        "relax": partial(irmm.relax, *ensemble(size), TIMES),
        "fill": partial(_fill, (8 * size, len(TIMES))),
    }
    ours, packing = race(calls, 15).values()
    yield "all cores filling fresh pages of the output's size", packing.each(size), ""
    yield "`relax`", ours.each(size), ratio(ours.seconds, packing.seconds, "that")


def _fill(shape: tuple[int, int]) -> np.ndarray:
    array = aligned_empty(shape, float_type())
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(lambda part: part.fill(1), np.array_split(array, cores())))
    return array
