"""Measurements that need a process of their own, for its peak memory or its empty caches."""

import json
import re
import resource
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import irmm_jax as irmm
from irmm_jax.scans.store import Store

from .problem import TIMES, ensemble, loss, outputs


def relax(size: int) -> dict:
    run = irmm.relax(*ensemble(size), TIMES)
    return {"output": sum(x.nbytes for x in outputs(run).values())}


def gradient(size: int) -> dict:
    gas, state = ensemble(size)
    jax.block_until_ready(jax.grad(lambda gas: loss(irmm.relax(gas, state, TIMES)))(gas))
    return {}


def scan(size: int, times: str) -> dict:
    """Seconds in all, and those spent writing chunks."""
    write, writing = Store.write, []

    def timed_write(*args) -> None:
        start = time.perf_counter()
        write(*args)
        writing.append(time.perf_counter() - start)

    grid = {"beta": "-0.9:1:100", "theta": "0.1:10:100:log", "spin": 0.3, "times": times}
    with tempfile.TemporaryDirectory(dir=".") as folder:
        irmm.scan("relax", alpha=0.5, output=Path(folder, "compile.zarr"), **grid)
        Store.write, start = timed_write, time.perf_counter()
        irmm.scan("relax", alpha=f"0.1:1:{size // 10**4}", output=Path(folder, "scan.zarr"), **grid)
        return {"seconds": time.perf_counter() - start, "writing": sum(writing)}


def simulate(particles: int) -> dict:
    jax.block_until_ready(irmm.simulate(irmm.Gas(0.8, 0.5), irmm.State(), [1], particles))
    return {}


def tail() -> dict:
    start = time.perf_counter()
    found = irmm.scan("tail", alpha="0:1:64", beta="-1:1:64")
    counts = Counter(irmm.Status(code).name for code in np.sort(found.status, axis=None))
    return {"seconds": time.perf_counter() - start, "statuses": counts}


def peak_bytes() -> int:
    """On Linux `getrusage` would include the memory of the parent process."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps(result | {"peak": peak_bytes()}))
