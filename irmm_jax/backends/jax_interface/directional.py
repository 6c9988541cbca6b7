"""Forward-mode derivatives along one given direction, in one pass however many inputs move."""

from dataclasses import dataclass
from functools import partial

import jax

from ...core.arithmetic import Real
from ...core.checks import Values
from ...core.internals import SymbolicZero, zero_from_primal
from ...core.pytrees import PyTree
from ..kernel import Results, Shared, Work, WrappingKernel
from ..tracing.duals import levels_of, new_level, parts, partwise, split, with_tangents
from ..tracing.loops import as_column
from ..tracing.program import STATUS
from ..tracing.symbols import kind_of
from .dispatch import is_float, on_devices


@dataclass(frozen=True)
class _Directional(WrappingKernel):
    """A kernel that gives the results of another, and their tangents along a direction.

    Its member is `(member, tangents)`, and its shared values are `(values, tangents)`. A tangent's
    key is the number of its leaf in the other kernel's `(member, shared)`.
    """

    unwanted: tuple[str, ...]

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        member, member_tangents = member
        values, shared_tangents = shared.values
        level = new_level()
        inputs = member, Shared(shared.times, values)
        member, shared = with_tangents(inputs, member_tangents | shared_tangents, level)
        results = self.inner(shared, member)
        floats = {name: x for name, x in results.items() if name not in (STATUS, *self.unwanted)}

        def tangent_of(x: Real) -> Real:
            is_column = kind_of(parts(x, levels_of(x))[0]) == "column"
            tangent = split(x, level)[1]
            return partwise(as_column, tangent) if is_column else tangent

        return {
            "values": jax.tree.map(lambda x: split(x, level)[0], floats),
            "tangents": jax.tree.map(tangent_of, floats),
            STATUS: results[STATUS],
        }


def has_tangent(tangent: Values) -> bool:
    """Return whether what JAX passes to a custom rule as a tangent can be non-zero."""
    return not isinstance(tangent, SymbolicZero) and is_float(jax.typeof(tangent))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve_forward(work: Work, backend: str, members: PyTree, shared: Shared) -> Results:
    """Compute the results of a kernel without a fallback. They support only forward mode."""
    return on_devices(work, backend, members, shared)[0]


@partial(solve_forward.defjvp, symbolic_zeros=True)
def _with_tangents(
    work: Work, backend: str, inputs: tuple[PyTree, Shared], tangents: PyTree
) -> tuple[Results, Results]:
    members, shared = inputs
    count = len(jax.tree.leaves(members))
    leaves = enumerate(jax.tree.leaves(tangents))
    given = {n: x for n, x in leaves if has_tangent(x)}
    member_tangents = {n: x for n, x in given.items() if n < count}
    shared_tangents = {n: x for n, x in given.items() if n >= count}
    solved = solve_forward(
        Work(_Directional(work.kernel, work.unwanted)),
        backend,
        (members, member_tangents),
        Shared(shared.times, (shared.values, shared_tangents)),
    )
    common = {"_backend": solved["_backend"]}
    no_change = zero_from_primal(solved[STATUS], symbolic_zeros=True)
    return (
        solved["values"] | common | {STATUS: solved[STATUS]},
        solved["tangents"] | common | {STATUS: no_change},
    )
