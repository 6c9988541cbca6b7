"""The kernels as custom calls in XLA's program. The calls' target is internal to XLA."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from ....core.checks import Values
from ....core.internals import PTX_CALL
from ...tracing.symbols import kind_of
from ..layout import Layout
from .staging import THREADS
from .threads import BLOCK_OF_TIMES, Source, directory, slots_of, sources

MOST_JOBS = 2**31 - 1  # which the list of 32-bit integers can name
# A kernel with work space gets no more blocks than a large card runs at once, and at most so many
# bytes. Its threads then take one job after another.
_RESIDENT_BLOCKS = 264
_WORK_BYTES = 2**28


def solve(layout: Layout, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    """Launch the kernels, and return the live result leaves flattened over the members."""
    slots = slots_of(layout)
    like = {
        "count": jax.ShapeDtypeStruct((1,), np.int32),
        "list": jax.ShapeDtypeStruct((layout.size * len(layout.choices),), np.int32),
    }
    for output, passes in slots.items():
        times = [layout.times] * (kind_of(layout.program.outputs[output]) == "column")
        shape = (len(passes), layout.size, *times)
        like[f"output{output}"] = jax.ShapeDtypeStruct(shape, layout.dtype)

    arrays: dict[str, Values] = {f"input{n}": x for n, x in enumerate(inputs)}
    arrays |= {"directory": directory(layout), "count": np.zeros(1, np.int32)}
    for source in sources(layout):
        blocks = _count_blocks(layout, source)
        shape = source.work_columns, min(layout.times, BLOCK_OF_TIMES), blocks * THREADS
        like["work"] = jax.ShapeDtypeStruct(shape, layout.dtype)
        arrays |= _launch(source, blocks, arrays, like)
    return [arrays[f"output{n}"][slots[n].index(number)] for number, n in layout.origins]


def _count_blocks(layout: Layout, source: Source) -> int:
    """Return the number of blocks of threads to launch."""
    blocks = -(-layout.size // THREADS) * len(layout.choices)
    if not source.work_columns:
        return blocks
    reals = source.work_columns * min(layout.times, BLOCK_OF_TIMES) * THREADS
    return min(blocks, _RESIDENT_BLOCKS, max(_WORK_BYTES // (reals * layout.dtype.itemsize), 1))


def _launch(
    source: Source,
    blocks: int,
    arrays: Mapping[str, Values],
    like: Mapping[str, jax.ShapeDtypeStruct],
) -> dict[str, jax.Array]:
    """Launch one kernel on those of the `arrays` that it reads, and return its results by name."""
    operands, results = source.operands, source.results
    in_place = {n: results.index(name) for n, name in enumerate(operands) if name in results}
    call = jax.ffi.ffi_call(PTX_CALL, [like[x] for x in results], input_output_aliases=in_place)
    sizes = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=THREADS, block_y=1, block_z=1)
    written = call(
        *(arrays[name] for name in operands),
        name="entry",
        kernel_type="ptx",
        kernel_data=source.text,
        output_indices=tuple(np.int32(len(operands) + n) for n in range(len(results))),
        shared_mem_bytes=np.int32(0),
        **{name: np.int32(x) for name, x in sizes.items()},
    )
    return dict(zip(results, written, strict=True))
