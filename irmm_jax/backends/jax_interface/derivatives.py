"""The JVP rule of an ensemble, which gives derivatives of any order in either mode.

Members do not interact, so one forward pass for each input gives the whole Jacobian. A tangent is
then a plain linear combination of its columns, which JAX can transpose. Hence reverse mode goes
through loops of any length with no tape, and a failed member is simply left out of the sum.
Only where the inputs are many does reverse mode take a backward pass instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from ...core.checks import common_shape
from ...core.internals import SymbolicZero, zero_from_primal
from ...core.pytrees import PyTree
from ..kernel import Direction, Results, Shared, Work
from ..tracing.program import STATUS
from .directional import has_tangent, solve_forward
from .dispatch import choose, is_float, on_devices
from .multilinear import Arrays, Moving, derivative
from .reverse import pullback
from .tangents import combine

_MOST_PASSES = 32  # up to which forward mode is faster than compiling a backward pass
_PASSES_SIDE_BY_SIDE = 4  # in the lanes of a vector, at the least

Tangents = dict[int, jax.Array]  # by the index of their leaf in `(members, shared)`

differentiable = jax.custom_jvp(on_devices, nondiff_argnums=(0, 1))


@partial(differentiable.defjvp, symbolic_zeros=True)
def _with_tangents(
    work: Work, backend: str, inputs: tuple[PyTree, Shared], tangents: PyTree
) -> tuple[list[Results], list[Results]]:
    """Return the results and their tangents. Inputs with zero tangents cost no pass."""
    leaves = enumerate(jax.tree.leaves(tangents))
    given = {n: jnp.asarray(x) for n, x in leaves if has_tangent(x)}
    rule = _with_adjoint if _prefers_adjoint(work, inputs, given) else _forward_mode
    results, output_tangents = rule(work, backend, inputs, given)
    of_floats = iter(output_tangents)

    def tangent_of(x: jax.Array) -> jax.Array | SymbolicZero:
        return next(of_floats) if is_float(x) else zero_from_primal(x, symbolic_zeros=True)

    return results, jax.tree.map(tangent_of, results)


def _prefers_adjoint(work: Work, inputs: tuple[PyTree, Shared], given: Tangents) -> bool:
    """Return whether a first derivative needs many passes and the kernel has an adjoint."""
    return (
        _count_passes(inputs, tuple(given)) > _MOST_PASSES
        and not work.orders
        and work.kernel.is_reversible(inputs[0])
        and all(jax.typeof(x).sharding.mesh.empty for x in jax.tree.leaves(inputs))
    )


def _count_passes(inputs: tuple[PyTree, Shared], moving: Moving) -> int:
    """Return the number of forward passes that the Jacobian for these leaves takes."""
    members, shared = inputs
    leaves = jax.tree.leaves(inputs)
    # One pass serves all the times, which are the first of the shared leaves.
    single = len(jax.tree.leaves(members)) + (shared.times is not None)
    return sum(1 if n < single else leaves[n].size for n in moving)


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
    axes, ran = len(common_shape(members=members)), results[0]["_backend"].name
    return results, combine(axes, values, slopes, member_tangents, timed, ran)


def _with_adjoint(
    work: Work, backend: str, inputs: tuple[PyTree, Shared], given: Tangents
) -> tuple[list[Results], list[jax.Array]]:
    """Return the results, and tangents whose transpose is the kernel's backward pass."""
    (results,) = differentiable(work, backend, *inputs)
    leaves, inputs_tree = jax.tree.flatten(inputs)
    values, values_tree = jax.tree.flatten(_floats_of(results))
    passes = _Passes(work, backend, inputs_tree, values_tree)
    tangents = derivative(passes, leaves, values, given)
    # A result that is not finite has the tangent zero, and passes no cotangent back.
    masked = [jnp.where(jnp.isfinite(x), dx, 0.0) for x, dx in zip(values, tangents, strict=True)]
    return [results], masked


def _floats_of(results: Results) -> Results:
    return {name: x for name, x in results.items() if name not in (STATUS, "_backend")}


@dataclass(frozen=True)
class _Passes:
    """The passes of an ensemble, from the leaves of its inputs to those of its float results."""

    work: Work
    backend: str
    inputs: PyTreeDef
    results: PyTreeDef

    def forward(self, x: Arrays) -> Arrays:
        results = solve_forward(self.work, self.backend, *self.inputs.unflatten(x))
        return jax.tree.leaves(_floats_of(results))

    def along_many(
        self, x: Arrays, moving: Moving, count: int
    ) -> Callable[[Arrays], Arrays] | None:
        inputs = self.inputs.unflatten(x)
        # The passes of a whole Jacobian run side by side, and those of single directions in turn.
        if count * _PASSES_SIDE_BY_SIDE < _count_passes(inputs, moving):
            return None

        def combine_columns(direction: Arrays) -> Arrays:
            given = dict(zip(moving, direction, strict=True))
            return _forward_mode(self.work, self.backend, inputs, given)[1]

        return combine_columns

    def backward(self, x: Arrays, moving: Moving, weights: Arrays, order: int) -> Arrays:
        members, shared = inputs = self.inputs.unflatten(x)
        size = math.prod(common_shape(members=members))
        is_xla = choose(self.work, self.backend, members, shared, size) == "xla"
        backend = "xla" if is_xla else self.backend
        named = self.results.unflatten(weights)
        return pullback(self.work.kernel, backend, moving, order, inputs, named)
