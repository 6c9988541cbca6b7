"""How often the 95% intervals of `fit` cover the truth, over many noisy synthetic data sets.

Run it as `python -m experiments.coverage`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import irmm_jax as irmm

TRUTH = {"alpha": 0.7, "beta": 0.2, "kappa": 0.35}
LAB = {"alpha": 0.85, "beta": 0.45}
SLIDING = LAB | {"friction": 0.12}
TIMES = np.linspace(0.5, 12, 16)
NOISE = {"temp_trans": 0.005, "theta": 0.01, "a20": 0.004}


def noisy_data(seed: int, errors_given: bool) -> dict[str, np.ndarray]:
    """Three curves with Gaussian noise, and a tenth of their points missing."""
    rng, run = np.random.default_rng(seed), irmm.relax(irmm.Gas(**TRUTH), irmm.State(), TIMES)
    data = {"time": TIMES}
    for name, error in NOISE.items():
        values = getattr(run, name) + rng.normal(0, error, TIMES.size)
        data[name] = np.where(rng.random(TIMES.size) < 0.1, np.nan, values)
        if errors_given:
            data[f"{name}_error"] = np.full(TIMES.size, error)
    return data


def video(
    seed: int, errors_given: bool = False, grains: dict = LAB, model: str | None = None
) -> dict[str, np.ndarray]:
    """T_t and T_r in joules at 41 times in seconds, with 0.5% of noise."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 30, 41)
    model = model or ("hard_spheres" if "friction" in grains else "maxwell")
    gas = irmm.Gas(**grains, augmented=model == "maxwell")
    run = irmm.relax(gas, irmm.State(theta=0.3), times, clock="physical", model=model)
    data = {"time": 2.5 + 0.02 * times}
    for name in ("temp_trans", "temp_rot"):
        exact = 1e-9 * np.asarray(getattr(run, name))
        data[name] = exact * rng.normal(1, 0.005, times.size)
        if errors_given:
            data[f"{name}_error"] = 0.005 * exact
    return data


def _one_temperature(seed: int, errors_given: bool) -> dict[str, np.ndarray]:
    data = video(seed, errors_given, model="hard_spheres")
    return {name: x for name, x in data.items() if "temp_rot" not in name}


class Case(NamedTuple):
    """A way to make data, the parameters that are checked, and the arguments of `fit`."""

    make: Callable[[int, bool], dict[str, np.ndarray]]
    truth: dict[str, float]
    options: dict[str, Any]
    sets: int = 200


# The mass at which 3 mm grains, 10⁶ of them in a m³, collide 50 times a second at T_t = 1 nJ.
_FILLED = np.pi / 6 * 1e6 * 0.003**3
_MASS = (
    1e-9 * (0.02 * 4 * np.pi**0.5 * 1e6 * 0.003**2 * (1 - _FILLED / 2) / (1 - _FILLED) ** 3) ** 2
)
_KNOWN = dict(model="hard_spheres", density=1e6, diameter=0.003, mass=_MASS, beta=0.45, theta=0.3)

CASES = {
    "plain": Case(noisy_data, TRUTH, dict(free=list(TRUTH))),
    "lab": Case(video, LAB, dict(lab=True)),
    "disks": Case(partial(video, model="hard_disks"), LAB, dict(lab=True, model="hard_disks"), 100),
    "friction": Case(
        partial(video, grains=SLIDING),
        {name: SLIDING[name] for name in ("alpha", "friction")},
        dict(free="friction", lab=True, beta=0.45),
        100,
    ),
    "known rate": Case(_one_temperature, {"alpha": 0.85}, dict(lab=True, **_KNOWN), 100),
}


def coverage(case: Case, errors_given: bool, starts: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """For each set and parameter: whether it was covered, and its error in standard errors."""
    sets = (case.make(seed, errors_given) for seed in range(case.sets))
    fits, truth = [irmm.fit(x, starts=starts, **case.options) for x in sets], case.truth.items()
    covered = [[f.intervals[x][0] <= y <= f.intervals[x][1] for x, y in truth] for f in fits]
    z = [[(f.estimates[x] - y) / f.stderr[x] for x, y in truth] for f in fits]
    return np.array(covered), np.array(z)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, case in CASES.items():
        for given in (True, False):
            covered, z = coverage(case, given)
            shares = (f"{x} {y:.1%}" for x, y in zip(case.truth, covered.mean(0), strict=True))
            title = f"{name}, {case.sets} sets, errors {'given' if given else 'estimated'}:"
            print(title, *shares, f"- within three errors {np.mean(abs(z) < 3):.1%}", flush=True)
