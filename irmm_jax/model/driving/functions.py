"""A traced function of time, evaluated in generic arithmetic wherever that is possible.

Operations that have no such form are called opaque, and are delegated to JAX.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arithmetic import Flag, LookupTable, Real, epsilon, float_type, or_nan, stop_gradient
from ...core.checks import Values
from ...core.internals import ShapedArray, evaluate, wrap_key
from .replay import LOOK_UPS, arithmetic_for, whole_power, with_regular_derivatives
from .structure import (
    Degree,
    argument_degree,
    degree_of,
    degrees_of,
    hidden_order,
    is_whole,
    opaque_steps,
    whole_steps,
)
from .switches import Cells, switches_of
from .tracing import Operand, Traced, trace

# Maps a switch's index, its argument and its table, if any, to the cell in which it is held.
Hold = Callable[[int, Real, LookupTable], Real]
# Calls a JAX function on the numbers of a kernel, and returns its single result.
Bridge = Callable[..., Real]


class Switch(NamedTuple):
    """An operation at which a function of time may jump or have a kink."""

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
    plain = [step for n, step in enumerate(traced.steps) if n not in opaque]
    used = [x for step in plain for x in step.operands[step.name in LOOK_UPS :]]
    powers = [n for n, step in enumerate(traced.steps) if step.name == "pow"]
    whole = whole_steps(traced, inputs) if powers else ()
    prepared = TimeFunction(
        traced,
        numbers=_inputs_among([*used, *[traced.result] * (not opaque)]),
        tables=_inputs_among([step.operands[0] for step in plain if step.name in LOOK_UPS]),
        arrays=_inputs_among([x for n in opaque for x in traced.steps[n].operands]),
        whole_powers=tuple(
            n for n in powers if is_whole(traced.steps[n].operands[1], whole, inputs)
        ),
        opaque=opaque,
        obstacle=obstacle,
    )
    numbers = [
        inputs[n].reshape(()) if inputs[n].size == 1 else inputs[n] for n in prepared.numbers
    ]
    if traced.shape:  # which is part of the ensemble's
        numbers.append(np.arange(np.prod(traced.shape)).reshape(traced.shape))
    tables = [inputs[n].astype(float_type()) for n in prepared.tables]
    arrays = [jax.random.key_data(x) if _is_key(x := inputs[n]) else x for n in prepared.arrays]
    return prepared, [x.astype(float_type()) for x in numbers], tables + arrays


def _inputs_among(operands: Sequence[Operand]) -> tuple[int, ...]:
    return tuple(sorted({x.place for x in operands if x.source == "input"}))


def _directly(function: Callable[..., Sequence[jax.Array]], *operands: jax.Array) -> Real:
    return function(*operands)[0]


@dataclass(frozen=True)
class TimeFunction:
    """A traced function of time, whose parameters may differ between members.

    Attributes:
        numbers: the inputs that have a separate value for each member.
        tables: the inputs in which plain arithmetic looks values up.
        arrays: the inputs of the opaque steps.
        whole_powers: the steps that raise a number to an integer power.
        opaque: the steps that only JAX can evaluate. No other step depends on them.
        obstacle: the name of the first operation that needs JAX, if any does.
    """

    traced: Traced
    numbers: tuple[int, ...]
    tables: tuple[int, ...]
    arrays: tuple[int, ...]
    whole_powers: tuple[int, ...]
    opaque: frozenset[int]
    obstacle: str | None

    @cached_property
    def _degrees(self) -> list[Degree]:
        return degrees_of(self.traced, self.opaque)

    @property
    def degree(self) -> Degree:
        """How the result depends on the time between two switches."""
        return degree_of(self.traced.result, self._degrees)

    @cached_property
    def hidden_order(self) -> int | None:
        """The lowest order of derivative that could miss a switch in an opaque step, or None."""
        return hidden_order(self.traced, self.opaque, self._degrees)

    @cached_property
    def switches(self) -> list[Switch]:
        """The switches outside the opaque steps, in the order in which they are evaluated."""
        switches: list[Switch] = []
        upstream: list[set[int]] = []  # of each step's result
        for n, step in enumerate(self.traced.steps):
            upstream.append(
                {k for x in step.operands if x.source == "step" for k in upstream[x.place[0]]}
            )
            degree = argument_degree(step, self._degrees)
            for cells in switches_of(step)[0] if degree and n not in self.opaque else ():
                switches.append(
                    Switch(n, cells, degree == Degree.AFFINE, tuple(sorted(upstream[n])))
                )
                upstream[n].add(len(switches) - 1)
        return switches

    def __call__(
        self,
        time: Real,
        numbers: Sequence[Real],
        arrays: Sequence[Values],
        hold: Hold | None = None,
        bridge: Bridge = _directly,
    ) -> Real:
        """Evaluate the function. With `hold`, each switch takes the cell that this gives it."""
        read, is_exact = self.replay(time, numbers, arrays, hold)
        if not self.opaque:
            return or_nan(is_exact, read(self.traced.result))
        handed = [read(x) for x in self._handed_over]
        place = numbers[-1] if self.traced.shape else 0.0
        rate = bridge(self._by_jax, place, *handed, *arrays[len(self.tables) :])
        return or_nan(is_exact, rate)

    def replay(
        self, time: Real, numbers: Sequence[Real], arrays: Sequence[Values], hold: Hold | None
    ) -> tuple[Callable[[Operand], Real], Flag]:
        """Evaluate the steps that are not opaque.

        Returns:
            A function that reads any operand, and whether all integers kept their exact values.
        """
        if not any(step.name == "stop_gradient" for step in self.traced.steps):
            return self._replay(time, numbers, arrays, hold, None)
        # `stop_gradient` hides the inputs' derivatives, but the rate still changes with the time.
        cells: dict[int, Real] = {}

        def hold_once(k: int, argument: Real, table: LookupTable) -> Real:
            assert hold is not None
            return cells[k] if k in cells else cells.setdefault(k, hold(k, argument, table))

        held, tables = jax.tree.map(stop_gradient, (list(numbers), list(arrays)))
        frozen = self._replay(time, held, tables, hold and hold_once, None)[0]
        return self._replay(time, numbers, arrays, hold, frozen)

    def _replay(
        self,
        time: Real,
        numbers: Sequence[Real],
        arrays: Sequence[Values],
        hold: Hold | None,
        frozen: Callable[[Operand], Real] | None,
    ) -> tuple[Callable[[Operand], Real], Flag]:
        bound_numbers, tables = (
            dict(zip(*x, strict=False)) for x in ((self.numbers, numbers), (self.tables, arrays))
        )
        results: dict[int, Real] = {}
        held, numbering, is_exact = {x.step for x in self.switches}, count(), np.True_

        def read(x: Operand, is_flag: bool = False) -> Real:
            match x.source:
                case "input":
                    return bound_numbers[x.place] != 0 if is_flag else bound_numbers[x.place]
                case "step":
                    return results[x.place[0]]
            return time if x.source == "time" else float_type().type(x.place)

        for n, step in enumerate(self.traced.steps):
            if n in self.opaque:
                continue
            flags = (x.aval.dtype.kind == "b" for x in step.equation.invars)
            values = [
                tables[x.place] if k == 0 and step.name in LOOK_UPS else read(x, is_flag)
                for k, (x, is_flag) in enumerate(zip(step.operands, flags, strict=True))
            ]
            operation: Any = arithmetic_for(step)
            if step.name == "stop_gradient" and frozen:
                results[n] = frozen(step.operands[0])
            elif hold and n in held:
                rule: Any = switches_of(step)[1]
                results[n] = rule(lambda x, table=None: hold(next(numbering), x, table), *values)
            else:
                is_stair = n in self.whole_powers and not self._degrees[n]
                results[n] = with_regular_derivatives(
                    step, whole_power if is_stair else operation, values
                )
            if step.kind == "i" and step.name in ("add", "sub", "mul", "integer_pow"):
                largest = np.iinfo(step.equation.outvars[0].aval.dtype).max
                is_exact &= abs(results[n]) <= min(float(largest), 1 / epsilon())
        return read, is_exact

    @cached_property
    def _handed_over(self) -> list[Operand]:
        """The time, and the results of plain arithmetic that the opaque steps read."""
        read = [x for n in sorted(self.opaque) for x in self.traced.steps[n].operands]
        plain = (x for x in read if x.source == "step" and x.place[0] not in self.opaque)
        return [Operand("time"), *dict.fromkeys(plain)]

    def _by_jax(self, place: Real, *operands: Values) -> list[jax.Array]:
        """Evaluate the opaque steps with JAX, on scalars or on vectors over a block of members."""
        handed, arrays = operands[: len(self._handed_over)], operands[len(self._handed_over) :]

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


def _is_key(x: Values) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
