"""The benchmark's picture: work against precision, and cost against the size of the ensemble."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

import irmm_jax as irmm
from irmm_jax.plots.style import line_style, panels, save_figure, styled

from .measure import Rows, timed
from .peers import HAS_HEYOKA, Heyoka, plain_diffrax, reference
from .problem import TIMES, ensemble, error, outputs

Points = list[tuple[float, float]]


def table(size: int, picture: Path) -> Rows:
    """Cost against size"""
    work, costs = _work_and_precision(min(size, 16_384)), _cost_and_size()
    _draw(picture, work, costs)
    yield "members", *(f"{n:,}" for n in costs)
    yield "µs a member", *(1e6 * seconds / n for n, seconds in costs.items())


def _work_and_precision(size: int) -> dict[str, Points]:
    """For each solver, its error and µs a member at several tolerances."""
    problem, few = ensemble(size), ensemble(min(size, 2048))
    exact, relax = reference(*problem, TIMES), partial(irmm.relax, *problem, TIMES)
    plain = jax.jit(lambda tolerance, *x: plain_diffrax(TIMES, tolerance)(*x))
    calls = {
        "relax": [relax],
        'relax, method="diffrax"': [partial(relax, rtol=10.0**-k) for k in (5, 7, 9, 11, 13)],
        "vmap of Diffrax": [partial(plain, 10.0**-k, *few) for k in (7, 9, 11, 13)],
    }
    if HAS_HEYOKA:
        integrators = (Heyoka(tolerance=10.0**-k) for k in (7, 9, 11, 13, 15))
        calls["heyoka"] = [partial(heyoka, *problem, TIMES) for heyoka in integrators]

    def point(call: partial) -> tuple[float, float]:
        timing = timed(call, 3)
        return error(timing.result, exact), timing.each(len(outputs(timing.result)["theta"]))

    return {name: list(map(point, each)) for name, each in calls.items()}


def _cost_and_size() -> dict[int, float]:
    """The seconds of a plain call, for every power of ten whose output fits in memory."""
    room = psutil.virtual_memory().available / (1.25 * 8 * 8 * len(TIMES))

    def call(gas: irmm.Gas, state: irmm.State) -> None:
        """Run `relax` and keep no result, as two of the largest would not fit."""
        jax.block_until_ready(irmm.relax(gas, state, TIMES))

    return {
        n: timed(partial(call, *ensemble(n)), 5 if n < 10**7 else 1).seconds
        for n in (10**power for power in range(8))
        if n < room
    }


@styled
def _draw(path: Path, work: dict[str, Points], costs: dict[int, float]) -> None:
    figure, (left, right) = panels(2, width=4.8)
    for k, (name, points) in enumerate(work.items()):
        left.loglog(*np.transpose(points), marker="*os^"[k], label=name, **line_style(k))
    left.set(xlabel="largest error", ylabel="µs a member", title="work and precision")
    figure.legend(loc="outside lower center", ncols=4)
    right.loglog(list(costs), list(costs.values()), marker="o", **line_style(0))
    right.set(xlabel="members", ylabel="seconds", title="a plain call of relax")
    save_figure(figure, path)
