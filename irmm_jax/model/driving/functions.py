"""A function of time as kernels evaluate it: as a formula where it can be one, else by JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arithmetic import Real, Table, float_type
from ...core.checks import Values
from ...core.internals import evaluate, wrap_key
from .replay import LOOK_UPS, arithmetic_for
from .tracing import Operand, Step, Traced, trace


def prepare(function: Callable[[jax.Array], Any]) -> tuple["TimeFunction", list, list]:
    """The function for a kernel, the numbers that each member has of it, and its shared arrays."""
    traced, inputs = trace(function)
    if unknown := [step.name for step in traced.steps if arithmetic_for(step) is None]:
        places = np.arange(np.prod(traced.shape, dtype=int)).reshape(traced.shape)
        arrays = [jax.random.key_data(x) if _is_key(x) else x for x in inputs]
        return JaxFunction(traced, unknown[0]), [places], arrays

    looked_up = {step.operands[0].place for step in traced.steps if step.name in LOOK_UPS}
    used = [x for step in traced.steps for x in step.operands[step.name in LOOK_UPS :]]
    own = sorted({x.place for x in (*used, traced.result) if x.source == "input"})
    formula = Formula(traced, tuple(own), tuple(sorted(looked_up)))
    numbers = [inputs[n].reshape(()) if inputs[n].size == 1 else inputs[n] for n in own]
    numbers += [np.zeros(traced.shape)] * bool(traced.shape)  # its shape is part of the ensemble's
    tables = [inputs[n] for n in formula.tables]
    dtype = float_type()
    return formula, [x.astype(dtype) for x in numbers], [x.astype(dtype) for x in tables]


@dataclass(frozen=True)
class Formula:
    """A function of time in plain arithmetic. Its numbers may differ from member to member."""

    traced: Traced
    numbers: tuple[int, ...]  # the inputs that are a member's own
    tables: tuple[int, ...]  # the inputs in which it looks values up

    def __call__(self, time: Real, numbers: Sequence[Real], tables: Sequence[Table]) -> Real:
        own = dict(zip(self.numbers, numbers, strict=False))
        shared = dict(zip(self.tables, tables, strict=True))
        found: list[Any] = []

        def read(x: Operand, is_flag: bool = False) -> Any:
            match x.source:
                case "input":
                    return own[x.place] != 0 if is_flag else own[x.place]
                case "step":
                    return found[x.place[0]]
            return time if x.source == "time" else float_type().type(x.place)

        for step in self.traced.steps:
            flags = (x.aval.dtype.kind == "b" for x in step.equation.invars)
            values = [
                shared[x.place] if n == 0 and step.name in LOOK_UPS else read(x, is_flag)
                for n, (x, is_flag) in enumerate(zip(step.operands, flags, strict=True))
            ]
            formula: Any = arithmetic_for(step)
            found.append(formula(*values))
        return read(self.traced.result)

    @property
    def kinks(self) -> list[int]:
        """The places among `tables` of those that list times, at which the slope may jump."""
        steps, time = self.traced.steps, Operand("time")
        searched = {
            step.operands[0].place
            for step in steps
            if step.name == "searchsorted" and _origin(steps, step.operands[1]) == time
        }
        return [n for n, place in enumerate(self.tables) if place in searched]


def _origin(steps: Sequence[Step], x: Operand) -> Operand:
    """The operand of which `x` is only a copy in some floating-point type."""
    step = steps[x.place[0]] if x.source == "step" else None
    if (
        step
        and step.name == "convert_element_type"
        and step.equation.params["new_dtype"].kind == "f"
    ):
        return _origin(steps, step.operands[0])
    return x


@dataclass(frozen=True)
class JaxFunction:
    """A function of time that only JAX can run. A member's number is its place in the result."""

    traced: Traced
    obstacle: str  # the first of its operations that no formula does

    def __call__(self, time: jax.Array, numbers: Sequence[Values], arrays: Sequence[Any]) -> Real:
        def of_member(time: jax.Array, place: Values) -> jax.Array:
            rates = jnp.asarray(self._rates(time, arrays), time.dtype)
            return rates.ravel()[place.astype(int)] if rates.size > 1 else rates.reshape(())

        return (jax.vmap(of_member) if time.ndim else of_member)(time, numbers[0])

    def _rates(self, time: jax.Array, arrays: Sequence[Any]) -> jax.Array:
        found: list[list[Any]] = []

        def read(x: Operand, like: Any) -> Any:
            if x.source == "step":
                return found[x.place[0]][x.place[1]]
            value = (
                arrays[x.place] if x.source == "input" else time if x.source == "time" else x.place
            )
            if _is_key(like):
                return wrap_key(value, like.dtype)
            return jnp.asarray(value, like.dtype)

        for step in self.traced.steps:
            types = (x.aval for x in step.equation.invars)
            found.append(evaluate(step.equation, list(map(read, step.operands, types))))
        return read(self.traced.result, time)


TimeFunction = Formula | JaxFunction


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
