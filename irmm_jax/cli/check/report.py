"""The report, in a form to attach to a bug."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any

import click
import jax
import numpy as np

from ... import __version__
from ...backends.host.devices import has_float64
from ...backends.host.limits import cores, free_memory
from ...backends.host.progress import shown
from .cases import CASES, benchmark

_LIBRARIES = ("jax", "jaxlib", "llvmlite", "diffrax", "equinox", "numpy")
_FLOAT32_BOUND = 1e-3


def check(kind: str | None, members: int, progress: bool) -> bool:
    """Print a report on the devices of this kind, or on all. True if every value is right."""
    click.echo(f"irmm-jax {__version__}, " + ", ".join(f"{x} {version(x)}" for x in _LIBRARIES))
    click.echo(f"Python {platform.python_version()} on {platform.platform()}")
    click.echo(f"{cores()} cores, {free_memory() / 1e9:.1f} GB free")
    kinds = [kind] if kind else dict.fromkeys([jax.default_backend(), "cpu"])
    wrong = 0
    for device in (device for name in kinds for device in jax.local_devices(backend=name)):
        double = has_float64(device.platform)
        click.echo(f"\n{device} ({device.device_kind}), in float{64 if double else 32}")
        with jax.enable_x64(double), jax.default_device(device):
            for name, trial in _trials(members):
                with shown(progress):
                    right, note = _attempt(trial)
                click.echo(f"  {'ok' if right else 'WRONG':5} {name:22} {note}")
                wrong += not right
    click.echo(f"\n{wrong} wrong. Please attach this to a bug report." if wrong else "\nAll right.")
    return not wrong


def _trials(members: int) -> Iterator[tuple[str, Callable[[], tuple[bool, str]]]]:
    for name, (compute, expected, bound) in CASES.items():
        yield name, partial(_compared, compute, expected, bound)
    yield "benchmark", partial(_timed, members)


def _attempt(trial: Callable[[], tuple[bool, str]]) -> tuple[bool, str]:
    try:
        return trial()
    except Exception as error:  # whatever a new device raises belongs in the report
        return False, f"{type(error).__name__}: {' '.join(str(error).split()):.300}"


def _compared(compute: Callable[[], Any], expected: Any, bound: float) -> tuple[bool, str]:
    bound, floor = (bound, 1e-3) if jax.enable_x64.value else (max(bound, _FLOAT32_BOUND), 1.0)
    error = np.max(abs(np.asarray(compute(), float) - expected) / (np.abs(expected) + floor))
    return bool(error <= bound), f"error {error:.0e}, of at most {bound:.0e}"


def _timed(members: int) -> tuple[bool, str]:
    """The program for a large ensemble is another, so its first member is the reference's."""
    call, seconds = benchmark(members), []
    for _ in range(5):
        start = time.perf_counter()
        run = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    _, expected, bound = CASES["relax"]
    first = [getattr(run, name)[0, 5] for name in ("theta", "a20", "a02", "a11", "a00")]
    right, note = _compared(lambda: first, expected, bound)
    speed = f"{1e6 * min(seconds) / members:.3g} µs a member for {members:,} on {run.backend}"
    return right and not np.any(run.status), f"{note}; {speed}, first call {seconds[0]:.1f} s"
