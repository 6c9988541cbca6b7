"""The interpreter of jaxprs, which splits a function into what depends on the time and the rest.

The rest is evaluated at once by JAX, with its own rules for derivatives. Its results,
Python's floats among them, are the inputs of the other part. So a new amplitude or table is only a
new input, and compiles nothing.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arithmetic import float_type
from ..core.checks import Values
from ..core.internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    ShapedArray,
    Var,
    evaluate,
    evaluate_jaxpr,
)
from ..core.pytrees import PyTree
from .fingerprints import fingerprint
from .primitives import PRIMITIVES, Primitive, entry_for


class Operand(NamedTuple):
    """A reference to a value that a step reads."""

    source: str  # "time", "state", "input", "step" or "constant"
    place: Any = None  # the entry's or input's number; the step's and its result's; or the constant


@dataclass(frozen=True)
class Step:
    """A JAX operation that depends on time. Equal steps compute the same function.

    Attributes:
        name: its entry in `PRIMITIVES` if it compiles, and otherwise the name of JAX's primitive.
        operands: the values that it reads.
        parameters: the static arguments that its entry takes after those; None if it has no entry.
        identity: the fingerprint of `equation`.
        equation: the equation of the jaxpr, by which JAX can evaluate it.
        is_internal: whether it is part of the package's own code, which has no switches.
    """

    name: str
    operands: tuple[Operand, ...]
    parameters: tuple | None
    identity: Hashable
    equation: Equation = field(compare=False)
    is_internal: bool = False

    @classmethod
    def of(cls, name: str, operands: tuple[Operand, ...], equation: Equation) -> "Step":
        """Return the step for an equation, which was recognised as the operation `name`."""
        entry = entry_for(name, equation)
        # Only a table that does not change with the time can be an input of a kernel.
        if entry is None or (PRIMITIVES[entry[0]].reads_table and operands[0].source != "input"):
            return cls(name, operands, None, fingerprint(equation), equation)
        return cls(entry[0], operands, entry[1], fingerprint(equation), equation)

    @property
    def compiles(self) -> bool:
        """Whether the table of primitives has a formula for this step."""
        return self.parameters is not None

    @property
    def primitive(self) -> Primitive:
        """The entry in the table of primitives, for a step that compiles."""
        return PRIMITIVES[self.name]

    @property
    def kind(self) -> str:
        """NumPy's letter for the type of the first result, such as "f", or "?" if it has none."""
        if not self.equation.outvars:
            return "?"
        return getattr(self.equation.outvars[0].aval.dtype, "kind", "?")


class Traced(NamedTuple):
    """The steps of a function of time, in order."""

    steps: tuple[Step, ...]
    result: Operand
    shape: tuple[int, ...]


def trace(function: Callable[[jax.Array], Values]) -> tuple[Traced, list[Values]]:
    """Trace a function of time, and return its steps and their inputs.

    The function may read variables that have changed since its last use, so it is traced anew.
    """
    dtype = float_type()
    closed = jax.make_jaxpr(lambda t: jnp.asarray(function(t)).astype(dtype))(np.zeros((), dtype))
    interpreter = _Interpreter()
    (result,) = interpreter.run(closed, [Operand("time")], nested=False)
    operand = interpreter.operand(result, closed.out_avals[0])
    return Traced(tuple(interpreter.steps), operand, closed.out_avals[0].shape), interpreter.inputs


class _Interpreter:
    """A jaxpr interpreter that represents each time-dependent value by an `Operand`."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.inputs: list[Values] = []
        self._seen: dict[int, tuple[Values, Operand]] = {}  # by `id`, with the array kept alive

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Values], nested: bool) -> list[Values]:
        """Interpret a jaxpr: evaluate its constant equations, and record the others as steps."""
        jaxpr = closed.jaxpr
        known = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True)
        )

        def read(x: Var | Literal, timed: bool = False) -> Values:
            if not isinstance(x, Literal):
                return known[x]
            value = np.array(x.val, getattr(x.aval, "dtype", None))
            # As constants, the offsets in `jnp.interp` let its repeated look-ups be merged.
            if timed and nested and not value.shape and value.dtype.kind == "i":
                return Operand("constant", int(value))
            return value

        log_bases: set[int] = set()
        indices = _indices_of_look_ups(jaxpr)
        for equation in needed_equations(jaxpr):
            timed = any(_is_timed(read(x)) for x in equation.invars) or bool(equation.effects)
            values = [read(x, timed) for x in equation.invars]
            name = equation.primitive.name
            if timed and name == "div" and id(equation.invars[1]) in log_bases:
                # XLA compiles log2 and log10 so, and their last digit may decide a later `floor`.
                inlined = self._inline(jax.lax.mul, equation, [values[0], 1 / values[1]])
            elif timed and id(equation.outvars[0] if equation.outvars else None) in indices:
                inlined = values  # without the axis that `gather` needs
            else:
                inlined = (
                    self._timed(equation, values) if timed else _evaluate_eagerly(equation, values)
                )
            if name == "log" and isinstance(equation.invars[0], Literal):
                log_bases.add(id(equation.outvars[0]))
            known.update(zip(equation.outvars, inlined, strict=True))
        return [read(x) for x in jaxpr.outvars]

    def _timed(self, equation: Equation, values: list[Values]) -> list[Values]:
        """Record a time-dependent equation, inlining calls so that their switches are visible."""
        name = equation.primitive.name
        if name == "custom_jvp_call" and is_relu(equation):
            name = "relu"
        elif name == "jit":
            side = side_of_search(equation.params["jaxpr"], equation.params["name"])
            if side is None:
                return self.run(equation.params["jaxpr"], values, nested=True)
            if side == "left":
                return self._inline(_count_below, equation, values)
            name = "searchsorted"
        elif (
            name == "gather"
            and _is_look_up(equation)
            and self._shape(values[1]) == equation.outvars[0].aval.shape
        ):
            name = "look_up"
        elif name == "cond" and not equation.effects and _is_timed(values[0]):
            return self._inline(
                partial(_select_branch, equation.params["branches"]), equation, values
            )
        operands = tuple(map(self.operand, values, (x.aval for x in equation.invars)))
        self.steps.append(Step.of(name, operands, equation))
        return [Operand("step", (len(self.steps) - 1, n)) for n in range(len(equation.outvars))]

    def _shape(self, x: object) -> tuple[int, ...] | None:
        """Return the shape of a step's result; None for any other value."""
        if not (isinstance(x, Operand) and x.source == "step"):
            return None
        return self.steps[x.place[0]].equation.outvars[x.place[1]].aval.shape

    def _inline(
        self, function: Callable[..., PyTree], equation: Equation, values: list[Values]
    ) -> list[Values]:
        """Replace an equation by an equivalent function whose switches are visible."""
        closed = jax.make_jaxpr(function)(*(x.aval for x in equation.invars))
        return self.run(closed, values, nested=True)

    def operand(self, value: Values, like: ShapedArray) -> Operand:
        """Return the `Operand` that refers to a value. An array that is used twice is one input."""
        if isinstance(value, Operand):
            return value
        if not like.shape or id(value) not in self._seen:
            self._seen[id(value)] = value, Operand("input", len(self.inputs))
            self.inputs.append(value if isinstance(value, jax.Array) else np.array(value))
        return self._seen[id(value)][1]


def _is_timed(value: object) -> bool:
    return isinstance(value, Operand) and value.source != "constant"


def needed_equations(jaxpr: Jaxpr) -> list[Equation]:
    """Return the equations on which the results depend, or which have effects."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _is_look_up(equation: Equation) -> bool:
    """Return whether an equation reads one entry of a vector for each of an array of indices."""
    if equation.primitive.name != "gather" or equation.invars[0].aval.ndim != 1:
        return False
    is_clipped = equation.params["mode"].name in ("CLIP", "PROMISE_IN_BOUNDS")
    return is_clipped and equation.params["dimension_numbers"].collapsed_slice_dims == (0,)


def _indices_of_look_ups(jaxpr: Jaxpr) -> set[int]:
    """Return the `id` of each variable that only adds a last axis to the indices of look-ups."""
    reads = [(eq, k, id(x)) for eq in jaxpr.eqns for k, x in enumerate(eq.invars)]
    others = {x for eq, k, x in reads if not (k == 1 and _is_look_up(eq))} | set(
        map(id, jaxpr.outvars)
    )
    widening = (eq for eq in jaxpr.eqns if eq.primitive.name == "broadcast_in_dim")
    added = (eq.outvars[0] for eq in widening if _appends_an_axis(eq))
    return set(map(id, added)) - others


def _appends_an_axis(equation: Equation) -> bool:
    return equation.outvars[0].aval.shape == (*equation.invars[0].aval.shape, 1)


def _evaluate_eagerly(equation: Equation, values: list[Values]) -> list[Values]:
    """Evaluate an equation eagerly.

    NumPy handles the commonest, which JAX would have to compile.
    """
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
def side_of_search(closed: ClosedJaxpr, name: str) -> str | None:
    """Return the `side` of a jitted function, if its program is that of `jnp.searchsorted`."""
    if name != "searchsorted" or len(closed.in_avals) != 2 or closed.in_avals[0].ndim != 1:
        return None
    for side in ("right", "left"):
        search = jax.make_jaxpr(partial(jnp.searchsorted, side=side))
        if str(search(*closed.in_avals).eqns[0].params.get("jaxpr")) == str(closed):
            return side
    return None


def _count_below(table: jax.Array, x: jax.Array) -> jax.Array:
    """Compute `searchsorted` with `side="left"` in terms of `side="right"`."""
    return table.size - jnp.searchsorted(-table[::-1], -x, side="right")


def _select_branch(
    branches: Sequence[ClosedJaxpr], index: jax.Array, *operands: jax.Array
) -> list[jax.Array]:
    """Compute `lax.switch` by evaluating every branch and selecting one."""
    results = [evaluate_jaxpr(branch)(*operands) for branch in branches]
    return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def is_relu(equation: Equation) -> bool:
    """Return whether a function with a custom derivative rule is `jax.nn.relu`."""
    types = [x.aval for x in equation.invars]
    if len(types) != 1 or not jnp.issubdtype(types[0].dtype, jnp.floating):
        return False
    return fingerprint(equation) == _relu_fingerprint(types[0])


@lru_cache(16)
def _relu_fingerprint(like: ShapedArray) -> Hashable:
    return fingerprint(jax.make_jaxpr(jax.nn.relu)(like).eqns[0])
