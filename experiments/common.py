"""What the studies share: a grid of gases, and a place for their results."""

import argparse
from pathlib import Path

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import irmm_jax as irmm
from irmm_jax.plots.maps import Look, draw_map
from irmm_jax.plots.style import save_figure


def begin(description: str | None, size: int) -> tuple[Path, int]:
    """Read the command line. Gives the folder for results, and the points along each axis."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    parser.add_argument("--size", type=int, default=size, help="points along each axis, or pieces")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return options.output, options.size


def gases(size: int) -> irmm.Gas:
    """Uniform spheres, with α on the first axis and β on the second."""
    return irmm.Gas(np.linspace(0.1, 0.95, size)[:, None], np.linspace(-0.9, 0.95, size))


def on_grid(gas: irmm.Gas, **maps: jax.Array) -> xarray.Dataset:
    """Maps over those gases, labelled."""
    data = {name: (("alpha", "beta"), np.asarray(x)) for name, x in maps.items()}
    return xarray.Dataset(data, {"alpha": gas.alpha[:, 0], "beta": gas.beta})


def draw_on_grid(axes: Axes, maps: xarray.Dataset, name: str, title: str) -> None:
    """Draw one of those maps."""
    plain = Look(contours=None, scale=None, level_sets=[])
    draw_map(axes, maps, name, ("alpha", "beta"), plain, maps[name].values)
    axes.set_title(title)


def finish(folder: Path, name: str, figure: Figure, maps: xarray.Dataset) -> None:
    """Write the picture and its data."""
    save_figure(figure, folder / f"{name}.png")
    maps.to_netcdf(folder / f"{name}.nc")
    print(f"Wrote {folder / name}.png and .nc")
