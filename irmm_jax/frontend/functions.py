"""A traced function of time, evaluated in generic arithmetic wherever that is possible.

Operations that have no such form are called opaque, and are delegated to JAX.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends.tracing.foreign import foreign
from ..core.arithmetic import (
    Flag,
    LookupTable,
    Number,
    Real,
    epsilon,
    float_type,
    is_finite,
    or_nan,
    stop_gradient,
    where,
    with_value,
)
from ..core.checks import Values
from ..core.internals import ShapedArray, evaluate, wrap_key
from .cells import Cells
from .enclosures import Enclosure, Point, greatest
from .formulas import exact_power
from .hidden import hidden_order
from .interpreter import Operand, Step, Traced, trace
from .intervals import UNBOUNDED
from .singularities import with_regular_cotangent, with_regular_tangents
from .structure import (
    Degree,
    argument_degree,
    degree_of,
    degrees_of,
    integer_steps,
    is_integer,
    may_have_pole,
    opaque_steps,
)

# Maps a switch's index, its argument and its table, if any, to the cell in which it is held.
Hold = Callable[[int, Real, LookupTable], Real]


class TimeSwitch(NamedTuple):
    """A switch whose argument depends on the time."""

    step: int
    cells: Cells
    is_affine: bool  # whether its argument is affine in the time, with earlier switches held
    upstream: tuple[int, ...]  # the switches on which its argument depends


def prepare(
    function: Callable[[jax.Array], Values],
) -> tuple["TimeFunction", list[Values], list[Values]]:
    """Trace a function for a kernel. Return it, its per-member parameters and its shared arrays."""
    traced, inputs = trace(function)
    opaque, obstacle = opaque_steps(traced, inputs)

    number_operands = [] if opaque else [traced.result]
    table_operands: list[Operand] = []
    array_operands: list[Operand] = []
    for n, step in enumerate(traced.steps):
        if n in opaque:
            array_operands += step.operands
        elif step.primitive.reads_table:
            table_operands.append(step.operands[0])
            number_operands += step.operands[1:]
        else:
            number_operands += step.operands

    powers = [n for n, step in enumerate(traced.steps) if step.name == "pow"]
    integers = integer_steps(traced, inputs) if powers else ()
    prepared = TimeFunction(
        traced,
        numbers=_inputs_among(number_operands),
        tables=_inputs_among(table_operands),
        arrays=_inputs_among(array_operands),
        integer_powers=tuple(
            n for n in powers if is_integer(traced.steps[n].operands[1], integers, inputs)
        ),
        opaque=opaque,
        obstacle=obstacle,
    )
    numbers = [inputs[n] for n in prepared.numbers]
    numbers = [x.reshape(()) if x.size == 1 else x for x in numbers]
    if traced.shape:  # which is part of the ensemble's, so each member is told its place in it
        numbers.append(np.arange(np.prod(traced.shape)).reshape(traced.shape))
    tables = [inputs[n].astype(float_type()) for n in prepared.tables]
    arrays = [inputs[n] for n in prepared.arrays]
    arrays = [jax.random.key_data(x) if _is_key(x) else x for x in arrays]
    return prepared, [x.astype(float_type()) for x in numbers], tables + arrays


def _inputs_among(operands: Sequence[Operand]) -> tuple[int, ...]:
    return tuple(sorted({x.place for x in operands if x.source == "input"}))


@dataclass(frozen=True)
class TimeFunction:
    """A traced function of time, whose parameters may differ between members.

    Its methods take the `numbers` of one member and the shared `arrays`, as `prepare` gives them.

    Attributes:
        traced: its steps.
        numbers: the inputs that have a separate value for each member.
        tables: the inputs in which plain arithmetic looks values up.
        arrays: the inputs of the opaque steps.
        integer_powers: the steps that raise a number to an integer power.
        opaque: the steps that only JAX can evaluate. No other step depends on them.
        obstacle: the name of the first operation that needs JAX, if any does.
    """

    traced: Traced
    numbers: tuple[int, ...]
    tables: tuple[int, ...]
    arrays: tuple[int, ...] = ()
    integer_powers: tuple[int, ...] = ()
    opaque: frozenset[int] = frozenset()
    obstacle: str | None = None

    @cached_property
    def degrees(self) -> list[Degree]:
        """How each step depends on the time between two switches."""
        return degrees_of(self.traced, self.opaque)

    @property
    def degree(self) -> Degree:
        """How the result depends on the time between two switches."""
        return degree_of(self.traced.result, self.degrees)

    @cached_property
    def may_have_pole(self) -> bool:
        """Whether any step might become infinite at some time."""
        return any(may_have_pole(step, self.degrees) for step in self.traced.steps)

    @property
    def limitation(self) -> str:
        """Why the opaque steps need XLA, and what a solver may miss in them."""
        return (
            f"only JAX can run the operation `{self.obstacle}` in a function of time. That part of "
            "the function cannot be bounded, so a pulse or a bump in it that is shorter than a "
            "step may be missed, and its jumps and kinks are not located; write those with "
            "scalars or a Schedule"
        )

    @cached_property
    def hidden_order(self) -> int | None:
        """The lowest order of derivative that could miss a switch in an opaque step, or None."""
        steps = (self.traced.steps[n] for n in self.opaque)
        return hidden_order(x.equation for x in steps if argument_degree(x, self.degrees))

    @cached_property
    def switches(self) -> list[TimeSwitch]:
        """The switches outside the opaque steps, in the order in which they are evaluated."""
        switches: list[TimeSwitch] = []
        upstream: list[set[int]] = []  # of each step's result
        for n, step in enumerate(self.traced.steps):
            sources = (x.place[0] for x in step.operands if x.source == "step")
            upstream.append({k for source in sources for k in upstream[source]})
            degree = argument_degree(step, self.degrees)
            if n in self.opaque or not degree or not (switch := step.primitive.switch):
                continue
            for _ in range(switch.count):
                earlier = tuple(sorted(upstream[n]))
                upstream[n].add(len(switches))
                switches.append(TimeSwitch(n, switch.cells, degree == Degree.AFFINE, earlier))
        return switches

    def __call__(
        self,
        time: Real,
        numbers: Sequence[Real],
        arrays: Sequence[Values],
        cells: Sequence[Real] | None = None,
    ) -> Real:
        """Evaluate the function, with its switches held in these cells if any are given."""
        hold = None if cells is None else lambda k, *_: cells[k]
        evaluation = _Evaluation(self, time, numbers, arrays, hold, has_exact_kinks=True)
        if self.opaque:
            value = self._call_jax([evaluation.read(x) for x in self._handed_over], numbers, arrays)
        else:
            value = evaluation.read(self.traced.result)
        return or_nan(evaluation.has_exact_integers, value)

    def visit_switches(
        self, time: Real, numbers: Sequence[Real], arrays: Sequence[Values], hold: Hold
    ) -> None:
        """Pass the argument of each switch to `hold`, in order. The time may be an enclosure.

        A switch may be visited twice, and only its last argument then has all its derivatives.
        """
        _Evaluation(self, time, numbers, arrays, hold)

    def enclose(
        self,
        time: Enclosure,
        numbers: Sequence[Real],
        arrays: Sequence[Values],
        cells: Sequence[Real],
    ) -> Enclosure:
        """Enclose the function over an interval of time, with its switches held in these cells.

        Of an opaque function only the ends are known, and the coarseness of its other steps.
        """
        evaluation = _Evaluation(self, time, numbers, arrays, lambda k, *_: cells[k])
        if not self.opaque:
            return Enclosure.of(evaluation.read(self.traced.result))
        start, end = (self(x.value, numbers, arrays, cells) for x in (time.start, time.end))
        handed = (evaluation.read(x) for x in self._handed_over)
        coarseness = greatest(x.coarseness for x in handed if isinstance(x, Enclosure))
        ends = Point.rounded(start, 0.0), Point.rounded(end, 0.0)
        return Enclosure(*ends, UNBOUNDED, UNBOUNDED, coarseness)

    @cached_property
    def _handed_over(self) -> list[Operand]:
        """The time, and the results of plain arithmetic that the opaque steps read."""
        read = [x for n in sorted(self.opaque) for x in self.traced.steps[n].operands]
        plain = (x for x in read if x.source == "step" and x.place[0] not in self.opaque)
        return [Operand("time"), *dict.fromkeys(plain)]

    def _call_jax(
        self, handed: Sequence[Real], numbers: Sequence[Real], arrays: Sequence[Values]
    ) -> Real:
        """Evaluate the opaque steps, from within a kernel or directly on arrays."""
        place = numbers[-1] if self.traced.shape else 0.0
        operands = place, *handed, *arrays[len(self.tables) :]
        if isinstance(handed[0], Number):
            return foreign(self._by_jax, self.limitation, *operands)
        return self._by_jax(*operands)[0]

    def _by_jax(self, place: Real, *operands: Values) -> list[jax.Array]:
        """Evaluate the opaque steps with JAX, on scalars or on vectors over a block of members."""
        handed = operands[: len(self._handed_over)]
        arrays = operands[len(self._handed_over) :]

        def of_member(place: jax.Array, *handed: jax.Array) -> jax.Array:
            known = dict(zip(self._handed_over, handed, strict=True))
            known |= {Operand("input", n): x for n, x in zip(self.arrays, arrays, strict=True)}

            def read(x: Operand, like: ShapedArray) -> Values:
                value = x.place if x.source == "constant" else known[x]
                if _is_key(like):
                    return value if _is_key(value) else wrap_key(value, like.dtype)
                return jnp.asarray(value).astype(like.dtype).reshape(like.shape)

            for n in sorted(self.opaque):
                step = self.traced.steps[n]
                values = list(map(read, step.operands, (x.aval for x in step.equation.invars)))
                results = evaluate(step.equation, values)
                known |= {Operand("step", (n, k)): x for k, x in enumerate(results)}
            rates = jnp.asarray(known[self.traced.result], handed[0].dtype)
            return rates.ravel()[place.astype(int)] if rates.size > 1 else rates.reshape(())

        given = jnp.broadcast_arrays(place, *handed)
        return [(jax.vmap(of_member) if given[0].ndim else of_member)(*given)]


class _Evaluation:
    """The results of a function's plain steps at one time, which may be dual or an enclosure.

    Args:
        function: The function.
        time: The time.
        numbers: The parameters of one member.
        arrays: The shared arrays.
        hold: Gives the cell of each switch. If it is None, the switches are free.
        has_exact_kinks: Whether a held kink only decides the derivative, and keeps its true value.
            Rounding then cannot take `max(x, 0)` below zero next to the switch.
    """

    def __init__(
        self,
        function: TimeFunction,
        time: Real,
        numbers: Sequence[Real],
        arrays: Sequence[Values],
        hold: Hold | None,
        has_exact_kinks: bool = False,
    ) -> None:
        self._function = function
        self._time = time
        self._hold = hold
        self._has_exact_kinks = has_exact_kinks
        self._results: dict[int, Real] = {}
        self.has_exact_integers: Flag = np.True_

        # `stop_gradient` hides the inputs' derivatives, but the value still changes with the time.
        # So its results come from a first evaluation, in which only the time has derivatives.
        stopped = [n for n, x in enumerate(function.traced.steps) if x.name == "stop_gradient"]
        frozen: dict[int, Real] = {}
        if stopped:
            self._run(list(map(stop_gradient, numbers)), list(map(stop_gradient, arrays)), frozen)
            frozen = {n: self._results[n] for n in stopped if n not in function.opaque}
        self._run(numbers, arrays, frozen)

    def read(self, x: Operand, is_flag: bool = False) -> Real:
        """Return the value of an operand. `is_flag` says that an input stands for a boolean."""
        match x.source:
            case "input":
                return self._numbers[x.place] != 0 if is_flag else self._numbers[x.place]
            case "step":
                return self._results[x.place[0]]
            case "time":
                return self._time
        return np.bool_(x.place) if is_flag else float_type().type(x.place)

    def _run(
        self, numbers: Sequence[Real], arrays: Sequence[Values], known: dict[int, Real]
    ) -> None:
        """Evaluate every plain step but those whose results are `known`."""
        function = self._function
        self._numbers = dict(zip(function.numbers, numbers, strict=False))
        self._tables = dict(zip(function.tables, arrays, strict=False))
        for n, step in enumerate(function.traced.steps):
            if n in function.opaque:
                continue
            self._results[n] = known[n] if n in known else self._evaluate(n, step)
            if step.kind == "i" and step.name in ("add", "sub", "mul", "integer_pow"):
                largest = float(np.iinfo(step.equation.outvars[0].aval.dtype).max)
                self.has_exact_integers &= abs(self._results[n]) <= min(largest, 1 / epsilon())

    def _operands(self, step: Step) -> list[Real]:
        if step.primitive.reads_table:
            table, index = step.operands
            return [self._tables[table.place], self.read(index)]
        are_flags = (x.aval.dtype.kind == "b" for x in step.equation.invars)
        return list(map(self.read, step.operands, are_flags))

    def _evaluate(self, n: int, step: Step) -> Real:
        """Return the result of the n-th step."""
        primitive, operands, parameters = (
            step.primitive,
            self._operands(step),
            step.parameters or (),
        )
        is_enclosed = any(isinstance(x, Enclosure) for x in operands)
        switches = [k for k, x in enumerate(self._function.switches) if x.step == n]
        if self._hold and switches:
            assert primitive.switch is not None
            hold = partial(self._cell_of, iter(switches))
            held = primitive.switch.held(hold, *operands, *parameters)
            if self._has_exact_kinks and primitive.switch.is_continuous:
                return where(is_finite(held), with_value(held, primitive.value(*operands)), held)
            return held
        if is_enclosed:
            return (primitive.enclosure or primitive.value)(*operands, *parameters)

        if step.kind == "f" and not primitive.reads_table:
            operands = list(map(with_regular_cotangent, operands))
        is_staircase = n in self._function.integer_powers and not self._function.degrees[n]
        result = (exact_power if is_staircase else primitive.value)(*operands, *parameters)
        return with_regular_tangents(result, operands) if primitive.is_singular else result

    def _cell_of(self, switches: Iterator[int], argument: Real, table: LookupTable = None) -> Real:
        """Return the cell of the next of these switches."""
        assert self._hold is not None
        return self._hold(next(switches), argument, table)


def _is_key(x: Values) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
