"""A vector field, divided into its functions of time alone and the part that reads the state.

The former are `TimeFunction`s, whose switches and bumps are found by enclosures. The switches of
the rest are located on the solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.tracing.loops import when
from ..core.arithmetic import LookupTable, Real, Vector, is_finite, where
from ..core.polynomial import total
from .cells import Cells, Integers, Knots, Signs
from .functions import TimeFunction
from .interpreter import Operand, Step, Traced
from .primitives import Shape
from .recording import Recorder, constant
from .routines import Custom, Evaluation, Hold, Inputs, Routine

_TIME = Operand("time")
_PARTIAL = frozenset({"log", "log1p", "log2", "pow", "rsqrt", "sqrt"})  # which have a domain


class _Source(IntEnum):
    """What a value depends on, apart from the parameters."""

    NOTHING = 0
    TIME = 1
    STATE = 2


class Margin(NamedTuple):
    """The argument of a switch, and the cell within which it must stay.

    Attributes:
        argument: its present value.
        low, high: the bounds of the cell.
        is_kink: whether the function is continuous across them.
    """

    argument: Real
    low: Real
    high: Real
    is_kink: bool


class Driver(NamedTuple):
    """A function of time alone that the rest of the field reads.

    Attributes:
        result: the operand whose value it gives.
        function: the function.
        numbers: the operand of each of its numbers.
        tables: the input of each of its tables.
    """

    result: Operand
    function: TimeFunction
    numbers: tuple[Operand, ...]
    tables: tuple[int, ...]


@dataclass(frozen=True)
class Field:
    """A routine whose first `size` results are dy/dt. Any others are read without switches."""

    routine: Routine
    size: int

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.routine)

    @property
    def _slopes(self) -> tuple[Operand, ...]:
        return self.routine.results[: self.size]

    @cached_property
    def _sources(self) -> list[_Source]:
        """What each step depends on. A step that cannot be enclosed counts as one of the state."""
        sources: list[_Source] = []
        for step in self.routine.steps:
            source = max((_source_of(x, sources) for x in step.operands), default=_Source.NOTHING)
            is_enclosed = isinstance(step, Step) and not step.is_internal
            sources.append(source if is_enclosed or not source else _Source.STATE)
        return sources

    @cached_property
    def drivers(self) -> list[Driver]:
        """The functions of time alone that the slopes, or the steps of the state, read."""
        steps = self.routine.needed_for(self._slopes)
        of_state = (self.routine.steps[n] for n in steps if self._sources[n] == _Source.STATE)
        read = dict.fromkeys([*self._slopes, *(x for step in of_state for x in step.operands)])
        return [self._driver(x) for x in read if _source_of(x, self._sources) == _Source.TIME]

    def _driver(self, result: Operand) -> Driver:
        """Extract the steps of the time that give one operand."""
        renamed = {_TIME: _TIME}
        numbers: dict[Operand, Operand] = {}
        tables: dict[Operand, Operand] = {}

        def rename(x: Operand, kind: dict[Operand, Operand]) -> Operand:
            if x.source == "constant" or x in renamed:
                return renamed.get(x, x)
            return kind.setdefault(x, Operand("input", len(numbers) + len(tables)))

        steps: list[Step] = []
        for n in self.routine.needed_for([result]):
            step = self.routine.steps[n]
            if isinstance(step, Step) and self._sources[n] == _Source.TIME:
                kinds = [
                    tables if step.primitive.reads_table and k == 0 else numbers
                    for k in range(len(step.operands))
                ]
                steps.append(replace(step, operands=tuple(map(rename, step.operands, kinds))))
                renamed[Operand("step", (n, 0))] = Operand("step", (len(steps) - 1, 0))
        if steps and steps[-1].kind == "b":  # a signal is a real
            recorder = Recorder(1)
            recorder.where(renamed[result], constant(1), constant(0), np.dtype("float32"))
            steps += [x for x in recorder.steps if isinstance(x, Step)]
        last = Operand("step", (len(steps) - 1, 0)) if steps else _TIME
        function = TimeFunction(
            Traced(tuple(steps), last, ()),
            numbers=tuple(x.place for x in numbers.values()),
            tables=tuple(x.place for x in tables.values()),
        )
        return Driver(result, function, tuple(numbers), tuple(x.place for x in tables))

    @cached_property
    def _held(self) -> list[int]:
        """The steps with a switch whose argument moves continuously with the state."""
        moving = {x.result for x in self.drivers if x.function.degree}
        held = []
        for n in self.routine.needed_for(self._slopes):
            step = self.routine.steps[n]
            moves = any(x.source == "state" or x in moving for x in step.operands)
            if not moves or self._sources[n] != _Source.STATE:
                continue
            if isinstance(step, Custom):
                moving.update(Operand("step", (n, k)) for k in range(len(step.primal.results)))
                continue
            if step.primitive.shape != Shape.CONSTANT:
                moving.add(Operand("step", (n, 0)))
            switch = step.primitive.switch
            # An equality, or a test for NaN, holds at single instants only.
            if (
                switch
                and not step.is_internal
                and isinstance(switch.cells, Signs | Integers | Knots)
            ):
                held.append(n)
        return held

    @property
    def has_state_switches(self) -> bool:
        """Whether the slopes can jump or have a kink as the state changes."""
        return bool(self._held)

    @property
    def has_switches(self) -> bool:
        """Whether the slopes can jump or have a kink at all."""
        return self.has_state_switches or any(x.function.switches for x in self.drivers)

    def fixed_values(self, inputs: Inputs, operands: Sequence[Operand]) -> Vector:
        """Return the values of operands that depend on the parameters alone."""
        values = Evaluation(self.routine, inputs, {}).results(operands)
        return [where(x, 1.0, 0.0) if getattr(x, "kind", None) == "flag" else x for x in values]

    def others(self, inputs: Inputs, time: Real, y: Vector) -> Vector:
        """Return the results after the slopes."""
        known = _state(y) | {_TIME: time}
        return Evaluation(self.routine, inputs, known).results(self.routine.results[self.size :])

    def _evaluate(self, inputs: Inputs, y: Vector, signals: Vector, hold: Hold | None) -> Vector:
        known = _state(y) | {x.result: s for x, s in zip(self.drivers, signals, strict=True)}
        return Evaluation(self.routine, inputs, known).results(self._slopes, self._held, hold)

    def _cells_of_step(self, n: int) -> Cells:
        step = self.routine.steps[n]
        assert isinstance(step, Step) and step.primitive.switch is not None
        return step.primitive.switch.cells

    def cells(self, inputs: Inputs, y: Vector, signals: Vector) -> Vector:
        """Return the cell in which each switch of the state lies. `signals` are the drivers'."""
        cells = []

        def hold(n: int, argument: Real, table: LookupTable) -> Real:
            cells.append(self._cells_of_step(n).cell_of(argument, table))
            return cells[-1]

        self._evaluate(inputs, y, signals, hold)
        return cells

    def margins(self, inputs: Inputs, y: Vector, signals: Vector, cells: Vector) -> list[Margin]:
        """Return where each switch's argument lies, with all of them held in these cells."""
        margins: list[Margin] = []

        def hold(n: int, argument: Real, table: LookupTable) -> Real:
            cell, step = cells[len(margins)], self.routine.steps[n]
            assert isinstance(step, Step) and step.primitive.switch is not None
            bounds = self._cells_of_step(n).bounds(cell, table)
            is_kink = step.primitive.switch.is_continuous
            margins.append(Margin(argument, bounds.low, bounds.high, is_kink))
            return cell

        self._evaluate(inputs, y, signals, hold)
        return margins

    def slopes(self, inputs: Inputs, y: Vector, signals: Vector, cells: Vector) -> Vector:
        """Return dy/dt, with the switches of the state held in these cells."""
        remaining = iter(cells)
        held = self._evaluate(inputs, y, signals, lambda *_: next(remaining))
        later = self.routine.steps[self._held[0] :] if self._held else ()
        if not any(isinstance(x, Step) and x.name in _PARTIAL for x in later):
            return held

        # A held function may have no value past its switch, as √max(x, 0) has none.
        def freely(carry: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
            y, signals, _ = carry
            return y, signals, self._evaluate(inputs, y, signals, None)

        return when(np.True_ & ~is_finite(total(held)), freely, (y, signals, held))[2]


def _source_of(x: Operand, sources: Sequence[_Source]) -> _Source:
    if x.source == "step":
        return sources[x.place[0]]
    return {"time": _Source.TIME, "state": _Source.STATE}.get(x.source, _Source.NOTHING)


def _state(y: Vector) -> dict[Operand, Real]:
    return {Operand("state", k): x for k, x in enumerate(y)}
