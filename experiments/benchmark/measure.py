"""The benchmark's ensemble, its measure of error, and ways to time things."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import irmm_jax as irmm
from irmm_jax.model.state import OUTPUTS

TIMES = np.linspace(0, 50, 26)
LOG_TIMES = np.geomspace(0.01, 50, 26)


class Timing(NamedTuple):
    """The best of some calls, and how much longer the first one took."""

    seconds: float
    compiling: float
    result: Any


def ensemble(size: int) -> tuple[irmm.Gas, irmm.State]:
    """Maxwellians, uniform in α, β, κ, log θ and X. A smaller one is the start of a larger."""
    points = np.random.default_rng(0).uniform(
        [0.1, -0.9, 0.1, -1, 0], [1, 1, 2 / 3, 1, 0.5], (size, 5)
    )
    alpha, beta, kappa, log_theta, spin = points.T.copy()
    return irmm.Gas(alpha, beta, kappa), irmm.State(theta=10**log_theta, spin=spin)


def outputs(run: Any) -> dict[str, Any]:
    """The eight outputs of a run or of a peer."""
    return run if isinstance(run, dict) else {name: getattr(run, name) for name in OUTPUTS}


def error(run: Any, reference: Any) -> float:
    """The largest |x - ref| / (|ref| + 0.001), over the members that `run` has."""
    pairs = [
        (np.asarray(x), outputs(reference)[name][: len(x)]) for name, x in outputs(run).items()
    ]
    return float(np.max([np.max(abs(x - ref) / (abs(ref) + 1e-3)) for x, ref in pairs]))


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """Call once to compile, and then `repeats` times."""
    seconds = []
    for _ in range(repeats + 1):
        result, start = None, time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0), result)


def in_fresh_process(function: str, *args: Any) -> dict[str, Any]:
    """The result of a function of `isolated`, and the peak memory of its own process."""
    line = [sys.executable, "-m", "experiments.benchmark.isolated", function, json.dumps(args)]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)


def wait_for(arguments: str, **environment: str) -> float:
    """The seconds that the command takes."""
    start, line = time.perf_counter(), [sys.executable, "-m", "irmm_jax", *arguments.split()]
    subprocess.run(line, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - start
