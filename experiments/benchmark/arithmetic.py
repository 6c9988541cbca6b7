"""How near `relax` comes to what the hardware can do."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.solvers.exponential import TERMS
from irmm_jax.solvers.lifted import lift

from .measure import Rows, timed
from .problem import TIMES, ensemble

_ORDER = 3072


def table(size: int) -> Rows:
    """Distance from the arithmetic limit"""
    yield "what", "value"
    matrix = jnp.ones((_ORDER, _ORDER))
    products = [partial(jnp.matmul, matrix, matrix, precision="highest")]
    if jax.default_backend() == "cpu":
        products.append(partial(np.matmul, np.asarray(matrix), np.asarray(matrix)))
    peak = 2 * _ORDER**3 / min(timed(product).seconds for product in products)
    yield "a large matrix product, GFLOP/s", peak / 1e9

    flops = 2 * _multiply_adds(squarings=3, steps=len(TIMES) - 1, terms=TERMS[matrix.dtype.name][0])
    rate = flops * size / timed(partial(irmm.relax, *ensemble(size), TIMES), 15).seconds
    yield "operations for the exponential of one member", f"{flops:,}"
    yield "`relax`, GFLOP/s", f"{rate / 1e9:.3g}, or {rate / peak:.0%} of that product"

    filling = timed(partial(np.ones, (8, size, len(TIMES)), matrix.dtype))
    yield "one thread filling a new array of the output's size, µs a member", filling.each(size)


def _multiply_adds(squarings: int, steps: int, terms: int) -> int:
    """Those of the sparse products alone; coefficients and outputs are not counted."""
    system, count = lift(heated=False), 0
    for panel in system.panels:
        term = sum(map(len, panel.product_with(system.in_generator)))
        square = sum(map(len, panel.product_with(system.in_exponential)))
        count += len(panel.rows) * (terms * term + squarings * square + steps * len(panel.columns))
    return count
