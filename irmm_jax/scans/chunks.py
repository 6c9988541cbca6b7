"""Cutting a grid into chunks, and computing one."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..analysis.calculations import Calculation, Named
from .spec import Spec

_CHUNK_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Chunking:
    """Boxes that tile a grid. Each is a run of consecutive members."""

    grid: tuple[int, ...]
    box: tuple[int, ...]

    @classmethod
    def of(cls, spec: Spec, members: int | None = None) -> "Chunking":
        """The chunks of at most so many members; by default, of a size that suits the scan."""
        room = members or max(1, min(spec.calculation.chunk, _CHUNK_BYTES // spec.member_bytes))
        box: list[int] = []
        for length in reversed(spec.shape):
            pieces = -(-length // room)
            box.insert(0, -(-length // pieces))  # equal pieces leave little padding
            room = room // length if pieces == 1 else 1
        return cls(spec.shape, tuple(box))

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(-(-n // k) for n, k in zip(self.grid, self.box, strict=True))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def position(self, chunk: int) -> tuple[int, ...]:
        """The chunk's index along each dimension."""
        return tuple(map(int, np.unravel_index(chunk, self._counts)))

    def span(self, chunk: int) -> tuple[int, int]:
        """The first member of the chunk, and the one after its last."""
        start, count = 0, 1
        for i, n, k in zip(self.position(chunk), self.grid, self.box, strict=True):
            start, count = start * n + i * k, count * min(k, n - i * k)
        return start, start + count


@dataclass(frozen=True)
class Job:
    """What a worker needs, beside its members' parameters, to compute a chunk."""

    calculation: Calculation
    options: Named
    variables: dict[str, str]
    precision: str
    device: str | None

    def __call__(self, parameters: Named) -> dict[str, np.ndarray]:
        """Each variable and the status, with the members on the first axis."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(device_of(self.device)),
        ):
            found = self.calculation.compute(parameters, self.options)
        names = self.variables | {"status": "status"}
        return {variable: np.asarray(found[name]) for variable, name in names.items()}


def device_of(kind: str | None) -> Any:
    """The first local device of this kind; by default, the one that JAX would use."""
    if kind is None:
        return jax.default_device.value
    try:
        return jax.local_devices(backend=kind)[0]
    except RuntimeError:
        extra = "cuda" if kind == "gpu" else kind
        raise ValueError(
            f"device = {kind!r}, but JAX finds no {kind.upper()} here; if there is one, "
            f"install the package with its [{extra}] extra"
        ) from None
