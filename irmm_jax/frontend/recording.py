"""The recording of scalar steps, and the arrays of them from which a routine is built."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jax import lax

from ..core.checks import Values, is_traced
from ..core.internals import Equation
from .interpreter import Operand, Step
from .primitives import PRIMITIVES, entry_for
from .routines import Custom, as_operands

Entries = Any  # a NumPy array of objects, each of which is an `Operand`

# Each entry of an array up to this size is a number of the member. A larger one is a table.
MOST_SEPARATE_ENTRIES = 32
INDEX = np.dtype("int32")
_FLAG = np.dtype(bool)


class Unsupported(Exception):
    """A function does something that has no form as scalar steps. The message says what."""


def constant(x: float) -> Operand:
    """Return the operand for a number that is known while tracing."""
    return Operand("constant", float(x) if x == x else math.nan)  # which is equal by identity


def entries_of(shape: Sequence[int], operands: Sequence[Operand]) -> Entries:
    """Arrange operands in an array. NumPy itself would take each for a sequence."""
    return np.fromiter(operands, object, len(operands)).reshape(shape)


class Recorder:
    """The steps of a routine so far, and the inputs that they read.

    Attributes:
        steps: the steps, none of them twice.
        inputs: for each input its array, and the index of its entry there, or None for a table.
        is_internal: whether the code that is being read is the package's own.
    """

    def __init__(self, most_steps: int) -> None:
        self.steps: list[Step | Custom] = []
        self.inputs: list[tuple[Values, int | None]] = []
        self.is_internal = False
        self._most_steps = most_steps
        self._numbers: dict[Step, int] = {}

    def nested(self) -> "Recorder":
        """Return the recorder of another routine, which has the same inputs."""
        inner = Recorder(self._most_steps)
        inner.inputs = self.inputs
        return inner

    def add_input(self, array: Values, index: int | None) -> Operand:
        """Make one entry of an array an input, or all of it a table."""
        self.inputs.append((array, index))
        return Operand("input", len(self.inputs) - 1)

    def add_custom(self, custom: Custom) -> list[Operand]:
        """Record a call of a function that has its own rule for derivatives."""
        self.steps.append(custom)
        return [
            Operand("step", (len(self.steps) - 1, k)) for k in range(len(custom.primal.results))
        ]

    def recording(self, name: str, equation: Equation) -> Callable[..., Operand]:
        """Return the function that records an elementwise equation for one entry."""
        entry = entry_for(name, equation)
        if entry is None:
            dtypes = {str(x.aval.dtype) for x in (*equation.invars, *equation.outvars)}
            on_types = f" on {' and '.join(sorted(dtypes))}" if name in PRIMITIVES else ""
            raise Unsupported(f"only JAX can run the operation `{name}`{on_types}")
        types = tuple(x.aval.dtype for x in (*equation.invars, *equation.outvars))

        def record(*operands: Operand) -> Operand:
            return self._record(
                Step(entry[0], operands, entry[1], types, equation, self.is_internal)
            )

        return record

    def _record(self, step: Step) -> Operand:
        if step.name == "identity":
            return step.operands[0]
        first = step.operands[0]
        if step.name in ("where", "select") and first.source == "constant":
            return step.operands[1 + int(np.clip(first.place, 0, len(step.operands) - 2))]
        if all(x.source == "constant" for x in step.operands):
            values = as_operands(step, [np.float64(x.place) for x in step.operands])
            with np.errstate(all="ignore"):
                return constant(step.primitive.value(*values, *step.parameters or ()))
        number = self._numbers.setdefault(step, len(self.steps))
        if number == len(self.steps):
            if number > self._most_steps:
                raise Unsupported(f"it has more than {self._most_steps:,} scalar operations")
            self.steps.append(step)
        return Operand("step", (number, 0))

    def apply(self, function: Callable, dtype: np.dtype, *operands: Operand) -> Operand:
        """Record one of `lax`'s elementwise functions, on scalars of one type."""
        equation = _scalar_equation(function, (dtype,) * len(operands))
        return self.recording(equation.primitive.name, equation)(*operands)

    def select(self, index: Operand, cases: Sequence[Operand], dtype: np.dtype) -> Operand:
        """Record the choice of a case by an integer, which is clipped to their range."""
        equation = _scalar_equation(lax.select_n, (INDEX, *[dtype] * len(cases)))
        return self.recording("select_n", equation)(index, *cases)

    def where(self, flag: Operand, yes: Operand, no: Operand, dtype: np.dtype) -> Operand:
        """Record the choice between two operands by a flag."""
        equation = _scalar_equation(lax.select_n, (_FLAG, dtype, dtype))
        return self.recording("select_n", equation)(flag, no, yes)

    def read_table(self, name: str, table: Operand, x: Operand) -> Operand:
        """Record a "look_up" or a "searchsorted" in a table."""
        equation = _scalar_equation(lax.add, (np.dtype("float32"),) * 2)  # only its kind is read
        return self._record(Step(name, (table, x), (), (), equation, self.is_internal))


@lru_cache(256)
def _scalar_equation(function: Callable, dtypes: tuple[np.dtype, ...]) -> Equation:
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((), x) for x in dtypes)).eqns[-1]


class Array:
    """An array of the function that is being read.

    Args:
        recorder: The recorder to which its entries belong.
        shape, dtype: Its type.
        entries: Its entries, if they are computed by steps.
        compute: Gives the array itself, if it depends on neither the time nor the state.
    """

    def __init__(
        self,
        recorder: Recorder,
        shape: tuple[int, ...],
        dtype: np.dtype,
        entries: Entries | None = None,
        compute: Callable[[], Values] | None = None,
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self.size = math.prod(shape)
        self.is_fixed = compute is not None
        self._recorder = recorder
        self._entries = entries
        self._compute = compute

    @classmethod
    def given(cls, recorder: Recorder, value: Values, is_constant: bool) -> "Array":
        """Wrap an array that the function captures. Concrete integers are always constants."""
        aval = jax.typeof(value)
        kind = getattr(aval.dtype, "kind", "?")
        is_index = kind in "biu" and aval.size <= MOST_SEPARATE_ENTRIES**2
        entries = None
        if not is_traced(value) and (is_index or (is_constant and kind == "f")):
            entries = entries_of(
                aval.shape, list(map(constant, np.ravel(np.asarray(value)).tolist()))
            )
        return cls(recorder, aval.shape, aval.dtype, entries, lambda: value)

    @cached_property
    def value(self) -> Values:
        """The array as JAX computes it, for one that `is_fixed`."""
        assert self._compute is not None
        return self._compute()

    @cached_property
    def table(self) -> Operand:
        """The input that holds all entries in one vector, for an array that `is_fixed`."""
        self._require_real()
        return self._recorder.add_input(self.value, None)

    @property
    def entries(self) -> Entries:
        """The operand of each entry."""
        if self._entries is None:
            self._require_real()
            if self.size <= MOST_SEPARATE_ENTRIES:
                operands = [self._recorder.add_input(self.value, k) for k in range(self.size)]
            else:
                operands = [self.at(constant(k)) for k in range(self.size)]
            self._entries = entries_of(self.shape, operands)
        return self._entries

    def at(self, index: Operand) -> Operand:
        """Return the entry at an index into the flattened array."""
        is_large = self._entries is None and self.size > MOST_SEPARATE_ENTRIES
        if index.source == "constant" and not is_large:
            return self.entries.flat[int(index.place)]
        if self.is_fixed:
            return self._recorder.read_table("look_up", self.table, index)
        return self._recorder.select(index, list(self.entries.flat), self.dtype)

    def _require_real(self) -> None:
        if getattr(self.dtype, "kind", "?") not in "fib":
            raise Unsupported(f"only JAX can compute with values of the type {self.dtype}")
