"""Each calculation plain, in `jit`, in `vmap` and in `jit(grad)`: its first call and a warm one."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp

import irmm_jax as irmm
from irmm_jax.backends.llvm.cpu import compiled, plan
from irmm_jax.backends.tracing import program

from ..calculations import CALCULATIONS
from .measure import Rows, race, timed
from .problem import columns, ensemble

_WAYS = {"`jit`": "plain", "`vmap`": "plain", "`jit(grad)`": "`grad`"}  # and what each is held to
# Where the plain call would take over a second.
_FEWER = {
    "sheared": 8192,
    "friction": 8192,
    "settling_time": 16_384,
    "overshoot": 16_384,
    "crossing_time": 8192,
}


def table(size: int) -> Rows:
    """Transformed"""
    yield "calculation", "members", "plain: first, s", "warm, µs a member", *_WAYS
    marked = []
    for name, (most, calculation) in CALCULATIONS.items():
        most = min(size, _FEWER.get(name, most))
        for members in sorted({1, min(512, most), most} if most > 64 else {min(most, 8)}):
            times = _first_and_warm(calculation, members, smooth=not name.startswith("simulate"))
            cells = dict.fromkeys(_WAYS, "")
            for way in (way for way in _WAYS if way in times):
                ratios = [x / y for x, y in zip(times[way], times[_WAYS[way]], strict=True)]
                cells[way] = "; ".join(f"**{x:.1f}×**" if x > 2 else f"{x:.2f}×" for x in ratios)
                calls = (call for call, x in zip(("first", "warm"), ratios, strict=True) if x > 2)
                marked += [f"{name}, {members:,}, {way}, {call}" for call in calls]
            first, warm = times["plain"]
            yield name, f"{members:,}", first, 1e6 * warm / members, *cells.values()
    yield "over twice the plain time", "; ".join(marked) or "none", *[""] * (2 + len(_WAYS))


def _first_and_warm(
    calculation: Callable, size: int, smooth: bool
) -> dict[str, tuple[float, float]]:
    def values(alpha: Any, beta: Any, kappa: Any, theta: Any, spin: Any) -> Any:
        return calculation(irmm.Gas(alpha, beta, kappa), irmm.State(theta=theta, spin=spin))

    def loss(*x: Any) -> jax.Array:
        floats = [y for y in jax.tree.leaves(values(*x)) if y.dtype.kind == "f"]
        return sum((jnp.nan_to_num(y) ** 2).sum() for y in floats[:8])

    ways = {"plain": values, "`jit`": jax.jit(values), "`vmap`": jax.vmap(values)}
    if smooth:
        ways |= {"`grad`": (slope := jax.grad(loss, (0, 1, 2))), "`jit(grad)`": jax.jit(slope)}
    result = {}
    for way, function in ways.items():
        jax.clear_caches()
        for cached in (program.trace_kernel, compiled.compiled, plan.plan_for):
            cached.cache_clear()
        with patch.dict(os.environ, IRMM_NO_CACHE="1"):
            call = partial(function, *columns(*ensemble(size)).values())
            timing = timed(call, 4)
        result[way] = timing.seconds + timing.compiling, timing.seconds
    return result


def sampling(_: int) -> Rows:
    """One gas"""
    yield "what", "µs", "over an empty jitted call"
    times = jnp.linspace(0, 50, 26)
    data = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), times)

    def likelihood(x: jax.Array) -> jax.Array:
        run = irmm.relax(irmm.Gas(x[0], x[1]), irmm.State(theta=x[2]), times)
        return -jnp.sum((run.temp_trans - data.temp_trans) ** 2 + (run.theta - data.theta) ** 2)

    point = jnp.array([0.7, 0.4, 1.2])
    calls = {
        "an empty jitted call": partial(jax.jit(lambda x: x), point),
        "a likelihood and its gradient with respect to α, β and θ, in `jit`": partial(
            jax.jit(jax.value_and_grad(likelihood)), point
        ),
        "`relax`, plain": partial(irmm.relax, irmm.Gas(0.8, 0.5), irmm.State(), data.times),
    }
    timings = {what: race({what: call}, 3000)[what] for what, call in calls.items()}
    for what, timing in timings.items():
        yield (
            what,
            timing.each(1),
            f"{timing.seconds / timings['an empty jitted call'].seconds:.0f}×",
        )
