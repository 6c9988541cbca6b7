"""The report, in a form to attach to a bug."""

import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version

import click
import jax

from ... import __version__
from ...backends.host.devices import has_float64
from ...backends.host.limits import cores, free_memory
from ...backends.host.progress import shown
from ...backends.jax_interface import trial
from ...backends.jax_interface.dispatch import kernel_backend
from .trials import Outcome, outcomes

_LIBRARIES = ("jax", "jaxlib", "llvmlite", "diffrax", "equinox", "numpy")
_TRY_THE_KERNEL = [sys.executable, "-m", f"{__package__}.trials"]
_MOST_SECONDS = 1800


def check(kind: str | None, members: int, progress: bool, only: str = "auto") -> bool:
    """Print a report on the devices of this kind, or on all. Return whether all values are right.

    `only` names the one back end to check; "auto" stands for all that a device would use.
    """
    click.echo(f"irmm-jax {__version__}, " + ", ".join(f"{x} {version(x)}" for x in _LIBRARIES))
    click.echo(f"Python {platform.python_version()} on {platform.platform()}")
    click.echo(f"{cores()} cores, {free_memory() / 1e9:.1f} GB free")
    wrong, tried = 0, set()
    for place, device in _devices(kind):
        double = has_float64(device.platform)
        # Left to choose, an accelerator would hand these small cases to the CPU.
        backend = "xla" if only == "xla" or device.platform != "cpu" else "auto"
        if only in ("auto", "xla") or (only, device.platform) == ("llvm", "cpu"):
            click.echo(f"\n{device} ({device.device_kind}), in float{64 if double else 32}")
            with jax.enable_x64(double), jax.default_device(device):
                wrong += _print(outcomes(backend, members), progress)
            tried.add(backend)
        kernel = kernel_backend(device)
        if kernel != "xla" and only in ("auto", kernel) and device.device_kind not in tried:
            tried.add(device.device_kind)
            wrong += check_kernel(device, kernel, place, members, progress)
    if not tried:
        raise ValueError(f"backend = {only!r} serves none of the devices here")
    click.echo(f"\n{wrong} wrong. Please attach this to a bug report." if wrong else "\nAll right.")
    return not wrong


def _devices(kind: str | None) -> list[tuple[int, jax.Device]]:
    """Return each device to check, with its place among those of its kind."""
    devices = list(enumerate(jax.local_devices(backend=kind)))
    if kind is None and jax.default_backend() != "cpu":
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            devices += enumerate(jax.local_devices(backend="cpu"))
    return devices


def check_kernel(device: jax.Device, backend: str, place: int, members: int, progress: bool) -> int:
    """Test an accelerator's kernels, record whether "auto" may use them, and count the faults."""
    click.echo(f'\n{device} with backend="{backend}"')
    if backend == "ptx":
        wrong = _print(_in_another_process(place, members), progress)
    else:  # a TPU admits only one process
        with jax.enable_x64(False), jax.default_device(device):
            wrong = _print(outcomes(backend, members), progress)
    if not trial.store_outcome(device, backend, "`irmm check` found a fault" if wrong else ""):
        click.echo('  The cache is off or cannot be written, so "auto" will not learn of this.')
    else:
        click.echo(f'  From now on "auto" takes {"XLA" if wrong else "it"} on this kind of device.')
    return wrong


def _in_another_process(place: int, members: int) -> Iterator[Outcome]:
    """Run the kernel's trials in a subprocess, since a failed launch corrupts a GPU context."""
    line = [*_TRY_THE_KERNEL, str(place), str(members)]
    settings = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # this process has most
    try:
        done = subprocess.run(
            line, env=settings, capture_output=True, text=True, timeout=_MOST_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        yield Outcome("the process", False, f"had not ended after {_MOST_SECONDS} s")
        return
    outcomes = [Outcome(*json.loads(x)) for x in done.stdout.splitlines() if x.startswith('["')]
    yield from outcomes
    if done.returncode or not outcomes:
        last = " ".join(done.stderr.split())[-300:]
        yield Outcome("the process", False, f"ended with status {done.returncode}: {last}")


def _print(trials: Iterator[Outcome], progress: bool) -> int:
    """Print each outcome as it arrives, and return the number of failures."""
    wrong = 0
    while True:
        with shown(progress):
            outcome = next(trials, None)
        if outcome is None:
            return wrong
        click.echo(f"  {'ok' if outcome.right else 'WRONG':5} {outcome.name:22} {outcome.note}")
        wrong += not outcome.right
