"""Routines: functions of the time and a state, as lists of scalar steps, and their evaluation."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..backends.tracing.duals import dual, is_zero, levels_of, split
from ..core.arithmetic import LookupTable, Number, Real, stop_gradient
from .interpreter import Operand, Step

# From a step's number, a switch's argument and its table, to the cell in which it is held.
Hold = Callable[[int, Real, LookupTable], Real]

_SIMPLIFIED = frozenset({"add", "sub", "mul", "div"})  # which the tracer may reduce to zero


class Custom(NamedTuple):
    """A call of a function that has its own rule for derivatives.

    Attributes:
        operands: its arguments, which its routines read as their state.
        primal: gives its results.
        rule: gives those and then their tangents, from the arguments and then their tangents. It is
            None past the highest order that was traced.
    """

    operands: tuple[Operand, ...]
    primal: "Routine"
    rule: "Routine | None"


class Routine(NamedTuple):
    """Scalar steps in order, and the operands that are the results."""

    steps: tuple[Step | Custom, ...]
    results: tuple[Operand, ...]

    def needed_for(self, results: Sequence[Operand], known: Sequence[Operand] = ()) -> list[int]:
        """Return the steps on which these results depend, other than through `known` ones."""
        wanted, given, kept = set(results), set(known), []
        steps = {x.place[0] for x in wanted - given if x.source == "step"}
        for n in reversed(range(len(self.steps))):
            if n in steps:
                kept.append(n)
                operands = self.steps[n].operands
                steps.update(x.place[0] for x in operands if x.source == "step" and x not in given)
        return kept[::-1]


class Inputs(NamedTuple):
    """The parameters of a routine for one member.

    Attributes:
        numbers, tables: by the place of each "input" operand.
        zero: a zero that is not known while tracing, so that the tracer cannot drop a NaN with it.
    """

    numbers: Mapping[int, Real]
    tables: Mapping[int, LookupTable]
    zero: Real = 0.0


class Evaluation:
    """The values of a routine's operands at one time and state.

    Args:
        routine: The routine.
        inputs: Its parameters.
        known: The values of the time, of the state, and of any steps that need no evaluation.
    """

    def __init__(self, routine: Routine, inputs: Inputs, known: Mapping[Operand, Real]) -> None:
        self._routine = routine
        self._inputs = inputs
        self._values = dict(known)

    def results(
        self, wanted: Sequence[Operand], held: Sequence[int] = (), hold: Hold | None = None
    ) -> list[Real]:
        """Return the wanted values, holding the switches of the `held` steps by `hold`."""
        held_steps = set(held)
        for n in self._routine.needed_for(wanted, list(self._values)):
            step = self._routine.steps[n]
            if isinstance(step, Custom):
                results = _call(step, self._inputs, [self._read(x) for x in step.operands])
            else:
                results = [self._evaluate(n, step, hold if n in held_steps else None)]
            self._values.update({Operand("step", (n, k)): x for k, x in enumerate(results)})
        return [self._read(x) for x in wanted]

    def _read(self, x: Operand) -> Real:
        if x.source == "constant":
            return np.float64(x.place)
        return self._inputs.numbers[x.place] if x.source == "input" else self._values[x]

    def _evaluate(self, n: int, step: Step, hold: Hold | None) -> Real:
        primitive, parameters = step.primitive, step.parameters or ()
        if primitive.reads_table:
            operands = [self._inputs.tables[step.operands[0].place], self._read(step.operands[1])]
        else:
            operands = as_operands(step, [self._read(x) for x in step.operands])
        if step.name == "stop_gradient":
            return stop_gradient(operands[0])
        if hold is not None:
            assert primitive.switch is not None
            return primitive.switch.held(
                lambda argument, table=None: hold(n, argument, table), *operands, *parameters
            )
        with np.errstate(all="ignore"):
            result = primitive.value(*operands, *parameters)
        if step.name in _SIMPLIFIED and not step.is_internal and _was_dropped(result, operands):
            # The tracer takes 0·x and x - x for zero. In JAX they are NaN unless x is finite.
            left, right = operands
            if isinstance(right, Number):
                return primitive.value(left + self._inputs.zero, right)
            return primitive.value(left, right + self._inputs.zero)
        return result


def as_operands(step: Step, values: Sequence[Real]) -> list[Real]:
    """Convert to flags those operands of a step that are booleans, but were passed as numbers."""
    return [
        x != 0 if variable.aval.dtype.kind == "b" and not _is_flag(x) else x
        for x, variable in zip(values, step.equation.invars, strict=True)
    ]


def _is_flag(x: Real) -> bool:
    return isinstance(x, np.bool_) or getattr(x, "kind", None) == "flag"


def _was_dropped(result: Real, operands: Sequence[Real]) -> bool:
    return any(isinstance(x, Number) for x in operands) and is_zero(stop_gradient(result))


def _call(custom: Custom, inputs: Inputs, arguments: list[Real]) -> list[Real]:
    """Evaluate a function, and its derivatives by its own rule."""

    def run(routine: Routine, state: Sequence[Real], zero: Real) -> list[Real]:
        known = {Operand("state", k): x for k, x in enumerate(state)}
        return Evaluation(routine, inputs._replace(zero=zero), known).results(routine.results)

    if not (levels := levels_of(arguments)):
        return run(custom.primal, arguments, inputs.zero)
    if custom.rule is None:
        raise NotImplementedError(
            "a function with a custom derivative rule compiles up to its second derivatives; "
            "use diffrax.diffeqsolve for higher ones"
        )
    values, tangents = zip(*(split(x, levels[-1]) for x in arguments), strict=True)
    results = run(custom.rule, values + tangents, 0.0)  # a tangent that is zero may be dropped
    count = len(custom.primal.results)
    return [dual(*pair, levels[-1]) for pair in zip(results[:count], results[count:], strict=True)]
