"""The unrolling of a function of one member's time and state into scalar steps.

In a function of time, which `interpreter.py` reads, an array stands for the ensemble. Here it
belongs to one member, so each of its entries is a number of its own. Even what does not vary is
unrolled where that is possible: a derivative takes a pass for each input, so these should be few.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core.checks import Values
from ..core.internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    Var,
    evaluate,
    opened,
    scan_counts,
)
from .arrays import ARRAY_RULES
from .interpreter import Operand, is_relu, needed_equations, side_of_search
from .recording import INDEX, Array, Entries, Recorder, Unsupported, constant, entries_of
from .routines import Custom, Routine

_INTERNAL = "irmm_internal"  # the name under which `internal` jits a function
_CUSTOM_ORDERS = 2  # of the derivatives of a function with its own rule, enough for a Hessian
_LARGEST_FIXED = 256  # entries of an array that does not vary, beyond which JAX computes it
_CALLS = ("jit", "closed_call", "core_call", "checkpoint", "remat2")


def internal(function: Callable) -> Callable:
    """Jit one of the package's own functions, and mark it as smooth.

    Its comparisons only guard against overflow, so they are no switches. Its custom derivative
    rules only save time, so they are not followed.
    """

    def marked(*arguments: object) -> object:
        return function(*arguments)

    marked.__name__ = marked.__qualname__ = _INTERNAL
    return jax.jit(marked)


def unroll(closed: ClosedJaxpr, most_steps: int) -> tuple[Routine, list[tuple[Values, int | None]]]:
    """Unroll a function of the time, and then of the arrays of a state.

    Returns:
        The routine, whose results are the entries of the function's; and `Recorder.inputs`.

    Raises:
        Unsupported: If the function has no such form, or needs more than `most_steps` steps.
    """
    recorder = Recorder(most_steps)
    time_type, *state_types = closed.in_avals
    time = Array(recorder, (), time_type.dtype, entries_of((), [Operand("time")]))
    results = _Unroller(recorder).run(closed, [time, *_as_state(recorder, state_types)])
    return Routine(*_finished(recorder, results)), recorder.inputs


def _as_state(recorder: Recorder, types: Sequence) -> list[Array]:
    """Return arrays of these types, whose entries are those of a routine's state in order."""
    arrays, count = [], 0
    for x in types:
        operands = [Operand("state", count + k) for k in range(int(np.prod(x.shape)))]
        arrays.append(Array(recorder, x.shape, x.dtype, entries_of(x.shape, operands)))
        count += len(operands)
    return arrays


def _finished(recorder: Recorder, results: Sequence[Array]) -> tuple[tuple, tuple[Operand, ...]]:
    entries = tuple(x for result in results for x in result.entries.flat)
    return tuple(recorder.steps), entries


class _Unroller:
    """An interpreter of jaxprs that records a step for each entry of each result."""

    def __init__(self, recorder: Recorder, custom_orders: int = _CUSTOM_ORDERS) -> None:
        self._recorder = recorder
        self._custom_orders = custom_orders

    def run(
        self, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Array], is_library: bool = False
    ) -> list[Array]:
        """Interpret a jaxpr.

        A user's floats are inputs, so that new values compile nothing. Those in a jitted function,
        which `is_library` marks, are constants.
        """
        recorder = self._recorder
        jaxpr, consts = opened(closed)
        captured = [Array.given(recorder, x, recorder.is_internal) for x in consts]
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*captured, *arguments), strict=True))

        def read(x: Var | Literal) -> Array:
            if isinstance(x, Literal):
                return Array.given(recorder, np.array(x.val, x.aval.dtype), is_library)  # type: ignore[attr-defined]
            return known[x]

        for equation in needed_equations(jaxpr):
            results = self._apply(equation, list(map(read, equation.invars)), is_library)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Equation, operands: list[Array], is_library: bool) -> list[Array]:
        """Interpret one equation. JAX computes it instead if it must, and nothing varies."""
        types = [x.aval for x in equation.outvars]
        is_fixed = all(x.is_fixed for x in operands) and not equation.effects
        is_large = any(x.size > _LARGEST_FIXED for x in (*operands, *types))
        results: Sequence[Array | Entries | None] = [None] * len(types)
        try:
            if self._recorder.is_internal or not (is_fixed and is_large):
                results = self._unrolled(equation, operands, is_library)
        except Unsupported:
            if not is_fixed:
                raise

        @cache
        def by_jax() -> list[jax.Array]:
            return evaluate(equation, [x.value for x in operands])

        def wrapped(k: int, result: Array | Entries | None) -> Array:
            if isinstance(result, Array):
                if result.is_fixed or not is_fixed:
                    return result
                result = result.entries
            compute = (lambda: by_jax()[k]) if is_fixed else None
            return Array(self._recorder, types[k].shape, types[k].dtype, result, compute)

        return [wrapped(k, x) for k, x in enumerate(results)]

    def _unrolled(
        self, equation: Equation, operands: list[Array], is_library: bool
    ) -> Sequence[Array | Entries]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._call(equation, operands, is_library)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            if self._recorder.is_internal:
                return self.run(parameters["call_jaxpr"], operands, is_library)
            if name == "custom_jvp_call" and is_relu(equation):
                return self._elementwise("relu", equation, operands)
            return self._custom(equation, operands)
        if name == "scan":
            return self._scan(equation, operands, is_library)
        if name == "cond":
            return self._cond(parameters["branches"], operands, is_library)
        if name in ARRAY_RULES:
            return ARRAY_RULES[name](self._recorder, equation, operands)
        return self._elementwise("add" if name == "add_any" else name, equation, operands)

    def _elementwise(self, name: str, equation: Equation, operands: list[Array]) -> list[Entries]:
        record = self._recorder.recording(name, equation)
        shape = equation.outvars[0].aval.shape
        columns = (np.broadcast_to(x.entries, shape).flat for x in operands)
        return [entries_of(shape, list(map(record, *columns)))]

    def _call(
        self, equation: Equation, operands: list[Array], is_library: bool
    ) -> Sequence[Array | Entries]:
        recorder, parameters = self._recorder, equation.params
        inner, name = parameters.get("jaxpr") or parameters["call_jaxpr"], parameters.get("name")
        if (
            name == "searchsorted"
            and operands[0].is_fixed
            and (side := side_of_search(inner, name))
        ):
            return [self._search(operands[0], operands[1], side)]
        was_internal = recorder.is_internal
        recorder.is_internal |= name == _INTERNAL
        try:
            return self.run(inner, operands, is_library or equation.primitive.name == "jit")
        finally:
            recorder.is_internal = was_internal

    def _search(self, table: Array, x: Array, side: str) -> Entries:
        """Record `searchsorted`. From the left it counts the entries from the other end."""
        recorder = self._recorder
        if side == "right":
            counts = [recorder.read_table("searchsorted", table.table, k) for k in x.entries.flat]
            return entries_of(x.shape, counts)
        mirrored = Array(recorder, table.shape, table.dtype, compute=lambda: -table.value[::-1])
        counts = []
        for k in x.entries.flat:
            negated = recorder.apply(lax.neg, x.dtype, k)
            above = recorder.read_table("searchsorted", mirrored.table, negated)
            counts.append(recorder.apply(lax.sub, INDEX, constant(table.size), above))
        return entries_of(x.shape, counts)

    def _cond(
        self, branches: Sequence[ClosedJaxpr], operands: list[Array], is_library: bool
    ) -> Sequence[Array | Entries]:
        """Evaluate every branch that may be taken, and select among their results."""
        index = operands[0].entries[()]
        if index.source == "constant":
            return self.run(branches[int(index.place)], operands[1:], is_library)
        selected = []
        for cases in zip(*(self.run(x, operands[1:], is_library) for x in branches), strict=True):
            choices = zip(*(x.entries.flat for x in cases), strict=True)
            entries = [self._recorder.select(index, x, cases[0].dtype) for x in choices]
            selected.append(entries_of(cases[0].shape, entries))
        return selected

    def _scan(self, equation: Equation, operands: list[Array], is_library: bool) -> list[Entries]:
        """Write out every iteration."""
        parameters = equation.params
        const_count, carry_count = scan_counts(equation)
        consts, carry = operands[:const_count], operands[const_count:][:carry_count]
        order = -1 if parameters["reverse"] else 1
        rows = []
        for k in range(parameters["length"])[::order]:
            slices = [
                Array(self._recorder, x.shape[1:], x.dtype, x.entries[k, ...])
                for x in operands[const_count + carry_count :]
            ]
            results = self.run(parameters["jaxpr"], [*consts, *carry, *slices], is_library)
            carry = results[:carry_count]
            rows.append(results[carry_count:])
        stacked = [
            entries_of(x.aval.shape, [y for row in rows[::order] for y in row[n].entries.flat])
            for n, x in enumerate(equation.outvars[carry_count:])
        ]
        return [*(x.entries for x in carry), *stacked]

    def _custom(self, equation: Equation, operands: list[Array]) -> list[Entries]:
        """Record a function with its own derivative rule as one step, with a routine for each."""
        if all(x.is_fixed for x in operands):
            raise Unsupported("JAX follows the rule itself")
        types = [x.aval for x in equation.invars]
        primal = self._routine(equation.params["call_jaxpr"], types, 0)
        rule = None
        if self._custom_orders:
            try:
                traced = jax.make_jaxpr(partial(_with_tangents, equation))(types, types)
            except Exception as error:
                message = str(error).partition("\n")[0]
                raise Unsupported(
                    f"a custom derivative rule has no forward form ({message:.80})"
                ) from None
            rule = self._routine(traced, types + types, self._custom_orders - 1)
        arguments = tuple(x for operand in operands for x in operand.entries.flat)
        results = iter(self._recorder.add_custom(Custom(arguments, primal, rule)))
        shapes = [x.aval.shape for x in equation.outvars]
        return [entries_of(x, [next(results) for _ in np.ndindex(x)]) for x in shapes]

    def _routine(self, closed: ClosedJaxpr, types: Sequence, custom_orders: int) -> Routine:
        recorder = self._recorder.nested()
        results = _Unroller(recorder, custom_orders).run(closed, _as_state(recorder, types), True)
        return Routine(*_finished(recorder, results))


def _with_tangents(
    equation: Equation, values: list[jax.Array], tangents: list[jax.Array]
) -> list[jax.Array]:
    """Return the results of a custom call, and then their tangents by its rule."""
    first = equation.params["num_consts"]
    moving = [n for n, x in enumerate(values) if n >= first and x.dtype.kind == "f"]
    are_real = [x.aval.dtype.kind == "f" for x in equation.outvars]

    def function(*moved: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
        results = evaluate(equation, list(given.values()))
        return [x for x, is_real in zip(results, are_real, strict=True) if is_real], results

    point, direction = ([x[n] for n in moving] for x in (values, tangents))
    if equation.primitive.name == "custom_jvp_call":
        _, changes, results = jax.jvp(function, point, direction, has_aux=True)
    else:
        reals, backward, results = jax.vjp(function, *point, has_aux=True)
        (changes,) = jax.linear_transpose(backward, reals)(tuple(direction))
    remaining = iter(changes)
    pairs = zip(results, are_real, strict=True)
    return [*results, *(next(remaining) if is_real else jnp.zeros(x.shape) for x, is_real in pairs)]
