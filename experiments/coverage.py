"""How often the 95% intervals of `fit` cover the truth, over 200 noisy synthetic data sets.

Run it as `python -m experiments.coverage`.
"""

from itertools import product

import jax
import numpy as np

import irmm_jax as irmm

TRUTH = {"alpha": 0.7, "beta": 0.2, "kappa": 0.35}
LAB = {"alpha": 0.85, "beta": 0.45}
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


def film(seed: int, errors_given: bool = False) -> dict[str, np.ndarray]:
    """T_t and T_r in joules at 41 times in seconds, with 0.5% of noise."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 30, 41)
    run = irmm.relax(
        irmm.Gas(**LAB, augmented=True), irmm.State(theta=0.3), times, clock="physical"
    )
    data = {"time": 2.5 + 0.02 * times}
    for name in ("temp_trans", "temp_rot"):
        exact = 1e-9 * np.asarray(getattr(run, name))
        data[name] = exact * rng.normal(1, 0.005, times.size)
        if errors_given:
            data[f"{name}_error"] = 0.005 * exact
    return data


def coverage(
    sets: int, errors_given: bool, starts: int = 32, lab: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each set and parameter: whether it was covered, and its error in standard errors."""
    make, truth, free = (film, LAB, None) if lab else (noisy_data, TRUTH, list(TRUTH))
    fits = [irmm.fit(make(k, errors_given), free, starts=starts, lab=lab) for k in range(sets)]
    covered = [
        [f.intervals[x][0] <= y <= f.intervals[x][1] for x, y in truth.items()] for f in fits
    ]
    z = [[(f.estimates[x] - y) / f.stderr[x] for x, y in truth.items()] for f in fits]
    return np.array(covered), np.array(z)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for lab, given in product((False, True), (True, False)):
        covered, z = coverage(200, given, lab=lab)
        shares = (f"{x} {y:.1%}" for x, y in zip(TRUTH, covered.mean(0), strict=False))
        case = f"{'lab' if lab else 'plain'}, errors {'given' if given else 'estimated'}:"
        print(case, *shares, f"- within three errors {np.mean(abs(z) < 3):.1%}", flush=True)
