"""How long the command keeps its user waiting."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

import pandas as pd

from ..coverage import SLIDING, video
from .measure import Rows

_ONE_MEMBER = ["-m", "irmm_jax", "relax", "--alpha=0.8", "--beta=0.5", "--times=0:50:26"]
_FRICTION = ["--lab", "--free=friction", "--beta=0.45"]
_IMPORTS = "import click, equinox, jax, llvmlite.binding, tqdm"


def table(_: int) -> Rows:
    """Waiting for the command"""
    yield "command", "seconds, median of 5"
    first, later, helping, importing, fitting, sliding = ([] for _ in range(6))
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            first.append(_wait_for(_ONE_MEMBER, cache))
            later.append(_wait_for(_ONE_MEMBER, cache))
            helping.append(_wait_for(["-m", "irmm_jax", "--help"], cache))
            importing.append(_wait_for(["-c", _IMPORTS], cache))
            pd.DataFrame(video(0)).to_csv(data := f"{cache}/video.csv", index=False)
            fitting.append(_wait_for(["-m", "irmm_jax", "fit", "--lab", data], cache))
            pd.DataFrame(video(0, grains=SLIDING)).to_csv(data, index=False)
            sliding.append(_wait_for(["-m", "irmm_jax", "fit", data, *_FRICTION], cache))
    yield "`irmm --help`", median(helping)
    yield "only importing its libraries", median(importing)
    yield "one member, the first time", median(first)
    yield "one member, after that", median(later)
    yield "`fit --lab` of two temperatures at 41 times, the first time", median(fitting)
    yield "that fit with `--free friction`, the first time", median(sliding)


def _wait_for(arguments: list[str], cache: str) -> float:
    start, line = time.perf_counter(), [sys.executable, *arguments]
    environment = os.environ | {"IRMM_CACHE_DIR": cache}
    subprocess.run(line, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start
