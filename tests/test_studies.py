"""The studies that the manual draws on still run, on a small grid."""

import subprocess
import sys
from pathlib import Path

import pytest
import xarray


@pytest.mark.parametrize(
    ("study", "output"),
    [
        pytest.param("kovacs", "height", marks=pytest.mark.slow),
        pytest.param("mpemba", "lead", marks=pytest.mark.thorough),
    ],
)
def test_a_study_finds_its_effect_and_draws_it(study, output, tmp_path):
    line = [sys.executable, "-m", f"experiments.{study}", "--size", "3", "--output", tmp_path]
    done = subprocess.run(line, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / f"{study}.png").stat().st_size > 0
    assert xarray.load_dataset(tmp_path / f"{study}.nc")[output].max() > 0.1
