"""A self-test that decides whether "auto" launches compiled kernels on an accelerator.

The outcome is cached on disk for each kind of device and set of versions. As a program, this
module runs the trial on JAX's default device and prints what went wrong, as JSON.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import distributions

import jax
import numpy as np

from ... import __version__
from ...core.arithmetic import Real, exp, log, searchsorted, sqrt, take
from ...core.internals import is_out_of_memory
from ..host import cache as disk
from ..host.threads import outside_transformations
from ..kernel import Kernel, Results, Shared, Work
from ..llvm.cpu import run as llvm
from ..llvm.ptx import card
from ..tracing.columns import at
from ..tracing.loops import at_each_time, repeat
from .primitive import solve_traced
from .task import Task

_MEMBERS = 301  # which fill no whole block of threads
_MOST_SECONDS = 60
_READY = "The device is open."

_faults: dict[str, str] = {}  # the outcomes that this process knows; empty for a pass


def fault_of(device: jax.Device, backend: str) -> str:
    """Return what was wrong with the back end's kernel on this kind of device; empty if nothing."""
    key = _key(device, backend)
    if key not in _faults:
        if (stored := disk.read(key)) is None:
            # A TPU admits only one process.
            attempt = _in_another_process if backend == "ptx" else _in_this_process
            store_outcome(device, backend, attempt(device, backend))
        else:
            _faults[key] = stored.decode()
    return _faults[key]


def store_outcome(device: jax.Device, backend: str, fault: str) -> bool:
    """Store an outcome in the cache. Return False if only this process will know it.

    A shortage of memory says nothing about the kernel, so it is never stored.
    """
    _faults[key := _key(device, backend)] = fault
    if is_out_of_memory(fault):
        return False
    disk.write(key, fault.encode())
    return disk.read(key) == fault.encode()


@dataclass(frozen=True)
class _Trial(Kernel):
    """A small kernel with the features of real ones: divergent loops, a table and a fallback."""

    is_fallback: bool = False

    @property
    def fallback(self) -> Kernel | None:  # type: ignore[override]
        return None if self.is_fallback else _Trial(True)

    def __call__(self, shared: Shared, member: tuple[Real, Real]) -> Results:
        (x, scale), table = member, shared.values
        halved = repeat(lambda y: y > 1, lambda y: y / 2, x)
        level = take(table, searchsorted(table, halved)) + float(self.is_fallback)
        curve = at_each_time(lambda k: level * exp(-at(shared.times, k) / x) + sqrt(scale * x))
        return {"curve": curve, "log": log(x), "status": 0, "needs_fallback": halved > 0.9}


def problem() -> tuple[Work, tuple[np.ndarray, np.ndarray], Shared]:
    """Return the trial's work, members and shared inputs, in float32."""
    members = np.linspace(1.01, 50, _MEMBERS, dtype=np.float32), np.array(2, np.float32)
    return (
        Work(_Trial()),
        members,
        Shared(*(np.linspace(0, 1, n, dtype=np.float32) for n in (3, 7))),
    )


def _compare(device: jax.Device, backend: str) -> str:
    """Run the trial in this process, and return what went wrong."""
    work, members, shared = problem()
    try:
        with jax.enable_x64(False), jax.default_device(device):
            expected = llvm.run(work, (_MEMBERS,), members, shared)
            computed = solve_traced(Task(work, backend, is_requested=True), members, shared)
            close = jax.tree.map(partial(np.allclose, rtol=1e-4, atol=1e-5), computed, expected)
    except Exception as error:  # whatever an untested device raises
        return summary_of(error)
    return "" if jax.tree.all(close) else "its results differ from the CPU's"


def summary_of(error: Exception) -> str:
    """Describe an error in one line, which keeps any mention of a shortage of memory."""
    kind = "out of memory" if is_out_of_memory(error) else type(error).__name__
    return f"{kind}: {' '.join(str(error).split()):.300}"


def _in_another_process(device: jax.Device, backend: str) -> str:
    """Run the trial in a subprocess, since a failed launch corrupts a process's GPU context.

    A device that has no room for another process is tried in this one.
    """
    settings = card.environment_for(device)
    line = [sys.executable, "-m", __name__, backend]
    try:
        done = subprocess.run(
            line, env=settings, capture_output=True, text=True, timeout=_MOST_SECONDS, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        if _READY.encode() in (getattr(error, "stdout", None) or b""):
            return f"it had not ended after {_MOST_SECONDS} s"
    else:
        _, ready, verdict = done.stdout.partition(_READY)
        if ready and verdict.strip().startswith('"'):
            if not is_out_of_memory(fault := json.loads(verdict.strip().splitlines()[0])):
                return fault
        elif ready and not is_out_of_memory(done.stderr):
            return f"its process crashed, with status {done.returncode}"
    return _in_this_process(device, backend)


def _in_this_process(device: jax.Device, backend: str) -> str:
    return outside_transformations(partial(_compare, device, backend))


def _key(device: jax.Device, backend: str) -> str:
    software = (
        device.client.platform_version,
        backend == "ptx" and card.driver_version(),
        *_versions(),
    )
    return f"the trial of {backend} on {device.device_kind} with {software}"


@cache
def _versions() -> list[str]:
    """List the versions of this package, of llvmlite, and of JAX with its plug-ins."""
    named = ((x.name or "", x) for x in distributions())
    relevant = (
        f"{name} {x.version}" for name, x in named if name.startswith(("jax", "libtpu", "llvmlite"))
    )
    return [__version__, *sorted(set(relevant))]


if __name__ == "__main__":
    jax.device_put(0).block_until_ready()
    print(_READY, flush=True)
    print(json.dumps(_compare(jax.local_devices()[0], sys.argv[1])), flush=True)
