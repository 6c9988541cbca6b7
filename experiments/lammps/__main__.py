"""Gases in LAMMPS: fits, a sheared box and shear waves.

Run it as `python -m experiments.lammps`. It needs the program `lmp` (Debian: lammps).
"""

import shutil
import sys

from ..common import begin
from . import cooling, shear

folder, side = begin(__doc__, 14)
if not shutil.which("lmp"):
    sys.exit("This experiment needs LAMMPS, as the program lmp.")
cooling.fit_all(folder, side)
shear.measure_sheared_box(folder, side)
shear.follow_waves(folder)
