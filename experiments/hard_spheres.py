"""How far the augmented model is from hard spheres, and the bias of `fit --lab` on them.

Run it as `python -m experiments.hard_spheres`.
"""

import numpy as np
import xarray
from matplotlib.figure import Figure

import irmm_jax as irmm
from irmm_jax.plots.style import panels, styled

from .common import begin, finish, on_grid

TIMES, PARTICLES, STATE = np.linspace(0, 16, 41), 100_000, irmm.State(theta=0)
TITLES = {
    "temp_trans": "error of $T_t$, %",
    "temp_rot": "error of $T_r$, %",
    "alpha_bias": r"bias of the fitted $\alpha$",
    "beta_bias": r"bias of the fitted $\beta$",
    "a20": "error of $a_{20}$",
    "a02": "error of $a_{02}$",
    "a11": "error of $a_{11}$",
    "a00": "error of $a_{00}$",
}


def compare(gas: irmm.Gas) -> xarray.Dataset:
    """The model less the spheres at the last time, and the fit's estimates less the truth."""
    spheres = irmm.simulate(
        gas, STATE, TIMES, PARTICLES, model="hard_spheres", clock="physical", keep_particles=False
    )
    model = irmm.relax(
        irmm.Gas(gas.alpha, gas.beta, augmented=True), STATE, TIMES, clock="physical"
    )
    maps = {}
    for name in (name for name in TITLES if "bias" not in name):
        ours, theirs = (np.asarray(getattr(run, name))[..., -1] for run in (model, spheres))
        maps[name] = 100 * (ours / theirs - 1) if name.startswith("temp") else ours - theirs

    biases = np.empty((2, *spheres.status.shape))
    for i, j in np.ndindex(spheres.status.shape):
        data = {name: getattr(spheres, name)[i, j] for name in ("temp_trans", "temp_rot")}
        found = irmm.fit(data | {"time": TIMES}, lab=True).estimates
        biases[:, i, j] = found["alpha"] - gas.alpha[i, 0], found["beta"] - gas.beta[j]
    return on_grid(
        gas, **maps, alpha_bias=biases[0], beta_bias=biases[1], collisions=spheres.tau[..., -1]
    )


@styled
def draw(maps: xarray.Dataset) -> Figure:
    """A panel for each, with the number in each cell."""
    figure, axes = panels(len(TITLES), 4, 3.3)
    for panel, (name, title) in zip(axes, TITLES.items(), strict=True):
        values, digits = maps[name].values, 1 if "%" in title else 3 if "bias" in name else 2
        reach = 1.6 * abs(values).max()
        panel.pcolormesh(maps.alpha, maps.beta, values.T, cmap="RdBu_r", vmin=-reach, vmax=reach)
        for (i, j), x in np.ndenumerate(values):
            panel.text(
                maps.alpha[i], maps.beta[j], f"{x:.{digits}f}", ha="center", va="center", fontsize=7
            )
        panel.set(
            title=title, xlabel=r"$\alpha$", ylabel=r"$\beta$", xticks=maps.alpha, yticks=maps.beta
        )
    return figure


if __name__ == "__main__":
    folder, size = begin(__doc__, 5)
    found = compare(irmm.Gas(np.linspace(0.55, 0.95, size)[:, None], np.linspace(-0.7, 0.9, size)))
    for name, x in found.items():
        print(f"{name}: {x.min():.3g} to {x.max():.3g}")
    finish(folder, "hard_spheres", draw(found), found)
