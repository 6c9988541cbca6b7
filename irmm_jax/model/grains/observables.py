"""The outputs as averages over individual grains, whether simulated or measured."""

from collections.abc import Mapping

from ...core.arithmetic import Real, minimum, or_nan, smallest, where
from ..names import PRESSURES, SPINS
from .collision import Vector3, dot

# The degree of each quantity of `of_each_grain`, in V and w together.
DEGREES_OF_EACH = (
    dict.fromkeys("xyz", 1)
    | dict.fromkeys(("v2", "w2", *PRESSURES), 2)
    | dict.fromkeys(("v4", "w4", "v2w2", "vw2"), 4)
)


def of_each_grain(v: Vector3, w: Vector3) -> dict[str, Real]:
    """Return the per-grain quantities to be averaged, from V and w = √I ω for unit mass."""
    v2, w2 = dot(v, v), dot(w, w)
    each = {"v2": v2, "w2": w2, "v4": v2**2, "w4": w2**2, "v2w2": v2 * w2, "vw2": dot(v, w) ** 2}
    stresses = {name: v["xyz".index(name[1])] * v["xyz".index(name[2])] for name in PRESSURES}
    return each | stresses | dict(zip("xyz", w, strict=True))


def observed(mean: Mapping[str, Real], dimensions: int = 3) -> dict[str, Real]:
    """Compute the eight outputs and the pressures from the means of `of_each_grain`."""
    v2, w2, d_t, d_r = mean["v2"], mean["w2"], dimensions, SPINS[dimensions]
    floor = 1e6 * smallest() ** 0.5  # below it the fourth powers underflow
    v, w = (or_nan(x > floor, x) for x in (v2, w2))
    spin = minimum((mean["x"] ** 2 + mean["y"] ** 2 + mean["z"] ** 2) / w, 1.0)
    theta, spin = (where(w2 == 0, 0 * v, x) for x in (d_t / d_r * w / v, spin))
    return {
        "temp_trans": v2 / d_t,
        "temp_rot": w2 / d_r,
        "theta": theta,
        "spin": spin,
        "a20": d_t / (d_t + 2) * mean["v4"] / (v * v) - 1,
        "a02": d_r / (d_r + 2) * mean["w4"] / (w * w) - 1,
        "a11": mean["v2w2"] / (v * w) - 1,
        "a00": or_nan(dimensions == 3, (6 * mean["vw2"] - 2 * mean["v2w2"]) / (5 * v * w)),
    } | {name: d_t * mean[name] / v for name in PRESSURES}


def freedoms(dimensions: int) -> list[bool]:
    """Return which of the six components of V and w a grain has. A disk spins only about z."""
    return [True, True, *[dimensions == 3] * 3, True]
