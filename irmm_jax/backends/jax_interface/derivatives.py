"""The JVP rule of an ensemble, which gives derivatives of any order in either mode.

Members do not interact, so one forward pass for each input gives the whole Jacobian. A tangent is
then a plain linear combination of its columns, which JAX can transpose. Hence reverse mode goes
through loops of any length with no tape, and a failed member is simply left out of the sum.
Only where the inputs are many does reverse mode take a backward pass instead.
"""

import math
from functools import partial

import jax
import numpy as np

from ...core.checks import Values, common_shape
from ...core.internals import ShapedArray, SymbolicZero, zero_from_primal
from ...core.pytrees import PyTree
from ..host.devices import placement
from ..kernel import Direction, Results, Shared, Work
from ..tracing.program import STATUS
from .dispatch import choose, run
from .linear_map import LinearMap
from .reverse import pullback
from .tangents import combine

_MOST_PASSES = 32  # up to which forward mode is faster than compiling a backward pass

Tangents = dict[int, jax.Array]  # by the index of their leaf in `(members, shared)`

_unchanged = jax.jit(lambda results: results)


def on_devices(work: Work, backend: str, members: PyTree, shared: Shared) -> list[Results]:
    """Compute the results as JAX arrays, on the devices where the caller expects them."""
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
def _with_tangents(
    work: Work, backend: str, inputs: tuple[PyTree, Shared], tangents: PyTree
) -> tuple[list[Results], list[Results]]:
    """Return the results and their tangents. Inputs with zero tangents cost no pass."""
    leaves = enumerate(jax.tree.leaves(tangents))
    given = {n: x for n, x in leaves if not isinstance(x, SymbolicZero) and is_float(x)}
    rule = _with_adjoint if _prefers_adjoint(work, inputs, given) else _forward_mode
    results, output_tangents = rule(work, backend, inputs, given)
    of_floats = iter(output_tangents)

    def tangent_of(x: jax.Array) -> jax.Array | SymbolicZero:
        return next(of_floats) if is_float(x) else zero_from_primal(x, symbolic_zeros=True)

    return results, jax.tree.map(tangent_of, results)


def _prefers_adjoint(work: Work, inputs: tuple[PyTree, Shared], given: Tangents) -> bool:
    """Return whether a first derivative needs many passes and the kernel has an adjoint."""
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


def _forward_mode(
    work: Work, backend: str, inputs: tuple[PyTree, Shared], given: Tangents
) -> tuple[list[Results], list[jax.Array]]:
    """Return the results and the tangents of the float ones, with one pass per direction."""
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


def _with_adjoint(
    work: Work, backend: str, inputs: tuple[PyTree, Shared], given: Tangents
) -> tuple[list[Results], list[jax.Array]]:
    """Return the results, and tangents whose transpose is the kernel's backward pass."""
    (results,) = differentiable(work, backend, *inputs)
    (constants, tree), moving = jax.tree.flatten((inputs, results)), tuple(given)

    def forward(constants: list[jax.Array], tangents: list[jax.Array]) -> list[jax.Array]:
        moved = dict(zip(moving, tangents, strict=True))
        return _forward_mode(work, backend, jax.tree.unflatten(tree, constants)[0], moved)[1]

    def backward(constants: list[jax.Array], weights: list[jax.Array]) -> list[jax.Array]:
        inputs, results = jax.tree.unflatten(tree, constants)
        members, shared = inputs
        chosen = choose(work, backend, members, shared, math.prod(common_shape(members=members)))
        on = backend if chosen != "xla" else chosen
        return pullback(work.kernel, on, moving, inputs, results, weights)

    floats = jax.tree.leaves({name: x for name, x in results.items() if name != STATUS})
    types = tuple(ShapedArray(x.shape, x.dtype) for x in floats)
    return [results], LinearMap(forward, backward, types)(constants, list(given.values()))


def is_float(x: Values) -> bool:
    """Return whether an array holds reals, and so can have a tangent."""
    return x.dtype.kind == "f"
