"""An eager call of the CPU's machine code, on NumPy arrays."""

import math

import jax
import numpy as np

from ....core.checks import Values
from ....core.pytrees import PyTree
from ...host.arrays import address_of, aligned_arrays
from ...host.devices import require_device_memory
from ...kernel import Results, Shared, Work
from ...tracing.program import STATUS
from .. import machine
from ..layout import Layout
from .plan import plan_for


def run(work: Work, shape: tuple[int, ...], members: PyTree, shared: Shared) -> list[Results]:
    """Compute the results for members that broadcast to `shape`."""
    plan = plan_for(Layout.of(work, math.prod(shape), members, shared), machine.host())
    layout = plan.layout
    require_device_memory(None, sum(layout.result_bytes) + plan.work_bytes)
    inputs = [
        np.broadcast_to(x, shape) if x.size != 1 and x.shape != shape else x
        for x in map(np.asarray, jax.tree.leaves(members))
    ]
    inputs = [_contiguous(x, layout.dtype) for x in (*inputs, *jax.tree.leaves(shared))]
    arrays, addresses = aligned_arrays([shape + x for x in layout.member_shapes], layout.dtype)
    plan.run([*map(address_of, inputs), *addresses])
    results = layout.results.unflatten(arrays)
    results[0][STATUS] = results[0][STATUS].astype(np.int8)
    return results


def _contiguous(x: Values, dtype: np.dtype) -> np.ndarray:
    x = np.asarray(x, dtype, order="C")
    return x if x.flags.aligned else x.copy()
