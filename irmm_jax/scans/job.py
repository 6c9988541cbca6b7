"""Computing one chunk, in this process or in another."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np

from ..analysis.calculations import Calculation
from ..backends.host.devices import explaining_exhaustion, has_float64, local_devices
from ..backends.jax_interface.dispatch import as_part_of
from ..core.checks import Values
from ..core.internals import default_device
from ..model.names import Named


@dataclass(frozen=True)
class Job:
    """The data that a worker needs to compute a chunk, apart from its members' parameters."""

    calculation: Calculation
    options: Named
    variables: dict[str, str]
    precision: str
    device: str | None
    backend: str
    size: int  # of the whole scan, which decides whether an accelerator is worth its compiling

    def __call__(self, parameters: Named) -> dict[str, np.ndarray]:
        """Compute each variable and the status, with the members on the first axis."""
        with self.setting():
            return {name: np.asarray(x) for name, x in self.traced(parameters).items()}

    def traced(self, parameters: Named) -> dict[str, Values]:
        """Do the same within `setting`, for parameters that may be traced."""
        results = self.calculation.compute(parameters, self.options, self.backend)
        names = self.variables | {"status": "status"}
        return {variable: results[name] for variable, name in names.items()}

    def chosen_backend(self, parameters: Named, size: int) -> str:
        """Return the back end that would compute a chunk of `size` such members here."""
        with self.setting():
            problem = self.calculation.pose(parameters, self.options)
            return problem.on(self.backend).chosen_backend(size)

    @contextmanager
    def setting(self) -> Iterator[None]:
        """Make JAX use the job's precision and device within the context."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(devices_for(self.device, self.precision)),
            as_part_of(self.size),
            explaining_exhaustion(),
        ):
            yield


def is_accelerator(kind: str | None, precision: str, is_remote: bool) -> bool:
    """Return whether a scan computes on a GPU or a TPU. Workers do so only if they are told to."""
    if is_remote:
        return kind not in (None, "cpu")
    with jax.default_device(devices_for(kind, precision)):
        return local_devices()[0].platform != "cpu"


def devices_for(kind: str | None, precision: str) -> "jax.Device | str | None":
    """Return the argument for `jax.default_device`: by default JAX's, if it has the precision."""
    if kind is None:
        able = precision == "float32" or has_float64(local_devices()[0].platform)
        return default_device() if able else "cpu"
    if precision == "float64" and not has_float64(kind):
        raise ValueError(f"a {kind.upper()} has no float64; choose the precision float32")
    try:
        jax.local_devices(backend=kind)
    except RuntimeError:
        extra = "cuda" if kind == "gpu" else kind
        raise ValueError(
            f"device = {kind!r}, but JAX finds no {kind.upper()} here; if there is one, "
            f"install the package with its [{extra}] extra"
        ) from None
    return kind
