"""Whether `irmm check` has passed with the kernel on a kind of card, with today's software."""

import ctypes
from contextlib import suppress
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from .... import __version__
from ...host import cache as disk


def is_nvidia(device: Any) -> bool:
    """Whether a device of JAX's runs PTX."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


def is_approved(device: Any) -> bool:
    """Whether the last check on such a card passed."""
    return disk.read(_key(device)) == b"passed"


def record(device: Any, passed: bool) -> bool:
    """Keep the outcome of a check in the cache. False if it could not be kept."""
    disk.write(_key(device), b"passed" if passed else b"failed")
    return is_approved(device) == passed


def _key(device: Any) -> str:
    return (
        f"ptx on {device.device_kind}, {device.client.platform_version}, {_driver()}, {_versions()}"
    )


@cache
def _versions() -> list[str]:
    """The versions of this package, of llvmlite, and of JAX with its plug-ins."""
    found = ((x.name or "", x) for x in distributions())
    ours = (f"{name} {x.version}" for name, x in found if name.startswith(("jax", "llvmlite")))
    return [__version__, *sorted(ours)]


@cache
def _driver() -> str:
    """The version of NVIDIA's driver or, where the system does not tell, of its CUDA."""
    with suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text().partition("\n")[0]
    number = ctypes.c_int()
    with suppress(OSError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(number))
    return str(number.value)
