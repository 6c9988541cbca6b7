"""The sheared state and transport against NumPy, and sheared transients against heyoka."""

from functools import partial
from typing import Any

import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.host.limits import cores
from irmm_jax.model.maxwell import planar
from irmm_jax.model.maxwell.coefficients import reduced_table

from . import numpy_peers
from .measure import Rows, race, ratio
from .peers import HAS_HEYOKA
from .problem import TIMES, ensemble, error, outputs
from .taylor import Integrator

SHEAR, _TOLERANCE = 0.5, 1e-12  # the tolerance at which heyoka errs as much as `relax`


def table(size: int) -> Rows:
    """Flows"""
    yield "what", "µs a member", "peer", "µs a member", "ratio", "errors"
    for name, many, few in (("steady_shear", 10**5, 4000), ("transport", 10**6, 10**5)):
        calls = (
            partial(getattr(x, name), ensemble(n)[0]) for x, n in ((irmm, many), (numpy_peers, few))
        )
        ours, theirs = race(dict(enumerate(calls)), 4).values()
        pairs = ((np.asarray(getattr(ours.result, x)[:few]), y) for x, y in theirs.result.items())
        gap = max(np.nanmax(abs(x - y) / (abs(y) + 1e-3)) for x, y in pairs)
        times = ours.each(many), theirs.each(few)
        yield (
            f"`{name}`",
            times[0],
            "NumPy",
            times[1],
            ratio(*times, "that"),
            f"they differ by {gap:.0e}",
        )
    if HAS_HEYOKA:
        yield _transients(min(size, 8192))


def _transients(size: int) -> tuple:
    gas, state = ensemble(size)
    relax = partial(irmm.relax, gas, state, TIMES, shear=SHEAR)
    exact = outputs(relax(rtol=1e-13))
    # heyoka is given the frame in which its moments stay of order one.
    cooling = -np.log(np.asarray(exact["temp_trans"][:, -1])) / TIMES[-1]
    hierarchy = planar.planar(False, ("shear",))
    terms = {x: [[y for y in m if y != "shear"] for m in row] for x, row in hierarchy.rows.items()}
    integrator = Integrator(terms, _TOLERANCE, cores())

    def inputs(part: slice) -> tuple[Any, ...]:
        rows = hierarchy.evaluated(
            reduced_table(irmm.Gas(gas.alpha[part], gas.beta[part], gas.kappa[part]))
        )
        weights = [
            k * SHEAR ** m.count("shear")
            + (m == (name,)) * sum(hierarchy.degrees[name]) / 2 * cooling[part]
            for name, row in rows.items()
            for m, k in row.items()
        ]
        start = planar.maxwellian(state.spin[part])
        initial = [start[x] * state.theta[part] ** (hierarchy.degrees[x][1] // 2) for x in terms]
        return np.array(weights), np.array(initial), cooling[part]

    ours, theirs = race(
        {"ours": relax, "theirs": partial(integrator, size, inputs, TIMES)}, 4
    ).values()
    errors = " and ".join(f"{error(x.result, exact):.0e}" for x in (ours, theirs))
    times = ours.each(size), theirs.each(size)
    return f"`relax`, `shear={SHEAR}`", times[0], "heyoka", times[1], ratio(*times, "that"), errors
