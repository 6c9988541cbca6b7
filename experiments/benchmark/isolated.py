"""Measurements that need a process of their own, for its peak memory or its empty caches."""

import json
import re
import resource
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

import irmm_jax as irmm
from irmm_jax.files.stores.chunked import Store

from .measure import race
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


def reduced_scan(kept: list[str]) -> dict:
    """The seconds, with compiling, for the greatest values over the time and the initial states."""
    grid = dict(alpha="0.1:1:200", beta="-0.9:1:200", theta="0.1:10:50:log", spin="0:0.5:50")
    reduce, start = dict.fromkeys(("time", "theta", "spin"), "max"), time.perf_counter()
    irmm.scan("relax", **grid, times=TIMES, outputs=kept, reduce=reduce)
    return {"seconds": time.perf_counter() - start, "members": 200**2 * 50**2}


def simulate(particles: int) -> dict:
    jax.block_until_ready(irmm.simulate(irmm.Gas(0.8, 0.5), irmm.State(), [1], particles))
    return {}


def tail() -> dict:
    start = time.perf_counter()
    result = irmm.scan("tail", alpha="0:1:64", beta="-1:1:64")
    counts = Counter(irmm.Status(code).name for code in np.sort(result.status, axis=None))
    return {"seconds": time.perf_counter() - start, "statuses": counts}


def stationary(name: str, size: int, has_friction: bool = False) -> dict:
    """The seconds of the first call, for Maxwell particles or for hard spheres with friction."""
    gas, start = ensemble(size)[0], time.perf_counter()
    model = {"model": "hard_spheres"} if has_friction else {}
    if has_friction:
        gas = irmm.Gas(gas.alpha, gas.beta, gas.kappa, friction=np.linspace(0.05, 0.5, size))
    jax.block_until_ready(getattr(irmm, name)(gas, **model))
    return {"seconds": time.perf_counter() - start}


def many_times(count: int) -> dict:
    """The bytes of one gas's result at many times, and the bytes in use before the call."""
    times = np.linspace(0, 50, count)
    irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), TIMES)
    before, run = (
        psutil.Process().memory_info().rss,
        irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), times),
    )
    return {"before": before, "output": sum(x.nbytes for x in outputs(run).values())}


def protocol(kind: str) -> dict:
    """The seconds of the first and of a later call, for a value and its gradient inside `jit`."""
    import equinox as eqx

    def last(rate) -> jax.Array:
        rate = irmm.Schedule(np.linspace(0, 10, 101)[1:-1], rate) if kind == "schedule" else rate
        return irmm.relax(
            irmm.Gas(0.8, 0.5), irmm.State(), [10], heating=irmm.Heating(rate)
        ).temp_trans[0]

    network = eqx.nn.MLP(
        "scalar", "scalar", 32, 2, jax.nn.tanh, jax.nn.softplus, key=jax.random.key(0)
    )
    given = np.linspace(0.1, 0.5, 100) if kind == "schedule" else network
    functions = {"value": last, "gradient": eqx.filter_grad(last)}
    timings = race({x: partial(eqx.filter_jit(f), given) for x, f in functions.items()}, 10)
    return {name: (x.seconds + x.compiling, x.seconds) for name, x in timings.items()}


def table(path: str) -> dict:
    """Reading and checking it, with the address space capped."""
    from irmm_jax.cli.main import main

    main(["beta0", "--alpha=1", "--quiet", "--dry-run"])
    process = psutil.Process()
    before, cap = (
        process.memory_info().rss,
        process.memory_info().vms + 12 * Path(path).stat().st_size,
    )
    resource.setrlimit(resource.RLIMIT_AS, (cap + 2**28, cap + 2**28))
    start = time.perf_counter()
    assert main(["beta0", "--points", path, "--quiet", "--dry-run"]) == 0
    return {"before": before, "seconds": time.perf_counter() - start}


def peak_bytes() -> int:
    """On Linux `getrusage` would include the memory of the parent process."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps(result | {"peak": peak_bytes()}))
