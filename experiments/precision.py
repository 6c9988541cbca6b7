"""The error of each calculation in float32, against float64, over the whole domain.

Both precisions get the same inputs, and the error is |x - ref| / (|ref| + 1). A member counts if it
has the status of success in float32.
"""

import jax
import numpy as np

import irmm_jax as irmm

from .calculations import CALCULATIONS

_MEMBERS, _BOUND = 20_000, 1e-3


def members(size: int) -> np.ndarray:
    """α, β, κ, θ and X. A fifth of the values of each lie on an end of its range, or very close."""
    rng, shape = np.random.default_rng(0), (5, size)
    unit, edge = rng.random(shape), 10 ** rng.uniform(-8, -1, shape) * (rng.random(shape) < 0.5)
    unit = np.where(rng.random(shape) < 0.2, np.where(unit < 0.5, edge, 1 - edge), unit)
    alpha, beta, kappa, log_theta, spin = (
        unit * np.c_[[1, 2, 2 / 3, 12, 1]] - np.c_[[0, 1, 0, 6, 0]]
    )
    return np.array([alpha, beta, kappa, 10**log_theta, spin], np.float32)


def errors(name: str, points: np.ndarray) -> np.ndarray:
    """The largest error of each member's results; NaN for one that has a status in float32."""
    results = []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            gas, state = irmm.Gas(*points[:3]), irmm.State(theta=points[3], spin=points[4])
            results.append(CALCULATIONS[name][1](gas, state, backend="llvm"))
    size, worst = points.shape[1], np.zeros(points.shape[1])
    for x, ref in zip(*map(jax.tree.leaves, results), strict=True):
        if x.shape[:1] == (size,) and x.dtype.kind == "f":
            x, ref = (np.asarray(y, float).reshape(size, -1) for y in (x, ref))
            with np.errstate(invalid="ignore"):
                error = np.where(np.isfinite(x), abs(x - ref) / (abs(ref) + 1), 0)
            worst = np.maximum(worst, np.nan_to_num(error, nan=np.inf).max(1))
    return np.where(np.asarray(getattr(results[0], "status", 0)) == 0, worst, np.nan)


def main() -> None:
    print(f"| calculation | success | median | 99.9% | largest | above {_BOUND:g} |")
    print("| --- " * 6 + "|")
    for name, (most, _) in CALCULATIONS.items():
        if most > _MEMBERS:  # the others work on arrays, and XLA runs them
            error = errors(name, members(_MEMBERS))
            error = error[~np.isnan(error)]
            levels = " | ".join(
                f"{x:.0e}" for x in np.quantile(error, [0.5, 0.999, 1], method="higher")
            )
            print(
                f"| `{name}` | {error.size / _MEMBERS:.0%} | {levels} | {(error > _BOUND).sum()} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
