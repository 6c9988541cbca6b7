"""How far the closure and the augmented model are from simulated hard spheres.

Run it as `python -m experiments.hard_spheres`.
"""

import numpy as np
import xarray
from matplotlib.figure import Figure

import irmm_jax as irmm
from irmm_jax.model.names import CUMULANTS
from irmm_jax.plots.style import panels, styled

from .common import begin, finish

TIMES, PARTICLES, STATE = np.linspace(0, 16, 17), 100_000, irmm.State()
FRICTIONS = (0.1, 0.3, 1e6)  # the last never slides
TEMPERATURES = ("temp_trans", "temp_rot")
TITLES = {
    "closure_temperatures": "closure: $T_t$, $T_r$, %",
    "closure_cumulants": "closure: cumulants",
    "augmented_temperatures": "augmented: $T_t$, $T_r$, %",
    "augmented_cumulants": "augmented: cumulants",
}
_AXES = ("friction", "alpha", "beta")


def compare(alpha: np.ndarray, beta: np.ndarray) -> xarray.Dataset:
    """Each model's worst error at the last time, among the temperatures and among the cumulants."""
    gas = irmm.Gas(alpha[:, None], beta, friction=np.reshape(FRICTIONS, (-1, 1, 1)))
    hard = dict(model="hard_spheres", clock="physical")
    spheres = irmm.simulate(gas, STATE, TIMES, PARTICLES, keep_particles=False, **hard)
    augmented = irmm.Gas(alpha[:, None], beta, augmented=True)
    runs = {
        "closure": irmm.relax(gas, STATE, TIMES, **hard),
        "augmented": irmm.relax(augmented, STATE, TIMES, clock="physical"),
    }
    maps = {"uncertain": runs["closure"].status == irmm.Status.UNCERTAIN}
    for name, run in runs.items():
        ratios = [getattr(run, x) / getattr(spheres, x) for x in TEMPERATURES]
        gaps = [getattr(run, x) - getattr(spheres, x) for x in CUMULANTS]
        maps[f"{name}_temperatures"] = 100 * abs(np.array(ratios)[..., -1] - 1).max(0)
        maps[f"{name}_cumulants"] = abs(np.array(gaps)[..., -1]).max(0)
    maps["collisions"] = spheres.tau[..., -1]
    data = {name: (_AXES, np.asarray(x)) for name, x in maps.items()}
    return xarray.Dataset(data, dict(zip(_AXES, (list(FRICTIONS), alpha, beta), strict=True)))


@styled
def draw(maps: xarray.Dataset) -> Figure:
    """A row of panels for each friction, with the number in each cell."""
    figure, axes = panels(len(FRICTIONS) * len(TITLES), len(TITLES), 3.1)
    cells = [(maps.sel(friction=mu), name) for mu in FRICTIONS for name in TITLES]
    for panel, (row, name) in zip(axes, cells, strict=True):
        is_percent = "%" in TITLES[name]
        reach, digits = (30, 1) if is_percent else (0.6, 2)
        panel.pcolormesh(row.alpha, row.beta, row[name].T, cmap="Oranges", vmin=0, vmax=reach)
        for (i, j), x in np.ndenumerate(row[name]):
            star = "*" * bool(name.startswith("closure") and row.uncertain[i, j])
            text = f"{x:.{0 if x > 99 else digits}f}{star}"
            colour = "white" if x > 0.7 * reach else "black"
            place = row.alpha[i], row.beta[j]
            panel.text(*place, text, ha="center", va="center", fontsize=8, color=colour)
        friction = "no sliding" if row.friction > 100 else rf"$\mu$ = {row.friction:g}"
        panel.set(title=f"{TITLES[name]}\n{friction}", xlabel=r"$\alpha$", ylabel=r"$\beta$")
        panel.set(xticks=row.alpha, yticks=row.beta)
    return figure


if __name__ == "__main__":
    folder, size = begin(__doc__, 5)
    comparison = compare(np.linspace(0.55, 0.95, size), np.linspace(-0.7, 0.9, size))
    print(f"{comparison.collisions.min():.0f} to {comparison.collisions.max():.0f} collisions")
    for name in TITLES:
        trusted = (
            comparison[name].where(~comparison.uncertain) if "closure" in name else comparison[name]
        )
        print(f"{name}, at most, by friction: {trusted.max(['alpha', 'beta']).values.round(3)}")
    print(f"uncertain, by friction: {comparison.uncertain.sum(['alpha', 'beta']).values}")
    finish(folder, "hard_spheres", draw(comparison), comparison)
