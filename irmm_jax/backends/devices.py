"""The devices on which a plain call runs."""

from typing import Any

import jax


def local_devices() -> list[Any]:
    """This machine's devices of the default kind, with the default one first."""
    default = jax.default_device.value
    devices = jax.local_devices(backend=getattr(default, "platform", default))
    return sorted(devices, key=lambda device: device != default)
