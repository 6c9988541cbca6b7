"""An ensemble's derivatives of any order, in either mode, as JAX's rule for them.

Members do not interact, so one forward pass for each input gives the whole Jacobian. A tangent is
then a plain linear combination of its columns, which JAX can transpose. Hence reverse mode goes
through loops of any length with no tape, and a failed member is simply left out of the sum.
Only where the inputs are many does reverse mode take a backward pass instead.
"""

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from ...core.checks import common_shape
from ...core.internals import ShapedArray, SymbolicZero, zero_from_primal
from ..host.devices import placement
from ..kernel import Direction, Results, Shared, Work
from ..tracing.program import STATUS
from .dispatch import choose, run
from .linear_map import LinearMap
from .reverse import pullback
from .tangents import combine

_MOST_PASSES = 32  # that are quicker than compiling a backward one

Tangents = dict[int, jax.Array]  # by the number of their leaf among the members and what they share

_unchanged = jax.jit(lambda results: results)


def on_devices(work: Work, backend: str, members: Any, shared: Shared) -> list[Results]:
    """The results as JAX's arrays, on the devices where the caller expects them."""
    results = run(work, backend, members, shared)
    if not isinstance(status := results[0]["status"], np.ndarray):
        return results
    # For so little, `device_put` would take longer than all the rest of the call. This copies.
    if status.size == 1 and np.size(shared.times) < 1000:
        with jax.disable_jit(False):
            # Signatures are all equal, so `jit` would give back that of an earlier call.
            signature, (first, *rest) = results[0].pop("_backend"), _unchanged(results)
        return [first | {"_backend": signature}, *rest]
    return jax.device_put(results, placement(status.shape, members), may_alias=True)


differentiable = jax.custom_jvp(on_devices, nondiff_argnums=(0, 1))


@partial(differentiable.defjvp, symbolic_zeros=True)
def _with_tangents(work: Work, backend: str, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    """The results and their tangents. Only inputs whose tangents are not zero cost a pass."""
    leaves = enumerate(jax.tree.leaves(tangents))
    given = {n: x for n, x in leaves if not isinstance(x, SymbolicZero) and is_float(x)}
    way = _in_either_direction if _repays_a_backward_pass(work, inputs, given) else _forwards
    results, output_tangents = way(work, backend, inputs, given)
    of_floats = iter(output_tangents)

    def tangent_of(x: jax.Array) -> Any:
        return next(of_floats) if is_float(x) else zero_from_primal(x, symbolic_zeros=True)

    return results, jax.tree.map(tangent_of, results)


def _repays_a_backward_pass(work: Work, inputs: tuple[Any, Shared], given: Tangents) -> bool:
    """Whether a first derivative takes many forward passes, and the kernel can go backwards."""
    members, shared = inputs
    member_leaves = len(jax.tree.leaves(members))
    # One pass serves all the times, which are the first of the shared leaves.
    passes = sum(
        1 if n < member_leaves + (shared.times is not None) else x.size for n, x in given.items()
    )
    return (
        passes > _MOST_PASSES
        and not work.orders
        and work.kernel.is_reversible(members)
        and all(jax.typeof(x).sharding.mesh.empty for x in jax.tree.leaves(inputs))
    )


def _forwards(
    work: Work, backend: str, inputs: Any, given: Tangents
) -> tuple[list[Results], list[jax.Array]]:
    """The results, and the tangents of those that are floats, from a pass for each direction."""
    (members, shared), directions, member_tangents, timed = inputs, [], [], []
    count = len(jax.tree.leaves(members))
    for leaf, tangent in given.items():
        if leaf < count:
            directions.append(Direction(leaf))
            member_tangents.append(tangent)
        elif leaf == count and shared.times is not None:
            directions.append(Direction(0, shared=True))
            timed.append(tangent)
        else:
            directions += [Direction(leaf - count, True, k) for k in range(tangent.size)]
            timed += list(tangent.reshape(-1, 1))  # alike at all times

    entries = differentiable(work.differentiated(tuple(directions)), backend, members, shared)
    count = len(work.sources)
    results, *columns = (entries[n : n + count] for n in range(0, len(entries), count))
    values = [x for x in jax.tree.leaves(results) if is_float(x)]
    slopes = [jax.tree.leaves(column) for column in columns]
    return results, combine(
        len(common_shape(members=members)), values, slopes, member_tangents, timed
    )


def _in_either_direction(
    work: Work, backend: str, inputs: Any, given: Tangents
) -> tuple[list[Results], list[jax.Array]]:
    """The results, and tangents from a linear map whose transpose is the kernel's backward pass."""
    (results,) = differentiable(work, backend, *inputs)
    (constants, tree), moving = jax.tree.flatten((inputs, results)), tuple(given)

    def forward(constants: list[Any], tangents: list[Any]) -> list[Any]:
        moved = dict(zip(moving, tangents, strict=True))
        return _forwards(work, backend, jax.tree.unflatten(tree, constants)[0], moved)[1]

    def backward(constants: list[Any], weights: list[Any]) -> list[Any]:
        inputs, results = jax.tree.unflatten(tree, constants)
        members, shared = inputs
        chosen = choose(work, backend, members, shared, math.prod(common_shape(members=members)))
        on = backend if chosen != "xla" else chosen
        return pullback(work.kernel, on, moving, inputs, results, weights)

    floats = jax.tree.leaves({name: x for name, x in results.items() if name != STATUS})
    types = tuple(ShapedArray(x.shape, x.dtype) for x in floats)
    return [results], LinearMap(forward, backward, types)(constants, list(given.values()))


def is_float(x: Any) -> bool:
    """Whether an array holds reals, and so can have a tangent."""
    return x.dtype.kind == "f"
