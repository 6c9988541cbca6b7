"""Many output times: heated runs against heyoka, and fits to long tables."""

from functools import partial

import numpy as np

import irmm_jax as irmm

from .measure import Rows, race, ratio
from .peers import HAS_HEYOKA, Heyoka, reference
from .problem import ensemble, error

_HEATING, _COUNTS = irmm.Heating(0.2, 0.05), (26, 501, 2001)


def table(size: int) -> Rows:
    """Many times"""
    yield "times", "heated, µs a member", "error", "heyoka", "error", "ratio", "exact engine"
    size = min(size, 4096)
    problem, seconds = ensemble(size), {}
    heyoka = HAS_HEYOKA and Heyoka(True, 1e-9)
    for count in _COUNTS:
        given = *problem, np.linspace(0, 50, count)
        calls = {"heated": partial(irmm.relax, *given, heating=_HEATING, clock="physical")}
        calls |= {"exact": partial(irmm.relax, *given)}
        calls |= {"heyoka": partial(heyoka, *given, _HEATING)} if heyoka else {}
        timings, exact = race(calls, 8), reference(*given, _HEATING)
        cells = {x: (t.each(size), f"{error(t.result, exact):.0e}") for x, t in timings.items()}
        seconds[count] = {name: x.seconds for name, x in timings.items()}
        faster = (
            ratio(timings["heated"].seconds, timings["heyoka"].seconds, "heyoka") if heyoka else ""
        )
        yield (
            f"{count:,}",
            *cells["heated"],
            *cells.get("heyoka", ("", "")),
            faster,
            cells["exact"][0],
        )
    few, many = _COUNTS[-2:]
    heated, exact = (
        1e6 * (seconds[many][x] - seconds[few][x]) / size / (many - few)
        for x in ("heated", "exact")
    )
    yield "each further one", heated, "", "", "", ratio(heated, exact, "the exact engine"), exact


def fits(_: int) -> Rows:
    """Fits to long tables"""
    yield "fit", "100 rows, s", "10,000 rows, s", "ratio"
    cases = {
        "the exact engine": (irmm.Gas(0.8, 0.5), {}, {}),
        "`lab`": (irmm.Gas(0.8, 0.5, augmented=True), dict(clock="physical"), dict(lab=True)),
        "`lab` with friction": (
            irmm.Gas(0.8, 0.4, friction=0.2),
            dict(clock="physical", model="hard_spheres"),
            dict(lab=True, free="friction", beta=0.4),
        ),
    }
    for name, (gas, options, fitting) in cases.items():
        calls = {x: partial(irmm.fit, _noisy(gas, x, options), **fitting) for x in (100, 10_000)}
        short, long = (x.seconds for x in race(calls, 2).values())
        yield name, short, long, f"{long / short:.2f}×"


def _noisy(gas: irmm.Gas, rows: int, options: dict) -> dict[str, np.ndarray]:
    run = irmm.relax(gas, irmm.State(), times := np.linspace(0, 30, rows), **options)
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=(2, rows))
    return dict(time=times, temp_trans=run.temp_trans * noise[0], temp_rot=run.temp_rot * noise[1])
