"""A user's function of time, split into what depends on the time and what does not.

The part that does not is evaluated at once by JAX, with its own rules for derivatives. Its results,
Python's floats among them, are the inputs of the other part. So a new amplitude or table is only a
new input, and compiles nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arithmetic import float_type
from ...core.internals import Literal, evaluate
from .fingerprints import fingerprint


class Operand(NamedTuple):
    """Where a step finds a value."""

    source: str  # "time", "input", "step", or "constant" for an integer inside a jitted function
    place: Any = None  # the input's number; the step's number and its result's; or the constant


@dataclass(frozen=True)
class Step:
    """One of JAX's operations that depends on the time. Equal steps compute the same."""

    name: str
    operands: tuple[Operand, ...]
    identity: Any
    equation: Any = field(compare=False)


class Traced(NamedTuple):
    """The steps of a function of time, in order."""

    steps: tuple[Step, ...]
    result: Operand
    shape: tuple[int, ...]


def trace(function: Callable[[jax.Array], Any]) -> tuple[Traced, list[Any]]:
    """The steps of a function of time, and their inputs.

    The function may read variables that have changed since its last use, so it is traced anew.
    """
    dtype = float_type()
    closed = jax.make_jaxpr(lambda t: jnp.asarray(function(t)).astype(dtype))(np.zeros((), dtype))
    splitter = _Splitter()
    (result,) = splitter.run(closed, [Operand("time")], nested=False)
    operand = splitter.operand(result, closed.out_avals[0])
    return Traced(tuple(splitter.steps), operand, closed.out_avals[0].shape), splitter.inputs


class _Splitter:
    """Walks through a jaxpr. A value that depends on the time stands as its `Operand`."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.inputs: list[Any] = []
        self._seen: dict[int, tuple[Any, Operand]] = {}  # by `id`, with the array kept alive

    def run(self, closed: Any, arguments: Sequence[Any], nested: bool) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True)
        )

        def read(x: Any, timed: bool = False) -> Any:
            if not isinstance(x, Literal):
                return known[x]
            value = np.array(x.val, getattr(x.aval, "dtype", None))
            # As constants, the offsets in `jnp.interp` let its repeated look-ups be merged.
            if timed and nested and not value.shape and value.dtype.kind == "i":
                return Operand("constant", int(value))
            return value

        for equation in _needed(jaxpr):
            timed = any(_is_timed(read(x)) for x in equation.invars) or bool(equation.effects)
            values = [read(x, timed) for x in equation.invars]
            found = self._timed(equation, values) if timed else _now(equation, values)
            known.update(zip(equation.outvars, found, strict=True))
        return [read(x) for x in jaxpr.outvars]

    def _timed(self, equation: Any, values: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name == "jit":
            if not _is_search(equation.params["jaxpr"], equation.params["name"]):
                return self.run(equation.params["jaxpr"], values, nested=True)
            name = "searchsorted"
        operands = tuple(map(self.operand, values, (x.aval for x in equation.invars)))
        self.steps.append(Step(name, operands, fingerprint(equation), equation))
        return [Operand("step", (len(self.steps) - 1, n)) for n in range(len(equation.outvars))]

    def operand(self, value: Any, like: Any) -> Operand:
        """Where a step will find this value. An array that is used twice is one input."""
        if isinstance(value, Operand):
            return value
        if not like.shape or id(value) not in self._seen:
            self._seen[id(value)] = value, Operand("input", len(self.inputs))
            self.inputs.append(value if isinstance(value, jax.Array) else np.array(value))
        return self._seen[id(value)][1]


def _is_timed(value: Any) -> bool:
    return isinstance(value, Operand) and value.source != "constant"


def _needed(jaxpr: Any) -> list[Any]:
    """The equations on which the results depend, or which have effects."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _now(equation: Any, values: list[Any]) -> list[Any]:
    """Evaluate an equation. NumPy takes the commonest, which JAX would first have to compile."""
    values = [
        np.array(x.place, var.aval.dtype) if isinstance(x, Operand) else x
        for x, var in zip(values, equation.invars, strict=True)
    ]
    name, like = equation.primitive.name, equation.outvars[0].aval
    if len(values) == 1 and not isinstance(values[0], jax.Array):
        if name in ("convert_element_type", "squeeze"):
            return [np.asarray(values[0]).astype(like.dtype).reshape(like.shape)]
        if name == "slice" and equation.params["strides"] is None:
            ends = equation.params["start_indices"], equation.params["limit_indices"]
            return [np.asarray(values[0])[tuple(map(slice, *ends))]]
    return evaluate(equation, values)


@lru_cache(64)
def _is_search(closed: Any, name: str) -> bool:
    """Whether a jitted function is the search in `jnp.interp`, in deed as well as by name."""
    if name != "searchsorted" or [len(x.shape) for x in closed.in_avals] != [1, 0]:
        return False
    search = jax.make_jaxpr(lambda table, x: jnp.searchsorted(table, x, side="right"))
    return str(search(*closed.in_avals).eqns[0].params.get("jaxpr")) == str(closed)
