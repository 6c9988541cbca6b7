"""The report, in a form to attach to a bug."""

import platform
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
from ...core.internals import is_out_of_memory
from .trials import Outcome, in_another_process, outcomes

_LIBRARIES = ("jax", "jaxlib", "llvmlite", "diffrax", "equinox", "numpy")


def check(kind: str | None, members: int, progress: bool, only: str = "auto") -> bool:
    """Print a report on the devices of this kind, or on all. Return whether all values are right.

    `only` names the one back end to check; "auto" stands for all that a device would use.
    """
    click.echo(f"irmm-jax {__version__}, " + ", ".join(f"{x} {version(x)}" for x in _LIBRARIES))
    click.echo(f"Python {platform.python_version()} on {platform.platform()}")
    click.echo(f"{cores()} cores, {free_memory() / 1e9:.1f} GB free")
    wrong, tried = 0, set()
    for device in _devices(kind):
        double = has_float64(device.platform)
        # Left to choose, an accelerator would hand these small cases to the CPU.
        backend = "xla" if only == "xla" or device.platform != "cpu" else "auto"
        if only in ("auto", "xla") or (only, device.platform) == ("llvm", "cpu"):
            click.echo(f"\n{device} ({device.device_kind}), in float{64 if double else 32}")
            with jax.enable_x64(double), jax.default_device(device):
                wrong += len(_print(outcomes(backend, members), progress))
            tried.add(backend)
        kernel = kernel_backend(device)
        if kernel != "xla" and only in ("auto", kernel) and device.device_kind not in tried:
            tried.add(device.device_kind)
            wrong += check_kernel(device, kernel, members, progress)
    if not tried:
        raise ValueError(f"backend = {only!r} serves none of the devices here")
    click.echo(
        f"\n{wrong} failed. Please attach this to a bug report." if wrong else "\nAll right."
    )
    return not wrong


def _devices(kind: str | None) -> list[jax.Device]:
    """Return the devices to check."""
    devices = list(jax.local_devices(backend=kind))
    if kind is None and jax.default_backend() != "cpu":
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            devices += jax.local_devices(backend="cpu")
    return devices


def check_kernel(device: jax.Device, backend: str, members: int, progress: bool) -> int:
    """Test an accelerator's kernels, record whether "auto" may use them, and count the faults."""
    click.echo(f'\n{device} with backend="{backend}"')
    if backend == "ptx":
        failures = _print(in_another_process(device, members), progress)
    else:  # a TPU admits only one process
        with jax.enable_x64(False), jax.default_device(device):
            failures = _print(outcomes(backend, members), progress)
    if failures and all(is_out_of_memory(x.note) for x in failures):
        click.echo('  Memory ran short, so "auto" is left as it was. Free some, and check again.')
    elif trial.store_outcome(device, backend, "`irmm check` found a fault" if failures else ""):
        taken = "XLA" if failures else "it"
        click.echo(f'  From now on "auto" takes {taken} on this kind of device.')
    else:
        click.echo('  The cache is off or cannot be written, so "auto" will not learn of this.')
    return len(failures)


def _print(trials: Iterator[Outcome], progress: bool) -> list[Outcome]:
    """Print each outcome as it arrives, and return the failures."""
    failures: list[Outcome] = []
    while True:
        with shown(progress):
            outcome = next(trials, None)
        if outcome is None:
            return failures
        click.echo(f"  {outcome.verdict:5} {outcome.name:22} {outcome.note}")
        failures += [] if outcome.right else [outcome]
