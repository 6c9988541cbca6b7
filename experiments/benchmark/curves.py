"""The benchmark's picture: work against precision, and cost against the size of the ensemble."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

import irmm_jax as irmm
from irmm_jax.plots.style import line_style, panels, save_figure, styled

from . import peers
from .measure import TIMES, ensemble, error, timed
from .sections import HAS_HEYOKA, Benchmark


def work_and_precision(size: int) -> dict[str, list[tuple[float, float]]]:
    """For each solver, its error and µs a member at several tolerances."""
    bench, few = Benchmark(size), ensemble(min(size, 2048))
    reference, plain = (
        bench.reference(TIMES),
        jax.jit(lambda tol, *x: peers.plain_diffrax(TIMES, tol)(*x)),
    )
    calls = {
        "relax": [partial(bench.relax, TIMES)],
        'relax, method="diffrax"': [
            partial(bench.relax, TIMES, rtol=10.0**-k) for k in (5, 7, 9, 11, 13)
        ],
        "vmap of Diffrax": [partial(plain, 10.0**-k, *few) for k in (7, 9, 11, 13)],
    }
    if HAS_HEYOKA:
        integrators = (peers.Heyoka(tolerance=10.0**-k) for k in (7, 9, 11, 13, 15))
        calls["heyoka"] = [partial(x, bench.gas, bench.state, TIMES) for x in integrators]

    def point(call: partial) -> tuple[float, float]:
        timing = timed(call, 2)
        return error(timing.result, reference), 1e6 * timing.seconds / len(
            jax.tree.leaves(timing.result)[0]
        )

    return {name: list(map(point, each)) for name, each in calls.items()}


def cost_and_size() -> dict[int, float]:
    """The seconds of a plain call, for every power of ten whose output fits in memory."""
    room = psutil.virtual_memory().available / (1.25 * 8 * 8 * len(TIMES))
    sizes = [10**power for power in range(8) if 10**power < room]
    return {
        n: timed(partial(irmm.relax, *ensemble(n), TIMES), 5 if n < 10**6 else 1).seconds
        for n in sizes
    }


@styled
def draw(path: Path, size: int) -> dict[int, float]:
    """Write the picture. Gives the costs by size."""
    figure, (left, right) = panels(2, width=4.8)
    for k, (name, points) in enumerate(work_and_precision(min(size, 16_384)).items()):
        left.loglog(*np.transpose(points), marker="*os^"[k], label=name, **line_style(k))
    left.set(xlabel="largest error", ylabel="µs a member", title="work and precision")
    figure.legend(loc="outside lower center", ncols=4)
    costs = cost_and_size()
    right.loglog(list(costs), list(costs.values()), marker="o", **line_style(0))
    right.set(xlabel="members", ylabel="seconds", title="a plain call of relax")
    save_figure(figure, path)
    return costs
