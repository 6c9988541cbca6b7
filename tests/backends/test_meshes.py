import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("on_several_devices.py")
GROUPS = [
    pytest.param("plain beta0 gradient vmap grid", marks=pytest.mark.slow),
    pytest.param(
        "relax hcs steady_state diffrax growth_rate state transport", marks=pytest.mark.thorough
    ),
    pytest.param(
        "coefficients collide production_rates temperature_ratio", marks=pytest.mark.thorough
    ),
]


@pytest.mark.parametrize("names", GROUPS)
def test_on_four_devices(names):
    line = [sys.executable, SCRIPT, *names.split()]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
