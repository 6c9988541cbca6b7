"""Static analysis of a function of time: how each step depends on time, and which are opaque."""

from collections.abc import Container, Iterator, Sequence
from enum import IntEnum

import numpy as np

from ...core.checks import Values, is_traced
from ...core.internals import ClosedJaxpr, Equation, Jaxpr
from .replay import arithmetic_for
from .tracing import Operand, Operation, Traced

_LINEAR = {"add", "sub", "neg", "abs", "max", "min", "clamp", "relu", "select_n", "stop_gradient"}
_LINEAR |= {"copy", "copy_p", "squeeze", "reshape", "broadcast_in_dim", "convert_element_type"}
_ROUNDING = {"floor", "ceil", "round", "sign"}
_JUMPING = {"lt", "le", "gt", "ge", "eq", "ne", "rem", "searchsorted", *_ROUNDING}
# The last digits of these differ between libraries.
_TRANSCENDENTAL = {"exp", "exp2", "expm1", "log", "log1p", "pow", "rsqrt", "logistic"}
_TRANSCENDENTAL |= {"sin", "cos", "tan", "sinh", "cosh", "tanh", "log2"}
_KINKED = {"abs", "max", "min", "clamp", "relu", "reduce_max", "reduce_min", "sort"}
_BRANCHING = {"cond", "while", "argmax", "argmin"}
_SAFE_FACTOR, _SAFE_INTEGER = 2**12, 2**24  # beyond which integers may lose digits, or wrap


class Degree(IntEnum):
    """How a value depends on the time between two switches."""

    CONSTANT = 0
    AFFINE = 1
    GENERAL = 2


def degree_of(x: Operand, degrees: Sequence[Degree]) -> Degree:
    """Return the degree of an operand, given those of the steps before it."""
    if x.source == "step":
        return degrees[x.place[0]]
    return Degree.AFFINE if x.source == "time" else Degree.CONSTANT


def argument_degree(step: Operation, degrees: Sequence[Degree]) -> Degree:
    """Return the degree of a sum of a step's operands or, for a division, of their quotient."""
    given = [degree_of(x, degrees) for x in step.operands]
    return (
        Degree.GENERAL
        if step.name in ("div", "rem") and given[1]
        else max(given, default=Degree.CONSTANT)
    )


def degrees_of(traced: Traced, opaque: frozenset[int]) -> list[Degree]:
    """Return the degree of each step, if the switches of all but the `opaque` steps are held."""
    degrees: list[Degree] = []
    for n, step in enumerate(traced.steps):
        degree = argument_degree(step, degrees)
        if not degree and not step.equation.effects:
            pass
        elif n in opaque:
            degree = Degree.GENERAL
        elif step.kind != "f" or step.name in _ROUNDING:
            degree = Degree.CONSTANT
        elif step.name == "mul":
            degree = Degree(min(sum(degree_of(x, degrees) for x in step.operands), Degree.GENERAL))
        elif step.name not in (*_LINEAR, "div", "rem"):
            degree = Degree.GENERAL
        degrees.append(degree)
    return degrees


def whole_steps(traced: Traced, inputs: Sequence[Values]) -> frozenset[int]:
    """Return the steps whose results are known to be integers."""
    whole: set[int] = set()
    for n, step in enumerate(traced.steps):
        is_closed = step.name in (*_LINEAR, "mul", "rem", "square")
        is_closed &= all(is_whole(x, whole, inputs) for x in step.operands)
        if is_closed or step.kind in "bi" or step.name in _ROUNDING:
            whole.add(n)
    return frozenset(whole)


def is_whole(x: Operand, whole: Container[int], inputs: Sequence[Values]) -> bool:
    """Return whether an operand is known to hold integers, given the steps that do."""
    if x.source != "input":
        return x.source == "constant" or (x.source == "step" and x.place[0] in whole)
    value = inputs[x.place]
    if getattr(value.dtype, "kind", "") != "f":
        return True
    return not is_traced(value) and bool(np.all(np.floor(np.asarray(value)) == np.asarray(value)))


def opaque_steps(traced: Traced, inputs: Sequence[Values]) -> tuple[frozenset[int], str | None]:
    """Return the steps that need JAX, and the name of the first operation responsible.

    If there are any, only what is computed from scalars before them stays in plain arithmetic,
    since an array need then no longer stand for the ensemble.
    """
    steps = traced.steps
    causes = {n for n, step in enumerate(steps) if _is_beyond_arithmetic(step, inputs)}
    inexact, rounded = _inexact_constants(traced, inputs, frozenset(causes))
    if not (causes | rounded):
        return frozenset(), None
    opaque = causes | inexact
    for n, step in enumerate(steps):
        reads_opaque = any(x.source == "step" and x.place[0] in opaque for x in step.operands)
        if reads_opaque or any(x.aval.size != 1 for x in step.equation.outvars):
            opaque.add(n)
    return frozenset(opaque), steps[min(causes or inexact)].name


def _is_beyond_arithmetic(step: Operation, inputs: Sequence[Values]) -> bool:
    """Return whether a step has no formula, or its integers could lose precision as reals."""
    if arithmetic_for(step) is None:
        return True
    if step.kind != "i" or step.name not in ("add", "sub", "mul"):
        return False
    numbers = [inputs[x.place] for x in step.operands if x.source == "input"]
    numbers += [x.place for x in step.operands if x.source == "constant"]
    limit = _SAFE_FACTOR if step.name == "mul" else _SAFE_INTEGER
    return any(np.any(abs(np.asarray(x)) >= limit) for x in numbers if not is_traced(x))


def _inexact_constants(
    traced: Traced, inputs: Sequence[Values], opaque: frozenset[int]
) -> tuple[set[int], set[int]]:
    """Find the constants whose last digits may differ from JAX's, and the steps that round one.

    In floor(log2(k)), for instance, one such digit decides the result over a whole interval.
    """
    if not any(step.name in _TRANSCENDENTAL for step in traced.steps):
        return set(), set()
    degrees, whole = degrees_of(traced, opaque), whole_steps(traced, inputs)
    inexact: set[int] = set()
    rounded: set[int] = set()
    for n, step in enumerate(traced.steps):
        if argument_degree(step, degrees):
            continue
        if any(x.source == "step" and x.place[0] in inexact for x in step.operands):
            inexact.add(n)
            if step.name in _JUMPING or step.kind != "f":
                rounded.add(n)
        elif step.name in _TRANSCENDENTAL and not (
            step.name == "pow" and is_whole(step.operands[1], whole, inputs)
        ):
            inexact.add(n)
    return inexact, rounded


def hidden_order(traced: Traced, opaque: frozenset[int], degrees: Sequence[Degree]) -> int | None:
    """Return the lowest order of derivative that a switch in an opaque step could falsify.

    That is 1 for a jump and 2 for a kink, or None if those steps are smooth.
    """
    moving = (traced.steps[n] for n in opaque if argument_degree(traced.steps[n], degrees))
    return min((x for step in moving for x in _orders(step.equation, step.name)), default=None)


def _orders(equation: Equation, name: str) -> Iterator[int]:
    """Yield 1 for each possible jump in an equation, and 2 for each possible kink."""
    kinds = [getattr(x.aval.dtype, "kind", "") for x in (*equation.invars[:1], *equation.outvars)]
    if (
        name in (*_JUMPING, *_BRANCHING)
        or "callback" in name
        or (name == "convert_element_type" and kinds[0] == "f" != kinds[1])
    ):
        yield 1
    elif name in _KINKED:
        yield 2
    for inner in equation.params.values():
        if isinstance(inner, ClosedJaxpr | Jaxpr):
            orders = (
                x
                for eq in getattr(inner, "jaxpr", inner).eqns
                for x in _orders(eq, eq.primitive.name)
            )
            # A custom rule, like that of softplus, is trusted for the first derivative.
            yield from (2 if name.startswith("custom_") else x for x in orders)
