import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
GROUPS = [
    pytest.param("beta0 gradient vmap grid plain untyped diffeqsolve", marks=pytest.mark.slow),
    pytest.param(
        "relax hcs steady_state diffrax growth_rate state transport", marks=pytest.mark.thorough
    ),
    pytest.param(
        "coefficients collide production_rates temperature_ratio", marks=pytest.mark.thorough
    ),
]


@pytest.mark.parametrize("names", GROUPS)
def test_on_four_devices(names):
    line = [sys.executable, "-m", "tests.backends.jax_interface.on_several_devices", *names.split()]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
