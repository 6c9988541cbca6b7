"""How long the command keeps its user waiting."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

from .measure import Rows

_ONE_MEMBER = "relax --alpha 0.8 --beta 0.5 --times 0:50:26"


def table(_: int) -> Rows:
    """Waiting for the command"""
    yield "command", "seconds, median of 5"
    first, later, helping = [], [], []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            first.append(_wait_for(_ONE_MEMBER, cache))
            later.append(_wait_for(_ONE_MEMBER, cache))
            helping.append(_wait_for("--help", cache))
    yield "`irmm --help`", median(helping)
    yield "one member, the first time", median(first)
    yield "one member, after that", median(later)


def _wait_for(arguments: str, cache: str) -> float:
    start, line = time.perf_counter(), [sys.executable, "-m", "irmm_jax", *arguments.split()]
    environment = os.environ | {"IRMM_CACHE_DIR": cache}
    subprocess.run(line, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start
