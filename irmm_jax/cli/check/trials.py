"""Running the cases on one back end. As a program, it tries the GPU's kernel on one card."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ...backends.jax_interface.trial import summary_of
from ...backends.llvm.ptx.card import environment_for
from ...core.checks import Values
from ...core.internals import is_out_of_memory, is_x64
from ...model.names import OUTPUTS
from .cases import ARRAY_CASES, CASES, benchmark

_FLOAT32_BOUND = 1e-3
_TRY_THE_KERNEL = [sys.executable, "-m", f"{__package__}.trials"]


class Outcome(NamedTuple):
    """The result of one trial."""

    name: str
    right: bool
    note: str

    @property
    def verdict(self) -> str:
        """One word for the report. A trial that was short of memory has shown nothing."""
        return "ok" if self.right else "SHORT" if is_out_of_memory(self.note) else "WRONG"


def outcomes(backend: str, members: int) -> Iterator[Outcome]:
    """Run each case, then the benchmark, on the default device and in the working precision."""
    is_kernel = backend in ("ptx", "pallas")
    for name, (compute, *known) in (CASES if is_kernel else CASES | ARRAY_CASES).items():
        yield Outcome(name, *_attempt(partial(_compared, partial(compute, backend), *known)))
    yield Outcome("benchmark", *_attempt(partial(_timed, backend, members)))
    for double in dict.fromkeys((is_x64(), False) if is_kernel else ()):
        with jax.enable_x64(double):
            verdict = _attempt(partial(_against_the_cpu, backend, members + 1))
        yield Outcome(f"every member, float{64 if double else 32}", *verdict)


def in_another_process(
    device: jax.Device, members: int, most_seconds: float = 1800
) -> Iterator[Outcome]:
    """Run a GPU's trials in a subprocess, since a failed launch corrupts the context of its own."""
    line, settings = [*_TRY_THE_KERNEL, "0", str(members)], environment_for(device)
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(
            line, env=settings, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as child,
    ):
        watchdog = threading.Timer(most_seconds, child.kill)
        watchdog.start()
        count = 0
        try:
            for text in child.stdout or ():
                if text.startswith('["'):
                    count += 1
                    yield Outcome(*json.loads(text))
            child.wait()
            is_late = watchdog.finished.wait(0.1 if child.returncode else 0)
        finally:
            watchdog.cancel()
            child.kill()
        if is_late:
            yield Outcome("the process", False, f"had not ended after {most_seconds:g} s")
        elif child.returncode or not count:
            errors.seek(0)
            last = " ".join(errors.read().split())[-300:]
            yield Outcome("the process", False, f"ended with status {child.returncode}: {last}")


def _attempt(trial: Callable[[], tuple[bool, str]]) -> tuple[bool, str]:
    try:
        return trial()
    except Exception as error:  # whatever a new device raises belongs in the report
        return False, summary_of(error)


def _compared(compute: Callable[[], Values], expected: Values, bound: float) -> tuple[bool, str]:
    bound, floor = (bound, 1e-3) if is_x64() else (max(bound, _FLOAT32_BOUND), 1.0)
    error = np.max(abs(np.asarray(compute(), float) - expected) / (np.abs(expected) + floor))
    return bool(error <= bound), f"error {error:.0e}, of at most {bound:.0e}"


def _timed(backend: str, members: int) -> tuple[bool, str]:
    """Time a large ensemble, and check its first member, which is that of the case "relax"."""
    call, seconds = benchmark(members), []
    for _ in range(5):
        start = time.perf_counter()
        run = jax.block_until_ready(call(backend=backend))
        seconds.append(time.perf_counter() - start)
    _, expected, bound = CASES["relax"]
    first = [getattr(run, name)[0, 5] for name in ("theta", "a20", "a02", "a11", "a00")]
    right, note = _compared(lambda: first, expected, bound)
    speed = f"{1e6 * min(seconds) / members:.3g} µs a member for {members:,} on {run.backend}"
    return right and not np.any(run.status), f"{note}; {speed}, first call {seconds[0]:.1f} s"


def _against_the_cpu(backend: str, members: int) -> tuple[bool, str]:
    """Compare with the CPU on an ensemble that fills no block of threads and no tile."""
    runs = [benchmark(members)(backend=x) for x in (backend, "llvm")]
    computed, expected = (np.array([getattr(run, name) for name in OUTPUTS]) for run in runs)
    return _compared(lambda: computed, expected, 1e-8)


if __name__ == "__main__":
    card, members = map(int, sys.argv[1:])
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="gpu")[card]):
        for outcome in outcomes("ptx", members):
            print(json.dumps(outcome), flush=True)
