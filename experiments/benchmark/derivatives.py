"""The cost of Jacobians and gradients."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm

from .measure import Rows, Timing, race, ratio, timed
from .peers import plain_diffrax
from .problem import TIMES, columns, ensemble, loss, outputs


def table(size: int) -> Rows:
    """Derivatives"""
    yield "what", "µs a member", "compiling, s", "ratio"
    yield from _jacobians(size)
    yield from _gradients(size)
    yield from _jitted_gradient(min(size, 16_384))


def _jitted_gradient(size: int) -> Rows:
    slope = jax.jit(jax.grad(lambda gas, state: loss(irmm.relax(gas, state, TIMES))))
    calls = {
        "values": partial(irmm.relax, *ensemble(size), TIMES),
        "slope": partial(slope, *ensemble(size)),
    }
    values, both = race(calls, 10).values()
    slower = ratio(both.seconds, values.seconds, "the plain call's values")
    yield _row(f"`jit(grad)` through `relax` ({size:,} members)", both, size, slower)


def _jacobians(size: int) -> Rows:
    gas, state = ensemble(size)
    precision = "float64" if jax.enable_x64.value else "float32"
    given = dict(points=columns(gas, state), times=TIMES, precision=precision)

    def shifted(step: jax.Array) -> Any:
        moved = irmm.Gas(gas.alpha + step[0], gas.beta + step[1], gas.kappa + step[2])
        return outputs(irmm.relax(moved, state, TIMES))

    with_values = jax.jacfwd(lambda step: (shifted(step),) * 2, has_aux=True)
    pairs = {
        ("`scan`", "`sensitivity`"): [
            partial(function, "relax", **given) for function in (irmm.scan, irmm.sensitivity)
        ],
        ("`jit`", "`jit(jacfwd(...))`"): [
            partial(jax.jit(function), jnp.zeros(3)) for function in (shifted, with_values)
        ],
    }
    for (plain, derived), calls in pairs.items():
        values, both = race(dict(enumerate(calls)), 5).values()
        yield _row(f"{plain}: values", values, size)
        slower = ratio(both.seconds, values.seconds, "the values")
        yield _row(f"{derived}: values and Jacobian", both, size, slower)


def _gradients(size: int) -> Rows:
    few = min(size, 2048)  # the peer's checkpoints would not fit at the full size
    peer = jax.jit(jax.grad(lambda gas, state: loss(plain_diffrax(TIMES)(gas, state))))
    own = jax.grad(lambda gas, state: loss(irmm.relax(gas, state, TIMES)))
    theirs, ours = timed(partial(peer, *ensemble(few)), 1), timed(partial(own, *ensemble(size)), 3)
    slopes = np.asarray(theirs.result.beta)
    gap = abs(np.asarray(ours.result.beta[:few]) - slopes).max() / abs(slopes).max()
    faster = ratio(ours.each(size), theirs.each(few), "that")
    yield _row(f"`grad` through vmap of Diffrax ({few:,} members)", theirs, few)
    yield _row("`grad` through `relax`", ours, size, f"{faster}; they differ by {gap:.0e}")


def _row(what: str, timing: Timing, size: int, note: str = "") -> tuple:
    return what, timing.each(size), f"{timing.compiling:.1f}", note
