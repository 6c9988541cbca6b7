"""Evaluation of all passes of one block, one for each choice of directions."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...core.arithmetic import float_type
from ...core.pytrees import PyTree
from ..kernel import ArrayKernel, Direction, Results, Shared, Work
from ..tracing.program import STATUS, program_for
from ..tracing.symbols import Atom, kind_of
from .evaluation import evaluate

_SIDE_BY_SIDE = 8  # more directions than this are taken one after another, to bound the memory


def results_like(
    work: Work, members: PyTree, shared: Shared, sequential: bool = False
) -> list[Results]:
    """Return the shapes and types of the results of one member."""
    if isinstance(work.kernel, ArrayKernel):
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1,), x.dtype), members)
        whole = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
        return solve_block.eval_shape(work, "cpu", one, whole)[0]
    program = program_for(work, members, shared, sequential)

    def like(x: Atom) -> jax.ShapeDtypeStruct:
        shape = (1, *shared.times.shape) if kind_of(x) == "column" else (1,)
        return jax.ShapeDtypeStruct(shape, program.dtype)

    results = [jax.tree.map(like, program.results[part]) for _, part in work.sources]
    results[0][STATUS] = jax.ShapeDtypeStruct((1,), jnp.int8)
    return results


def member_bytes(like: list[Results]) -> int:
    """Return the size in bytes of one member's results, given their types."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(like))


@partial(jax.jit, static_argnums=(0, 1))
def solve_block(
    work: Work, platform: str, members: PyTree, shared: Shared
) -> tuple[list[Results], jax.Array]:
    """Return a block's results, and which members need the fallback. Member leaves are vectors."""
    one_pass: Callable[..., PyTree]
    # For a CPU, passes side by side would take many minutes to compile. They would also batch
    # LAPACK's calls, which then wait for XLA's own threads, and hang once all of those wait.
    side_by_side = platform != "cpu" and not work.kernel.is_adaptive
    if isinstance(work.kernel, ArrayKernel):
        one_pass = partial(_array_pass, work, members, shared)
    else:
        leaves = jax.tree.leaves(members), jax.tree.leaves(shared)
        program = program_for(work, members, shared, sequential=False)
        one_pass = partial(evaluate, program, platform, *leaves)

    def passes(choices: tuple[jax.Array, ...]) -> PyTree:
        if len(choices) == len(work.orders):
            return one_pass(choices)
        numbers = np.arange(len(work.orders[len(choices)]), dtype=float_type())
        if side_by_side and len(numbers) <= _SIDE_BY_SIDE:
            return jax.vmap(lambda k: passes((*choices, k)))(numbers)
        return lax.map(lambda k: passes((*choices, k)), numbers)

    parts, needs_fallback = passes(())
    results = [jax.tree.map(lambda x, k=k: x[k], parts[part]) for k, part in work.sources]
    results[0][STATUS] = results[0][STATUS].astype(jnp.int8)
    return results, (needs_fallback > 0).any(tuple(range(len(work.orders))))


def _array_pass(
    work: Work, members: PyTree, shared: Shared, choices: tuple[jax.Array, ...]
) -> tuple[list[Results], jax.Array]:
    """Evaluate one pass of an `ArrayKernel`, using JAX's forward mode for the derivatives."""

    def solve(members: PyTree, shared: Shared) -> list[Results]:
        if len(jax.tree.leaves(members)[0]) > 1:
            return [jax.vmap(partial(work.kernel, shared))(members)]
        # Without `vmap`, loops end early and branches are really skipped.
        solved = work.kernel(shared, jax.tree.map(lambda x: x[0], members))
        return [jax.tree.map(lambda x: x[None], solved)]

    function: Callable[..., list[Results]] = solve
    for directions, choice in zip(work.orders, choices, strict=True):
        function = partial(_with_tangents, function, directions, choice)
    parts = function(members, shared)
    return parts, jnp.zeros(parts[0][STATUS].shape)


def _with_tangents(
    function: Callable[..., list[Results]],
    directions: tuple[Direction, ...],
    choice: jax.Array,
    *inputs: PyTree,
) -> list[Results]:
    def displaced(step: jax.Array) -> tuple[list[Results], list[Results]]:
        leaves = [jax.tree.leaves(x) for x in inputs]
        for k, (leaf, shared, element) in enumerate(directions):
            x, unit = leaves[shared][leaf], jnp.where(choice == k, step, 0.0)
            if element is not None:
                unit = jnp.where(np.arange(x.size).reshape(x.shape) == element, unit, 0.0)
            leaves[shared][leaf] = x + unit
        moved = map(jax.tree.unflatten, map(jax.tree.structure, inputs), leaves)
        parts = function(*moved)
        return [{name: x for name, x in part.items() if name != STATUS} for part in parts], parts

    zero = jnp.zeros((), float_type())
    _, tangents, values = jax.jvp(displaced, (zero,), (zero + 1,), has_aux=True)
    return values + tangents
