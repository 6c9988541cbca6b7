"""Cooling gases in LAMMPS, measured and fitted. It needs the program `lmp` (Debian: lammps).

Run it as `python -m experiments.lammps`.
"""

import math
import shutil
import subprocess
import sys

import irmm_jax as irmm
from irmm_jax.plots.style import save_figure

from .common import begin

ALPHA, BETA, FILLED = 0.85, 0.45, 0.03
CONTACT, STEP = 0.02, 4e-4  # the time of a collision, and of a step

# With unlimited friction, the normal and the tangential spring are damped oscillators. Each is
# tuned to swing for half a period in the time of contact, and to lose what α or β says.
SCRIPT = """
units lj
atom_style sphere
newton off
comm_modify vel yes
lattice sc {density}
region box block 0 {side} 0 {side} 0 {side}
create_box 1 box
create_atoms 1 box
set group all diameter 1
set group all density {matter}
velocity all create 1 {seed} dist gaussian mom yes
neighbor 0.5 bin
neigh_modify delay 0 every 10 check yes
timestep {step}
fix move all nve/sphere

# Elastic and smooth at first, until the lattice is forgotten.
pair_style gran/hooke/history {normal} 0 0 0 0 1
pair_coeff * *
run {mixing}

pair_style gran/hooke/history {normal} {tangential} {normal_damping} {tangential_damping} 1e4 1
pair_coeff * *
reset_timestep 0
dump grains all custom {between} gas.dump id radius mass vx vy vz omegax omegay omegaz
run {steps}
"""


def script(side: int, seed: int) -> str:
    """The input for side³ spheres of unit mass and diameter."""

    def spring(restitution: float, mass: float) -> tuple[float, float]:
        decay = -math.log(restitution) / CONTACT
        # LAMMPS multiplies the damping by the reduced mass, which is 1/2.
        return mass * ((math.pi / CONTACT) ** 2 + decay**2), 4 * mass * decay

    (normal, normal_damping), (tangential, tangential_damping) = (
        spring(ALPHA, 1 / 2),
        spring(BETA, 1 / 7),
    )
    return SCRIPT.format(
        density=6 * FILLED / math.pi, side=side, seed=seed, matter=6 / math.pi, step=STEP,
        normal=normal, normal_damping=normal_damping,
        tangential=tangential, tangential_damping=tangential_damping,
        mixing=round(8 / STEP), between=round(1 / STEP), steps=round(40 / STEP),
    )  # fmt: skip


if __name__ == "__main__":
    folder, side = begin(__doc__, 14)
    if not shutil.which("lmp"):
        sys.exit("This experiment needs LAMMPS, as the program lmp.")
    line = ["lmp", "-log", "lammps.log", "-screen", "none"]
    print(f"{side**3:,} spheres with α = {ALPHA} and β = {BETA}")
    for seed in range(1, 6):
        subprocess.run(line, input=script(side, seed), text=True, cwd=folder, check=True)
        found = irmm.fit(irmm.measure(folder / "gas.dump", timestep=STEP), lab=True)
        print(
            *(f"{x} = {found.estimates[x]:.3f} ± {found.stderr[x]:.3f}" for x in ("alpha", "beta")),
            flush=True,
        )
        if seed == 1:
            save_figure(irmm.plot(found), folder / "lammps.png")
