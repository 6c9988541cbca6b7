"""The recipes of docs/development.md, each followed in a process of its own."""

import subprocess
import sys

import numpy as np
import pytest

import irmm_jax as irmm

NEW_FORCE = """
from irmm_jax.model.driving.forces import FORCES, Force
FORCES["braking"] = Force("Rate of braking", velocity=lambda x, y, z: (-2 * x, -2 * y, -2 * z))

import irmm_jax as irmm
gas, state = irmm.Gas(1, -1), irmm.State()
print(float(irmm.relax(gas, state, [1.0], braking=0.25).temp_trans[0]))
print(float(irmm.scan("relax", alpha=1, beta=-1, times=[1.0], braking=0.25).temp_trans[0]))
run = irmm.simulate(gas, state, [0.0, 1.0], 1024, braking=0.25)
print(float(run.temp_trans[1] / run.temp_trans[0]))
"""


@pytest.mark.slow
def test_a_new_force_reaches_relax_scans_and_particles():
    done = subprocess.run([sys.executable, "-c", NEW_FORCE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # Elastic smooth grains lose energy only to the force: dT/dt = -4 · 0.25 T.
    np.testing.assert_allclose(np.array(done.stdout.split(), float), [np.exp(-1)] * 3, 1e-4)


@pytest.mark.parametrize("name", ["braking", "drag_trans"])
def test_any_other_keyword_is_refused(name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        irmm.relax(irmm.Gas(1, -1), irmm.State(), [1.0], **{name: 0.25})
