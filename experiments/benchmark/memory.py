"""Peak memory, and jobs that are too large to repeat."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import irmm_jax as irmm
from irmm_jax.model.names import OUTPUTS

from .measure import Rows, race
from .problem import TIMES, ensemble


def table(size: int) -> Rows:
    """Memory and large jobs, each in a fresh process"""
    yield "what", "peak memory, GB", "notes"
    peak, result = isolated("relax", 10**6)
    yield "`relax`, 10⁶ members", peak, f"the output is {result['output'] / 1e9:.2f} GB"
    yield f"`grad` through `relax`, {size:,} members", isolated("gradient", size)[0], ""

    for name in ("steady_shear", "transport"):
        yield f"`{name}`, 10⁶ members", isolated("stationary", name, 10**6)[0], ""
    for name in ("hcs", "transport", "stability"):
        peak, result = isolated("stationary", name, 10**6, True)
        yield f"`{name}` with friction, 10⁶ members", peak, f"{result['seconds']:.0f} s"
    peak, result = isolated("many_times", 2 * 10**6)
    share = (1e9 * peak - result["before"]) / result["output"]
    yield "one gas at 2·10⁶ times", peak, f"the call adds {share:.2f}× its eight outputs"

    for members, times in ((10**6, 2), (10**7, 2), (10**6, 26)):
        peak, result = isolated("scan", members, f"0:50:{times}")
        each, writing = 1e6 * result["seconds"] / members, result["writing"]
        share = writing / (result["seconds"] - writing)
        note = f"{each:.2f} µs a member; writing takes {share:.2f} of the time of computing"
        yield f"scan to Zarr, {members:,} members, {times} times", peak, note
    yield "plain writes of as many bytes", "", f"{_disk_speed(1664 * 10**6) / 1e9:.2f} GB/s"

    for particles in (10**6, 10**7):
        yield f"`simulate`, {particles:,} particles", isolated("simulate", particles)[0], ""
    peak, result = isolated("tail")
    statuses = ", ".join(f"{n} {name.lower()}" for name, n in result["statuses"].items())
    yield "tail exponent, 64×64 map", peak, f"{result['seconds']:.0f} s with compiling; {statuses}"


def reduced(size: int) -> Rows:
    """A reduced scan of 10⁸ members, in a fresh process"""
    yield "outputs", "µs a member", "over a plain `relax`", "over `jit`", "peak memory, GB"
    for name, kept in ("`a20`", ["a20"]), ("all eight", list(OUTPUTS)):
        peak, result = isolated("reduced_scan", kept)
        each = 1e6 * result["seconds"] / result["members"]
        curves = partial(_curves, kept)
        calls = {f: partial(f, *ensemble(size)) for f in (curves, jax.jit(curves))}
        ratios = (f"{each / x.each(size):.2f}×" for x in race(calls, 10).values())
        yield name, each, *ratios, peak


def _curves(kept: list[str], gas: irmm.Gas, state: irmm.State) -> list[jax.Array]:
    """These outputs of `relax`. Only `jit` can leave the others out."""
    run = irmm.relax(gas, state, TIMES)
    return [getattr(run, name) for name in kept]


def isolated(function: str, *args: Any) -> tuple[float, dict[str, Any]]:
    """The peak GB of a process that runs a function of `isolated`, and the function's result."""
    line = [sys.executable, "-m", "experiments.benchmark.isolated", function, json.dumps(args)]
    result = json.loads(
        subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
    )
    return result["peak"] / 1e9, result


def _disk_speed(size: int) -> float:
    """Bytes a second into new files, as a store's chunks are written."""
    piece = np.ones(2**23, np.uint8)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        start = time.perf_counter()
        for k in range(size // piece.size):
            Path(folder, str(k)).write_bytes(piece.data)
        return size / (time.perf_counter() - start)
