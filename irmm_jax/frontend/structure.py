"""Static analysis of a function of time: how each step depends on time, and which are opaque."""

from collections.abc import Container, Sequence
from enum import IntEnum

import numpy as np

from ..core.checks import Values, is_traced
from .interpreter import Operand, Step, Traced
from .primitives import Shape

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


def argument_degree(step: Step, degrees: Sequence[Degree]) -> Degree:
    """Return the degree of a sum of a step's operands or, for a division, of their quotient."""
    given = [degree_of(x, degrees) for x in step.operands]
    if step.compiles and step.primitive.shape == Shape.QUOTIENT and given[1]:
        return Degree.GENERAL
    return max(given, default=Degree.CONSTANT)


def degrees_of(traced: Traced, opaque: frozenset[int]) -> list[Degree]:
    """Return the degree of each step, if the switches of all but the `opaque` steps are held."""
    degrees: list[Degree] = []
    for n, step in enumerate(traced.steps):
        degrees.append(_degree_of_step(step, n in opaque, degrees))
    return degrees


def _degree_of_step(step: Step, is_opaque: bool, degrees: Sequence[Degree]) -> Degree:
    of_arguments = argument_degree(step, degrees)
    if not of_arguments and not step.equation.effects:
        return Degree.CONSTANT
    if is_opaque:
        return Degree.GENERAL
    match step.primitive.shape:
        case Shape.CONSTANT:
            return Degree.CONSTANT
        case Shape.LINEAR | Shape.QUOTIENT:
            return of_arguments
        case Shape.PRODUCT:
            return Degree(min(sum(degree_of(x, degrees) for x in step.operands), Degree.GENERAL))
    return Degree.GENERAL


def may_have_pole(step: Step, degrees: Sequence[Degree]) -> bool:
    """Return whether a step might become infinite at some time, though its operands do not."""
    if not (step.compiles and step.primitive.has_pole):
        return False
    if step.name == "integer_pow" and step.equation.params["y"] >= 0:
        return False
    critical = step.operands[1] if step.name == "div" else step.operands[0]
    return degree_of(critical, degrees) > Degree.CONSTANT


def integer_steps(traced: Traced, inputs: Sequence[Values]) -> frozenset[int]:
    """Return the steps whose results are known to be integers."""
    integers: set[int] = set()
    for n, step in enumerate(traced.steps):
        if step.kind in "bi":
            integers.add(n)
        elif step.compiles and not step.primitive.reads_table:
            has_integers = all(is_integer(x, integers, inputs) for x in step.operands)
            is_stepwise = step.primitive.shape == Shape.CONSTANT
            if is_stepwise or (has_integers and step.primitive.keeps_integers):
                integers.add(n)
    return frozenset(integers)


def is_integer(x: Operand, integers: Container[int], inputs: Sequence[Values]) -> bool:
    """Return whether an operand is known to hold integers, given the steps that do."""
    if x.source != "input":
        return x.source == "constant" or (x.source == "step" and x.place[0] in integers)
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
        if _reads_any(step, opaque) or any(x.aval.size != 1 for x in step.equation.outvars):
            opaque.add(n)
    return frozenset(opaque), steps[min(causes or inexact)].equation.primitive.name


def _reads_any(step: Step, steps: Container[int]) -> bool:
    return any(x.source == "step" and x.place[0] in steps for x in step.operands)


def _is_beyond_arithmetic(step: Step, inputs: Sequence[Values]) -> bool:
    """Return whether a step has no formula, or its integers could lose precision as reals."""
    if not step.compiles:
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
    inexact: set[int] = set()
    rounded: set[int] = set()
    if not any(step.compiles and step.primitive.is_inexact for step in traced.steps):
        return inexact, rounded
    degrees = degrees_of(traced, opaque)
    integers = integer_steps(traced, inputs)
    for n, step in enumerate(traced.steps):
        if argument_degree(step, degrees) or not step.compiles:
            continue
        if _reads_any(step, inexact):
            inexact.add(n)
            switch = step.primitive.switch
            if switch and not switch.is_continuous:
                rounded.add(n)
        elif step.primitive.is_inexact:
            is_exact_power = step.name == "pow" and is_integer(step.operands[1], integers, inputs)
            if not is_exact_power:
                inexact.add(n)
    return inexact, rounded
