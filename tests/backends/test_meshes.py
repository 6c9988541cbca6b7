import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("on_several_devices.py")
GROUPS = [
    "plain beta0 gradient vmap grid",
    pytest.param("relax hcs steady_state diffrax growth_rate", marks=pytest.mark.slow),
    pytest.param("coefficients collide production_rates temperature_ratio", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("names", GROUPS)
def test_on_four_devices(names):
    line = [sys.executable, SCRIPT, *names.split()]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
