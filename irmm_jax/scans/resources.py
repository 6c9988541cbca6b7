"""Checks that a scan fits in memory and on the disk."""

import math

from ..backends.host.limits import free_memory
from ..files.stores.tiling import Chunking
from .spec import Spec

_CSV_BYTES = 20  # of a number, with all its digits
_PARTICLE_BYTES = 40  # only the replicas that are running are held
_FEWER = "keep fewer members, times or outputs"


def require_memory(spec: Spec, chunking: Chunking, stored: bool) -> None:
    """Raise if the results cannot fit, or one chunk of them if they are `stored` as they come."""
    size, chunk = (math.prod(x) * spec.result_bytes for x in (chunking.grid, chunking.chunk_shape))
    memory, grains = free_memory(), spec.options.get("particles", 0)
    if (need := grains * _PARTICLE_BYTES) > memory:
        raise ValueError(
            f"{grains:,} particles need {in_bytes(need)}, but {in_bytes(memory)} is free; use fewer"
        )
    if not stored and 1.25 * size + 2 * chunk > memory:
        raise ValueError(
            f"{spec.size:,} members need {in_bytes(size)} of memory, but {in_bytes(memory)} is "
            f"free; write to a .zarr store, or {_FEWER}"
        )
    if 3 * chunk > memory:
        raise ValueError(f"a chunk needs {in_bytes(3 * chunk)} of memory; use smaller chunks")


def require_disk(spec: Spec, entries: int, free: float, as_text: bool = False) -> None:
    """Raise `ValueError` if this many entries of the results need more bytes than are free."""
    size = entries * spec.result_bytes
    if as_text:
        columns = len(spec.outputs) + len(spec.dims) + 1
        rows = entries * max(math.prod(x.shape) for x in spec.arrays.values())
        size = rows * columns * _CSV_BYTES
    if size > free:
        raise ValueError(
            f"{spec.size:,} members need {in_bytes(size)} of disk, but {in_bytes(free)} is free; "
            f"write to another disk, use float32, or {_FEWER}"
        )


def in_bytes(size: float) -> str:
    """Format a size in bytes with a suitable unit."""
    power = min(int(math.log10(max(size, 1))) // 3, 6)
    return f"{size / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][power]}"
