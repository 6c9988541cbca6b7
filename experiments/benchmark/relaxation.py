"""Both engines against both peers."""

from functools import partial

import jax

import irmm_jax as irmm

from .measure import Rows, Timing, race, ratio, timed
from .peers import HAS_HEYOKA, Heyoka, plain_diffrax, reference
from .problem import LOG_TIMES, TIMES, coinciding, columns, ensemble, error

_HEATING = irmm.Heating(0.2, 0.05)
_CASES = {
    "even": (ensemble, TIMES, None),
    "log-spaced": (ensemble, LOG_TIMES, None),
    "coinciding rates": (coinciding, TIMES, None),
    "heated": (ensemble, TIMES, _HEATING),
}
_JACOBIAN = "`sensitivity`: values and Jacobian"
_PLAIN = "vmap of Diffrax"
# The case and the solver of each row, and the rows that it is compared with.
_ROWS = {
    ("even", "heyoka"): [],
    ("even", _PLAIN): [],
    ("even", "`relax`"): [("even", "heyoka"), ("even", _PLAIN)],
    ("even", "`relax` in `jit`"): [("even", "`relax`")],
    ("even", '`method="diffrax"`'): [("even", _PLAIN), ("even", "heyoka")],
    ("even", _JACOBIAN): [("even", "heyoka")],
    ("log-spaced", "heyoka"): [],
    ("log-spaced", "`relax`"): [("log-spaced", "heyoka"), ("even", "`relax`")],
    ("coinciding rates", "heyoka"): [],
    ("coinciding rates", "`relax`"): [("coinciding rates", "heyoka"), ("even", "`relax`")],
    ("heated", "heyoka"): [],
    ("heated", "`relax`"): [("heated", "heyoka")],
}


def table(size: int) -> Rows:
    """Relaxation"""
    yield "case", "solver", "µs a member", "error", "compiling, s", "ratio"
    result = _time_all(size)
    exact = {case: reference(*make(size), *given) for case, (make, *given) in _CASES.items()}
    for (case, solver), others in _ROWS.items():
        if (timing := result.get((case, solver))) is None:
            continue
        ratios = [
            ratio(timing.seconds, result[kind, name].seconds, name if kind == case else f"{kind!r}")
            for kind, name in others
            if (kind, name) in result
        ]
        compiling = "" if solver == "heyoka" else f"{timing.compiling:.1f}"
        worst = f"{error(timing.result, exact[case]):.0e}"
        yield case, solver, timing.each(size), worst, compiling, "; ".join(ratios)


def _time_all(size: int) -> dict[tuple[str, str], Timing]:
    calls = {}
    for case, (make, times, heating) in _CASES.items():
        problem, clock = make(size), "physical" if heating else "collisions"
        calls[case, "`relax`"] = partial(irmm.relax, *problem, times, heating=heating, clock=clock)
        if HAS_HEYOKA:
            # Heated, it may be as inexact as the Diffrax engine is.
            heyoka = Heyoka(bool(heating), 1e-9 if heating else 1e-13)
            calls[case, "heyoka"] = partial(heyoka, *problem, times, heating)
    problem, precision = ensemble(size), "float64" if jax.enable_x64.value else "float32"
    calls["even", _JACOBIAN] = partial(
        irmm.sensitivity, points=columns(*problem), times=TIMES, precision=precision
    )
    calls["even", "`relax` in `jit`"] = partial(jax.jit(irmm.relax), *problem, TIMES)
    calls["even", '`method="diffrax"`'] = partial(irmm.relax, *problem, TIMES, "diffrax")
    plain = partial(jax.jit(plain_diffrax(TIMES)), *problem)
    return race(calls, 10) | {("even", _PLAIN): timed(plain, 1)}
