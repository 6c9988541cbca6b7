"""How often the intervals of `fit` cover α and μ, over the cooling curves of single small gases.

The gases are disks with friction, simulated here by direct Monte Carlo with none of the package's
code. Run it as `python -m experiments.small_gases`.
"""

import numpy as np

import irmm_jax as irmm

TRUTH = {"alpha": 0.9, "friction": 0.2}
BETA, KAPPA = 0.4, 0.5
_ROWS, _DURATION = 100, 30.0  # about 14 collisions of each grain


def cooling_curves(grains: int, seed: int) -> dict[str, np.ndarray]:
    """Return T_t and T_r of disks with unit mass and radius, on the model's physical clock."""
    rng = np.random.default_rng(seed)
    v, spin = rng.normal(size=(grains, 2)), rng.normal(size=grains) * (0.3 / KAPPA) ** 0.5
    v -= v.mean(0)
    times, rows, rounds = np.linspace(0, _DURATION, _ROWS), [], 8
    for _ in times:
        energies = (v**2).sum(1) / 2, KAPPA * spin**2
        rows.append([f for x in energies for f in (x.mean(), x.std() / grains**0.5)])
        for _ in range(rounds):
            i, j = rng.permutation(grains).reshape(2, -1)
            angle = rng.uniform(0, 2 * np.pi, len(i))
            normal, tangent = (
                np.c_[np.cos(angle), np.sin(angle)],
                np.c_[-np.sin(angle), np.cos(angle)],
            )
            approach = ((v[i] - v[j]) * normal).sum(1)
            # At T_t = 1 the mean of the positive part of `approach` is 1/√π.
            hit = rng.random(len(i)) < np.pi**0.5 * approach * times[1] / rounds
            push = hit * (1 + TRUTH["alpha"]) / 2 * approach
            slip = ((v[i] - v[j]) * tangent).sum(1) + spin[i] + spin[j]
            most = TRUTH["friction"] * push
            grip = np.clip((1 + BETA) / 2 * KAPPA / (1 + KAPPA) * slip, -most, most)
            impulse = push[:, None] * normal + grip[:, None] * tangent
            v[i], v[j] = v[i] - impulse, v[j] + impulse
            spin[i], spin[j] = spin[i] - grip / KAPPA, spin[j] - grip / KAPPA
    names = ("temp_trans", "temp_trans_error", "temp_rot", "temp_rot_error")
    return {"time": times} | dict(zip(names, np.transpose(rows), strict=True))


def fitted(curves: dict[str, np.ndarray], **options):
    """Fit α and μ, with β and the collision rate known."""
    known = dict(beta=BETA, kappa=KAPPA, time_unit=1.0, model="hard_disks")
    return irmm.fit(curves, "friction", lab=True, **known, **options)


def coverage(grains: int, gases: int, errors_given: bool = True) -> dict[str, float]:
    """Return the fractions of the fits that cover each parameter, and that warn of a pattern."""
    sets = (cooling_curves(grains, seed) for seed in range(gases))
    fits = [fitted({k: y for k, y in x.items() if errors_given or "error" not in k}) for x in sets]
    outcomes = {
        x: [f.intervals[x][0] <= y <= f.intervals[x][1] for f in fits] for x, y in TRUTH.items()
    }
    outcomes["pattern"] = ["pattern" in repr(f) for f in fits]
    return {name: float(np.mean(x)) for name, x in outcomes.items()}


if __name__ == "__main__":
    for grains in (500, 3000):
        for given in (True, False):
            shares = (f"{x} {y:.0%}" for x, y in coverage(grains, 100, given).items())
            print(
                f"{grains} grains, errors {'given' if given else 'estimated'}:", *shares, flush=True
            )
