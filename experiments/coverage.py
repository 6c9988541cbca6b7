"""How often the 95% intervals of `fit` cover the truth, over 200 noisy synthetic data sets.

Run it as `python -m experiments.coverage`.
"""

import jax
import numpy as np

import irmm_jax as irmm

TRUTH = {"alpha": 0.7, "beta": 0.2, "kappa": 0.35}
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


def coverage(sets: int, errors_given: bool, starts: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """For each set and parameter: whether it was covered, and its error in standard errors."""
    fits = [irmm.fit(noisy_data(k, errors_given), list(TRUTH), starts=starts) for k in range(sets)]
    covered = [
        [f.intervals[x][0] <= y <= f.intervals[x][1] for x, y in TRUTH.items()] for f in fits
    ]
    z = [[(f.estimates[x] - y) / f.stderr[x] for x, y in TRUTH.items()] for f in fits]
    return np.array(covered), np.array(z)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for given in (True, False):
        shares = zip(TRUTH, coverage(200, given)[0].mean(0), strict=True)
        print(f"errors {'given' if given else 'estimated'}:", *(f"{x} {y:.1%}" for x, y in shares))
