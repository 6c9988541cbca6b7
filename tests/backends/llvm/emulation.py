"""The GPU's kernel on a CPU: the module that becomes PTX, called once for each thread."""

import ctypes

import jax
import numpy as np

from irmm_jax.backends.llvm import machine
from irmm_jax.backends.llvm.ptx import launch, threads
from irmm_jax.backends.seam import dispatch, lowering

_GUARD, _MARK = 256, 12345  # so many entries of this value lie on each side of every buffer


def emulated_launch(layout, blocks, like, operands):
    """In place of `launch.launch`. It fails unless all of the result changes, and no more."""
    code = machine.load(threads.thread_module(layout, True), machine.host(), optimised=False)
    types = [ctypes.c_int64, *[ctypes.c_void_p] * (len(operands) + 1)]
    dtypes = [x.dtype for x in operands]

    def run(*arrays):
        arrays = [np.array(x).view(dtype) for x, dtype in zip(arrays, dtypes, strict=True)]
        arrays = [*arrays, np.full(like.shape, _MARK, like.dtype)]
        # What a thread read from beyond an input would show in its results.
        buffers = [np.pad(x.ravel(), _GUARD, constant_values=_MARK) for x in arrays]
        before, thread = [x.copy() for x in buffers], ctypes.CFUNCTYPE(None, *types)(code.address)
        addresses = [x[_GUARD:].ctypes.data for x in buffers]
        for index in np.random.default_rng(0).permutation(blocks * launch.THREADS):
            thread(index, *addresses)
        result = buffers[-1][_GUARD:-_GUARD].copy()
        buffers[-1][_GUARD:-_GUARD] = _MARK
        assert [x.tobytes() for x in buffers] == [x.tobytes() for x in before]
        assert not np.any(result == _MARK)
        return result.reshape(like.shape).view(np.uint8)

    # As bytes, since the callback's thread may not have JAX's setting for float64.
    raw = jax.ShapeDtypeStruct((like.shape[0], like.shape[1] * like.dtype.itemsize), np.uint8)
    given = [jax.lax.bitcast_convert_type(x, np.uint8) for x in operands]
    found = jax.pure_callback(run, raw, *given)
    return jax.lax.bitcast_convert_type(found.reshape(*like.shape, -1), like.dtype)


def emulate(patch):
    """Let the CPU stand in for a card. `patch` is like `setattr`."""
    patch(launch, "launch", emulated_launch)
    patch(lowering, "_PLATFORMS", {"llvm": "cpu", "ptx": "cpu"})
    patch(dispatch, "is_nvidia", lambda _: True)
