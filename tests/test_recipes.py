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
def test_a_new_force_reaches_relax_scans_and_particles(tmp_path):
    # Elastic smooth grains lose energy only to the force: dT/dt = -4 · 0.25 T.
    np.testing.assert_allclose(printed_by(NEW_FORCE, tmp_path), [np.exp(-1)] * 3, 1e-4)


@pytest.mark.parametrize("name", ["braking", "drag_trans"])
def test_any_other_keyword_is_refused(name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        irmm.relax(irmm.Gas(1, -1), irmm.State(), [1.0], **{name: 0.25})


NEW_OUTPUT = """
from irmm_jax.model.derived import DERIVED, Derived
DERIVED["speed"] = Derived("thermal speed", "v", lambda temp_trans: (2 * temp_trans) ** 0.5)

import irmm_jax as irmm
gas, state, grid = irmm.Gas(0.5, -1), irmm.State(), dict(alpha=0.5, beta=-1, times=[8.0])
print(float(irmm.relax(gas, state, [8.0]).speed[0]))
for method in ("propagator", "diffrax"):
    irmm.scan("relax", outputs="speed", method=method, output=f"{method}.csv", **grid)
    print(float(irmm.load(f"{method}.csv").speed[0]))
print(float(irmm.sensitivity("relax", "alpha", "speed", **grid).d_speed_d_alpha[0]))
print(float(irmm.settling_time(gas, state, "speed", tolerance=0.5, target=0.0).time))
"""

NEW_CALCULATION = """
from dataclasses import dataclass

from irmm_jax.analysis.parameters import gas_of
from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Kernel


@dataclass(frozen=True)
class Loss(Kernel):
    def __call__(self, shared, gas):
        return {"loss": 1 - gas.alpha**2, "status": 0}


def pose(parameters, options):
    return Ensemble(Loss(), gas_of(parameters, options))
"""

USING_IT = """
import irmm_jax.analysis
from irmm_jax.analysis.catalogue import CATALOGUE, Entry
irmm_jax.analysis.__path__.append(".")
CATALOGUE["loss"] = Entry("loss", "The loss.", (), ("alpha", "beta"), ("augmented",), ("loss",))

from irmm_jax.cli.main import main
assert main(["loss", "--alpha", "0.5", "--beta", "0", "-o", "loss.nc", "--plot", "loss.png"]) == 0
print(float(irmm_jax.load("loss.nc").loss))
print(float(irmm_jax.sensitivity("loss", "alpha", alpha=0.25, beta=0).d_loss_d_alpha))
"""


def printed_by(script, folder):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return np.array(done.stdout.split(), float)


@pytest.mark.slow
def test_a_new_output_reaches_relax_scans_sensitivities_and_events(tmp_path):
    # Smooth grains cool as T = exp(-(1 - α²)τ/6), which is 1/e at α = 1/2 and τ = 8.
    speed = np.sqrt(2 / np.e)
    expected = [speed, speed, speed, 2 / 3 * speed, 8 * np.log(8)]
    np.testing.assert_allclose(printed_by(NEW_OUTPUT, tmp_path), expected, 1e-4)


@pytest.mark.slow
def test_a_new_calculation_has_a_command_a_plot_and_sensitivities(tmp_path):
    (tmp_path / "loss.py").write_text(NEW_CALCULATION)
    np.testing.assert_allclose(printed_by(USING_IT, tmp_path), [0.75, -0.5])
    assert (tmp_path / "loss.png").stat().st_size > 0


@pytest.mark.parametrize(("model", "weight"), [("maxwell", 1 / 2), ("hard_disks", 2 / 3)])
def test_a_scan_gives_a_derived_output_only_on_request(model, weight):
    grid = dict(alpha=0.8, beta=0.5, times=[0, 2], model=model)
    plain = irmm.scan("relax", **grid)
    assert "temperature" not in plain
    derived = irmm.scan("relax", outputs=iter(["temperature"]), **grid)
    expected = weight * plain.temp_trans + (1 - weight) * plain.temp_rot
    np.testing.assert_allclose(derived.temperature, expected)


def test_a_column_named_like_a_derived_output_stays_a_coordinate(tmp_path):
    points = {"alpha": [0.6, 0.8], "beta": [0.5, 0.5], "temperature": ["warm", "cold"]}
    irmm.scan("hcs", points=points, output=tmp_path / "hcs.csv")
    assert list(irmm.load(tmp_path / "hcs.csv").coords["temperature"]) == ["warm", "cold"]
