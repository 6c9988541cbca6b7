"""A plain call, whose concrete inputs and results are NumPy's arrays."""

import math
from typing import Any

import jax
import numpy as np

from ...host.arrays import address_of, aligned_arrays
from ...host.devices import require_room
from ...kernel import Results, Shared, Work
from ...tracing.program import STATUS
from .. import machine
from ..layout import Layout
from .plan import plan_for


def run(work: Work, shape: tuple[int, ...], members: Any, shared: Shared) -> list[Results]:
    """The results for members that broadcast to this shape."""
    plan = plan_for(Layout.of(work, math.prod(shape), members, shared), machine.host())
    layout = plan.layout
    require_room(None, sum(layout.result_bytes) + plan.work_bytes)
    inputs = [
        np.broadcast_to(x, shape) if x.size != 1 and x.shape != shape else x
        for x in map(np.asarray, jax.tree.leaves(members))
    ]
    inputs = [_in_a_row(x, layout.dtype) for x in (*inputs, *jax.tree.leaves(shared))]
    arrays, addresses = aligned_arrays([shape + x for x in layout.own_shapes], layout.dtype)
    plan.run([*map(address_of, inputs), *addresses])
    results = layout.results.unflatten(arrays)
    results[0][STATUS] = results[0][STATUS].astype(np.int8)
    return results


def _in_a_row(x: Any, dtype: np.dtype) -> np.ndarray:
    x = np.asarray(x, dtype, order="C")
    return x if x.flags.aligned else x.copy()
