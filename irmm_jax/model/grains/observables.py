"""The outputs as they are measured on grains, simulated or not."""

from collections.abc import Mapping

from ...core.arithmetic import Real, minimum, or_nan, smallest, where
from ..maxwell.cumulants import cumulants_of
from ..names import PRESSURES
from .collision import Vector, dot


def of_each_grain(v: Vector, w: Vector) -> dict[str, Real]:
    """What is averaged, from V and w = √I ω for a unit mass."""
    v2, w2 = dot(v, v), dot(w, w)
    each = {"v2": v2, "w2": w2, "v4": v2**2, "w4": w2**2, "v2w2": v2 * w2, "vw2": dot(v, w) ** 2}
    stresses = {name: v["xyz".index(name[1])] * v["xyz".index(name[2])] for name in PRESSURES}
    return each | stresses | dict(zip("xyz", w, strict=True))


def observed(mean: Mapping[str, Real]) -> dict[str, Real]:
    """The eight outputs and the pressures, from those averages."""
    v2, w2 = mean["v2"], mean["w2"]
    floor = 1e6 * smallest() ** 0.5  # below it the fourth powers underflow
    v, w = (or_nan(x > floor, x) for x in (v2, w2))
    units = {"v4": v * v, "w4": w * w, "v2w2": v * w, "vw2": v * w}
    spin = minimum((mean["x"] ** 2 + mean["y"] ** 2 + mean["z"] ** 2) / w, 1.0)
    theta, spin = (where(w2 == 0, 0 * v, x) for x in (w / v, spin))
    found = {"temp_trans": v2 / 3, "temp_rot": w2 / 3, "theta": theta, "spin": spin}
    found |= cumulants_of({name: mean[name] / x for name, x in units.items()})
    return found | {name: 3 * mean[name] / v for name in PRESSURES}
