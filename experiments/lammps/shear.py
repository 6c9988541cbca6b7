"""A box under `fix deform`, and shear waves that test the viscosity and the vortex length."""

import math
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

import irmm_jax as irmm
from irmm_jax.model.hard.density import free_flight

from .runs import FILLED, STEP, density, run, steps

_RATE, _AMPLITUDE = 0.1, 0.3
_SHEARED = f"""
change_box all triclinic
velocity all ramp vx 0 $({_RATE}*ly) y 0 $(ly) sum yes units box
fix shear all deform 1 xy erate {_RATE} remap v
compute heat all temp/deform
thermo_style custom step c_heat xy
fix out all print {steps(1)} "$(c_heat) $(xy)" file sheared.txt screen no
dump grains all custom {steps(1)} gas.dump id x y z radius mass vx vy vz omegax omegay omegaz
run {steps(20)}
"""
# The flow turns from x to z along y, so that its viscous heating is the same everywhere.
_WAVE = """
variable phase atom 2*PI*y/ly
variable ux atom {amplitude}*sin(v_phase)
variable uz atom {amplitude}*cos(v_phase)
velocity all set v_ux 0 v_uz sum yes units box
variable spin atom normal(0,{spin},7)
set group all omega v_spin v_spin v_spin
variable along atom vx*sin(v_phase)+vz*cos(v_phase)
compute wave all reduce ave v_along
thermo_style custom step ke c_wave
fix out all print {between} "$(time) $(ke) $(c_wave)" file wave.txt screen no
run {steps}
"""


def measure_sheared_box(folder: Path, side: int) -> None:
    """Print how `measure` compares with LAMMPS's own temperature, while the box's tilt flips."""
    run(folder, irmm.Gas(0.85, 0.45), (side,) * 3, 1, _SHEARED)
    temperature, tilt = np.loadtxt(folder / "sheared.txt").T
    result = irmm.measure(folder / "gas.dump", timestep=STEP)
    gap = abs(result.temp_trans.values[-len(tilt) :] / temperature - 1).max()
    print(
        f"sheared at {_RATE}, with {np.sum(np.diff(tilt) < 0)} flips: the measured rate is "
        f"{result.shear_rate.mean():.4f}, and T_t is within {gap:.1%} of compute temp/deform"
    )


def follow_waves(folder: Path) -> None:
    """Print the viscosity that a wave's decay gives, in a box below the vortex length and above."""
    gas = irmm.Gas(0.97, 0.44, friction=0.092)
    theta = float(irmm.hcs(gas, model="hard_spheres").theta)
    limit = float(irmm.stability(gas, "hard_spheres", FILLED).vortex_length)
    viscosity = float(irmm.transport(gas, model="hard_spheres").viscosity)
    print(
        f"glass: the viscosity is {viscosity:.3f}, and vortices grow beyond {limit:.0f} diameters"
    )
    spacing, flight = density(3) ** (-1 / 3), free_flight(FILLED, 3)
    for share in (0.65, 1.5):
        cells = round(share * limit / spacing)
        spin = math.sqrt(theta / 0.1)  # I = 1/10
        commands = _WAVE.format(amplitude=_AMPLITUDE, spin=spin, between=steps(1), steps=steps(80))
        run(folder, gas, (14, cells, 14), 1, commands)
        time, energy, wave = np.loadtxt(folder / "wave.txt").T
        thermal_speed = np.sqrt((2 * energy - wave**2) / 3)
        collisions = cumulative_trapezoid(thermal_speed / flight, time, initial=0)
        late = collisions > 2  # by when the stress has built up
        decay, growth = (
            np.polyfit(collisions[late], np.log(x[late]), 1)[0]
            for x in (wave, wave / thermal_speed)
        )
        # The viscosity is in units of nT/ν, with T the mean of both temperatures.
        measured = -decay / (2 * math.pi * flight / (cells * spacing)) ** 2 * 2 / (1 + theta)
        print(
            f"a box of {cells * spacing:.0f}: the decay gives {measured:.3f}; over the thermal "
            f"speed the wave changes by {growth:+.4f} in a collision",
            flush=True,
        )
