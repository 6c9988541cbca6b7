"""Calls of JAX functions from a formula. Only XLA can run a program that has one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from ...core.arithmetic import Real
from .duals import dual, is_zero, levels_of, split
from .symbols import Region, Symbol, constant, results_of, tracing_region


class Foreign(NamedTuple):
    """The parameters of a "foreign" operation."""

    function: Callable[..., Sequence[jax.Array]]
    reason: str  # why JAX is needed, for the warning to the user
    body: Region | None = None
    arguments: Sequence[Symbol] = ()
    returned: int = 0  # how many of the call's last operands are the body's results


def foreign(function: Callable[..., Sequence[jax.Array]], reason: str, *operands: Real) -> Real:
    """Call a JAX function with one result. It receives each number as an array over members."""
    if not (levels := levels_of(operands)):
        call = Symbol("foreign", tuple(map(constant, operands)), details=Foreign(function, reason))
        return results_of(call, range(1))[0]

    values, tangents = zip(*(split(x, levels[-1]) for x in operands), strict=True)
    moving = [n for n, dx in enumerate(tangents) if not is_zero(dx)]

    def slopes(*arrays: jax.Array) -> Sequence[jax.Array]:
        def moved(*changed: jax.Array) -> Sequence[jax.Array]:
            given = dict(enumerate(arrays[: len(values)])) | dict(zip(moving, changed, strict=True))
            return function(*given.values())

        return jax.jvp(moved, [arrays[n] for n in moving], list(arrays[len(values) :]))[1]

    tangent = foreign(slopes, reason, *values, *(tangents[n] for n in moving))
    return dual(foreign(function, reason, *values), tangent, levels[-1])


def foreign_calling(
    function: Callable[..., Sequence[jax.Array]],
    reason: str,
    formula: Callable[..., list[Real]],
    arity: int,
    operands: Sequence[Real],
    count: int,
) -> list[Real]:
    """Call a JAX function with `count` results that calls back into a formula, like a solver.

    `function` gets `formula`, evaluated on arrays, and then the operands, which must not be dual.
    """
    with tracing_region() as region:
        arguments = [Symbol("argument") for _ in range(arity)]
        returned = formula(*arguments)
    details = Foreign(function, reason, region, arguments, len(returned))
    call = Symbol("foreign", tuple(map(constant, (*operands, *returned))), details=details)
    return results_of(call, range(count))
