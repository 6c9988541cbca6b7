"""The kernel as one custom call in XLA's program.

The call's target is internal to XLA. How it passes several results is unchecked, so the kernel has
one, which XLA then cuts up.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import lax

from ....core.checks import Values
from ....core.internals import PTX_CALL
from ..layout import Layout
from .threads import directory, ptx

THREADS = 128  # in a block; with 255 registers each, two blocks fit one of the card's cores


def solve(layout: Layout, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    """Launch the kernel, and return the live result leaves flattened over the members."""
    words, rows = directory(layout)
    like = jax.ShapeDtypeStruct((rows[-1], layout.size), layout.dtype)
    blocks = -(-layout.size * len(layout.choices) // THREADS)
    matrix = launch(layout, blocks, like, [*inputs, words])
    # XLA would launch a kernel for each slice at a known place, but merges these into a few.
    zero = lax.optimization_barrier(np.int32(0))

    def cut(start: int, shape: tuple[int, ...]) -> jax.Array:
        count = math.prod(shape)
        if shape and layout.work.orders:
            # XLA would give each transposition a launch. A gather fuses into the product with the
            # tangents, and all those products then merge.
            indices = zero + start + lax.broadcasted_iota(np.int32, (layout.size, count), 1)
            members = lax.broadcasted_iota(np.int32, indices.shape, 0)
            return matrix.at[indices, members].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
        block = lax.dynamic_slice_in_dim(matrix, zero + start, count, allow_negative_indices=False)
        return block.T.reshape(layout.size, *shape)

    return list(map(cut, rows, layout.member_shapes))


def launch(
    layout: Layout, blocks: int, like: jax.ShapeDtypeStruct, operands: Sequence[Values]
) -> jax.Array:
    """Launch `blocks` blocks of threads, with a pointer to each operand and to the result."""
    sizes = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=THREADS, block_y=1, block_z=1)
    return jax.ffi.ffi_call(PTX_CALL, like)(
        *operands,
        name="entry",
        kernel_type="ptx",
        kernel_data=ptx(layout),
        output_indices=(np.int32(len(operands)),),
        shared_mem_bytes=np.int32(0),
        **{name: np.int32(x) for name, x in sizes.items()},
    )
