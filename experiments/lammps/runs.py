"""Runs of LAMMPS, with spheres of unit mass and diameter that have a given α, β and friction."""

import math
import subprocess
from pathlib import Path

import irmm_jax as irmm
from irmm_jax.model.hard.density import volume_fraction_of

FILLED = 0.03  # the fraction of the volume, or of the area
CONTACT, STEP = 0.02, 4e-4  # the time of a collision, and of a step

_PREPARATION = """
units lj
dimension {dimensions}
atom_style sphere
newton off
comm_modify vel yes
lattice {lattice} {density}
region box block 0 {x} 0 {y} {z}
create_box 1 box
create_atoms 1 box
set group all diameter 1
set group all mass 1
velocity all create 1 {seed} dist gaussian mom yes
neighbor 0.8 bin
neigh_modify delay 0 every 10 check yes
timestep {step}
fix move all nve/sphere
{plane}

# Elastic and smooth at first, until the lattice is forgotten.
pair_style gran/hooke/history {normal} 0 0 0 0 1
pair_coeff * *
run {mixing}

pair_style gran/hooke/history {normal} {tangential} {normal_damping} {tangential_damping} {mu} 1
pair_coeff * *
reset_timestep 0
compute rot all erotate/sphere
"""


def density(dimensions: int) -> float:
    """The grains in a unit of volume, or of area."""
    return FILLED / volume_fraction_of(1.0, 1.0, dimensions)


def steps(time: float) -> int:
    """How many steps take this time."""
    return round(time / STEP)


def run(folder: Path, gas: irmm.Gas, cells: tuple[int, ...], seed: int, commands: str) -> None:
    """Mix a lattice of so many grains along each axis, at T_t = 1, and then run the commands."""
    normal, normal_damping = _spring(float(gas.alpha), 1 / 2)
    tangential, tangential_damping = _spring(float(gas.beta), 1 / 7)
    is_flat = len(cells) == 2
    preparation = _PREPARATION.format(
        dimensions=len(cells), density=density(len(cells)), lattice="sq" if is_flat else "sc",
        x=cells[0], y=cells[1], z="-0.1 0.1" if is_flat else f"0 {cells[2]}",
        plane="fix plane all enforce2d" * is_flat, seed=seed, step=STEP, mixing=steps(8),
        normal=normal, normal_damping=normal_damping,
        tangential=tangential, tangential_damping=tangential_damping,
        mu=1e4 if gas.friction is None else float(gas.friction),
    )  # fmt: skip
    line = ["lmp", "-log", "gas.log", "-screen", "none"]
    subprocess.run(line, input=preparation + commands, text=True, cwd=folder, check=True)


def _spring(restitution: float, mass: float) -> tuple[float, float]:
    """The stiffness and the damping of a contact that swings for half a period in `CONTACT`.

    It then keeps the share `restitution` of its speed, unless it slides.
    """
    decay = -math.log(restitution) / CONTACT
    # LAMMPS multiplies the damping by the reduced mass, which is 1/2.
    return mass * ((math.pi / CONTACT) ** 2 + decay**2), 4 * mass * decay
