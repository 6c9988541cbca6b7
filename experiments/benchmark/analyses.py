"""The cooling state, its threshold and the particles, against NumPy and SciPy."""

from functools import partial

import irmm_jax as irmm

from . import numpy_peers
from .measure import Rows, race, timed
from .problem import ensemble


def table(_: int) -> Rows:
    """Cooling state, thresholds and particles"""
    yield "what", "µs each", "peer", "µs each", "ratio", "they differ by"

    gas = ensemble(10**6)[0]
    ours, theirs = race({f: partial(f, gas) for f in (irmm.hcs, numpy_peers.hcs)}, 5).values()
    gap = abs(ours.result.mu_min - theirs.result["mu_min"]).max()
    peer = "NumPy `eigvals`, `solve`"
    yield _row("`hcs`, 10⁶ points", ours.each(10**6), peer, theirs.each(10**6), gap)

    ours = timed(partial(irmm.beta0, gas.alpha[: 10**5], gas.kappa[: 10**5]))
    theirs = timed(partial(numpy_peers.beta0, gas.alpha[:500], gas.kappa[:500]), 1)
    gap = abs(ours.result[:500] - theirs.result).max()
    yield _row("`beta0`, 10⁵ roots", ours.each(10**5), "`brentq`, 500 roots", theirs.each(500), gap)

    one, collisions = irmm.Gas(0.8, 0.5), 5 * 10**6
    ours = timed(partial(irmm.simulate, one, irmm.State(), [10]), 3)
    theirs = timed(partial(numpy_peers.simulate, one, 10**6, 10), 2)
    gap = abs(ours.result.temp_trans[0] - theirs.result)
    what = "`simulate`, 5·10⁶ collisions"
    yield _row(what, ours.each(collisions), "vectorised NumPy", theirs.each(collisions), gap)

    calls = {
        x: partial(irmm.simulate, one, irmm.State(), [10], model=x)
        for x in ("hard_spheres", "maxwell")
    }
    hard, soft = (timing.each(collisions) for timing in race(calls, 3).values())
    yield (
        "the same for hard spheres",
        hard,
        "Maxwell particles",
        soft,
        f"{hard / soft:.1f}× as long",
        "",
    )


def _row(what: str, ours: float, peer: str, theirs: float, gap: float) -> tuple:
    return what, ours, peer, theirs, f"{theirs / ours:,.1f}×", f"{gap:.0e}"
